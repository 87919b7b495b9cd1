"""Gives events to the rules, performs the actions that they return, and feeds the results back.

It decides nothing. `send` waits for the actions that involve the store, so that a reply can follow
its record. Calls to the provider always run in tasks of their own.
"""

import asyncio
import random
from collections import deque
from contextlib import suppress
from time import monotonic

from proxy.accounts import usage
from proxy.accounts.budgets import Budgets
from proxy.accounts.prices import rate_of
from proxy.dialect import outcomes as seen
from proxy.dialect.call import Call
from proxy.dialect.provider_errors import safe_reason
from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions import rules
from proxy.sessions.errors import SessionErrors
from proxy.sessions.events import Event
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.peers import Peers
from proxy.sessions.poller import ProviderPoller
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.saver import SessionSaver
from proxy.sessions.state import Closed, Ending
from proxy.sessions.streams.relay import Streams
from proxy.sessions.tasks import Tasks, Timers
from proxy.sessions.tracked import TrackedSession, now
from proxy.store.interface import DEAD_AFTER_SECONDS, Store, StoreDown
from proxy.store.records import Entry, LiveSession, Order, Progress
from proxy.telemetry.logs import log, where
from proxy.telemetry.metrics import Metrics

_Pending = deque[tuple[do.Action, LiveSession | None]]


