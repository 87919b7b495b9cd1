"""The httpx transport to providers: HTTP/2 where it is offered, and HTTP/1.1 where it is not."""

import asyncio
import logging
import ssl
from collections.abc import Coroutine
from contextlib import suppress
from enum import Enum
from functools import cached_property
from pathlib import Path
from time import monotonic
from typing import Any

import certifi
import httpx
import pyqwest
from cryptography import x509

from proxy.config.schema import Egress
from proxy.relay.channel import IDLE_CONNECTIONS, Channel
from proxy.relay.faults import (
    is_beyond_http2,
    is_refused_certificate,
    is_refused_stream,
    lost_connection_race,
    requires_http1,
)
from proxy.relay.files import open_files
from proxy.relay.transport import PyqwestTransport
from proxy.telemetry.logs import log

_IDLE_SECONDS = 15  # Less than servers wait, or a POST could meet a connection as it closes.
CONNECT_SECONDS = 10
_WINDOW_BYTES = 256 * 1024  # What a provider may send ahead of a slow client.
_REMEMBERED_ORIGINS = 1024
_RESENDS = 2  # Of a refused upload. pyqwest does the same for a body that it holds whole.
_RECONNECT_SECONDS = 2.0
_UNUSUAL_CERTIFICATE = "its certificate needs CA:FALSE and a subjectAltName"
# pyqwest obeys HTTP_PROXY unless it is given a proxy, so it gets one that applies to no host.
_NO_PROXY = pyqwest.Proxy("http://unused.invalid", no_proxy="*,0.0.0.0/0,::/0")

# At DEBUG it logs URLs, which hold tokens. A host application that wants them can name the logger.
if not logging.getLogger("pyqwest").level:
    logging.getLogger("pyqwest").setLevel(logging.INFO)


class _Way(Enum):
    NEGOTIATED = 1
    HTTP1 = 2
    HTTP2 = 3  # Once it is known to be on offer. A burst then waits for one connection.
    # httpx's own transport. OpenSSL accepts certificates that rustls does not, above all one that
    # is its own authority, which is what `openssl req -x509` makes.
    OPENSSL = 4


_VERSIONS = {_Way.HTTP1: pyqwest.HTTPVersion.HTTP1, _Way.HTTP2: pyqwest.HTTPVersion.HTTP2}


