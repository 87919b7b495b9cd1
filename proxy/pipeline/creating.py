"""Creates sessions: within the caps, once, and without leaving one that nobody holds."""

import asyncio
import hashlib
import os
from collections.abc import Generator
from contextlib import suppress

from proxy.dialect.call import Call
from proxy.dialect.routes import Exchange
from proxy.dialect.upstream import Upstream
from proxy.errors import ClientLeft, ProxyError, UpstreamFault
from proxy.identity.directory import Directory
from proxy.identity.sessions import Session, unseal_session
from proxy.pipeline.forwarding import Forwarder
from proxy.pipeline.ledger import Ledger
from proxy.relay.client import Client
from proxy.relay.messages import Reply
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics
from proxy.telemetry.requests import Trace

# After answering 504, the proxy still listens for so long: the session may come late.
_LATE_SECONDS = 60
_CHECK_SECONDS = 2
_END_PAUSES = (0, 0.2, 1, 3, 10)


class Creator:
    def __init__(
        self,
        upstreams: dict[str, Upstream],
        directory: Directory,
        forwarder: Forwarder,
        ledger: Ledger,
        metrics: Metrics,
    ) -> None:
        self._upstreams = upstreams
        self._directory = directory
        self._forwarder = forwarder
        self._ledger = ledger
        self._metrics = metrics

    async def create(self, call: Call, exchange: Exchange, client: Client) -> Reply:
        reservation = _reservation(call)
        if not await self._ledger.is_replay(call):
            await self._reserve(call, reservation)
        creating = asyncio.create_task(self._send(call, exchange, reservation))
        await self._wait(call, creating, call.timeout)
        if not creating.done():
            client.afterwards = asyncio.create_task(self._take_back(call, creating))
            call.trace.upstream_seconds = call.timeout
            raise UpstreamFault("timeout", "the provider did not answer a create in time")
        if call.known_session and (creating.exception() or await client.has_left()):
            client.afterwards = asyncio.create_task(self._take_back(call, creating))
            # A client that tries again at once should find its slot free.
            await asyncio.wait([client.afterwards], timeout=_CHECK_SECONDS)
            raise creating.exception() or ClientLeft()
        return creating.result()

    async def _reserve(self, call: Call, reservation: str) -> None:
        # A call that only asks the price is told of a full cap, and takes no slot.
        asks_price = call.route.payment and not call.is_paid
        seconds = 0 if asks_price else call.timeout + _LATE_SECONDS
        leases, checked = self._ledger.leases(call), set()
        while full := await leases.reserve(reservation, seconds):
            if await self._ledger.is_replay(call):  # Its twin has just succeeded.
                return
            if full.key in checked:
                cap = full.limits.concurrent_sessions
                message = f"The {full.kind} is at its limit of {cap} concurrent sessions."
                raise ProxyError(429, "concurrent_sessions", message, retry_after=5)
            # A crashed tab sends no DELETE. Ask the provider before refusing its user.
            checked.add(full.key)
            await asyncio.gather(*(self._check(call, one) for one in await leases.suspects(full)))

    async def _send(self, call: Call, exchange: Exchange, reservation: str) -> Reply:
        seconds = call.timeout + _LATE_SECONDS
        # A twin that fails must not free the slot of the create that is still in flight.
        is_first = not call.replay_key or await self._ledger.mark(reservation, seconds)
        try:
            return await self._forwarder.perform(call, exchange, seconds)
        finally:
            if call.known_session:
                await self._ledger.begin(call, reservation)
            elif is_first:
                await self._ledger.leases(call).release(reservation)
            if is_first and call.replay_key:
                await self._ledger.unmark(reservation)

    async def _wait(self, call: Call, creating: asyncio.Task[Reply], seconds: float | None) -> None:
        try:
            await asyncio.wait([creating], timeout=seconds)
        except asyncio.CancelledError:
            creating.cancel()
            self._report_orphan(call, "the server stopped before the provider had answered")
            raise

    async def _take_back(self, call: Call, creating: asyncio.Task[Reply]) -> None:
        """Ends a session that could not be handed over, unless its client can still claim it."""
        await self._wait(call, creating, None)
        claimable = creating.exception() is None and call.replay_key
        if not call.known_session or claimable:
            return
        end, seconds = call.upstream.provider.end, call.upstream.config.timeout_seconds
        try:
            for pause in _END_PAUSES if end else ():
                await asyncio.sleep(pause)
                if await self._finds_it_over(call, call.session, end, seconds):
                    log.warning("session_taken_back", **_facts(call))
                    return
        except asyncio.CancelledError:
            self._report_orphan(call, "the server stopped before it was ended")
            raise
        self._report_orphan(call, "the provider would not end it" if end else "it is prepaid")

    def _report_orphan(self, call: Call, cause: str) -> None:
        self._metrics.sessions_orphaned.labels(call.upstream.name).inc()
        log.error("session_orphaned", **_facts(call), cause=cause)

    async def _check(self, call: Call, public_id: str) -> None:
        with suppress(ProxyError):  # Sealed under a secret that is gone: the lease will expire.
            session = unseal_session(call.sealer, public_id)
            if upstream := self._upstreams.get(session.upstream):
                await self._finds_it_over(call, session, upstream.provider.check, _CHECK_SECONDS)

    async def _finds_it_over(
        self, cause: Call, session: Session, route_name: str | None, seconds: float
    ) -> bool:
        """Calls one of the session's routes as its owner would, and books the result."""
        owner, upstream = self._directory.owner(session), self._upstreams[session.upstream]
        if not owner or not route_name:
            return False
        route = upstream.provider.route(route_name)
        call = Call(upstream, route, owner, cause.sealer, Trace(), cause.logging, session)
        exchange = route.handler(call)
        assert isinstance(exchange, Generator)
        with suppress(ProxyError):
            await self._forwarder.perform(call, exchange, seconds)
        is_over = call.is_over
        await self._ledger.settle(call)
        return is_over


def _reservation(call: Call) -> str:
    """Creates with one replay key and one body make one session, so they share a slot."""
    if not call.replay_key:
        return os.urandom(12).hex()
    return hashlib.sha256(call.replay_key.encode() + call.body).hexdigest()


def _facts(call: Call) -> dict[str, object]:
    return {key: call.trace.fields[key] for key in ("request_id", "upstream", "tenant", "session")}
