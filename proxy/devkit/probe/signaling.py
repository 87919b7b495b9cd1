"""The client's side of one session's HTTP calls, in the Decart dialect."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import quote

import httpx
from aiortc import RTCSessionDescription
from httpx_sse import ServerSentEvent, aconnect_sse
from pydantic import BaseModel, TypeAdapter, ValidationError

from proxy.devkit.media import Json, PeerConnection
from proxy.devkit.probe import causes
from proxy.devkit.probe.report import Billing
from proxy.devkit.probe.steps import Failure

SESSIONS = "/v1/realtime/sessions"
RETRY_PAUSE_SECONDS = 0.25
END_ROUNDS = 3
LOCATION_PATIENCE_SECONDS = 2  # To connect for DELETE, leaving time to try the other address.
Shape = TypeVar("Shape")


class _Named(BaseModel):
    session_id: str


class _Answer(BaseModel):
    sdp: str


class _Events(BaseModel):
    url: str
    event_token: str | None = None


class Created(BaseModel):
    sdp: _Answer
    events: _Events
    ice_servers: list[Json] | None = None


class Refused(Failure):
    def __init__(self, cause: str, status: int) -> None:
        super().__init__(cause)
        self.status = status


class Signaling:
    def __init__(self, client: httpx.AsyncClient, base_url: str, api_key: str) -> None:
        self._client = client
        self._sessions_url = httpx.URL(base_url.rstrip("/") + SESSIONS)
        self._api_key = api_key
        self._etag = ""
        # Location, then the address that the id implies: a wrong Location must not cost money.
        self._session_urls: list[httpx.URL] = []

    @property
    def has_session(self) -> bool:
        return bool(self._session_urls)

    async def create(self, model: str, offer: str, prompt: str) -> Created:
        body = {"model": model, "sdp": {"type": "offer", "sdp": offer}, "prompt": prompt}
        reply = self._accepted(await self._send("POST", self._sessions_url, body))
        with suppress(ValidationError):
            session_id = _Named.model_validate_json(reply.content).session_id
            self._session_urls = [httpx.URL(f"{self._sessions_url}/{quote(session_id, safe='')}")]
        if "location" in reply.headers:
            location = resolve(self._sessions_url, "Location", reply.headers["location"])
            self._session_urls.insert(0, location)
        created = _parse(Created, reply)
        for header in ("Location", "ETag"):
            if header not in reply.headers:
                raise Failure(f"the reply has no {header} header: a gateway may be dropping it.")
        self._etag = reply.headers["etag"]
        return created

    async def trickle(self, candidates: list[Json]) -> None:
        url, body = self._session_urls[0], {"candidates": [*candidates, None]}
        reply = await self._send("PATCH", url, body, {"if-match": self._etag})
        if reply.status_code == 412:
            self._etag = self._accepted(await self.show()).headers.get("etag", "")
            reply = await self._send("PATCH", url, body, {"if-match": self._etag})
        self._accepted(reply)

    async def set_prompt(self, prompt: str) -> None:
        path, mark, query = str(self._session_urls[0]).partition("?")
        url = httpx.URL(f"{path}/prompt{mark}{query}")
        self._accepted(await self._send("POST", url, {"prompt": prompt}))

    async def show(self) -> httpx.Response:
        return await self._send("GET", self._session_urls[0])

    async def delete(self) -> httpx.Response:
        """One try, whatever comes of it. `end` is the one that makes sure."""
        return await self._send("DELETE", self._session_urls[0])

    def events_url(self, created: Created) -> httpx.URL:
        url = resolve(self._sessions_url, "events.url", created.events.url)
        if created.events.event_token and "event_token" not in url.params:
            return url.copy_add_param("event_token", created.events.event_token)
        return url

    async def events(
        self, created: Created, on_open: Callable[[], None]
    ) -> AsyncGenerator[ServerSentEvent]:
        """Like EventSource, it sends no key and reopens a stream that ends."""
        url, last_id = self.events_url(created), ""
        while True:
            headers = {"last-event-id": last_id.encode()} if last_id else {}
            opened = False
            try:
                async with aconnect_sse(self._client, "GET", str(url), headers=headers) as source:
                    if source.response.status_code != 200:
                        await source.response.aread()
                        raise self._refusal(source.response)
                    if "text/event-stream" not in source.response.headers.get("content-type", ""):
                        raise Failure("events.url does not lead to an event stream.")
                    opened = True
                    on_open()
                    async for event in source.aiter_sse():
                        last_id = event.id or last_id
                        yield event
            except httpx.RequestError as error:
                if not opened:
                    raise Failure(causes.of_error(error)) from None
            await asyncio.sleep(RETRY_PAUSE_SECONDS)

    async def end(self) -> Billing | None:
        """The billing summary, or None if the session was gone already."""
        urls = list(dict.fromkeys(self._session_urls))
        for attempt, url in enumerate(urls * END_ROUNDS):
            if attempt >= len(urls):
                await asyncio.sleep(RETRY_PAUSE_SECONDS)
            try:
                reply = await self._send("DELETE", url, connect=LOCATION_PATIENCE_SECONDS)
                if reply.status_code in (404, 410) and url == urls[-1]:
                    return None
                self._accepted(reply)
            except Failure as failure:
                cause = failure
            else:
                return _parse(Billing, reply)
        raise Failure(f"{cause} The session may still be open, and billed.")

    async def _send(
        self,
        method: str,
        url: httpx.URL,
        body: Any = None,
        headers: dict[str, str] | None = None,
        connect: float | None = None,
    ) -> httpx.Response:
        headers = {"x-api-key": self._api_key} | (headers or {})
        timeout = httpx.Timeout(None, connect=connect)
        try:
            return await self._client.request(
                method, url, json=body, headers=headers, timeout=timeout
            )
        except httpx.RequestError as error:
            raise Failure(causes.of_error(error)) from None

    def _accepted(self, reply: httpx.Response) -> httpx.Response:
        if not reply.is_success:
            raise self._refusal(reply)
        return reply

    def _refusal(self, reply: httpx.Response) -> Failure:
        return Refused(causes.of_reply(reply, self._api_key), reply.status_code)


async def negotiate(peer: PeerConnection, offer: RTCSessionDescription, created: Created) -> None:
    try:
        # Gathering has waited until now, because only the reply names the ICE servers.
        peer.adopt_ice_servers(created.ice_servers or [])
        await peer.setLocalDescription(offer)
        await peer.setRemoteDescription(RTCSessionDescription(created.sdp.sdp, "answer"))
    except Exception as error:  # aiortc's parsers fail with errors of every type.
        raise Failure(f"the SDP answer or ice_servers is unusable ({error!r}).") from None


def resolve(base: httpx.URL, name: str, reference: str) -> httpx.URL:
    """A URL from a reply, if it is fit to receive a credential."""
    try:
        url = base.join(reference)
    except (httpx.InvalidURL, ValueError):
        raise Failure(f"{name} is not a URL.") from None
    if url.scheme not in ("https", base.scheme) or (url.port or 0) > 65535:
        raise Failure(
            f"{name} points at {causes.origin(url)}, which is no safe place for a credential: "
            "check the proxy's public_url and trusted_proxies."
        )
    return url


def _parse(shape: type[Shape], reply: httpx.Response) -> Shape:
    try:
        return TypeAdapter(shape).validate_json(reply.content)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "body"
        raise Failure(
            f"the reply is not this API's ({place}: {first['msg']}): check the URL."
        ) from None
