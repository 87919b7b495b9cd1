"""The client's side of one WHIP (RFC 9725) or WHEP session."""

import asyncio
import re
from contextlib import suppress

import httpx
from aiortc import MediaStreamTrack, RTCSessionDescription

from proxy.devkit.media import Json, is_loopback, parse_candidate, peer_connection, split_candidates
from proxy.devkit.probe import causes
from proxy.devkit.probe.signaling import END_ROUNDS, RETRY_PAUSE_SECONDS, resolve
from proxy.devkit.probe.steps import Failure

SDP = "application/sdp"
FRAGMENT = "application/trickle-ice-sdpfrag"
TRICKLE_ADVICE = (
    "The offer was accepted, so this may be a server without trickle ICE, such as SRS: "
    "set `trickle: false` on its upstream."
)
# The standard's status for a stream that is not live yet, and MediaMTX's.
_NOT_LIVE = (409, 404)
_NO_TRICKLE = (405, 422, 501)
_ICE_LINK = re.compile(r'<((?:stun|turn)s?:[^>]*)>((?:"(?:[^"\\]|\\.)*"|[^,"])*)')
_PARAMETER = re.compile(r';\s*([\w-]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s;]*))')


class WhipClient:
    """Publishes `track`, or plays if there is none."""

    def __init__(
        self,
        client: httpx.AsyncClient,
        endpoint: str,
        api_key: str,
        loopback_only: bool,
        track: MediaStreamTrack | None = None,
    ) -> None:
        self._client, self._endpoint, self._api_key = client, httpx.URL(endpoint), api_key
        self._loopback_only = loopback_only
        self._publishes = track is not None
        self._peer = peer_connection(loopback_only=loopback_only)
        self._peer.addTransceiver(track or "video", "sendonly" if track else "recvonly")
        self._posting: asyncio.Task[httpx.Response] | None = None
        self._location: httpx.URL | None = None
        self._etag = ""
        self._server_off_loopback = False
        self._candidates_sent = False
        self.was_refused = False

    @property
    def track(self) -> MediaStreamTrack:
        for receiver in self._peer.getReceivers():
            if receiver.track and receiver.track.kind == "video":
                return receiver.track
        raise Failure("the server's SDP has no video to play.")

    async def open(self) -> None:
        offer = await self._peer.createOffer()
        while True:
            # A reply that comes after a cancellation still says what to end.
            self._posting = asyncio.create_task(self._post(offer.sdp))
            reply = await asyncio.shield(self._posting)
            if self._location:
                break
            self.was_refused = True
            if self._publishes or reply.status_code not in _NOT_LIVE:
                raise Failure(causes.of_reply(reply, self._api_key))
            await asyncio.sleep(RETRY_PAUSE_SECONDS)
        try:
            await self._negotiate(offer, reply)
        except Exception as error:  # aiortc's parsers fail with errors of every type.
            raise Failure(f"the server's SDP or Link is unusable ({error!r}).") from None
        if reply.status_code == 406:
            self._accept(await self._patch(SDP, self._peer.localDescription.sdp))
            self._candidates_sent = True

    async def trickle(self) -> None:
        """Without trickle, this peer's own checks still show the server its address."""
        if self._candidates_sent:
            return
        try:
            self._accept(await self._patch(FRAGMENT, self._fragment()), also=_NO_TRICKLE)
        except Failure as failure:
            raise Failure(f"{failure} {TRICKLE_ADVICE}") from None

    async def connected(self) -> None:
        while self._peer.connectionState != "connected":
            if self._peer.connectionState in ("failed", "closed"):
                raise Failure(self.why_not_connected())
            await asyncio.sleep(0.01)

    def why_not_connected(self) -> str:
        advice = causes.of_blocked_media(self._loopback_only and self._server_off_loopback)
        return f"signaling works, but media did not connect. {advice}"

    async def has_session(self, patience: float) -> bool:
        """Waits for an offer that is still in flight."""
        if self._posting:
            with suppress(Failure, TimeoutError):
                await asyncio.wait_for(self._posting, patience)
        return self._location is not None

    async def end(self) -> None:
        assert self._location
        for attempt in range(END_ROUNDS):
            await asyncio.sleep(attempt and RETRY_PAUSE_SECONDS)
            try:
                self._accept(await self._send("DELETE", self._location), also=(404, 410))
                return
            except Failure as failure:
                cause = failure
        raise Failure(f"{cause} The session may still be open.")

    async def close(self) -> None:
        await self._peer.close()

    async def _post(self, offer: str) -> httpx.Response:
        reply = await self._send("POST", self._endpoint, offer, {"content-type": SDP})
        if reply.status_code in (201, 406) and "location" in reply.headers:
            self._location = resolve(self._endpoint, "Location", reply.headers["location"])
            self._etag = reply.headers.get("etag", "")
        elif reply.status_code == 201:
            raise Failure("the reply has no Location header: a gateway may be dropping it.")
        return reply

    async def _negotiate(self, offer: RTCSessionDescription, reply: httpx.Response) -> None:
        servers = ice_servers(reply.headers.get("link", ""))
        if reply.status_code == 406:
            await self._peer.close()  # aiortc cannot roll its own offer back.
            self._peer = peer_connection(loopback_only=self._loopback_only, ice_servers=servers)
            await self._peer.setRemoteDescription(RTCSessionDescription(reply.text, "offer"))
            await self._peer.setLocalDescription(await self._peer.createAnswer())
        else:
            self._peer.adopt_ice_servers(servers)
            await self._peer.setLocalDescription(offer)
            await self._peer.setRemoteDescription(RTCSessionDescription(reply.text, "answer"))
        self._server_off_loopback = any(
            not is_loopback(parse_candidate(one).ip) for one in split_candidates(reply.text)[1]
        )

    def _fragment(self) -> str:
        lines = self._peer.localDescription.sdp.splitlines()
        order = ("a=ice-ufrag:", "a=ice-pwd:", "m=", "a=mid:", "a=candidate:", "a=end-of-")
        return "".join(f"{line}\r\n" for start in order for line in lines if line.startswith(start))

    async def _patch(self, content_type: str, body: str) -> httpx.Response:
        assert self._location
        tag = {"if-match": self._etag} if self._etag else {}
        return await self._send("PATCH", self._location, body, {"content-type": content_type} | tag)

    async def _send(
        self, method: str, url: httpx.URL, body: str = "", headers: dict[str, str] | None = None
    ) -> httpx.Response:
        headers = {"authorization": f"Bearer {self._api_key}"} | (headers or {})
        try:
            return await self._client.request(method, url, content=body, headers=headers)
        except httpx.RequestError as error:
            raise Failure(causes.of_error(error)) from None

    def _accept(self, reply: httpx.Response, also: tuple[int, ...] = ()) -> None:
        if not reply.is_success and reply.status_code not in also:
            raise Failure(causes.of_reply(reply, self._api_key))


def ice_servers(links: str) -> list[Json]:
    """The RTCIceServer dictionaries in a `Link` header."""
    return [
        {
            name.lower(): re.sub(r"\\(.)", r"\1", quoted) or bare
            for name, quoted, bare in _PARAMETER.findall(parameters)
        }
        | {"urls": uri}
        for uri, parameters in _ICE_LINK.findall(links)
    ]