class SessionRunner:
    def __init__(
        self,
        registry: SessionRegistry,
        store: Store,
        saver: SessionSaver,
        forwarder: Forwarder,
        poller: ProviderPoller,
        peers: Peers,
        budgets: Budgets,
        metrics: Metrics,
        tasks: Tasks,
    ) -> None:
        self._registry, self._store, self._saver, self._poller = registry, store, saver, poller
        self._peers, self._budgets, self._metrics, self._tasks = peers, budgets, metrics, tasks
        self.streams = Streams(self, registry, store, forwarder, poller, tasks)
        self.timers = Timers[TrackedSession](lambda tracked: self.post(tracked, on.TimerFired()))
        self.errors = SessionErrors(store, tasks)
        self._awake = monotonic()

    # Events in

    async def send(self, tracked: TrackedSession, event: Event) -> None:
        if pending := self._step(tracked, event):
            await self._save(tracked, pending)

    def post(self, tracked: TrackedSession, event: Event) -> None:
        """Like `send`, for a caller that does not wait."""
        if pending := self._step(tracked, event):
            self._tasks.start(self._save(tracked, pending))

    async def report(self, call: Call, tracked: TrackedSession, outcome: seen.Outcome) -> None:
        """Sends what a handler has learnt from the provider."""
        event: Event
        match outcome:
            case seen.Usage(seconds, source, max_seconds):
                event = on.UsageSeen(seconds, source or call.route.name, max_seconds)
            case seen.Alive(lifetime, event_token):
                event = on.AliveSeen(lifetime, event_token)
            case seen.Over(seconds, reason, source, is_billed, is_settlement, by_clock, lasted):
                reason = reason and call.scrub(safe_reason(call, reason), tracked.session)[:100]
                kind = is_billed, is_settlement, by_clock, self.exhausted(tracked), lasted
                event = on.EndSeen(source or call.route.name, seconds, reason, *kind)
            case seen.Stopping(seconds):
                event = on.StopSeen(seconds, call.route.name)
            case seen.Priced(tier):
                pricing = call.upstream.config.pricing
                event = on.TierSeen(tier, rate_of(pricing, tracked.session.model, tier))
            case seen.Connected():
                event = on.Created(call.route.name)
            case seen.Generating():
                event = on.GenerationStarted(call.route.name)
            case seen.Failed():
                return await self.errors.report(call, tracked, outcome)
            case seen.Proof(name):
                return await self._poller.note_proof(tracked.upstream, name)
            case _:
                return None
        if pending := self._step(tracked, event):
            await self._save(tracked, pending)
        return None

    async def found(self, tracked: TrackedSession, entry: Entry, is_adopted: bool = False) -> None:
        """Sends what the store has said of a session."""
        await self.send(tracked, self._saver.event_of(tracked, entry, is_adopted=is_adopted))

    async def look_up(self, tracked: TrackedSession) -> None:
        await self._save(tracked, deque([(do.LookUp(), None)]))

    def exhausted(self, tracked: TrackedSession) -> str | None:
        return self._budgets.exhausted(tracked.state.facts) if tracked.state.budget_cap else None

    def note_stall(self) -> None:
        """Call it several times a second. A longer gap shows that the process did not run."""
        since, self._awake = self._awake, monotonic()
        if self._awake > since + DEAD_AFTER_SECONDS:
            self._peers.wait_for_others()
            for tracked in tuple(self._registry.followed.values()):
                self.post(tracked, on.Stalled(since))

    # Actions out

    def _step(self, tracked: TrackedSession, event: Event) -> _Pending | None:
        """Performs what takes no time, and gives the actions that are left for the store."""
        at, registry = now(), self._registry
        if at.monotonic > self._awake + DEAD_AFTER_SECONDS:
            self.note_stall()  # First, or events that queued up would look current.
        tracked.state, actions = rules.step(tracked.state, event, at)
        is_followed = tracked.state.is_followed
        if is_followed and tracked.name not in registry.followed:
            registry.add(tracked)
        elif not is_followed and registry.followed.get(tracked.name) is tracked:
            self.let_go(tracked)
        pending: _Pending | None = None
        live = None
        for action in actions:
            if isinstance(action, do.LogStart):
                live = self._saver.record_of(tracked)
                usage.record_start(live, action.source, action.max_seconds)
                self._metrics.sessions_started.labels(tracked.upstream.name).inc()
            elif not self._perform(tracked, action):
                pending = pending or deque()
                pending.append((action, live))
        return pending

    def let_go(self, tracked: TrackedSession) -> None:
        self._registry.remove(tracked)
        self.timers.cancel(tracked)
        self.streams.release(tracked)

    def _perform(self, tracked: TrackedSession, action: do.Action) -> bool:
        """False if the store has a part in it."""
        state = tracked.state
        match action:
            case do.LogTotal(seconds, source, max_seconds):
                usage.record_total(state.facts, seconds, source, max_seconds)
            case do.SaveProgress(paused):
                paused_at = None if paused is None else now().date(paused)
                self._saver.save_progress(state.facts, Progress(state.seconds, paused_at))
            case do.SetTimer(None):
                self.timers.cancel(tracked)
            case do.SetTimer(seconds, jitter) if seconds is not None:
                self.timers.set(tracked, seconds * (1 - jitter * random.random()))
            case do.Record(figure, source):
                usage.record_end(figure, source, state.cap)  # First, as the log outlives the store.
                return False
            case do.Check():
                self._tasks.start(self._check(tracked))
            case do.Listen():
                self.streams.listen(tracked)
            case do.End() if tracked.hang_up:
                tracked.hang_up()
            case do.End():
                self._tasks.start(self._end(tracked))
            case do.LogEstimate(figure, source):
                usage.record_end(figure, source, None)
                self._registry.mark_settled(tracked.name)
            case do.LogRefusal(reason, cause):
                who = {"upstream": state.facts.upstream, "tenant": state.facts.tenant}
                log.warning("end_refused", **who, session=tracked.name, reason=reason, cause=cause)
                self._metrics.ends_refused.labels(state.facts.upstream).inc()
            case _:
                return False
        return True

    async def _save(self, tracked: TrackedSession, pending: _Pending) -> None:
        try:
            while pending:
                if result := await self._saver.perform(tracked, *pending.popleft()):
                    pending += self._step(tracked, result) or ()
        except asyncio.CancelledError:
            if pending:  # The caller has gone, and the rules still count on these.
                self._tasks.start(self._save(tracked, pending))
            raise
        except Exception as error:
            log.error("internal_error", cause=where(error))
            pending += self._step(tracked, on.StoreFailed()) or ()
            await self._save(tracked, pending)

    async def _check(self, tracked: TrackedSession) -> None:
        has_failed = True
        try:
            if tracked.socket_replica:
                await self._check_socket(tracked, tracked.socket_replica)
                has_failed = False
                return
            await self._poller.turn(tracked)
            if tracked.state.is_followed:
                call, outcomes, failure = await self._poller.check(tracked)
                has_failed = failure is not None
                for outcome in outcomes:
                    await self.report(call, tracked, outcome)
        finally:
            self.post(tracked, on.Checked(has_failed))

    async def _check_socket(self, tracked: TrackedSession, replica: str) -> None:
        """A session that is a socket lives as long as the replica that has the socket."""
        if self._peers.is_dead(replica):
            with suppress(StoreDown):
                beat = await self._store.last_beat(replica)
                await self.send(tracked, on.SocketLost(self._peers.latest_life(beat), beat))

    async def _end(self, tracked: TrackedSession) -> None:
        cause: str | None = "the proxy failed"
        failure = None
        try:
            if replica := tracked.socket_replica:
                with suppress(StoreDown):
                    await self._store.tell(
                        Order("end", tracked.name, tracked.state.reason), replica
                    )
                cause = None
                return
            for route in tracked.upstream.provider.end:
                if isinstance(tracked.state.phase, Ending) or _may_run(tracked):
                    call, outcomes, failure = await self._poller.ask(tracked, route)
                    cause = failure or "the provider still shows it as running"
                    for outcome in outcomes:
                        await self.report(call, tracked, outcome)
        finally:
            self.post(tracked, on.EndTried(cause, has_failed=failure is not None))


def _may_run(tracked: TrackedSession) -> bool:
    return isinstance(phase := tracked.state.phase, Closed) and phase.may_run
