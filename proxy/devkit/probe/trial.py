"""A session under close observation: its event streams are opened and closed on command."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import httpx
from httpx_sse import EventSource

from proxy.devkit.media import Json, TestPattern, parse_candidate, peer_connection, split_candidates
from proxy.devkit.probe import causes
from proxy.devkit.probe.options import FIRST_PROMPT, Options
from proxy.devkit.probe.signaling import Created, Signaling, negotiate
from proxy.devkit.probe.steps import END_SECONDS, Failure, despite_cancellation
from proxy.devkit.probe.viewer import Viewer


@dataclass(frozen=True)
class Received:
    name: str
    id: str
    fields: Json
    at: float


class Listener:
    """One subscriber to a session's events."""

    def __init__(self, reply: httpx.Response) -> None:
        self.status = reply.status_code
        self.heard: list[Received] = []
        self._reply = reply
        self._reader = asyncio.create_task(self._read())

    @property
    def is_open(self) -> bool:
        return not self._reader.done()

    def named(self, name: str) -> list[Received]:
        return [event for event in self.heard if event.name == name]

    async def wait(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """Until the stream closes, `until` holds or the time is up."""
        deadline = time.monotonic() + seconds
        while self.is_open and not until() and time.monotonic() < deadline:
            await asyncio.sleep(0.02)

    async def close(self) -> None:
        self._reader.cancel()
        await asyncio.gather(self._reader, return_exceptions=True)
        await self._reply.aclose()

    async def _read(self) -> None:
        with suppress(httpx.HTTPError):  # Also raised for a reply that is no event stream.
            async for event in EventSource(self._reply).aiter_sse():
                data = None
                with suppress(ValueError):
                    data = event.json()
                fields = data if isinstance(data, dict) else {}
                self.heard.append(Received(event.event, event.id, fields, time.monotonic()))


class Trial:
    created: Created

    def __init__(self, client: httpx.AsyncClient, url: str, key: str, options: Options) -> None:
        self.signaling = Signaling(client, url, key)
        self.peer = peer_connection(loopback_only=options.keeps_to_loopback(url))
        self._client = client
        self._options = options
        self._viewer = Viewer()
        self._listeners: list[Listener] = []
        self._watching: asyncio.Task[None] | None = None

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Trial"]:
        try:
            self.peer.addTrack(TestPattern())
            offer = await self.peer.createOffer()
            self.created = await self._options.with_model(
                lambda model: self.signaling.create(model, offer.sdp, FIRST_PROMPT)
            )
            await negotiate(self.peer, offer, self.created)
            yield self
        finally:
            await despite_cancellation(self._close())

    async def listen(self, last_id: str = "") -> Listener:
        """A new subscriber, with the token that came with the create."""
        headers = {"accept": "text/event-stream"} | ({"last-event-id": last_id} if last_id else {})
        url = self.signaling.events_url(self.created)
        try:
            request = self._client.build_request("GET", url, headers=headers)
            self._listeners.append(Listener(await self._client.send(request, stream=True)))
        except httpx.RequestError as error:
            raise Failure(causes.of_error(error)) from None
        return self._listeners[-1]

    async def start_video(self) -> None:
        """Returns at the first frame back. Until it is called, no media flows."""
        await self.signaling.trickle(split_candidates(self.peer.localDescription.sdp)[1])
        if track := self.peer.getReceivers()[0].track:
            self._watching = asyncio.create_task(self._viewer.watch(track))
        added: list[Json] = []
        deadline = time.monotonic() + self._options.timeout
        while not self._viewer.last_frame:
            if time.monotonic() > deadline:
                raise Failure(f"no video came back. {causes.of_blocked_media(False)}")
            for event in [one for each in self._listeners for one in each.named("ice-candidate")]:
                if event.fields not in added:
                    added.append(event.fields)
                    with suppress(ValueError):
                        await self.peer.addIceCandidate(parse_candidate(event.fields))
            await asyncio.sleep(0.02)

    async def vanish(self) -> None:
        """With ICE stopped first, no goodbye gets out."""
        for transport in self.peer.ice_transports:
            await transport.stop()

    async def _close(self) -> None:
        try:
            if self.signaling.has_session:
                # Should this fail, the token's cap ends the session.
                with suppress(Failure, TimeoutError):
                    await asyncio.wait_for(self.signaling.end(), END_SECONDS)
        finally:
            for listener in self._listeners:
                await listener.close()
            if self._watching:
                self._watching.cancel()
            await self.peer.close()
