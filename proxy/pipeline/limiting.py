"""What a request may use: its rates, which replicas share, and this process's own resources."""

from proxy.accounts.rates import LocalRate, Rates
from proxy.config.schema import Config
from proxy.config.values import Rate
from proxy.dialect.call import Call
from proxy.dialect.routes import IMAGE_BODY_BYTES
from proxy.relay.client import Client
from proxy.relay.files import open_files
from proxy.relay.outline import outline_of
from proxy.relay.pool import Pool
from proxy.telemetry.metrics import Metrics

# Ending a session is never refused. Ending the same one over and over is a control call.
_FREE_ENDS = Rate(30, 60)


class Limiter:
    def __init__(self, config: Config, rates: Rates, metrics: Metrics) -> None:
        bounds = config.bounds
        self._rates = rates
        self._body_seconds = bounds.body_seconds
        self._ends = LocalRate(_FREE_ENDS, capacity=100_000)
        self._streams = Pool(f"{bounds.streams} open streams", bounds.streams, little=4)
        self._requests = Pool(f"{bounds.requests} requests in flight", bounds.requests, little=4)
        # A quarter is left for the copies that parsing a body makes, and for sockets' buffers.
        memory = bounds.buffered_bytes
        self.memory = Pool(f"{memory} buffered bytes", memory * 3 // 4, little=IMAGE_BODY_BYTES)
        metrics.stream_capacity.set_function(
            lambda: min(bounds.streams, open_files.stream_capacity)
        )
        metrics.open_streams.set_function(lambda: self._streams.used)
        metrics.open_requests.set_function(lambda: self._requests.used)
        metrics.buffered_bytes.set_function(lambda: self.memory.used)

    def share_among(self, tenants: int) -> None:
        for pool in (self._streams, self._requests, self.memory):
            pool.is_multi_tenant = tenants > 1

    async def admit(self, call: Call, client: Client) -> None:
        """Counts the request, and only then reads its body."""
        route, owner = call.route, (call.caller.tenant, call.caller.user)
        if route.rate or self._ends_too_often(call):
            scopes = call.scopes
            if route.creates and call.upstream.fallbacks:
                scopes.pop()  # The service's rate is counted for each account that is tried.
            client.extra_headers, refusal = await self._rates.admit(
                route.rate or "control", scopes, call.is_paid
            )
            if refusal:
                raise refusal
            client.hold(self._requests, owner)
        if route.takes:
            call.body = await client.read(
                route.takes.max_bytes, self._body_seconds, self.memory, owner
            )
            if not call.logging.images:  # The log would need the whole image.
                call.outline = await outline_of(call.body)

    def admit_stream(self, call: Call, client: Client) -> None:
        """Counts it as a stream, no longer as a request. A session with no user counts as one."""
        client.give_back()
        client.hold(
            self._streams, (call.caller.tenant, call.session.user or call.session.fingerprint)
        )

    def _ends_too_often(self, call: Call) -> bool:
        session, caller = call.known_session, call.caller
        what = session.fingerprint if session else f"{caller.tenant} {caller.user}"
        return bool(self._ends.hit(f"{call.route.name} {what}"))
