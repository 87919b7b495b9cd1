"""Who is calling, and which URL they used, given the gateways that the operator trusts."""

import re
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import quote

from proxy.config.schema import Config
from proxy.config.values import origin_of
from proxy.errors import invalid
from proxy.relay.client import Client

_PREFIX = re.compile(r"(?:/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*")


class Gateways:
    def __init__(self, config: Config) -> None:
        self._networks = config.trusted_proxies
        self._public = None
        if config.public_url:
            self._public = origin_of(config.public_url) or "", config.public_prefix
        self._trusts = lru_cache(4096)(self._is_trusted)

    def client_address(self, peer: str, headers: Mapping[str, str]) -> str:
        """The nearest address that is no gateway. Anything before it is the client's own claim."""
        if not self._networks:
            return peer
        hops = headers.get("x-forwarded-for", "").split(",")
        while hops and self._trusts(peer) and (hop := _parse(hops.pop().strip())):
            peer = str(hop)
        return peer

    def url_of(self, client: Client) -> tuple[str, str]:
        """`public_url`, with the scheme and the mount that the server or a host app knows of."""
        scheme, mount = client.scope.get("scheme", "http"), client.scope.get("root_path", "")
        return self.public_url(
            client.peer, client.headers, scheme, mount and quote(mount.rstrip("/"))
        )

    def public_url(
        self, peer: str, headers: Mapping[str, str], scheme: str = "http", mount: str = ""
    ) -> tuple[str, str]:
        """The origin and the path prefix under which the client sees the proxy."""
        if self._public:
            return self._public[0], self._public[1] or mount
        scheme, host, prefix = scheme.replace("ws", "http"), headers.get("host", ""), ""
        if self._networks and self._trusts(peer):
            scheme = _last(headers.get("x-forwarded-proto", scheme)).replace("ws", "http")
            host = _last(headers.get("x-forwarded-host", host))
            prefix = _last(headers.get("x-forwarded-prefix", "")).rstrip("/")
        origin = _origin(scheme, host) if len(host) < 300 else None
        if not origin or (prefix and not _PREFIX.fullmatch(prefix)):
            raise invalid("The Host header or an X-Forwarded header is not valid.")
        return origin, prefix + mount

    def _is_trusted(self, address: str) -> bool:
        parsed = _parse(address)
        return parsed is not None and any(parsed in network for network in self._networks)


def network_of(address: str) -> str:
    """What one client can be assumed to control: an IPv4 address, or an IPv6 /64."""
    parsed = _parse(address) if ":" in address else None
    if isinstance(parsed, IPv6Address):
        return str(ip_network((int(parsed) >> 64 << 64, 64)))
    return str(parsed or address)


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    # Some gateways add the client's port.
    with_port = re.fullmatch(r"\[(.*)\](?::\d+)?|([\d.]+):\d+", text)
    try:
        address = ip_address((with_port[1] or with_port[2] or "") if with_port else text)
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        return address.ipv4_mapped or IPv6Address(int(address))  # Without any zone, which is text.
    return address


def _last(header: str) -> str:
    return header.rpartition(",")[2].strip()


@lru_cache(256)
def _origin(scheme: str, host: str) -> str | None:
    return None if re.search("[/?]", scheme + host) else origin_of(f"{scheme}://{host}")
