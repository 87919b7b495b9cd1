"""Performs the traffic that a route's handler describes, and collects what it learns."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import TypeVar

import httpx

from proxy.config.schema import Config, Egress, TenantConfig
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Declined, Meanwhile, Outcome, Over, Sent
from proxy.dialect.provider_errors import note_refusal
from proxy.dialect.refusals import says_full
from proxy.dialect.routes import Exchange, Listen
from proxy.dialect.upstream import Upstream
from proxy.errors import ProxyError, UpstreamFault, bad_reply
from proxy.identity.callers import Caller
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session
from proxy.relay.messages import Answer, Forward, Reply
from proxy.relay.upstream import UpstreamClient
from proxy.sessions.tasks import Tasks
from proxy.telemetry.logs import log, where
from proxy.telemetry.requests import Trace

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_CUT_OFF = (502, 504)  # The provider's own gateway has lost the answer.
_ANY_TENANT = TenantConfig.model_construct()  # A session outlives its tenant's section.


class Forwarder:
    def __init__(self, transport: httpx.AsyncBaseTransport | None) -> None:
        self._transport = transport
        self._tasks = Tasks()
        self._by_egress: dict[object, UpstreamClient] = {}
        self.clients: dict[str, UpstreamClient] = {}  # Those of removed upstreams stay.

    def configure(self, config: Config, sealer: Sealer) -> None:
        self._logging, self._sealer = config.log, sealer
        self.default = self._client(config.egress, http2=True)
        for name, upstream in config.upstreams.items():
            self.clients[name] = self._client(upstream.egress or config.egress, upstream.http2)

    async def close(self) -> None:
        await self._tasks.cancel()
        for client in self._by_egress.values():
            await client.close()
        self._by_egress.clear()

    async def perform(
        self, call: Call, exchange: Exchange, seconds: float, outcomes: list[Outcome]
    ) -> Reply:
        """All requests together get `seconds`. None starts once the call's own time is up.

        What was learnt is in `outcomes` even if this raises.
        """
        deadline, last_start = perf_counter() + seconds, perf_counter() + call.seconds_left
        try:
            step = next(exchange)
            while True:
                if not isinstance(step, Forward):
                    if isinstance(step, Meanwhile):
                        self._tasks.start(self._perform_meanwhile(step))
                    else:
                        outcomes.append(step)
                    step = interpret(next, exchange)
                    continue
                if (start := perf_counter()) > last_start:
                    raise UpstreamFault("timeout", "the provider did not answer in time")
                may_create = is_create = call.route.creates and step.body is call.body
                limit = deadline - start
                if call.mint_seconds and not is_create:
                    limit = min(limit, call.mint_seconds)
                try:
                    answer = await self.clients[call.upstream.name].send(step, limit)
                    may_create &= answer.status < 300 or answer.status in _CUT_OFF
                except UpstreamFault as fault:
                    may_create &= fault.was_sent
                    raise
                finally:
                    call.trace.upstream_seconds += perf_counter() - start
                    if may_create:
                        outcomes.append(Sent())
                if is_create and not may_create:
                    outcomes.append(Declined(says_full(answer, call.model)))
                if not 200 <= answer.status < 300 and answer.status not in step.expects:
                    return refuse(call, answer, outcomes, step)
                step = interpret(exchange.send, answer)
        except StopIteration as finished:
            reply: Reply = finished.value
            return reply

    async def _perform_meanwhile(self, work: Meanwhile) -> None:
        """If it fails, a later create mints its own token, and so finds out why."""
        try:
            reply = await self.perform(work.call, work.exchange, work.call.timeout, [])
        except ProxyError as error:
            cause = error.cause if isinstance(error, UpstreamFault) else error.code
        else:
            if reply.status < 400:
                return
            cause = f"the provider answered {reply.status}"
        log.warning("token_not_minted", upstream=work.call.upstream.name, cause=cause)

    def files_for(self, upstream: Upstream) -> int:
        """What a followed session's event stream needs: its client's file, and maybe its own."""
        if not isinstance(upstream.provider.following, Listen):
            return 0
        return 1 if self.clients[upstream.name].shares_connections(upstream.config.base_url) else 2

    def own_call(self, upstream: Upstream, session: Session, route: str) -> Call:
        """A call that the proxy makes for itself, as the session's owner would."""
        owner = Caller("ticket", session.tenant, _ANY_TENANT, session.user)
        return Call(
            upstream,
            upstream.provider.route(route),
            owner,
            self._sealer,
            Trace(),
            self._logging,
            session,
        )

    def _client(self, egress: Egress, http2: bool) -> UpstreamClient:
        # A reload keeps the connections, unless their proxy or their CA certificates have changed.
        key = egress, http2, egress.ca_file and Path(egress.ca_file).read_bytes()
        if key not in self._by_egress:
            client = UpstreamClient(egress, http2=http2, transport=self._transport)
            self._by_egress[key] = client
        return self._by_egress[key]


def refuse(
    call: Call, answer: Answer, outcomes: list[Outcome], sent: Forward | None = None
) -> Reply:
    """The reply to an answer that is no success."""
    provider = call.upstream.provider
    call.trace.fields["upstream_status"] = answer.status
    if not (answer.status == 402 and call.asks_price):
        failed = note_refusal(call, answer, sent)
        outcomes.append(replace(failed, is_gone=answer.status in (404, 410)))
    if not 400 <= answer.status <= 599:
        raise bad_reply(f"an unexpected status {answer.status}")
    if answer.status == 500:
        # From the proxy, a 500 only ever means a fault of its own.
        raise UpstreamFault("server_error", "the provider answered 500")
    if call.known_session and provider.is_gone(call, answer):
        outcomes.append(Over())
    return interpret(lambda refused: provider.refusal(call, refused), answer)


def interpret(read: Callable[[_In], _Out], message: _In) -> _Out:
    """Handlers assume that documents follow the provider's contract. Others become a 502."""
    try:
        return read(message)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise bad_reply(f"a document of the wrong shape: {where(error)}") from None
