"""Which sessions this replica answers for, and what it tells the log and the store of them."""

import asyncio
import os
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import replace
from typing import Any

from proxy.accounts import usage
from proxy.accounts.budgets import Budgets
from proxy.accounts.recorder import Recorder
from proxy.accounts.scopes import Scope, scope_keys, scopes
from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Config
from proxy.dialect.call import Call
from proxy.dialect.upstream import Upstream
from proxy.identity.seals import BrokenSeal, Sealer
from proxy.identity.sessions import Session, seal_session
from proxy.relay.files import open_files
from proxy.relay.pool import Pool
from proxy.sessions.held import Held, from_store
from proxy.sessions.tasks import Tasks
from proxy.store.interface import Store, StoreDown
from proxy.store.records import Claim, ClosedSession, Entry, Facts, LiveSession
from proxy.telemetry.metrics import Metrics

_REMEMBERED_SESSIONS = 50_000
_SETTLING_SECONDS = 5  # Its client may be just about to open a stream, or to open one again.


def scopes_of(call: Call, user: str | None) -> list[Scope]:
    caller, upstream = call.caller, call.upstream
    # Neither strangers nor routes that stay local may use up the provider's allowance.
    is_shared = not call.route.local and caller.kind != "public"
    shared = (upstream.name, upstream.config.limits) if is_shared else None
    return scopes(caller.tenant, caller.config.limits, user, shared)


