"""One whole session, step by step."""

import asyncio
from collections.abc import Coroutine
from contextlib import aclosing, suppress

import httpx
from aiortc import RTCSessionDescription
from httpx_sse import ServerSentEvent

from proxy.devkit.media import (
    TestPattern,
    is_loopback,
    parse_candidate,
    peer_connection,
    split_candidates,
)
from proxy.devkit.probe import causes
from proxy.devkit.probe.broadcast import Broadcast
from proxy.devkit.probe.causes import NO_REPLY
from proxy.devkit.probe.options import FIRST_PROMPT, Options, http_client
from proxy.devkit.probe.report import Billing, Report
from proxy.devkit.probe.signaling import Created, Signaling, negotiate
from proxy.devkit.probe.steps import (
    END_SECONDS,
    LATE_CREATE_SECONDS,
    Failure,
    Progress,
    Steps,
    despite_cancellation,
)
from proxy.devkit.probe.viewer import Viewer, watch_a_change


async def run_probe(
    url: str, api_key: str, options: Options | None = None, progress: Progress | None = None
) -> Report:
    """A failed session is a report, not an exception. Even if cancelled, it ends the session."""
    options = options or Options()
    report, loopback_only = Report(url), options.keeps_to_loopback(url)
    async with http_client(url) as client:
        if options.whip is not None:
            broadcast = Broadcast(report, client, api_key, options.whip, progress, loopback_only)
            await broadcast.run(options.seconds, options.timeout)
        elif options.sdk:
            # Imported late, as LiveKit's client is a large native library.
            from proxy.devkit.probe.sdk_session import SdkSession

            await SdkSession(report, api_key, options, progress).run()
        else:
            await _Session(report, client, api_key, options, progress, loopback_only).run()
        return report


class _Session:
    def __init__(
        self,
        report: Report,
        client: httpx.AsyncClient,
        api_key: str,
        options: Options,
        progress: Progress | None,
        loopback_only: bool,
    ) -> None:
        self._report = report
        self._api_key = api_key
        self._options = options
        self._progress = progress
        self._loopback_only = loopback_only
        self._signaling = Signaling(client, report.url, api_key)
        self._steps = Steps(report, options.timeout, progress)
        self._viewer = Viewer()
        self._peer = peer_connection(loopback_only=loopback_only)
        self._peer.on("connectionstatechange", self._on_connection_state)
        self._creation: asyncio.Task[Created] | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._stream_open = asyncio.Event()
        self._event_arrived = asyncio.Event()
        self._connected = asyncio.Event()
        self._candidates_off_loopback = False
        self._ended_by_server = False

    async def run(self) -> None:
        try:
            with suppress(Failure):  # It is in the report.
                await self._connect()
                self._report.picture_changed = await watch_a_change(
                    self._steps, self._viewer, self._signaling.set_prompt, self._options.seconds
                )
        finally:
            await despite_cancellation(self._close())

    async def _connect(self) -> None:
        step = self._steps.step
        self._peer.addTrack(TestPattern())
        offer = await self._peer.createOffer()
        async with step("create", "Creating a session", if_stalled=NO_REPLY):
            self._creation = asyncio.create_task(self._create(offer.sdp))
            created = await asyncio.shield(self._creation)
            await self._negotiate(offer, created)

        stalled = "the event stream did not open: a gateway may be buffering it."
        async with step("events", "Opening the event stream", if_stalled=stalled):
            self._start(self._follow_events(created))
            await self._stream_open.wait()

        async with step("trickle", "Sending ICE candidates", if_stalled=NO_REPLY):
            await self._signaling.trickle(split_candidates(self._peer.localDescription.sdp)[1])

        async with step("connect", "Connecting media", if_stalled=self._why_not_connected):
            # This peer can connect with no event at all, unlike a browser that hides its address.
            await self._event_arrived.wait()
            await self._connected.wait()

    async def _create(self, offer: str) -> Created:
        async with asyncio.timeout(self._options.timeout + LATE_CREATE_SECONDS):
            return await self._options.with_model(
                lambda model: self._signaling.create(model, offer, FIRST_PROMPT)
            )

    async def _negotiate(self, offer: RTCSessionDescription, created: Created) -> None:
        await negotiate(self._peer, offer, created)
        if track := self._peer.getReceivers()[0].track:
            self._start(self._viewer.watch(track))

    async def _follow_events(self, created: Created) -> None:
        try:
            async with aclosing(self._signaling.events(created, self._stream_open.set)) as events:
                async for event in events:
                    await self._on_event(event)
        except Failure as failure:
            self._steps.abort(str(failure))

    async def _on_event(self, event: ServerSentEvent) -> None:
        try:
            data = event.json()
        except ValueError:
            data = None
        fields = data if isinstance(data, dict) else {}
        match event.event:
            case "ice-candidate" if fields.get("candidate"):
                try:
                    candidate = parse_candidate(fields)
                    await self._peer.addIceCandidate(candidate)
                except (TypeError, ValueError) as error:
                    raise Failure(f"an ice-candidate event is unusable: {error}.") from None
                self._candidates_off_loopback |= not is_loopback(candidate.ip)
            case "ice-restart":
                raise Failure(
                    "the server found no direct media path and asked for an ICE restart, "
                    f"which the probe cannot do. {self._media_advice()}"
                )
            case "error":
                words = causes.quote_problem(fields, self._api_key)
                raise Failure(f"the server sent an error event.{words}")
            case "generation_ended":
                self._ended_by_server = True
                self._report.billing = Billing.of_end(fields)
                reason = self._report.billing.reason
                advice = f" {self._media_advice()}" if reason == "ice_failure" else ""
                raise Failure(f"the server ended the session, for the reason {reason}.{advice}")
        if event.data:
            self._event_arrived.set()

    def _on_connection_state(self) -> None:
        if self._peer.connectionState == "connected":
            self._connected.set()
        elif self._peer.connectionState == "failed":
            self._steps.abort(f"the media connection failed. {self._media_advice()}")

    def _why_not_connected(self) -> str:
        if not self._event_arrived.is_set():
            return "the event stream is open, but no event arrived: a gateway may be buffering it."
        return f"signaling works, but media did not connect. {self._media_advice()}"

    def _media_advice(self) -> str:
        return causes.of_blocked_media(self._loopback_only and self._candidates_off_loopback)

    def _start(self, work: Coroutine[None, None, None]) -> None:
        self._tasks.append(asyncio.create_task(work))

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        self._report.video = self._viewer.summary()
        self._report.last_frame = self._viewer.last_frame
        try:
            if self._creation:
                await asyncio.gather(self._creation, return_exceptions=True)
            if self._signaling.has_session:
                await self._end()
        except Failure:
            # Said as progress too, because an interrupted run gives no report.
            self._steps.tell("The end of the session was not confirmed.")
        finally:
            await self._peer.close()
            await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _end(self) -> None:
        steps = Steps(self._report, END_SECONDS, self._progress)
        stalled = "no reply in time. The session may still be open, and billed."
        async with steps.step("delete", "Ending the session", if_stalled=stalled):
            billing = await self._signaling.end()
            if billing is None and not self._ended_by_server:
                raise Failure("the deployment no longer knows the session, though it sent no end.")
            self._report.billing = billing or self._report.billing