class Connections(httpx.AsyncBaseTransport):
    """Keeps no cookies, follows no redirects, and ignores the environment."""

    def __init__(self, egress: Egress, *, http2: bool) -> None:
        self.proxy = egress.proxy.get_secret_value() if egress.proxy else None
        self._ca_file = egress.ca_file
        self._usual_way = _Way.NEGOTIATED if http2 else _Way.HTTP1
        self._ways: dict[str, _Way] = {}
        self._on_http2: set[str] = set()
        self._vacant: dict[tuple[str, _Way, bool], dict[Channel, None]] = {}
        self._watchers: dict[Channel, asyncio.Task[None]] = {}
        # Read now, as a channel may be opened when the file is gone or no descriptor is free.
        self._authorities = Path(egress.ca_file or certifi.where()).read_bytes()
        self._own_authorities = _hosts_of_authorities(self._authorities) if self._ca_file else set()

    @cached_property
    def tls(self) -> ssl.SSLContext:
        return ssl.create_default_context(cadata=self._authorities.decode("ascii", "ignore"))

    def handle_async_request(self, request: httpx.Request) -> Coroutine[Any, Any, httpx.Response]:
        return self._upload(request) if _is_upload(request) else self._attempt(request)

    async def _upload(self, request: httpx.Request) -> httpx.Response:
        for _ in range(_RESENDS):
            try:
                return await self._attempt(request)
            except httpx.RemoteProtocolError as error:
                if not is_refused_stream(error):
                    raise
        return await self._attempt(request)

    async def _attempt(self, request: httpx.Request) -> httpx.Response:
        url = request.url
        origin = f"{url.scheme}://{url.netloc.decode()}"
        if self._own_authorities and url.host in self._own_authorities:
            self._remember(origin, _Way.OPENSSL, _UNUSUAL_CERTIFICATE)
        way = self._ways.get(origin, self._usual_way)
        channel = self._channel(origin, way, request)
        try:
            return await self._send(channel, request)
        except httpx.TransportError as error:
            if lost_connection_race(
                error
            ):  # Nothing was sent, and the next channel will not negotiate.
                self._on_http2.add(origin)
                channel.retire()
                return await self._attempt(request)
            if way is _Way.NEGOTIATED and requires_http1(error):
                self._remember(origin, _Way.HTTP1, "it answered HTTP_1_1_REQUIRED")
                return await self._attempt(request)
            if way is _Way.NEGOTIATED and is_beyond_http2(error):
                self._remember(origin, _Way.HTTP1, "its headers cannot be read on HTTP/2")
            if way is _Way.OPENSSL or not self._ca_file or not is_refused_certificate(error):
                raise
        response = await self._channel(origin, _Way.OPENSSL, request).send(request)
        self._remember(origin, _Way.OPENSSL, _UNUSUAL_CERTIFICATE)
        return response

    def is_on_http2(self, origin: str) -> bool:
        return origin in self._on_http2 and origin not in self._ways

    async def aclose(self) -> None:
        watchers = list(self._watchers.values())
        for watcher in watchers:
            watcher.cancel()
        await asyncio.gather(*watchers, return_exceptions=True)

    async def _send(self, channel: Channel, request: httpx.Request) -> httpx.Response:
        try:
            response = await channel.send(request)
        except httpx.ConnectError:
            if channel.is_http2:  # It may be on offer no longer.
                self._on_http2.discard(channel.origin)
                channel.retire()
            raise
        except httpx.RemoteProtocolError:
            self._reconnect(channel)
            raise
        if channel.is_http2:
            self._on_http2.add(channel.origin)
        if response.status_code >= 502 or response.status_code == 421:
            self._reconnect(channel)
        return response

    def _reconnect(self, failing: Channel) -> None:
        """New calls get new connections, as DNS may have moved away from an edge that fails.

        Open streams stay where they are. Each round whose streams still hold connections open
        delays the next, so that a provider that fails now and then cannot pile connections up.
        """
        now = monotonic()
        if failing.retired_at or now - failing.opened_at < _RECONNECT_SECONDS:
            return
        channels = [channel for channel in self._watchers if channel.origin == failing.origin]
        rounds = {
            channel.retired_at for channel in channels if channel.retired_at and channel.bodies
        }
        if now - failing.opened_at >= _RECONNECT_SECONDS * (1 + len(rounds)):
            for channel in channels:
                channel.retire(now)

    def _remember(self, origin: str, way: _Way, cause: str) -> None:
        if self._ways.get(origin) is not way:
            log.warning("http2_given_up", origin=origin, cause=cause)
            self._ways[origin] = way
            if len(self._ways) > _REMEMBERED_ORIGINS:
                del self._ways[next(iter(self._ways))]

    def _channel(self, origin: str, way: _Way, request: httpx.Request) -> Channel:
        # Uploads have connections of their own, or small calls would queue behind their bytes.
        key = (origin, way, _is_upload(request))
        if vacant := self._vacant.get(key):
            return next(iter(vacant))
        if way is _Way.NEGOTIATED and origin in self._on_http2:
            way = _Way.HTTP2
        vacant = self._vacant.setdefault(key, {})
        open_files.check_room_to_connect()
        channel = Channel(origin, self._transport(origin, way), vacant)
        self._watchers[channel] = asyncio.create_task(channel.watch())
        self._watchers[channel].add_done_callback(lambda _: self._forget(channel))
        return channel

    def _forget(self, channel: Channel) -> None:
        del self._watchers[channel]
        if all(other.origin != channel.origin for other in self._watchers):
            self._on_http2.discard(channel.origin)
            self._vacant = {
                key: one for key, one in self._vacant.items() if key[0] != channel.origin
            }

    def _transport(self, origin: str, way: _Way) -> httpx.AsyncBaseTransport:
        if way is _Way.OPENSSL:
            limits = httpx.Limits(max_keepalive_connections=IDLE_CONNECTIONS)
            return httpx.AsyncHTTPTransport(self.tls, limits=limits, proxy=self.proxy)
        needs_tls = origin.startswith("https") or (self.proxy or "").lower().startswith("https")
        pool = pyqwest.HTTPTransport(
            tls_ca_cert=self._authorities if needs_tls else None,
            http_version=_VERSIONS.get(way),
            http2_settings=pyqwest.HTTP2Settings(stream_window_size=_WINDOW_BYTES),
            proxy=self.proxy or _NO_PROXY,
            connect_timeout=CONNECT_SECONDS,
            pool_idle_timeout=_IDLE_SECONDS,
            pool_max_idle_per_host=IDLE_CONNECTIONS,
            use_system_dns=True,
            follow_redirects=False,
            enable_otel=False,  # Its spans would hold URLs.
        )
        usual = None if origin.startswith("https") else pyqwest.HTTPVersion.HTTP1
        return PyqwestTransport(pool, _VERSIONS.get(way, usual))


def _is_upload(request: httpx.Request) -> bool:
    return not isinstance(request.stream, httpx.ByteStream)


def _hosts_of_authorities(pem: bytes) -> set[str]:
    """The hosts whose certificates are their own authorities."""
    hosts = set()
    with suppress(ValueError):
        for certificate in x509.load_pem_x509_certificates(pem):
            with suppress(x509.ExtensionNotFound):
                extension = certificate.extensions.get_extension_for_class
                if extension(x509.BasicConstraints).value.ca:
                    names = extension(x509.SubjectAlternativeName).value
                    hosts |= {str(name.value) for name in names}
    return hosts
