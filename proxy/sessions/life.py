"""A session's life, top to bottom: admit, open, follow, end, settle.

One replica at a time answers for a live session, and holds it as a `Held`. A held session has no
task of its own: whatever needs doing for it is done by `_attend`, when its timer says so.
"""

import asyncio
import random
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from proxy.accounts import usage
from proxy.accounts.budgets import EXHAUSTED
from proxy.accounts.slots import Reservation
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Alive, Opened, Outcome, Over, Priced, Sent, Stopping, Usage
from proxy.dialect.routes import EventFeed, Exchange, Listen
from proxy.errors import ClientLeft, ProxyError, UpstreamFault
from proxy.identity.sessions import unseal_session
from proxy.relay.client import Client
from proxy.relay.messages import Answer, Reply
from proxy.sessions.books import Books, scopes_of
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.streams import Streams
from proxy.sessions.tasks import Tasks, backoff
from proxy.store.interface import StoreDown
from proxy.store.records import Claim, ClosedSession, Entry, Order
from proxy.telemetry.logs import log

CLIENT_SECONDS = 5  # For a client's stream to come, before the proxy opens its own.
_LATE_SECONDS = 60  # After answering 504, the proxy still listens: the session may come late.
_CHECK_SECONDS = 2
_TAKE_BACK_PAUSES = (0, 0.2, 1, 3, 10)
_FIGURE_SECONDS = 2  # For a figure that may be on its way, before an estimate stands.
_LIMITS = (EXHAUSTED, "timeout")  # Reasons that never cut prepaid time short.


@dataclass(slots=True)
class Admission:
    reservation: Reservation
    begun: float
    held: Held | None = None  # Once the provider has made a new session.


