"""This replica among the others: its heartbeat, their orders, and the sessions of the dead."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

from proxy.accounts import usage
from proxy.accounts.rates import Rates
from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Config
from proxy.dialect.upstream import Upstream
from proxy.identity.revocations import Revocations
from proxy.identity.seals import Sealer
from proxy.relay.files import open_files
from proxy.sessions.books import Books
from proxy.sessions.following import CLIENT_SECONDS
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.life import Life
from proxy.sessions.tasks import Tasks
from proxy.sessions.totals import Totals
from proxy.store.interface import Store, StoreDown
from proxy.store.records import ClosedSession, Entry, LiveSession, Order, Pulse
from proxy.telemetry.logs import log, where
from proxy.telemetry.metrics import Metrics

_BEAT_SECONDS = 0.25
_BATCH = 125  # Sessions adopted, or entered again, in one step.
_REJOIN_SECONDS = 2  # After an outage every heartbeat is stale, and the living need a moment.
_RENEW_SECONDS = 86400
_ROLLOUT_SECONDS = 120  # For a configuration that has a new tenant to reach every replica.
_HANDOVER_SECONDS = 12


class Sessions:
    def __init__(
        self,
        config: Config,
        store: Store,
        metrics: Metrics,
        rates: Rates,
        webhooks: Webhooks,
        revocations: Revocations,
        forwarder: Forwarder,
    ) -> None:
        self._store, self._revocations, self._tasks = store, revocations, Tasks()
        self._books = Books(config, store, metrics, webhooks, self._tasks)
        self._inquiries = Inquiries(forwarder, store, rates)
        self.life = Life(self._books, forwarder, self._inquiries, self._tasks)
        self._totals = Totals(self._books)
        self.order_end = self.life.order_end
        self._books.on_hold = self._judge
        self._books.files_for = forwarder.files_for
        self._peers: frozenset[str] = frozenset()
        self._has_orphans = self._is_stale = False
        self._adopts_from = self._renewed = monotonic()

    def configure(self, config: Config, upstreams: dict[str, Upstream], sealer: Sealer) -> None:
        self._books.configure(config, upstreams, sealer)
        self._configured = time.time()
        self._judge_all()

    async def start(self) -> None:
        with suppress(StoreDown):
            await self._beat()
            self._is_stale = False  # A first beat finds nothing, and has nothing to mend.
        # Apart, so that no chore can make the heartbeat late.
        for step in (self._beat, self._do_chores, self._enforce_budgets):
            self._tasks.start(self._repeat(step))

    async def drain(self) -> None:
        """Sends the clients elsewhere, and lets the other replicas adopt every session."""
        seconds = self._books.config.shutdown_socket_seconds + CLIENT_SECONDS
        await self._store.write_note(f"draining:{self._books.replica}", "1", seconds)
        self.life.streams.drain()

    async def stop(self) -> None:
        """Reads on until the others have taken over, so that no session's end goes unheard."""
        streams = self.life.streams
        streams.drain()
        deadline = patience = monotonic() + _HANDOVER_SECONDS
        left = None
        while len(streams) and self._peers and monotonic() < min(deadline, patience):
            if len(streams) != left:
                left, patience = len(streams), monotonic() + 2
            await asyncio.sleep(0.05)
        with suppress(StoreDown):
            await asyncio.gather(*map(streams.hand_over, tuple(self._books.held.values())))
            await self._books.pay_debts()
            await self._store.retire(self._books.replica)
        for held in tuple(self._books.held.values()):
            self._books.drop(held)
        await self._tasks.cancel()

    async def _repeat(self, step: Callable[[], Awaitable[None]]) -> None:
        while True:
            await asyncio.sleep(_BEAT_SECONDS)
            try:
                await step()
            except StoreDown:
                self._is_stale, self._adopts_from = True, monotonic() + _REJOIN_SECONDS
            except Exception as error:
                log.error("internal_error", cause=where(error))

    async def _beat(self) -> None:
        books = self._books
        pulse = await self._store.beat(books.replica, draining=self.life.streams.is_draining)
        for order in pulse.orders:
            if held := books.held.get(order.session):
                self._tasks.start(self._obey(order, held))
            elif order.kind == "end":
                self._tasks.start(self._redirect(order))
        await self._take_note(pulse)

    async def _take_note(self, pulse: Pulse) -> None:
        self._has_orphans = pulse.has_orphans
        if pulse.peers != self._peers:
            self._peers, self._inquiries.replicas = pulse.peers, len(pulse.peers) + 1
            self._books.budgets.look_again()
        if pulse.has_lapsed:
            self._is_stale = True
        if await self._revocations.sync(self._store, pulse):
            self._judge_all()

    async def _obey(self, order: Order, held: Held) -> None:
        life = self.life
        match order:
            case Order("end", _, str(reason)):
                self._books.end(held, reason)
            case Order("yield"):
                await life.streams.hand_over(held, is_asked=True)
                if life.streams.is_draining:
                    self._books.drop(held)
                self._books.wake(held)
            case Order("gone", _, "stopping"):
                await life.estimates.await_figure(held)
            case Order("gone"):
                await life.estimates.begin(held, "replica")
            case Order("closed"):
                held.is_over, held.missed = True, None
                self._books.drop(held)

    async def _redirect(self, order: Order) -> None:
        """The session has moved on since the order was given, or was never picked up here."""
        with suppress(StoreDown):
            live, owner, _ = await self._store.find(order.session)
            if live and owner == self._books.replica:
                self._adopt(live)
            elif live:
                await self._store.tell(order)

    async def _enforce_budgets(self) -> None:
        await self._books.budgets.enforce(self.order_end)

    async def _do_chores(self) -> None:
        books = self._books
        await books.pay_debts()
        if self._is_stale or monotonic() > self._renewed + _RENEW_SECONDS:
            self._is_stale, self._renewed = False, monotonic()
            await self._rejoin()
        room = min(_BATCH, books.config.bounds.streams - books.places.used)
        room = min(room, open_files.room_for_sessions)
        may_adopt = monotonic() >= self._adopts_from and not self.life.streams.is_draining
        if self._has_orphans and may_adopt and room > 0:
            await self._totals.load(self._peers)
            for live in await self._store.adopt(books.replica, room):
                self._adopt(live)
        await self._totals.save()

    async def _rejoin(self) -> None:
        """The store may have lost sessions, or gone back to a time when others were ours."""
        books, cursor = self._books, None
        books.doubt_the_store()
        sessions = list(books.held.values())
        for start in range(0, len(sessions), _BATCH):
            await asyncio.gather(*map(self.life.follower.rejoin, sessions[start : start + _BATCH]))
        while True:
            page, cursor = await self._store.live_sessions(None, None, cursor, _BATCH)
            unheld = [live.facts.session for live in page if live.facts.session not in books.held]
            for live, owner, _ in await asyncio.gather(*map(self._store.find, unheld)):
                if live and owner == books.replica:
                    self._adopt(live)
            if not cursor:
                return

    def _adopt(self, live: LiveSession) -> None:
        books = self._books
        if held := books.held.get(live.facts.session):
            books.recognise(held, Entry(live, books.replica))
            return
        books.metrics.sessions_adopted.labels(live.facts.upstream).inc()
        if not (held := books.restore(live)):
            self._tasks.start(self._give_up(live))
            return
        held.expires = max(held.expires, time.time() + CLIENT_SECONDS * 6)
        self._totals.restore(held)
        books.hold(held)
        if live.ending:
            self._books.end(held, live.ending)
        books.wake(held)

    async def _give_up(self, live: LiveSession) -> None:
        """Its upstream or its secret is unknown here, unless a new configuration is on its way."""
        while live.begun > self._configured and time.time() < live.begun + _ROLLOUT_SECONDS:
            await asyncio.sleep(1)
        if self._books.restore(live):
            self._adopt(live)
            return
        now = time.time()
        most = round(now - live.begun, 3)
        closed = ClosedSession(live.facts, round(now, 3), 0, most, "estimate", "unfollowed")
        usage.record_end(closed, "follower", None)
        await self._books.book(closed, live.slots)

    def _judge_all(self) -> None:
        for held in self._books.held.values():
            self._judge(held)

    def _judge(self, held: Held) -> None:
        """Ends a session whose tenant or credential is no longer good."""
        facts = held.facts
        tenant = self._books.config.tenants.get(facts.tenant)
        if not tenant and (wait := self._rollout_left(held)) > 0:
            asyncio.get_running_loop().call_later(wait + 1, self._judge, held)
        elif not tenant or tenant.disabled:
            self._books.end(held, "tenant_disabled")
        elif self._revocations.covers(facts.tenant, facts.user, held.credential_id, held.issued):
            self._books.end(held, "revoked")

    def _rollout_left(self, held: Held) -> float:
        """A session that is younger than our configuration may be of a tenant that is new."""
        return held.begun + _ROLLOUT_SECONDS - time.time() if held.begun > self._configured else 0