class Books:
    # Those who act on held sessions set these.
    on_hold: Callable[[Held], None]
    on_due: Callable[[Held], Coroutine[Any, Any, None]]
    on_drop: Callable[[Held], None]
    files_for: Callable[[Upstream], int]

    def __init__(
        self, config: Config, store: Store, metrics: Metrics, webhooks: Webhooks, tasks: Tasks
    ) -> None:
        self.replica = os.urandom(8).hex()
        self.store, self.metrics = store, metrics
        self.budgets = Budgets(config, store, webhooks)
        self.held: dict[str, Held] = {}
        self.upstreams: dict[str, Upstream] = {}  # Removed ones stay, for their live sessions.
        most = config.bounds.streams
        self.places = Pool(f"{most} live sessions", most, little=4)
        self._webhooks, self._tasks = webhooks, tasks
        self._in_store: OrderedDict[str, None] = OrderedDict()
        self.recorder = Recorder(store, webhooks, metrics)
        metrics.sessions_followed.set_function(lambda: len(self.held))

    def configure(self, config: Config, upstreams: dict[str, Upstream], sealer: Sealer) -> None:
        self.config = self.budgets.config = config
        self.sealer = sealer
        self.places.has_rivals = open_files.sessions.has_rivals = len(config.tenants) > 1
        for name, upstream in upstreams.items():
            old = self.upstreams.get(name)
            if old and old.config.base_url == upstream.config.base_url:
                upstream.proven = old.proven
        self.upstreams |= upstreams
        self.budgets.look_again()
        for held in self.held.values():
            if (upstream := self.upstreams[held.facts.upstream]).provider is held.upstream.provider:
                if upstream.config.follow and not held.upstream.config.follow:
                    self.wake(held, _SETTLING_SECONDS)
                held.upstream = upstream
                self._take_place(held)
            self.budgets.watch(held.facts)

    def describe(self, upstream: Upstream, session: Session, begun: float | None = None) -> Held:
        """A session as far as its sealed id tells of it."""
        tenant, user, begun = session.tenant, session.user, begun or session.started
        facts = Facts(
            session.fingerprint, tenant, user, upstream.name, session.model, None, session.started
        )
        slots = scope_keys(tenant, user, upstream.name)
        expires = time.time() + max(upstream.config.lease_seconds, session.max_seconds or 0)
        held = Held(session, upstream, facts, begun, slots, expires)
        held.credential_id, held.issued = session.token_id, session.started
        if not session.public_id:
            seal_session(self.sealer, session)
        return held

    def restore(self, live: LiveSession) -> Held | None:
        """None if its upstream or its secret is gone."""
        with suppress(BrokenSeal):
            if upstream := self.upstreams.get(live.facts.upstream):
                return from_store(live, upstream, self.sealer)
        return None

    def hold(self, held: Held) -> None:
        self.held[held.facts.session] = held
        self._take_place(held)
        self.budgets.watch(held.facts)
        self.on_hold(held)

    def _take_place(self, held: Held) -> None:
        if held.upstream.config.follow and not held.has_place:
            held.has_place = True
            self.places.add((held.facts.tenant, held.facts.user), 1)
            held.files = self.files_for(held.upstream)
            open_files.promise((held.facts.tenant, held.facts.user), held.files)

    def holds(self, held: Held) -> bool:
        return self.held.get(held.facts.session) is held

    def wake(self, held: Held, seconds: float = 0) -> None:
        """Has the session attended to within so long."""
        loop = asyncio.get_running_loop()
        if not self.holds(held) or (held.timer and held.due <= loop.time() + seconds):
            return
        if held.timer:
            held.timer.cancel()
        held.due, held.timer = loop.time() + seconds, loop.call_later(seconds, self._ring, held)

    def _ring(self, held: Held) -> None:
        held.timer = None
        self._tasks.start(self.on_due(held))

    def end(self, held: Held, reason: str) -> None:
        if held.order_end(reason):
            self.wake(held)

    def drop(self, held: Held, closed: ClosedSession | None = None) -> None:
        """It has been closed, or another replica answers for it now."""
        if closed:
            held.is_over, held.closed, held.missed, held.facts = True, closed, None, closed.facts
        self.on_drop(held)
        if held.timer:
            held.timer.cancel()
            held.timer = None
        if self.holds(held):
            del self.held[held.facts.session]
            if not held.is_unproven:
                self.note_in_store(held.facts.session)
            if held.has_place:
                held.has_place = False
                self.places.add((held.facts.tenant, held.facts.user), -1)
                open_files.promise((held.facts.tenant, held.facts.user), -held.files)

    def is_in_store(self, session: str) -> bool:
        return session in self._in_store

    def note_in_store(self, session: str) -> None:
        self._in_store[session] = None
        if len(self._in_store) > _REMEMBERED_SESSIONS:
            self._in_store.popitem(last=False)

    def doubt_the_store(self) -> None:
        self._in_store.clear()

    async def enter(self, held: Held, reservation: str | None = None) -> Entry:
        messages = self._webhooks.started(held.facts) if held.is_unannounced else []
        entry, is_new = await self.store.enter(
            held.stored(self.sealer), held.session.public_id, self.replica, reservation, messages
        )
        if messages and not is_new:  # Another replica has entered it first, after an outage.
            await self.store.post(messages, once=messages[0].id)
        held.is_unannounced = False
        if messages:
            self._webhooks.wake()
        self.budgets.watch(held.facts)
        return entry

    async def claim(self, held: Held, *, for_client: bool) -> Claim:
        session = held.facts.session
        claim = await self.store.claim(session, self.replica, for_client=for_client)
        if not any(claim.entry) and not held.is_unproven:
            await self.enter(held)
            claim = await self.store.claim(session, self.replica, for_client=for_client)
        return claim

    def recognise(self, held: Held, entry: Entry) -> Held:
        """The session as the store knows it, held here if it has become this replica's."""
        held = self.held.get(held.facts.session, held)
        held.is_unproven &= not any(entry)
        if entry.closed:
            self.drop(held, entry.closed)
        elif entry.live and not held.is_over:
            if not self.holds(held):
                held = self.restore(entry.live) or held
                if entry.owner == self.replica:
                    self.hold(held)
                    self.wake(held, _SETTLING_SECONDS)
            if entry.live.ending:
                self.end(held, entry.live.ending)
        return held

    async def is_anothers(self, held: Held, *, is_owned: bool) -> bool:
        """A dedicated key may see sessions that others pay for, or that another upstream counts."""
        config = held.upstream.config
        if not (held.upstream.provider.shares_sessions and config.dedicated):
            return False
        with suppress(StoreDown):
            if any(await self.store.find(held.facts.session)):
                return False
            for name, other in self.upstreams.items() if is_owned else ():
                twin = replace(held.session, upstream=name).fingerprint
                if other.config.base_url == config.base_url and any(await self.store.find(twin)):
                    return True
        return not is_owned

    async def close(self, held: Held, closed: ClosedSession, source: str | None) -> None:
        """The log comes first, as it outlives the store. With no source, it has the record."""
        self.drop(held, closed)
        if source:
            usage.record_end(closed, source, held.session.max_seconds)
        announce, held.is_unannounced = held.is_unannounced, False
        await self.book(closed, held.slots, announce)

    async def book(
        self, closed: ClosedSession, slots: tuple[str, ...], announce: bool = False
    ) -> None:
        await self.recorder.close(closed, self.replica, slots, announce_start=announce)
        self.budgets.watch(closed.facts)

    async def pay_debts(self) -> None:
        await self.recorder.flush()
