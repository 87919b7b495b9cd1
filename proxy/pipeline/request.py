"""The one path of every request: identify, authorise, limit, forward, rewrite, record."""

import asyncio
from contextlib import suppress

from starlette.types import Receive, Scope, Send

from proxy.config.schema import Config
from proxy.dialect.call import Call
from proxy.dialect.routes import EventFeed, SocketFeed
from proxy.dialect.upstream import Upstream
from proxy.errors import ClientLeft, ProxyError
from proxy.identity.directory import Directory
from proxy.identity.seals import Sealer
from proxy.pipeline import cors
from proxy.pipeline.creating import Creator
from proxy.pipeline.forwarding import Forwarder
from proxy.pipeline.gate import Gate
from proxy.pipeline.ledger import Ledger
from proxy.pipeline.limiting import Limiter
from proxy.pipeline.routing import Match, Router
from proxy.pipeline.streaming import Streamer
from proxy.providers import upstreams_of
from proxy.relay.client import Client
from proxy.relay.forwarded import Gateways
from proxy.relay.messages import Reply, json_reply
from proxy.store.store import Store
from proxy.telemetry.logs import where
from proxy.telemetry.metrics import Metrics


class Pipeline:
    """An ASGI app. It is built inside the running loop, and used between `start` and `close`."""

    def __init__(self, config: Config, metrics: Metrics) -> None:
        upstreams = upstreams_of(config)
        self._logging, self._metrics = config.log, metrics
        self._sealer = Sealer(secret.get_secret_value() for secret in config.secrets)
        self._store = Store(config, metrics)
        self._forwarder = Forwarder(config)
        directory = Directory(config, self._sealer, self._forwarder.fetch_json)
        self._router = Router(upstreams.values(), config.public_prefix)
        self._gateways = Gateways(config)
        self._cors = cors.Cors(config)
        self._gate = Gate(config, directory, self._sealer)
        self._limiter = Limiter(config, self._store, metrics)
        self._ledger = Ledger(self._store, metrics)
        self._creator = Creator(upstreams, directory, self._forwarder, self._ledger, metrics)
        self._streamer = Streamer(config, self._forwarder, self._ledger)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        client = Client(scope, receive, send)
        client.cors = self._cors.for_anyone(client.headers.get("origin"))
        match = self._router.match(client.method, client.path)
        try:
            try:
                if reply := await self._serve(client, match):
                    await client.reply(reply)
            except (Exception, asyncio.CancelledError) as error:
                upstream = match.upstream if match else self._router.nearest(client.path)
                await _refuse(client, upstream, error)
            client.trace.record(client.status or 499, self._metrics)
            if client.afterwards:
                with suppress(asyncio.CancelledError):  # The grace time is over.
                    await client.afterwards
        finally:
            client.give_back()

    async def _serve(self, client: Client, match: Match | None) -> Reply | None:
        """The reply, or None if it was a stream."""
        fields = client.trace.fields
        fields["client"] = address = self._gateways.client_address(client.peer, client.headers)
        client.check_head()
        if not match or cors.is_preflight(client):
            return cors.answer_unrouted(client, self._router.routes_at(client.path))
        upstream, route, params = match
        fields["upstream"], fields["route"] = upstream.name, route.name

        # Identify and authorise, before a byte of the body is read.
        origin, prefix = self._gateways.public_url(client.peer, client.headers)
        caller, session, ticket = identity = await self._gate.identify(client, match, address)
        fields["tenant"], fields["user"] = caller.tenant or None, caller.user
        self._gate.authorise(client, match, identity, origin)
        fields["session"] = session and session.fingerprint
        call = Call(
            upstream,
            route,
            caller,
            self._sealer,
            client.trace,
            self._logging,
            session,
            ticket,
            params,
            client.headers,
            client.query,
            base=origin + prefix + upstream.config.mount,
        )

        # Limit.
        await self._limiter.admit(call, client)

        # Forward and rewrite, as the route's handler describes.
        plan = route.handler(call)
        if isinstance(plan, Reply):
            return plan
        try:
            if isinstance(plan, EventFeed | SocketFeed):
                self._limiter.admit_stream(call, client)
                return await self._streamer.relay(call, plan, client)
            if route.creates:
                return await self._creator.create(call, plan, client)
            return await self._forwarder.serve(call, plan, client)
        finally:
            # Record before replying: a client that sees an end may create again at once.
            if not route.creates:
                await self._ledger.settle(call)

    async def start(self) -> None:
        await self._store.start()

    def drain(self) -> None:
        self._streamer.drain()

    async def close(self) -> None:
        await asyncio.gather(self._store.close(), self._forwarder.close())


async def _refuse(client: Client, upstream: Upstream, cause: BaseException) -> None:
    if isinstance(cause, ProxyError):
        error = cause
    elif isinstance(cause, asyncio.CancelledError):
        error = ProxyError(503, "shutting_down", "The server is shutting down.", retry_after=1)
    else:
        error = ProxyError(500, "internal_error", "The server failed. Quote the X-Request-Id.")
        client.trace.fields["cause"] = where(cause)
    # Its frames would keep the request's body alive until the next collection.
    error.__traceback__ = error.__context__ = None
    client.trace.error = error
    if client.status or isinstance(error, ClientLeft):
        return
    headers = [("retry-after", str(error.retry_after))] if error.retry_after else []
    if error.status == 401:
        headers.append(("www-authenticate", "Bearer"))
    body = upstream.provider.error_body(error, client.trace.id)
    await client.reply(json_reply(error.status, body, headers))
