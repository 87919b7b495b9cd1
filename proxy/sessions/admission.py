"""Creating a session: within the limits, once, and without leaving one that nobody follows."""

import asyncio
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, replace
from time import monotonic

from proxy.accounts.budgets import Budgets
from proxy.accounts.prices import payers_of, terms_of
from proxy.accounts.rates import Rates
from proxy.accounts.slots import Reservation
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Alive, Opened, Outcome, Sent
from proxy.dialect.routes import Exchange
from proxy.errors import ClientLeft, ProxyError, UpstreamFault
from proxy.identity.sessions import Session, unseal_session
from proxy.relay.client import Client
from proxy.relay.files import open_files
from proxy.relay.messages import Reply
from proxy.sessions import events as on
from proxy.sessions.client_calls import ClientCalls
from proxy.sessions.fallback.attempts import OF_ONE_ATTEMPT, Attempts
from proxy.sessions.fallback.failures import Failure, failure_of
from proxy.sessions.fallback.health import Health
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.poller import ProviderPoller
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.runner import SessionRunner
from proxy.sessions.state import Creating, Ending
from proxy.sessions.tracked import Credential, TrackedSession, described, now, policy_of
from proxy.store.interface import Store, StoreDown
from proxy.store.records import Terms
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_LATE_SECONDS = 60  # After answering 504, the proxy still listens: the session may come late.
_CHECK_SECONDS = 2
_TAKE_BACK_SECONDS = 14  # Then the operator is told. The retries go on.


@dataclass(slots=True)
class Permit:
    reservation: Reservation
    begun: float
    attempts: Attempts | None = None  # Where there are fallbacks.
    tracked: TrackedSession | None = None  # Once the provider has made a new session.


