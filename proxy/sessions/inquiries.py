"""The calls that the proxy makes about a session for itself, within the provider's limits."""

import asyncio
from collections import defaultdict
from contextlib import suppress

from proxy.accounts.rates import Rates
from proxy.accounts.scopes import Scope
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Outcome
from proxy.dialect.routes import Listen
from proxy.relay.messages import Headers
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.held import Held
from proxy.sessions.tasks import Pacer
from proxy.store.interface import Store, StoreDown

# For each upstream, on each replica.
_POLLS_A_SECOND = 50
_STREAMS_A_SECOND = 500
_LEAST_STREAMS_A_SECOND = 10
_SHARE_OF_LIMIT = 0.25  # Of an upstream's `control` rate. The rest is its callers'.
_LONGEST_PAUSE_SECONDS = 60
_PROOF_SECONDS = 7 * 86400

Finding = tuple[Call, list[Outcome]]


class Inquiries:
    def __init__(self, forwarder: Forwarder, store: Store, rates: Rates) -> None:
        self.replicas = 1
        self._forwarder, self._store, self._rates = forwarder, store, rates
        self._pacers: dict[str, Pacer] = defaultdict(Pacer)

    async def turn(self, held: Held) -> None:
        """Waits until the provider may be called. Ending a session waits for no turn."""
        name, limits = held.upstream.name, held.upstream.config.limits
        rate, pacer = limits.control, self._pacers[name]
        # An end is told only to whoever is listening, so no caller may keep a stream from opening.
        is_urgent = isinstance(held.upstream.provider.following, Listen)
        pace: float = _STREAMS_A_SECOND if is_urgent else _POLLS_A_SECOND
        if rate:
            share = rate.amount / rate.seconds * _SHARE_OF_LIMIT / self.replicas
            pace = min(pace, max(share, _LEAST_STREAMS_A_SECOND * is_urgent))
        await pacer.turn(pace)
        with suppress(StoreDown):
            while rate and not held.is_over:
                scope = Scope("service", f"upstream:{name}", limits)
                _, refusal = await self._rates.admit("control", [scope], False)
                if not refusal or is_urgent:
                    return
                await asyncio.sleep(refusal.retry_after or 1)
                await pacer.turn(pace)

    async def check(self, held: Held, seconds: float | None = None) -> Finding:
        upstream = held.upstream
        assert upstream.provider.check
        if not upstream.provider.has_meter and not upstream.proven:
            with suppress(StoreDown):
                upstream.proven.update((await self._store.read_note(_proofs(held)) or "").split())
        return await self.ask(held, upstream.provider.check, seconds)

    async def ask(self, held: Held, route: str, seconds: float | None = None) -> Finding:
        call = self._forwarder.own_call(held.upstream, held.session, route)
        outcomes, reply = await self._forwarder.ask(call, seconds or call.timeout)
        if not reply or reply.status >= 400:
            self.note_failure(held, reply.headers if reply else [])
        elif not isinstance(held.upstream.provider.following, Listen):
            held.failures = 0
        return call, outcomes

    def note_failure(self, held: Held, headers: Headers) -> None:
        """A provider that says when to come back says it for all of its sessions."""
        held.failures += 1
        wait = dict(headers).get("retry-after", "")
        if wait.isascii() and wait.isdigit() and len(wait) < 10:
            self._pacers[held.upstream.name].pause(min(int(wait), _LONGEST_PAUSE_SECONDS))

    async def note_proof(self, held: Held, check: str | None) -> None:
        """Other replicas need it too, for the sessions that they adopt."""
        proven = held.upstream.proven
        if check and check not in proven:
            proven.add(check)
            await self._store.write_note(_proofs(held), " ".join(proven), _PROOF_SECONDS)


def _proofs(held: Held) -> str:
    return f"proven:{held.upstream.name}"
