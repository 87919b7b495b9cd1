"""The few sessions that settle what Decart's documents leave open.

They must reach the provider itself. Through the proxy they would find the proxy's own behaviour,
as it shares one of the provider's streams between its clients and issues its own event tokens.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import httpx

from proxy.devkit.probe import causes
from proxy.devkit.probe.options import FIRST_PROMPT, Options, http_client
from proxy.devkit.probe.report import Finding
from proxy.devkit.probe.sdk_client import Control, Room
from proxy.devkit.probe.signaling import Refused
from proxy.devkit.probe.steps import Failure, Progress, despite_cancellation
from proxy.devkit.probe.trial import Listener, Trial
from proxy.devkit.probe.viewer import Viewer

SHORT_CAP, LONG_CAP = 25, 75  # Seconds. The long one has room for two ticks, 30 s apart.
Answers = dict[str, str]


@dataclass(frozen=True)
class Contact:
    """Each session runs under a client token, so the provider caps it even if we die."""

    client: httpx.AsyncClient
    url: str
    api_key: str
    options: Options
    pause: float = 1.5  # For the provider to notice a change, or to send what it means to.
    patience: float = LONG_CAP - 10

    @asynccontextmanager
    async def session(self, cap: int, token: str | None = None) -> AsyncIterator[Trial]:
        trial = Trial(self.client, self.url, token or await self.token(cap), self.options)
        async with trial.running():
            yield trial

    @asynccontextmanager
    async def sdk_session(self, cap: int) -> AsyncIterator[tuple[Control, Room, Viewer]]:
        """With video flowing."""
        troubles: list[str] = []
        control, viewer = Control(self.url, await self.token(cap), troubles.append), Viewer()
        room = Room(viewer, self.options.keeps_to_loopback(self.url))
        try:
            async with asyncio.timeout(self.options.timeout):
                details = await self.options.with_model(control.join)
                await control.set_prompt(FIRST_PROMPT)
                await room.enter(details)
                await viewer.next_frame()
            yield control, room, viewer
        except TimeoutError:
            raise Failure(next(iter(troubles), "no video came back.")) from None
        finally:
            await despite_cancellation(control.close())
            await despite_cancellation(room.leave())

    async def token(self, cap: int) -> str:
        terms = {"expiresIn": cap + 120, "constraints": {"realtime": {"maxSessionDuration": cap}}}
        url, headers = f"{self.url.rstrip('/')}/v1/client/tokens", {"x-api-key": self.api_key}
        try:
            reply = await self.client.post(url, json=terms, headers=headers)
            if not reply.is_success:
                raise Failure(causes.of_reply(reply, self.api_key))
            return str(reply.json()["apiKey"])
        except httpx.RequestError as error:
            raise Failure(causes.of_error(error)) from None
        except (LookupError, TypeError, ValueError):
            raise Failure("the reply is not this API's: check the URL.") from None


async def two_subscribers(contact: Contact, cap: int) -> Answers:
    async with contact.session(cap) as trial:
        first, second = await trial.listen(), await trial.listen()
        _require_stream(first)
        await trial.start_video()
        await first.wait(contact.pause)
        first_stayed, second_stayed = first.is_open, second.is_open
        await trial.signaling.end()
        for listener in (first, second):
            await listener.wait(contact.options.timeout)
    names = ("generation_started", "generation_ended")
    hearers = {sum(bool(listener.named(name)) for listener in (first, second)) for name in names}
    if not second_stayed:
        reading = f"refused (HTTP {second.status})"
    elif not first_stayed:
        reading = "replaces the first"
    elif hearers == {0}:
        raise Failure("neither subscriber heard the session start or end.")
    else:
        reading = "copied: both get each event" if 2 in hearers else "shared: one gets each event"
    return {"second_subscriber": reading}


async def reattaching(contact: Contact, cap: int) -> Answers:
    async def visit(last_id: str = "") -> Listener:
        await asyncio.sleep(contact.pause)
        listener = await trial.listen(last_id)
        await listener.wait(contact.pause)
        await listener.close()
        return listener

    async with contact.session(cap) as trial:
        early = _require_stream(await visit())
        await asyncio.sleep(contact.pause)
        await trial.start_video()  # So generation starts while nobody listens.
        later = await visit()
        first_id = early.heard[0].id if early.heard else ""
        resumed = await visit(first_id) if first_id else None
        state = await trial.signaling.show()
        old_token = await visit()
    heard_before = {event.id for event in early.heard + later.heard}
    replayed = resumed and any(event.id in heard_before for event in resumed.heard)
    return {
        "early_events": "wait for the first subscriber" if early.heard else "lost",
        "reattaching": "works" if later.status == 200 else f"refused (HTTP {later.status})",
        "unheard_events": "wait" if later.named("generation_started") else "lost",
        "event_ids": "yes" if any(event.id for event in early.heard + later.heard) else "no",
        "last_event_id": "replays" if replayed else "replays nothing",
        "state": _shape(state),
        "old_event_token": (
            "still works" if old_token.status == 200 else f"void (HTTP {old_token.status})"
        ),
    }


async def metering(contact: Contact, cap: int) -> Answers:
    async with contact.session(cap) as trial:
        events = _require_stream(await trial.listen())
        await trial.start_video()
        started = time.monotonic()
        await events.wait(contact.patience, lambda: len(events.named("generation_tick")) > 1)
        watched = time.monotonic() - started
        summary = await trial.signaling.end()
        await events.wait(contact.options.timeout)
        await asyncio.sleep(contact.pause)
        after = {"GET": await trial.signaling.show(), "DELETE": await trial.signaling.delete()}
        stream = await trial.listen()
        await stream.wait(contact.pause)
    ticks = events.named("generation_tick")
    billed, ended = summary and summary.billed_seconds, _last_figure(events, "generation_ended")
    figures = [reply for reply in after.values() if reply.is_success and "seconds" in reply.text]
    statuses = [f"{method} {reply.status_code}" for method, reply in after.items()]
    return {
        "tick_spacing": (
            f"{ticks[1].at - ticks[0].at:.1f} s"
            if len(ticks) > 1
            else f"{len(ticks)} in {watched:.0f} s"
        ),
        "final_figures": (
            f"{'agree' if billed is not None and billed == ended else 'differ'}: summary {billed}, "
            f"end event {ended}, last tick {_last_figure(events, 'generation_tick')}, "
            f"for {watched:.1f} s of video"
        ),
        "after_end": ", ".join([*statuses, f"events {stream.status}"]),
        "figure_after_end": "yes" if figures or stream.named("generation_ended") else "none",
    }


async def vanishing(contact: Contact, cap: int) -> Answers:
    async with contact.session(cap) as trial:
        events = _require_stream(await trial.listen())
        await trial.start_video()
        await trial.vanish()
        vanished = time.monotonic()
        await events.wait(contact.patience)
        ended = next(iter(events.named("generation_ended")), None)
    if ended is None:
        return {"vanished_client": f"no end event within {contact.patience:.0f} s"}
    waited, fields = ended.at - vanished, ended.fields
    return {
        "vanished_client": f"ended after {waited:.0f} s ({fields.get('reason')}), "
        f"billed {fields.get('seconds')} s for one frame's video"
    }


async def reusing_a_token(contact: Contact, cap: int) -> Answers:
    """Its two sessions share `cap`. They overlap, as those of two users would."""
    token = await contact.token(cap // 2)
    async with contact.session(cap // 2, token) as first:
        try:
            async with contact.session(cap // 2, token):
                await asyncio.sleep(contact.pause)
                state = await first.signaling.show()
        except Refused as refusal:
            if refusal.status >= 500:
                raise
            return {"token_reuse": f"refused (HTTP {refusal.status})"}
    if state.is_success and '"ended"' not in state.text:
        return {"token_reuse": "works"}
    return {"token_reuse": "the second session ENDS THE FIRST, so set no cap or budget"}


async def leaving_the_room(contact: Contact, cap: int) -> Answers:
    async with contact.sdk_session(cap) as (control, room, _):
        await room.leave()
        left = time.monotonic()
        try:
            await asyncio.wait_for(control.arrival("generation_ended"), 4 * contact.pause)
        except TimeoutError:
            return {"sdk_room_left": "no final figure"}
        return {"sdk_room_left": f"a final figure after {time.monotonic() - left:.1f} s"}


async def closing_the_socket(contact: Contact, cap: int) -> Answers:
    async with contact.sdk_session(cap) as (control, _, viewer):
        await control.close()
        await asyncio.sleep(4 * contact.pause)
        with suppress(TimeoutError):
            await asyncio.wait_for(viewer.next_frame(), contact.pause)
            return {"sdk_socket_closed": "the video GOES ON, so the proxy cannot end a session"}
        return {"sdk_socket_closed": "the video stops"}


TRIALS: list[tuple[Callable[[Contact, int], Awaitable[Answers]], int]] = [
    (two_subscribers, SHORT_CAP),
    (reattaching, SHORT_CAP),
    (metering, LONG_CAP),
    (vanishing, LONG_CAP),
    (reusing_a_token, 2 * SHORT_CAP),
    (leaving_the_room, SHORT_CAP),
    (closing_the_socket, SHORT_CAP),
]
COST = (
    f"First contact runs {len(TRIALS) + 1} sessions. The provider caps each, "
    f"so that together they can be billed for about {sum(cap for _, cap in TRIALS)} s at most."
)


async def is_this_proxy(url: str) -> bool:
    async with http_client(url) as client:
        with suppress(httpx.HTTPError):
            # An upstream may be mounted below the proxy's own pages.
            parts = httpx.URL(url).path.rstrip("/").split("/")
            for length in range(len(parts), 0, -1):
                script = httpx.URL(url).copy_with(path="/".join([*parts[:length], "client.js"]))
                reply = await client.get(script, timeout=10)
                if reply.is_success and "javascript" in reply.headers.get("content-type", ""):
                    return True
    return False


async def run_first_contact(contact: Contact, progress: Progress | None = None) -> list[Finding]:
    """A trial that fails is a finding that is not settled, and the others still run."""
    findings = []
    for trial, cap in TRIALS:
        if progress:
            progress(f"Trying {trial.__name__.replace('_', ' ')}...")
        try:
            async with asyncio.timeout(cap + 2 * contact.options.timeout):
                answers = await trial(contact, cap)
            findings += [Finding(question, answer) for question, answer in answers.items()]
        except (Failure, TimeoutError) as failure:
            findings.append(Finding(trial.__name__, str(failure) or causes.NO_REPLY, settled=False))
    return findings


def _require_stream(listener: Listener) -> Listener:
    if listener.status != 200:
        raise Failure(f"the event stream was refused (HTTP {listener.status}).")
    return listener


def _last_figure(listener: Listener, name: str) -> object:
    return next((event.fields.get("seconds") for event in reversed(listener.named(name))), None)


def _shape(reply: httpx.Response) -> str:
    """Names only: the values hold a token."""
    with suppress(ValueError, AttributeError):
        names = [
            f"{name}({', '.join(value)})" if isinstance(value, dict) else name
            for name, value in reply.json().items()
        ]
        return f"HTTP {reply.status_code}: {', '.join(names)}"
    return f"HTTP {reply.status_code}, with no JSON object"