@dataclass(frozen=True, slots=True)
class Admission:
    registry: SessionRegistry
    runner: SessionRunner
    client_calls: ClientCalls
    store: Store
    budgets: Budgets
    forwarder: Forwarder
    poller: ProviderPoller
    health: Health
    rates: Rates
    metrics: Metrics

    async def create(self, call: Call, exchange: Exchange, client: Client) -> Reply:
        permit = await self.admit(call, client)
        if call.upstream.called:
            exchange = _exchange_of(call)
        creating = asyncio.create_task(self._send(call, exchange, permit))
        await _wait(creating, call.seconds_left)
        if not creating.done():
            client.afterwards = asyncio.create_task(self._take_back(call, permit, creating))
            call.trace.upstream_seconds = call.timeout
            self.health.note_failure(call, Failure.UNCERTAIN)
            raise UpstreamFault("timeout", "the provider did not answer a create in time")
        if permit.tracked and (creating.exception() or await client.has_left()):
            client.afterwards = asyncio.create_task(self._take_back(call, permit, creating))
            # A client that tries again at once should find its slot free.
            await asyncio.wait([client.afterwards], timeout=_CHECK_SECONDS)
            raise creating.exception() or ClientLeft()
        return creating.result()

    async def admit(self, call: Call, client: Client) -> Permit:
        """Checks the budgets and this replica's room, and reserves a slot."""
        caller, cap, attempts = call.caller, None, None
        reservation = Reservation(self.store, call.scopes, call.route.replay_key(call), call.body)
        if not await reservation.is_replay():
            terms = _terms_of(call, call.model)
            cap = await self.budgets.cap_for(caller.tenant, caller.user, terms)
            if call.upstream.config.follow:
                owner = caller.tenant, caller.user
                open_files.check_room_for_stream()
                client.hold(open_files.sessions, owner, self.forwarder.files_for(call.upstream))
                client.hold(self.registry.places, owner)
            # A call that only asks the price is told of a full cap, and takes no slot.
            seconds = 0 if call.asks_price else call.timeout + _LATE_SECONDS
            if call.upstream.fallbacks:
                attempts = await self._begin_attempts(call, reservation, seconds)
            else:
                try:
                    await reservation.take(seconds, self._check_slots)
                except ProxyError as refusal:
                    if refusal.is_capacity:
                        self.health.note_failure(call, Failure.OWN_LIMIT)
                    raise
            if terms and terms.prepaid and terms.round_up_seconds and seconds:
                try:
                    who = caller.tenant, caller.user
                    await self.budgets.reserve_first_step(*who, terms, reservation, seconds)
                except BaseException:
                    await reservation.give_back()
                    raise
        call.budget_seconds = await reservation.first_cap(cap)
        permit = Permit(reservation, monotonic(), attempts)
        call.deadline = permit.begun + call.timeout
        return permit

    async def admit_extension(self, call: Call) -> None:
        """Checks the budgets, and the balances that the session draws on."""
        facts = self.registry.describe(call.upstream, call.session).state.facts
        if facts.is_guess and facts.is_prepaid:
            with suppress(StoreDown):
                if live := (await self.store.find(facts.session)).live:
                    facts = live.facts
        await self.budgets.cap_for(facts.tenant, facts.user, facts.terms)

    async def _begin_attempts(
        self, call: Call, reservation: Reservation, seconds: float
    ) -> Attempts:
        async def reserve() -> None:
            await reservation.move(call.scopes)
            await reservation.take(seconds, self._check_slots)

        attempts = Attempts(call, reserve, self.health, self.rates, self.metrics)
        try:
            await attempts.begin()
        except ProxyError:
            await reservation.give_back()  # An account's rate is counted after its slot is taken.
            raise
        return attempts

    async def tries_again(
        self, call: Call, permit: Permit, failure: Failure, refusal: Reply | ProxyError
    ) -> bool:
        """Notes a failed attempt. If there is to be another, `call` is ready for it."""
        if failure is Failure.STALE_TOKEN:
            for name in OF_ONE_ATTEMPT:
                call.trace.fields.pop(name, None)
        elif not (permit.attempts and permit.attempts.untried):
            await self.give_up(call, permit, failure)
            return False
        else:
            self.health.note_failure(call, failure)
            if not await permit.attempts.move_on(failure, refusal):
                return False
        permit.begun = monotonic()
        return True

    async def give_up(self, call: Call, permit: Permit, failure: Failure) -> None:
        """Notes the last attempt."""
        self.health.note_failure(call, failure)
        if permit.attempts:
            await permit.attempts.end_trial(failure)

    def track(self, call: Call, permit: Permit, session: Session) -> TrackedSession:
        """A new session, in its first phase."""
        caller, upstream, is_socket = call.caller, call.upstream, call.route.websocket
        is_cut = upstream.provider.capped_by != "payment"
        is_budgets = is_cut and (call.budget_seconds or 0) <= (session.max_seconds or 0)
        state = described(upstream, session, now())._replace(
            phase=Creating(),
            policy=policy_of(upstream, is_socket=is_socket, is_here=True),
            begun=permit.begun,
            budget_cap=call.budget_seconds if is_budgets else None,
            is_announced=False,
        )
        if terms := _terms_of(call, session.model):
            state = state._replace(facts=replace(state.facts, terms=terms))
        is_jwt = caller.kind == "jwt"
        credential = Credential(caller.credential_id, caller.issued, caller.key_id, is_jwt)
        replica = self.registry.replica if is_socket else None
        permit.tracked = TrackedSession(
            session, upstream, state, credential, replica, permit.reservation
        )
        call.trace.fields["session"] = session.fingerprint
        return permit.tracked

    async def _check_slots(self, public_ids: list[str]) -> None:
        """A session may have ended unseen. Ask the provider before refusing its user."""

        async def check(public_id: str) -> None:
            with suppress(ProxyError):  # Sealed under a secret that is gone.
                session = unseal_session(self.registry.sealer, public_id)
                if upstream := self.registry.upstream_of(session):
                    tracked = self.registry.describe(upstream, session)
                    call, outcomes, _ = await self.poller.check(tracked, _CHECK_SECONDS)
                    await self.client_calls.observe(call, outcomes)

        await asyncio.gather(*map(check, public_ids))

    async def _send(self, call: Call, exchange: Exchange, permit: Permit) -> Reply:
        seconds, outcomes = call.timeout + _LATE_SECONDS, list[Outcome]()
        await permit.reservation.mark_sent(seconds)
        try:
            while True:
                try:
                    reply = await self.forwarder.perform(call, exchange, seconds, outcomes)
                except ProxyError as error:
                    if not await self.tries_again(call, permit, failure_of(error, outcomes), error):
                        raise
                else:
                    if reply.status < 400:
                        return reply
                    if not await self.tries_again(call, permit, failure_of(reply, outcomes), reply):
                        return reply
                seconds, outcomes = call.seconds_left + _LATE_SECONDS, []
                exchange = _exchange_of(call)
        finally:
            await self._open(call, permit, outcomes)
            await permit.reservation.mark_answered()

    async def _open(self, call: Call, permit: Permit, outcomes: list[Outcome]) -> None:
        """Starts to follow the session that a create has made, or gives its slot back."""
        reservation, upstream = permit.reservation, call.upstream
        session = next((one.session for one in outcomes if isinstance(one, Opened)), None)
        if not session:
            if Sent() in outcomes and not call.asks_price:
                self._report_orphan(call, "the provider may have acted, and gave no session's id")
            await reservation.give_back()
            return
        call.trace.fields["session"] = session.fingerprint
        if call.seconds_left > 0:
            self.health.note_success(upstream.name)
        if await reservation.was_replayed(session.fingerprint):
            return
        if known := self.registry.followed.get(session.fingerprint):
            # A replay, whose note the store has lost, or a provider that repeats its ids.
            permit.tracked = None if reservation.replay_key else known
            await reservation.give_back()
            return
        tracked = self.track(call, permit, session)
        for outcome in outcomes:
            await self.runner.report(call, tracked, outcome)
        lifetime = next((one.lifetime for one in outcomes if isinstance(one, Alive)), None)
        # A server with no meter is believed once it has been seen to answer for a live session.
        check_now = not (upstream.provider.has_meter or upstream.proven)
        await self.runner.send(tracked, on.Created(call.route.name, lifetime, check_now))

    async def _take_back(self, call: Call, permit: Permit, creating: asyncio.Task[Reply]) -> None:
        """Ends a session that could not be handed over, unless its client can still claim it."""
        await _wait(creating, None)
        is_claimable = creating.exception() is None and permit.reservation.replay_key
        if not (tracked := permit.tracked) or is_claimable:
            return
        if call.upstream.provider.capped_by == "payment":
            self._report_orphan(call, "it is prepaid")
            return
        deadline, pause = monotonic() + _TAKE_BACK_SECONDS, 0.01
        try:
            await self.runner.send(tracked, on.EndOrdered("abandoned"))
            while isinstance(tracked.state.phase, Ending) and monotonic() < deadline:
                await asyncio.sleep(pause := min(2 * pause, 0.25))
        except asyncio.CancelledError:
            self._report_orphan(call, "the server stopped before it was ended")
            raise
        if isinstance(tracked.state.phase, Ending):
            self._report_orphan(call, "the provider would not end it")
        else:
            log.warning("session_taken_back", **_identifiers(call))

    def _report_orphan(self, call: Call, cause: str) -> None:
        self.metrics.sessions_orphaned.labels(call.upstream.name).inc()
        log.error("session_orphaned", **_identifiers(call), cause=cause)


def _terms_of(call: Call, model: str | None) -> Terms | None:
    caller, pricing = call.caller, call.upstream.config.pricing
    payers = payers_of(caller.config.limits, caller.user)
    return terms_of(pricing, payers, model, call.tier, caller.reference)


def _exchange_of(call: Call) -> Exchange:
    exchange = call.route.handler(call)
    assert isinstance(exchange, Generator)
    return exchange


async def _wait(creating: asyncio.Task[Reply], seconds: float | None) -> None:
    try:
        await asyncio.wait([creating], timeout=seconds)
    except asyncio.CancelledError:
        creating.cancel()  # `_open` then reports whatever may be left at the provider.
        await asyncio.wait([creating], timeout=1)
        raise


def _identifiers(call: Call) -> dict[str, object]:
    return {key: call.trace.fields[key] for key in ("request_id", "upstream", "tenant", "session")}
