"""The one path of every request: route, identify, authorise, limit, forward, record."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import GeneratorType

from starlette.types import Receive, Scope, Send

from proxy.config.schema import Config
from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue
from proxy.dialect.outcomes import Failed, Outcome, Undo
from proxy.dialect.routes import EventFeed, Exchange, SocketFeed
from proxy.errors import ClientLeft, ProxyError, UpstreamFault, no_such_session, token_expired
from proxy.identity.seals import Sealer
from proxy.pipeline import cors
from proxy.pipeline.gate import Gate
from proxy.pipeline.limiting import Limiter
from proxy.pipeline.routing import Match, Router
from proxy.relay.client import Client
from proxy.relay.files import open_files
from proxy.relay.forwarded import Gateways
from proxy.relay.messages import Json, Reply, json_reply
from proxy.relay.websocket import relay_socket
from proxy.sessions.forwarding import Forwarder, refuse
from proxy.sessions.replica import Replica
from proxy.sessions.sockets.relay import reject
from proxy.sessions.sockets.serving import Sockets
from proxy.telemetry.logs import log, where
from proxy.telemetry.metrics import Metrics

ErrorBody = Callable[[ProxyError, str], Json]
_Served = Reply | Awaitable[Reply | None] | None  # A reply, an event stream, or None for a socket.


@dataclass(frozen=True, slots=True)
class Pipeline:
    """An ASGI app for one configuration. A reload makes another."""

    config: Config
    metrics: Metrics
    sealer: Sealer
    router: Router
    gateways: Gateways
    origins: cors.Cors
    gate: Gate
    limiter: Limiter
    forwarder: Forwarder
    sessions: Replica
    sockets: Sockets

    def __call__(self, scope: Scope, receive: Receive, send: Send) -> Awaitable[None]:
        client = Client(scope, receive, send)
        client.cors = self.origins.for_anyone(client.headers.get("origin"))
        match = self.router.match(client.method, client.paths)
        upstream = match.upstream if match else self.router.nearest(client.paths)
        serving = self._serve_to_its_end(client, match)
        if match and match.route.reject and client.is_websocket:
            serving = reject(client, serving, match.route.reject)
        return answer(client, serving, upstream.provider.error_body, self.metrics)

    async def _serve_to_its_end(self, client: Client, match: Match | None) -> Reply | None:
        """An event stream runs here, so that it does not keep all that it took to admit it."""
        served = await self._serve(client, match)
        return served if served is None or isinstance(served, Reply) else await served

    async def _serve(self, client: Client, match: Match | None) -> _Served:
        fields = client.trace.fields
        fields["client"] = address = self.gateways.client_address(client.peer, client.headers)
        client.check_head()
        if not match or cors.is_preflight(client):
            return cors.answer_unrouted(client, self.router.routes_at(client.paths))
        upstream, route, params = match
        fields["upstream"], fields["route"] = upstream.name, route.name
        client.trace.template = upstream.config.mount + route.path

        # Identify and authorise, before a byte of the body is read.
        origin, prefix = self.gateways.url_of(client)
        client.trace.scheme = "https" if origin.startswith("https") else "http"
        caller, session, ticket = visit = await self.gate.identify(client, match, address)
        fields["tenant"], fields["user"] = caller.tenant or None, caller.user
        self.gate.authorise(client, match, visit, origin)
        fields["session"] = session and session.fingerprint
        if session and session.fallback:
            if not (paying := self.sessions.registry.upstream_of(session)):
                raise no_such_session()
            upstream, fields["upstream"] = paying, paying.name
        call = Call(
            upstream,
            route,
            caller,
            self.sealer,
            client.trace,
            self.config.log,
            session,
            ticket,
            params,
            client.headers,
            client.query,
            base=origin + prefix + upstream.config.mount,
        )

        if route.creates and route.websocket:
            await self._serve_socket(call, client, address)
            return None

        # Limit.
        await self.limiter.admit(call, client)
        if route.payment and session:  # Paying for more time is spending, like a create.
            await self.sessions.admission.admit_extension(call)

        # Forward and rewrite, as the route's handler describes.
        plan = route.handler(call)
        if isinstance(plan, GeneratorType):
            if route.creates:
                return await self.sessions.admission.create(call, plan, client)
            return await self._exchange(call, plan, client)
        if isinstance(plan, Reply):
            return plan
        name, sessions = call.session.fingerprint, self.sessions
        is_first = sessions.registry.has_files(name) and not sessions.streams.has_client(name)
        open_files.check_room_for_stream(is_promised=is_first)
        self.limiter.admit_stream(call, client)
        if isinstance(plan, EventFeed):
            return sessions.streams.relay(call, plan, client)
        assert isinstance(plan, SocketFeed)
        return await self._relay_socket(call, plan, client)

    async def _serve_socket(self, call: Call, client: Client, address: str) -> None:
        """The gate lets an expired token come here, as it may have a session to resume."""
        try:
            async with self.sockets.attempt(call, dialogue := _dialogue_of(call)) as attempt:
                await self.limiter.admit(call, client)
                await self.sockets.serve(call, dialogue, client, self.limiter.admit_stream, attempt)
        except ProxyError as refusal:
            raise self.gate.counted(refusal, address) from None

    async def _exchange(self, call: Call, exchange: Exchange, client: Client) -> Reply:
        outcomes: list[Outcome] = []
        reply = None
        try:
            reply = await self.forwarder.perform(call, exchange, call.timeout, outcomes)
            if outcomes and _undoing(outcomes) and await client.has_left():
                raise ClientLeft
        except ProxyError:
            for undo in _undoing(outcomes):
                await self._undo(call, undo)
            raise
        finally:
            # Record before replying: a client that sees an end may create again at once.
            if call.known_session:
                is_success = reply is not None and reply.status < 300
                await self.sessions.client_calls.observe(call, outcomes, is_success)
        return reply

    async def _undo(self, call: Call, undo: Undo) -> None:
        name, seconds = call.upstream.name, call.upstream.config.timeout_seconds
        try:
            answer = await self.forwarder.clients[name].send(undo.forward, seconds)
        except UpstreamFault as fault:
            cause = fault.cause
        else:
            if answer.status < 400 or answer.status in (404, 410):
                return
            cause = f"the provider answered {answer.status}"
        who = {"upstream": name, "tenant": call.caller.tenant, "session": call.session.fingerprint}
        log.warning("end_refused", **who, reason="abandoned", cause=cause)
        self.metrics.ends_refused.labels(name).inc()

    async def _relay_socket(self, call: Call, feed: SocketFeed, client: Client) -> Reply | None:
        upstream, rewrite = self.forwarder.clients[call.upstream.name], partial(feed.rewrite, call)
        frame_bytes = self.config.bounds.frame_bytes
        refusal = await relay_socket(
            client, upstream, feed.forward, call.timeout, frame_bytes, rewrite
        )
        if text := call.trace.fields.get("provider_error"):  # From one of its messages.
            self.sessions.runner.errors.keep_soon(call.session.fingerprint, Failed(text))
        return refuse(call, refusal, []) if refusal else None


def _dialogue_of(call: Call) -> Dialogue:
    try:
        dialogue = call.route.handler(call)
    except ProxyError as refusal:
        raise token_expired() if call.caller.expired else refusal from None
    assert isinstance(dialogue, Dialogue)
    return dialogue


def _undoing(outcomes: list[Outcome]) -> list[Undo]:
    return [outcome for outcome in outcomes if isinstance(outcome, Undo)]


async def answer(
    client: Client, serving: Awaitable[Reply | None], error_body: ErrorBody, metrics: Metrics
) -> None:
    """Sends the reply or a refusal, logs the request, and gives back what it held."""
    try:
        try:
            if reply := await serving:
                await client.reply(reply)
        except (Exception, asyncio.CancelledError) as error:
            await _refuse(client, error_body, error)
        client.trace.record(client.status or 499, metrics)
        if client.afterwards:
            with suppress(asyncio.CancelledError):  # The grace time is over.
                await client.afterwards
    finally:
        client.give_back()


async def _refuse(client: Client, error_body: ErrorBody, cause: BaseException) -> None:
    if isinstance(cause, ProxyError):
        error = cause
    elif isinstance(cause, asyncio.CancelledError):
        error = ProxyError(503, "shutting_down", "The server is shutting down.", retry_after=1)
    else:
        error = ProxyError(
            500,
            "internal_error",
            "The server failed. Include the X-Request-Id header when you report this.",
        )
        client.trace.fields["cause"] = where(cause)
    # Its frames would keep the request's body alive until the next collection.
    error.__traceback__ = error.__context__ = None
    client.trace.error = error
    if client.status or isinstance(error, ClientLeft):
        return
    headers = [("retry-after", str(error.retry_after))] if error.retry_after else []
    if error.status == 401:
        headers.append(("www-authenticate", "Bearer"))
    await client.reply(json_reply(error.status, error_body(error, client.trace.id), headers))
