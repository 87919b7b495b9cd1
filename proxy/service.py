"""The parts of one replica, wired together. They start, reload and stop as one."""

import asyncio
from contextlib import suppress

import httpx

from proxy.accounts.rates import Rates
from proxy.accounts.webhooks import Webhooks
from proxy.config.schema import Config
from proxy.identity.directory import Directory
from proxy.identity.revocations import Revocations
from proxy.identity.seals import Sealer
from proxy.identity.tenants.registry import Tenants
from proxy.pipeline.cors import Cors
from proxy.pipeline.gate import Gate
from proxy.pipeline.host_login import Authenticate
from proxy.pipeline.limiting import Limiter
from proxy.pipeline.request import Pipeline
from proxy.pipeline.routing import Router
from proxy.providers import upstreams_of
from proxy.relay.forwarded import Gateways
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.replica import Replica
from proxy.sessions.sockets.serving import Sockets
from proxy.sessions.tasks import Tasks
from proxy.store import open_store
from proxy.store.interface import StoreDown
from proxy.telemetry import logs, traces
from proxy.telemetry.metrics import Metrics


class Service:
    """It can be built outside a loop. What depends on the configuration exists once it runs."""

    def __init__(
        self,
        config: Config,
        authenticate: Authenticate | None = None,
        transport: httpx.AsyncBaseTransport | None = None,
    ) -> None:
        self.config = config
        self.is_running = False
        self.is_ready = True
        self.metrics = metrics = Metrics()
        self.store = store = open_store(config, metrics)
        self.rates = Rates(store)
        self.webhooks = Webhooks(store, metrics)
        self.revocations = Revocations()
        self._authenticate = authenticate
        self._forwarder = Forwarder(transport)
        self._limiter = Limiter(config, self.rates, metrics)
        self._starting = asyncio.Lock()
        self._tasks = Tasks()

    async def start(self) -> None:
        """Raises UsageError if the store's file cannot be used."""
        async with self._starting:
            if not self.is_running:
                await self.store.start()
                traces.start()
                loop = asyncio.get_running_loop()
                self.metrics.tasks.set_function(lambda: len(asyncio.all_tasks(loop)))
                # Made here, as a server may fork after the app is built, or start it twice.
                self.tenants = Tenants(self.config, self.store, self._on_tenant_change)
                accounts = self.metrics, self.rates, self.webhooks, self.revocations, self.tenants
                self.sessions = Replica(self.config, self.store, *accounts, self._forwarder)
                self.sockets = Sockets(self.sessions.admission, self.rates, self._limiter.memory)
                self.reconfigure(self.config)
                await self.sessions.start()
                self._tasks.start(self._index_old_sessions())
                self.is_running = True

    def reconfigure(self, config: Config) -> None:
        """Requests that are under way finish with the parts that they began with."""
        forwarder, upstreams = self._forwarder, upstreams_of(config)
        secrets = (secret.get_secret_value() for secret in config.secrets)
        sealer = Sealer(secrets, self.sessions.registry.accounts_with(upstreams))
        forwarder.configure(config, sealer)
        known, guarded = (self.directory, self.gate) if self.is_running else (None, None)
        tenants = self.tenants
        tenants.configure(config)
        directory = Directory(tenants, sealer, forwarder.default.fetch_json, known)
        gate = Gate(
            config, tenants, directory, sealer, self.revocations, self._authenticate, guarded
        )
        self.config, self.sealer, self.gateways = config, sealer, Gateways(config)
        self.directory: Directory = directory
        self.gate: Gate = gate
        self.prefix = config.public_prefix
        logs.set_level(config.log.level)
        self.metrics.start_at_zero(upstreams)
        self._share_pools()
        self.webhooks.configure(config, forwarder.default)
        self.sessions.configure(config, upstreams, sealer)
        self.pipeline = Pipeline(
            config,
            self.metrics,
            sealer,
            Router(upstreams.values()),
            self.gateways,
            Cors(tenants),
            gate,
            self._limiter,
            forwarder,
            self.sessions,
            self.sockets,
        )

    def _on_tenant_change(self, name: str) -> None:
        self._share_pools()
        self.sessions.note_tenant_change(name)

    def _share_pools(self) -> None:
        self._limiter.share_among(len(self.tenants))
        self.sessions.registry.share_among(len(self.tenants))

    async def _index_old_sessions(self) -> None:
        with suppress(StoreDown):  # The first query that needs them then does it.
            await self.store.catch_up()

    async def stop(self) -> None:
        if self.is_running:
            await self._tasks.cancel()
            await self.sessions.stop()
            await self.webhooks.stop()
            await asyncio.gather(self.store.stop(), self._forwarder.close())
            await traces.flush()
            self.is_running = False
