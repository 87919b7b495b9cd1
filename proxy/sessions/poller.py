"""The calls that the proxy makes about a session for itself, within the provider's limits."""

import asyncio
from collections import defaultdict
from collections.abc import Generator
from contextlib import suppress
from typing import NamedTuple

from proxy.accounts.rates import Rates
from proxy.accounts.scopes import Scope
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Outcome
from proxy.dialect.routes import Listen
from proxy.dialect.upstream import Upstream
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.messages import Headers
from proxy.sessions import liveness
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.peers import Peers
from proxy.sessions.tasks import Pacer
from proxy.sessions.tracked import TrackedSession, now
from proxy.store.interface import Store, StoreDown

# For each upstream, on each replica.
_POLLS_A_SECOND = 50
_STREAMS_A_SECOND = 500
_LEAST_STREAMS_A_SECOND = 10
_SHARE_OF_LIMIT = 0.25  # Of an upstream's `control` rate. The rest is its callers'.
_LONGEST_PAUSE_SECONDS = 60
_PROOF_SECONDS = 7 * 86400


class Finding(NamedTuple):
    call: Call
    outcomes: list[Outcome]
    failure: str | None


class ProviderPoller:
    def __init__(self, forwarder: Forwarder, store: Store, rates: Rates, peers: Peers) -> None:
        self._forwarder, self._store, self._rates, self._peers = forwarder, store, rates, peers
        self._pacers: dict[str, Pacer] = defaultdict(Pacer)

    async def turn(self, tracked: TrackedSession) -> None:
        """Waits until the provider may be called. Ending a session waits for no turn."""
        upstream = tracked.upstream
        limits, pacer = upstream.config.limits, self._pacers[upstream.name]
        # An end is told only to whoever is listening, so no caller may keep a stream from opening.
        is_urgent = isinstance(upstream.provider.following, Listen)
        pace: float = _STREAMS_A_SECOND if is_urgent else _POLLS_A_SECOND
        if rate := limits.control:
            share = rate.amount / rate.seconds * _SHARE_OF_LIMIT / (len(self._peers.serving) + 1)
            pace = min(pace, max(share, _LEAST_STREAMS_A_SECOND * is_urgent))
        await pacer.turn(pace)
        with suppress(StoreDown):
            while rate and tracked.state.is_followed:
                scope = Scope("service", f"upstream:{upstream.name}", limits)
                _, refusal = await self._rates.admit("control", [scope], False)
                if not refusal or is_urgent:
                    return
                await asyncio.sleep(refusal.retry_after or 1)
                await pacer.turn(pace)

    async def check(self, tracked: TrackedSession, seconds: float | None = None) -> Finding:
        upstream = tracked.upstream
        assert upstream.provider.check
        if not upstream.provider.has_meter and not upstream.proven:
            with suppress(StoreDown):
                proofs = await self._store.read_note(f"proven:{upstream.name}")
                upstream.proven.update((proofs or "").split())
        return await self.ask(tracked, upstream.provider.check, seconds)

    async def ask(
        self, tracked: TrackedSession, route: str, seconds: float | None = None
    ) -> Finding:
        call = self._forwarder.own_call(tracked.upstream, tracked.session, route)
        call.is_overdue = liveness.is_overdue(tracked.state, now())
        outcomes: list[Outcome] = []
        try:
            exchange = call.route.handler(call)
            assert isinstance(exchange, Generator)
            reply = await self._forwarder.perform(call, exchange, seconds or call.timeout, outcomes)
        except UpstreamFault as fault:
            return Finding(call, outcomes, fault.cause)
        except ProxyError as refusal:
            status = refusal.status
        else:
            if (status := reply.status) < 400:
                return Finding(call, outcomes, None)
            self.obey_retry_after(tracked.upstream, reply.headers)
        status = call.trace.fields.get("provider_error", status)
        return Finding(call, outcomes, f"the provider answered {status}")

    def obey_retry_after(self, upstream: Upstream, headers: Headers) -> None:
        """A provider that says when to come back says it for all of its sessions."""
        wait = dict(headers).get("retry-after", "")
        if wait.isascii() and wait.isdigit() and len(wait) < 10:
            self._pacers[upstream.name].pause(min(int(wait), _LONGEST_PAUSE_SECONDS))

    async def note_proof(self, upstream: Upstream, name: str) -> None:
        """Other replicas need it too, for the sessions that they adopt."""
        if name not in upstream.proven:
            upstream.proven.add(name)
            proofs = " ".join(upstream.proven)
            await self._store.write_note(f"proven:{upstream.name}", proofs, _PROOF_SECONDS)
