"""This replica's background work: its heartbeat, orders from others, and periodic checks."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

from proxy.accounts.budgets import Budgets
from proxy.accounts.grants import Grants
from proxy.accounts.rates import Rates
from proxy.accounts.recorder import Recorder
from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Config
from proxy.dialect.upstream import Upstream
from proxy.identity.revocations import Revocations
from proxy.identity.seals import Sealer
from proxy.identity.tenants.registry import Tenants
from proxy.sessions import events as on
from proxy.sessions.access import Access
from proxy.sessions.admission import Admission
from proxy.sessions.client_calls import ClientCalls
from proxy.sessions.fallback.health import Health
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.liveness import CLIENT_SECONDS
from proxy.sessions.peers import Peers
from proxy.sessions.poller import ProviderPoller
from proxy.sessions.recovery import Recovery
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.runner import SessionRunner
from proxy.sessions.saver import SessionSaver
from proxy.sessions.tasks import Tasks
from proxy.sessions.tracked import TrackedSession, policy_of
from proxy.sessions.unended import Unended
from proxy.store.interface import ORDERS_PER_BEAT, Store, StoreDown
from proxy.store.records import Facts, Order
from proxy.telemetry.logs import log, where
from proxy.telemetry.metrics import Metrics

BEAT_SECONDS = 0.25
_FIRST_CHECKS_SECONDS = 1
_HANDOVER_SECONDS = 12
_RETRY_UNENDED_SECONDS = 15


class Replica:
    """It runs once, from `start` to `stop`, and has a name of its own for that time."""

    def __init__(
        self,
        config: Config,
        store: Store,
        metrics: Metrics,
        rates: Rates,
        webhooks: Webhooks,
        revocations: Revocations,
        tenants: Tenants,
        forwarder: Forwarder,
    ) -> None:
        self._store, self._revocations, self._tenants = store, revocations, tenants
        self._changed_tenants: set[str] = set()
        self._tasks, self._peers = tasks, peers = Tasks(), Peers()
        self._access, self.unended = Access(tenants, revocations), Unended(store)
        self._recorder = recorder = Recorder(store, webhooks, metrics)
        self.registry = registry = SessionRegistry(config, tenants, forwarder)
        self.budgets = budgets = Budgets(tenants, store, webhooks)
        self.grants = Grants(store, budgets.look_at)
        poller = ProviderPoller(forwarder, store, rates, peers)
        self._saver = saver = SessionSaver(
            registry, store, recorder, webhooks, budgets, self.unended, peers, tasks
        )
        self.runner = runner = SessionRunner(
            registry, store, saver, forwarder, poller, peers, budgets, metrics, tasks
        )
        self.streams, self.client_calls = runner.streams, ClientCalls(registry, runner, store)
        self.health = Health(store, forwarder, metrics, tasks)
        self.admission = Admission(
            registry,
            runner,
            self.client_calls,
            store,
            budgets,
            forwarder,
            poller,
            self.health,
            rates,
            metrics,
        )
        self._recovery = Recovery(
            registry, runner, store, saver, recorder, self._access, peers, metrics, tasks
        )
        self._ends_ordered: deque[Order] = deque(maxlen=ORDERS_PER_BEAT)
        self._has_lost_orders = self._has_orphans = False
        self._unended_due = self._drain_noted = 0.0
        metrics.sessions_followed.set_function(lambda: len(registry.followed))

    def configure(self, config: Config, upstreams: dict[str, Upstream], sealer: Sealer) -> None:
        self.health.configure(upstreams, sealer)
        self.registry.configure(config, upstreams, sealer)
        self.budgets.look_again()
        self._access.note_reload()
        for tracked in tuple(self.registry.followed.values()):
            policy = policy_of(tracked.upstream)
            if not tracked.socket_replica and policy != tracked.state.policy:
                self.runner.post(tracked, on.Reconfigured(policy))
        self._apply_tenant_changes()
        self._check_all_credentials()

    def note_tenant_change(self, name: str) -> None:
        self._changed_tenants.add(name)

    async def start(self) -> None:
        try:
            await self._beat(is_first=True)
            await self._tenants.sync()
            if self._has_orphans:
                await self._recovery.adopt(has_orphans=True)
        except StoreDown:
            self._recovery.note_outage()
        # Apart, so that nothing can make the heartbeat late.
        chores = self._tenants.sync, self._watch_process, self._do_chores, self._enforce_budgets
        for step in (self._beat, *chores):
            self._tasks.start(self._repeat(step))
        # After downtime, the first create should meet limits that know which sessions still run.
        deadline, followed = monotonic() + _FIRST_CHECKS_SECONDS, self.registry.followed
        while monotonic() < deadline and any(
            one.state.unwatched_since for one in followed.values()
        ):
            await asyncio.sleep(0.05)

    async def drain(self) -> None:
        """Sends the clients elsewhere, and lets the other replicas adopt every session."""
        await self._note_draining()
        self.streams.drain()
        for tracked in tuple(self.registry.followed.values()):
            self.runner.post(tracked, on.Draining())

    async def stop(self) -> None:
        """Reads on until the others have taken over, so that no session's end is missed."""
        streams = self.streams
        streams.drain()
        deadline = patience = monotonic() + _HANDOVER_SECONDS
        left = None
        while len(streams) and self._peers.serving and monotonic() < min(deadline, patience):
            if len(streams) != left:
                left, patience = len(streams), monotonic() + 2
            await asyncio.sleep(0.05)
        await streams.hand_over_all()
        await self._saver.flush_progress()
        with suppress(StoreDown):
            await self._recovery.write_back()
            await self._store.retire(self.registry.replica)
        await self._tasks.cancel()
        for tracked in tuple(self.registry.followed.values()):
            self.runner.let_go(tracked)
        self.runner.timers.clear()
        await self._tasks.cancel()

    async def order_end(self, session: str, reason: str) -> None:
        """Has a session ended by whichever replica follows it."""
        if session in self.unended:
            await self._end_unended(session, reason)
            return
        if tracked := self.registry.followed.get(session):
            self.runner.post(tracked, on.EndOrdered(reason))
        self._ends_ordered.append(order := Order("end", session, reason))
        try:
            if await self._store.tell(order) or tracked:
                return
        except StoreDown:
            if tracked:
                return
            raise
        await self.unended.catch_up()
        await self._end_unended(session, reason)

    async def _repeat(self, step: Callable[[], Awaitable[None]]) -> None:
        while True:
            await asyncio.sleep(BEAT_SECONDS)
            try:
                await step()
            except StoreDown:
                self._recovery.note_outage()
            except Exception as error:
                log.error("internal_error", cause=where(error))

    # The heartbeat

    async def _beat(self, *, is_first: bool = False) -> None:
        asked = monotonic()
        pulse = await self._store.beat(self.registry.replica, draining=self.streams.is_draining)
        self._tenants.notice(pulse, asked)
        if pulse.is_behind or (pulse.has_lapsed and not is_first):
            self._recovery.note_outage(has_lost_data=pulse.is_behind)
            self._has_lost_orders |= pulse.is_behind
        if pulse.peers != self._peers.serving:
            self.budgets.look_again()
        self._peers.update(pulse)
        self._has_orphans = pulse.has_orphans
        for order in pulse.orders:
            self._obey(order)
        self.unended.notice(pulse)
        self.health.notice(pulse)
        self.grants.notice(pulse)
        if await self._revocations.sync(self._store, pulse):
            self._check_all_credentials()
        await self.unended.sync(pulse)
        await self.health.sync(pulse)
        await self.grants.sync(pulse)
        if self.streams.is_draining and monotonic() > self._drain_noted + 1:
            await self._note_draining()

    async def _note_draining(self) -> None:
        """A replica of release 0.2.0 takes our sockets for open while this note lasts."""
        self._drain_noted = monotonic()
        await self._store.write_note(f"draining:{self.registry.replica}", "1", CLIENT_SECONDS)

    def _obey(self, order: Order) -> None:
        if not (tracked := self.registry.followed.get(order.session)):
            if order.reason and order.kind == "end" and order.session in self.unended:
                self._tasks.start(self._end_unended(order.session, order.reason))
            elif order.kind == "end":
                self._tasks.start(self._recovery.redirect(order))
            return
        match order:
            case Order("end", _, str(reason)):
                self.runner.post(tracked, on.EndOrdered(reason))
            case Order("yield"):
                self._tasks.start(self.streams.give_way(tracked))
            case Order("gone", _, "stopping"):
                self.runner.post(tracked, on.StopSeen(None, None))
            case Order("gone"):
                self.runner.post(
                    tracked, on.EndSeen("replica", exhausted=self.runner.exhausted(tracked))
                )
            case Order("closed"):
                self._tasks.start(self.runner.look_up(tracked))

    # Chores

    async def _watch_process(self) -> None:
        """This needs no store, so it goes on in an outage."""
        self.runner.note_stall()
        self._recovery.note_clock_step()
        self._apply_tenant_changes()
        arrivals, self.registry.arrivals = self.registry.arrivals, []
        for tracked in arrivals:
            self._check_credential(tracked)

    async def _do_chores(self) -> None:
        await self.grants.write_back()
        await self._recovery.write_back()
        if not self._peers.is_current:
            return
        if self._has_lost_orders:
            await asyncio.gather(*map(self._store.tell, self._ends_ordered))
            self._has_lost_orders = False
        if not self.streams.is_draining:
            await self._recovery.adopt(self._has_orphans)
            await self._retry_unended()

    async def _enforce_budgets(self) -> None:
        self._recovery.note_clock_step()
        if self._peers.is_current:
            await self.budgets.enforce(self._end_for_budget)

    async def _end_for_budget(self, facts: Facts, reason: str) -> None:
        upstream = self.registry.upstreams.get(facts.upstream)
        if not upstream or upstream.provider.capped_by != "payment":
            await self.order_end(facts.session, reason)

    # Credentials

    def _apply_tenant_changes(self) -> None:
        if not self._changed_tenants:
            return
        names, self._changed_tenants, self._unended_due = self._changed_tenants, set(), 0
        self.budgets.reconsider(names)
        affected = [
            one for one in self.registry.followed.values() if one.state.facts.tenant in names
        ]
        for tracked in affected:
            self.budgets.watch(tracked.state.facts)
        self.registry.arrivals = list(dict.fromkeys([*self.registry.arrivals, *affected]))

    def _check_all_credentials(self) -> None:
        self.registry.arrivals, self._unended_due = [], 0
        for tracked in tuple(self.registry.followed.values()):
            self._check_credential(tracked)

    def _check_credential(self, tracked: TrackedSession) -> None:
        state, credential = tracked.state, tracked.made_with
        if not state.is_followed:
            return
        if reason := self._access.reason_to_end(state.facts, credential, state.begun):
            self.runner.post(tracked, on.EndOrdered(reason))
        elif not self._access.is_good(state.facts, credential):
            self.registry.arrivals.append(tracked)  # A newer configuration may be on its way.

    # Sessions that were given up, and may still run

    async def _retry_unended(self) -> None:
        if monotonic() < self._unended_due:
            return
        self._unended_due = monotonic() + _RETRY_UNENDED_SECONDS
        for live in self.unended.values():
            if stored := self.registry.restore(live):
                terms = live.facts, stored.made_with, stored.state.begun
                if reason := live.ending or self._access.reason_to_end(*terms):
                    await self._end_unended(live.facts.session, reason)
            await asyncio.sleep(0)
        not_ordered = [live.facts for live in self.unended.values() if not live.ending]
        for facts, why in await self.budgets.used_up(not_ordered):
            await self._end_unended(facts.session, why)

    async def _end_unended(self, session: str, reason: str) -> None:
        if (live := self.unended.get(session)) and (tracked := self.registry.take_up(live)):
            await self.runner.look_up(tracked)
            await self.runner.send(tracked, on.EndOrdered(reason))
