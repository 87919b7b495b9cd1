"""A session's life, top to bottom: admit, open, follow, end, settle.

One replica at a time answers for a live session, and holds it as a `Held`. A held session has no
task of its own: whatever needs doing for it is done by `_attend`, when its timer says so.
"""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from proxy.accounts import usage
from proxy.accounts.slots import Reservation
from proxy.dialect.call import Call
from proxy.dialect.outcomes import (
    Alive,
    Opened,
    Outcome,
    Over,
    Owned,
    Priced,
    Proof,
    Sent,
    Stopping,
    Usage,
)
from proxy.dialect.routes import EventFeed, Exchange
from proxy.errors import ClientLeft, ProxyError, UpstreamFault
from proxy.identity.sessions import unseal_session
from proxy.relay.client import Client
from proxy.relay.files import open_files
from proxy.relay.messages import Reply
from proxy.sessions.books import Books, scopes_of
from proxy.sessions.estimates import Estimates
from proxy.sessions.following import Follower, first_pause
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.streams import LINGER_SECONDS, Streams
from proxy.sessions.tasks import Tasks, backoff
from proxy.store.interface import StoreDown
from proxy.store.records import Order
from proxy.telemetry.logs import log

_LATE_SECONDS = 60  # After answering 504, the proxy still listens: the session may come late.
_CHECK_SECONDS = 2
_TAKE_BACK_PAUSES = (0, 0.2, 1, 3, 10)


@dataclass(slots=True)
class Admission:
    reservation: Reservation
    begun: float
    held: Held | None = None  # Once the provider has made a new session.


