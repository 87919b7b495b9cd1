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
_SHARE_OF_LIMIT = 0.25  # Of an upstream's `control` rate. The rest is its callers'.
_LONGEST_PAUSE_SECONDS = 300
_PROOF_SECONDS = 7 * 86400

Finding = tuple[Call, list[Outcome]]


class Inquiries:
    def __init__(self, forwarder: Forwarder, store: Store, rates: Rates) -> None:
        self.replicas = 1
        self._forwarder, self._store, self._rates = forwarder, store, rates
        self._pacers: dict[tuple[str, bool], Pacer] = defaultdict(Pacer)

    async def turn(self, held: Held, *, to_listen: bool = False) -> None:
        """Waits until the provider may be called. Ending a session waits for no turn."""
        name, limits = held.upstream.name, held.upstream.config.limits
        pace: float = _STREAMS_A_SECOND if to_listen else _POLLS_A_SECOND
        if not (rate := limits.control):
            await self._pacers[name, to_listen].turn(pace)
            return
        pace = min(pace, rate.amount / rate.seconds * _SHARE_OF_LIMIT / self.replicas)
        while not held.is_over:
            await self._pacers[name, False].turn(pace)
            try:
                scope = Scope("service", f"upstream:{name}", limits)
                _, refusal = await self._rates.admit("control", [scope], False)
            except StoreDown:
                return
            if not refusal:
                return
            await asyncio.sleep(refusal.retry_after or 1)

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
            for to_listen in (False, True):
                pacer = self._pacers[held.upstream.name, to_listen]
                pacer.pause(min(int(wait), _LONGEST_PAUSE_SECONDS))

    async def note_proof(self, held: Held, check: str | None) -> None:
        """Other replicas need it too, for the sessions that they adopt."""
        proven = held.upstream.proven
        if check and check not in proven:
            proven.add(check)
            await self._store.write_note(_proofs(held), " ".join(proven), _PROOF_SECONDS)


def _proofs(held: Held) -> str:
    return f"proven:{held.upstream.name}"