class Life:
    def __init__(self, books: Books, forwarder: Forwarder, asker: Inquiries, tasks: Tasks) -> None:
        self.books, self._store, self._tasks = books, books.store, tasks
        self._forwarder, self._asker = forwarder, asker
        self.streams = Streams(self, books, forwarder, tasks)

    # Admit

    async def create(self, call: Call, exchange: Exchange, client: Client) -> Reply:
        """Within the caps, once, and without leaving a session that nobody holds."""
        admission = await self.admit(call, client)
        creating = asyncio.create_task(self._send(call, exchange, admission))
        await _wait(creating, call.timeout)
        if not creating.done():
            client.afterwards = asyncio.create_task(self._take_back(call, admission, creating))
            call.trace.upstream_seconds = call.timeout
            raise UpstreamFault("timeout", "the provider did not answer a create in time")
        if admission.held and (creating.exception() or await client.has_left()):
            client.afterwards = asyncio.create_task(self._take_back(call, admission, creating))
            # A client that tries again at once should find its slot free.
            await asyncio.wait([client.afterwards], timeout=_CHECK_SECONDS)
            raise creating.exception() or ClientLeft()
        return creating.result()

    async def admit(self, call: Call, client: Client) -> Admission:
        """Checks the budgets and this replica's room, and reserves a slot. `open` must follow."""
        caller, cap = call.caller, None
        scopes, replay_key = scopes_of(call, caller.user), call.route.replay_key(call)
        reservation = Reservation(self._store, scopes, replay_key, call.body)
        if not await reservation.is_replay():
            cap = await self.books.budgets.cap_for(caller.tenant, caller.user)
            if call.upstream.config.follow:
                client.hold(self.books.places, (caller.tenant, caller.user))
            # A call that only asks the price is told of a full cap, and takes no slot.
            seconds = 0 if call.asks_price else call.timeout + _LATE_SECONDS
            await reservation.take(seconds, self._check_slots)
        call.budget_seconds = await reservation.first_cap(cap)
        return Admission(reservation, time.time())

    async def _check_slots(self, public_ids: list[str]) -> None:
        """A session may have ended unseen. Ask the provider before refusing its user."""

        async def check(public_id: str) -> None:
            with suppress(ProxyError):  # Sealed under a secret that is gone.
                session = unseal_session(self.books.sealer, public_id)
                if upstream := self.books.upstreams.get(session.upstream):
                    held = self.books.describe(upstream, session)
                    await self.settle(*await self._asker.check(held, _CHECK_SECONDS))

        await asyncio.gather(*map(check, public_ids))

    async def _send(self, call: Call, exchange: Exchange, admission: Admission) -> Reply:
        seconds, outcomes = call.timeout + _LATE_SECONDS, list[Outcome]()
        await admission.reservation.mark_sent(seconds)
        try:
            return await self._forwarder.perform(call, exchange, seconds, outcomes)
        finally:
            await self.open(call, admission, outcomes)
            await admission.reservation.mark_answered()

    # Open

    async def open(
        self, call: Call, admission: Admission, outcomes: list[Outcome], tether: str | None = None
    ) -> Held | None:
        """Turns an admission into a held session, or gives it back if none was opened."""
        reservation = admission.reservation
        session = next((one.session for one in outcomes if isinstance(one, Opened)), None)
        if not session:
            if Sent() in outcomes and not call.asks_price:
                self._report_orphan(call, "the provider may have acted, and gave no session's id")
            await reservation.give_back()
            return None
        call.trace.fields["session"] = session.fingerprint
        if await reservation.was_replayed(session.fingerprint):
            return None
        held = admission.held = self.books.describe(call.upstream, session, admission.begun)
        held.credential_id, held.issued = call.caller.credential_id, call.caller.issued
        held.tether, held.is_unannounced = tether, True
        if call.budget_seconds and call.budget_seconds <= (session.max_seconds or 0):
            held.budget_seconds = call.budget_seconds
        for outcome in outcomes:
            await self.act_on(call, held, outcome)
        lifetime = next((one.lifetime for one in outcomes if isinstance(one, Alive)), None)
        usage.record_start(held.facts, call.route.name, session.max_seconds or lifetime)
        self.books.metrics.sessions_started.labels(call.upstream.name).inc()
        self.books.hold(held)
        try:
            await self.books.enter(held, reservation.name)
        except StoreDown:
            await self._store.hold(
                session.fingerprint, session.public_id, held.slots, reservation.name
            )
        # A server with no meter has to be seen answering for a live session before it is believed.
        is_unproven = not (call.upstream.provider.has_meter or call.upstream.proven)
        self.wake(held, 0 if is_unproven else CLIENT_SECONDS)
        return held

    async def _take_back(
        self, call: Call, admission: Admission, creating: asyncio.Task[Reply]
    ) -> None:
        """Ends a session that could not be handed over, unless its client can still claim it."""
        await _wait(creating, None)
        is_claimable = creating.exception() is None and admission.reservation.replay_key
        if not (held := admission.held) or is_claimable:
            return
        if call.upstream.provider.capped_by == "payment":
            self._report_orphan(call, "it is prepaid")
            return
        try:
            for pause in _TAKE_BACK_PAUSES:
                await asyncio.sleep(pause)
                if await self._end_at_provider(held):
                    log.warning("session_taken_back", **_identifiers(call))
                    return
        except asyncio.CancelledError:
            self._report_orphan(call, "the server stopped before it was ended")
            raise
        self._report_orphan(call, "the provider would not end it")
        await self.order_end(held.facts.session, "abandoned")

    def _report_orphan(self, call: Call, cause: str) -> None:
        self.books.metrics.sessions_orphaned.labels(call.upstream.name).inc()
        log.error("session_orphaned", **_identifiers(call), cause=cause)

    # Follow

    async def stream(self, call: Call, feed: EventFeed, client: Client) -> Reply | None:
        """A client's event stream. From now on, this replica answers for its session."""
        books = self.books
        held = books.held.get(call.session.fingerprint) or books.describe(
            call.upstream, call.session
        )
        claim = Claim(Entry())
        try:
            if not self.streams.is_draining:
                claim = await self.claim(held, for_client=True)
                held = self._recognise(held, claim.entry)
        except StoreDown:
            held = books.held.get(held.facts.session, held)
            if not books.holds(held):
                books.hold(held)
        held.event_token = held.event_token or call.ticket
        return await self.streams.relay(call, held, feed, client, claim)

    async def claim(self, held: Held, *, for_client: bool) -> Claim:
        session, replica = held.facts.session, self.books.replica
        claim = await self._store.claim(session, replica, for_client=for_client)
        if not any(claim.entry):
            await self.books.enter(held)
            claim = await self._store.claim(session, replica, for_client=for_client)
        return claim

    def wake(self, held: Held, seconds: float = 0) -> None:
        """Has the session attended to within so long."""
        loop = asyncio.get_running_loop()
        if not self.books.holds(held) or (held.timer and held.due <= loop.time() + seconds):
            return
        if held.timer:
            held.timer.cancel()
        held.due, held.timer = loop.time() + seconds, loop.call_later(seconds, self._ring, held)

    def _ring(self, held: Held) -> None:
        held.timer = None
        self._tasks.start(self._attend(held))

    async def _attend(self, held: Held) -> None:
        try:
            if held.deadline and time.time() >= held.deadline:
                held.ending = held.ending or "timeout"
            if held.ending and not (held.is_over or held.is_stopping or held.is_being_ended):
                await self._end(held)
            if held.missed:
                await self._close_with_estimate(held, *held.missed)
            elif self.books.holds(held):
                await self._follow(held)
        except StoreDown:
            self.wake(held, 1)
        except Exception:
            self.wake(held, 30)
            raise

    async def _follow(self, held: Held) -> None:
        following, config = held.upstream.provider.following, held.upstream.config
        if held.tether:
            return await self._follow_socket(held)
        if isinstance(following, Listen) and not await self._should_listen(held):
            return None
        if held.deadline and not held.ending:
            self.wake(held, held.deadline - time.time())
        if not config.follow and not held.is_stopping:
            if time.time() < held.expires:
                return self.wake(held, held.expires - time.time())
            await self._store.release(held.facts.session, held.slots)
        listens = isinstance(following, Listen) and config.follow
        if not listens or held.failures or not held.event_token:
            await self._asker.turn(held)
            if self.books.holds(held) and not held.is_over:
                await self._act_on_all(held, *await self._asker.check(held))
        if held.is_over or not self.books.holds(held):
            return None
        if time.time() > held.expires:
            await self.miss(held, "follower", None)
        elif listens and held.event_token:
            await self._asker.turn(held, to_listen=True)
            self.streams.listen(held)
        else:
            pause = 1 if held.is_stopping or listens else getattr(following, "seconds", 0)
            pause = max(pause * random.uniform(0.8, 1), backoff(held.failures + held.is_stopping))
            self.wake(held, min(pause, held.expires - time.time()))
        return None

    async def _should_listen(self, held: Held) -> bool:
        """The proxy's own reader never stays beside a client's, on this replica or another."""
        if self.streams.is_draining or self.streams.has_client(held):
            return False
        try:
            claim = await self.claim(held, for_client=False)
        except StoreDown:
            # Its client may be on another replica, and would be robbed of its candidates.
            if time.time() < held.begun + 2 * CLIENT_SECONDS and not held.backlog:
                raise
        else:
            if claim.entry.owner != self.books.replica and not self.streams.has_client(held):
                await self.streams.hand_over(held)
                self.forget(held, claim.entry.closed)
                return False
            await self.streams.carry_on(held, claim)
        return not self.streams.is_reading(held)

    def lose_stream(self, held: Held, refusal: Answer | None, *, was_useful: bool) -> None:
        if was_useful:
            held.failures = 0
        else:
            self._asker.note_failure(held, refusal.headers if refusal else [])
        self.wake(held, backoff(held.failures - 1))

    async def rejoin(self, held: Held) -> None:
        """The store has been away, and may have lost the session or given it to another."""
        if not self.books.holds(held):
            return
        entry = await self.books.enter(held)
        self._recognise(held, entry)
        if self.streams.has_client(held):
            await self.streams.carry_on(held, await self.claim(held, for_client=True))
        elif isinstance(held.upstream.provider.following, Listen) or held.tether:
            self.wake(held, max(1, held.begun + CLIENT_SECONDS - time.time()))
        elif entry.owner != self.books.replica:
            self.forget(held)

    async def _follow_socket(self, held: Held) -> None:
        """A session that is a socket lives as long as the replica that has the socket."""
        if held.tether == self.books.replica:
            return
        if await self._store.read_note(f"draining:{held.tether}"):
            self.wake(held, 1)
        else:
            await self.miss(held, "follower", None)

    def forget(self, held: Held, closed: ClosedSession | None = None) -> None:
        """Another replica answers for it now, or has closed it."""
        if closed:
            held.is_over, held.closed = True, closed
        self.books.drop(held)
        self.streams.stop_listening(held)

    # End

    async def order_end(self, session: str, reason: str) -> bool:
        """Has a session ended by whichever replica answers for it. False if it is not live."""
        if held := self.books.held.get(session):
            self.end(held, reason)
        try:
            return await self._store.tell(Order("end", session, reason)) or bool(held)
        except StoreDown:
            if not held:
                raise
            return True

    def end(self, held: Held, reason: str) -> None:
        is_prepaid = held.upstream.provider.capped_by == "payment"
        if not (held.ending or held.is_over or (is_prepaid and reason in _LIMITS)):
            held.ending = reason
            self.wake(held)

    async def _end(self, held: Held) -> None:
        assert held.ending
        if held.hang_up:
            held.hang_up(held.ending)
        elif held.tether:
            await self._store.tell(Order("end", held.facts.session, held.ending), held.tether)
        elif not await self._end_at_provider(held):
            self.wake(held, backoff(held.failures))

    async def _end_at_provider(self, held: Held) -> bool:
        held.is_being_ended = True
        try:
            for route in held.upstream.provider.end:
                if not (held.is_over or held.is_stopping):
                    await self._act_on_all(held, *await self._asker.ask(held, route))
        finally:
            held.is_being_ended = False
        return held.is_over or held.is_stopping

    # Settle

    async def settle(
        self, call: Call, outcomes: list[Outcome], *, is_success: bool = False
    ) -> None:
        """Acts on what a call has shown of its session. Only an end waits for the store."""
        session = call.session.fingerprint
        if not (held := self.books.held.get(session)):
            is_new = is_success and not self.books.is_in_store(session)
            if not outcomes and not is_new:
                return
            held = self.books.describe(call.upstream, call.session)
            await self._act_on_all(held, call, [one for one in outcomes if isinstance(one, Priced)])
            with suppress(StoreDown):
                is_shared = call.upstream.provider.shares_sessions
                if is_shared and await self.books.is_counted_elsewhere(held):
                    return
                if any(isinstance(one, Over | Stopping) for one in outcomes):
                    held = self._recognise(held, await self.books.enter(held))
                elif is_new:
                    self.books.note_in_store(session)
                    self._tasks.start(self._enter_again(held))
        for outcome in outcomes:
            await self.act_on(call, held, outcome, by_client=True)

    async def _enter_again(self, held: Held) -> None:
        """The store may have lost the session, or an older release may have made it."""
        with suppress(StoreDown):
            self._recognise(held, await self.books.enter(held))

    def _recognise(self, held: Held, entry: Entry) -> Held:
        """The session as the store knows it, held here if it has become this replica's."""
        held = self.books.held.get(held.facts.session, held)
        if entry.closed:
            held.facts = entry.closed.facts
            self.forget(held, entry.closed)
        elif entry.live:
            if not self.books.holds(held):
                held = self.books.restore(entry.live) or held
                if entry.owner == self.books.replica:
                    self.books.hold(held)
                    self.wake(held, CLIENT_SECONDS)
            if entry.live.ending:
                self.end(held, entry.live.ending)
        return held

    async def _act_on_all(self, held: Held, call: Call, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            await self.act_on(call, held, outcome)

    async def act_on(
        self, call: Call, held: Held, outcome: Outcome, *, by_client: bool = False
    ) -> None:
        """The one place where what a handler has learnt takes effect."""
        source = getattr(outcome, "source", None) or call.route.name
        match outcome:
            case Priced(tier) if not held.facts.tier:
                held.facts = replace(held.facts, tier=tier)
            case Alive():
                held.learn(outcome)
                await self._asker.note_proof(held, outcome.check)
            case Usage(seconds, _, longest):
                held.shows_life()
                held.count(seconds or 0)
                usage.record_total(held.facts, seconds, source, longest or held.session.max_seconds)
            case Stopping(seconds) if not held.is_over:
                held.count(seconds or 0)
                usage.record_total(held.facts, seconds, source, held.session.max_seconds)
                await self.stop(held)
            case Over():
                said = outcome.reason and call.scrub(outcome.reason, held.session)[:100]
                if closed := held.conclusion(outcome, said):
                    await self.books.close(held, closed, source)
                    self.streams.stop_listening(held)
                else:
                    await self.miss(held, source, said, is_certain=by_client)

    async def stop(self, held: Held) -> None:
        """Its slot is free, but its figure is still to come."""
        if not held.is_stopping:
            held.is_stopping = True
            self.wake(held, 1)
            await self._free(held, "stopping")

    async def miss(
        self, held: Held, source: str, said: str | None, *, is_certain: bool = False
    ) -> None:
        """It is over, and no figure has been seen here. Another replica may just be getting one."""
        if held.is_over:
            return
        if self.books.holds(held):
            held.is_over, estimate = True, held.estimate(said)
            held.missed = estimate, source
            self.wake(held, _FIGURE_SECONDS)
            with suppress(StoreDown):
                if is_certain and not self.streams.is_reading(held):
                    entry = await self._store.find(held.facts.session)
                    if held.missed and not entry.closed:
                        usage.record_end(estimate, source, None)
                        held.missed = estimate, None
        await self._free(held, None)

    async def _free(self, held: Held, why: str | None) -> None:
        await self._store.release(held.facts.session, held.slots)
        if not self.books.holds(held):
            with suppress(StoreDown):
                await self._store.tell(Order("gone", held.facts.session, why))

    async def _close_with_estimate(
        self, held: Held, estimate: ClosedSession, source: str | None
    ) -> None:
        if (early := estimate.ended + _FIGURE_SECONDS - time.time()) > 0 or held.is_being_ended:
            self.wake(held, max(early, 0.1))
            return
        session = held.facts.session
        entry = await self._store.find(session)
        # A replica of release 0.1.0 leaves the figure of a session that it has ended in a note.
        figure = float(await self._store.read_note(f"ended:{session}") or 0)
        if entry.closed:
            self.forget(held, entry.closed)
        elif held.missed:
            if closed := figure and held.conclusion(Over(round(figure, 3)), estimate.reason):
                await self.books.close(held, closed, "replica")
            else:
                await self.books.close(held, estimate, source)
            self.streams.stop_listening(held)


async def _wait(creating: asyncio.Task[Reply], seconds: float | None) -> None:
    try:
        await asyncio.wait([creating], timeout=seconds)
    except asyncio.CancelledError:
        creating.cancel()  # `open` then reports whatever may be left at the provider.
        await asyncio.wait([creating], timeout=1)
        raise


def _identifiers(call: Call) -> dict[str, object]:
    return {key: call.trace.fields[key] for key in ("request_id", "upstream", "tenant", "session")}