class Life:
    def __init__(self, books: Books, forwarder: Forwarder, asker: Inquiries, tasks: Tasks) -> None:
        self.books, self._store, self._tasks = books, books.store, tasks
        self._forwarder, self._asker = forwarder, asker
        self.streams = Streams(books, forwarder, asker, tasks, self.act_on_all)
        self.follower = Follower(books, self.streams, asker, self.act_on_all)
        self.estimates = Estimates(books)
        books.on_due = self._attend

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
                owner = caller.tenant, caller.user
                open_files.check_room_for_stream()
                client.hold(open_files.sessions, owner, self._forwarder.files_for(call.upstream))
                client.hold(self.books.places, owner)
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
        if reservation.replay_key and session.fingerprint in self.books.held:
            await reservation.give_back()  # The store has lost its note of the first create.
            return None
        held = admission.held = self.books.describe(call.upstream, session, admission.begun)
        held.credential_id, held.issued = call.caller.credential_id, call.caller.issued
        held.tether, held.is_unannounced = tether, True
        is_cut = call.upstream.provider.capped_by != "payment"
        if is_cut and call.budget_seconds and call.budget_seconds <= (session.max_seconds or 0):
            held.budget_seconds = call.budget_seconds
        await self.act_on_all(call, held, outcomes)
        lifetime = next((one.lifetime for one in outcomes if isinstance(one, Alive)), None)
        self.books.metrics.sessions_started.labels(call.upstream.name).inc()
        self.books.hold(held)
        try:
            await self.books.enter(held, reservation.name)
        except StoreDown:
            await self._store.hold(
                session.fingerprint, session.public_id, held.slots, reservation.name
            )
        finally:  # After the store has it: a start that no replica can adopt would never close.
            usage.record_start(held.facts, call.route.name, session.max_seconds or lifetime)
        self.books.wake(held, first_pause(held))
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
        held = books.held.get(call.session.fingerprint) or self._stranger(call)
        if not self.streams.is_draining:
            held = await self._claim_for_client(held)
        held.event_token = held.event_token or call.ticket
        if held.session == call.session:  # One copy is enough for as long as the stream lasts.
            call.known_session = held.session
        return await self.streams.relay(call, held, feed, client)

    async def _claim_for_client(self, held: Held) -> Held:
        books = self.books
        with suppress(StoreDown):
            claim = await books.claim(held, for_client=True)
            held = books.recognise(held, claim.entry)
            self.streams.accept(held, claim)
        held = books.held.get(held.facts.session, held)
        if held.is_unproven and not books.holds(held):
            books.hold(held)
            books.wake(held, LINGER_SECONDS)
        return held

    def _stranger(self, call: Call) -> Held:
        held = self.books.describe(call.upstream, call.session)
        held.is_unproven = True
        return held

    async def _attend(self, held: Held) -> None:
        try:
            if held.deadline and time.time() >= held.deadline:
                held.order_end("timeout")
            if held.ending and not (held.is_over or held.is_stopping or held.is_being_ended):
                await self._end(held)
            if held.missed:
                await self.estimates.finish(held)
            elif self.books.holds(held) and not await self.follower.step(held):
                await self.estimates.begin(held, "follower")
        except StoreDown:
            self.books.wake(held, 1)
        except Exception:
            self.books.wake(held, 30)
            raise

    # End

    async def order_end(self, session: str, reason: str) -> bool:
        """Has a session ended by whichever replica answers for it. False if it is not live."""
        if held := self.books.held.get(session):
            self.books.end(held, reason)
        try:
            return await self._store.tell(Order("end", session, reason)) or bool(held)
        except StoreDown:
            if not held:
                raise
            return True

    async def _end(self, held: Held) -> None:
        assert held.ending
        if held.hang_up:
            held.hang_up()
        elif held.tether:
            await self._store.tell(Order("end", held.facts.session, held.ending), held.tether)
        elif not await self._end_at_provider(held):
            held.failed_ends += 1
            self.books.wake(held, backoff(held.failed_ends))

    async def _end_at_provider(self, held: Held) -> bool:
        held.is_being_ended = True
        try:
            for route in held.upstream.provider.end:
                if not (held.is_over or held.is_stopping):
                    call, outcomes = await self._asker.ask(held, route)
                    await self.act_on_all(call, held, outcomes)
        finally:
            held.is_being_ended = False
        return held.is_over or held.is_stopping

    # Settle

    async def settle(
        self, call: Call, outcomes: list[Outcome], *, is_success: bool = False
    ) -> None:
        """Acts on what a call has shown of its session. Only an end waits for the store."""
        session = call.session.fingerprint
        if outcomes == [Over()] and not _speaks_for_session(call):
            return
        if not (held := self.books.held.get(session)):
            is_new = is_success and not self.books.is_in_store(session)
            if not outcomes and not is_new:
                return
            held = self.books.describe(call.upstream, call.session)
            await self.act_on_all(call, held, [one for one in outcomes if isinstance(one, Priced)])
            if await self.books.is_anothers(held, is_owned=Owned() in outcomes):
                return
            with suppress(StoreDown):
                if any(isinstance(one, Over) for one in outcomes):
                    entry = await self._store.find(session)
                    held.is_unproven = True
                    held = self.books.recognise(held, entry)
                elif any(isinstance(one, Stopping) for one in outcomes):
                    held = self.books.recognise(held, await self.books.enter(held))
                elif is_new:
                    self.books.note_in_store(session)
                    self._tasks.start(self._enter_again(held))
        for outcome in outcomes:
            await self.act_on(call, held, outcome, by_client=True)

    async def _enter_again(self, held: Held) -> None:
        """The store may have lost the session, or an older release may have made it."""
        with suppress(StoreDown):
            self.books.recognise(held, await self.books.enter(held))

    async def act_on_all(self, call: Call, held: Held, outcomes: list[Outcome]) -> None:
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
            case Proof(name):
                await self._asker.note_proof(held, name)
            case Usage(seconds, _, longest):
                held.shows_life()
                held.count(seconds or 0)
                usage.record_total(held.facts, seconds, source, longest or held.session.max_seconds)
            case Stopping(seconds) if not held.is_over:
                held.count(seconds or 0)
                usage.record_total(held.facts, seconds, source, held.session.max_seconds)
                await self.estimates.await_figure(held)
            case Over():
                said = outcome.reason and call.scrub(outcome.reason, held.session)[:100]
                if closed := held.conclusion(outcome, said):
                    await self.books.close(held, closed, source)
                else:
                    logs_now = by_client and not self.streams.is_reading(held)
                    await self.estimates.begin(held, source, said, logs_now=logs_now)


async def _wait(creating: asyncio.Task[Reply], seconds: float | None) -> None:
    try:
        await asyncio.wait([creating], timeout=seconds)
    except asyncio.CancelledError:
        creating.cancel()  # `open` then reports whatever may be left at the provider.
        await asyncio.wait([creating], timeout=1)
        raise


def _speaks_for_session(call: Call) -> bool:
    """A 404 below a session's URL may be about something else. Its follower will find out."""
    route, upstream = call.route, call.upstream
    is_own_url = route.path.endswith("{id}") or route.name in upstream.provider.end
    return is_own_url or not upstream.config.follow


def _identifiers(call: Call) -> dict[str, object]:
    return {key: call.trace.fields[key] for key in ("request_id", "upstream", "tenant", "session")}
