"""The one place that says which tenants exist. A name in the file hides a stored one."""

import asyncio
from collections.abc import Callable, Sequence
from math import inf
from time import monotonic

from proxy.config.schema import Config, TenantConfig
from proxy.config.storage import RedisAddress
from proxy.errors import ProxyError
from proxy.identity.tenants.claims import Claims, dedicated_behind
from proxy.identity.tenants.index import SortedNames, TenantIndex
from proxy.identity.tenants.shared_read import SharedRead
from proxy.identity.tenants.stored import StoredTenant, name_in
from proxy.store.interface import Store
from proxy.store.records import Pulse, Record
from proxy.store.replicated import ReplicatedTable
from proxy.telemetry.logs import log

_WRITE_BACK_SECONDS = 5  # For the other replicas to give the store back what it has lost.
_LOGGED_PROBLEMS = 20  # For each configuration, as one reload may affect every stored tenant.


class Tenants(TenantIndex):
    """`on_change` gets the name of each tenant that is added, changed or removed."""

    def __init__(self, config: Config, store: Store, on_change: Callable[[str], None]) -> None:
        super().__init__(config.tenants)
        self.names = SortedNames(sorted(config.tenants))  # Also of those that are not accepted.
        self.changing = asyncio.Lock()  # Held from the checks of a change until it is stored.
        self.changes = 0
        self.read_at = -inf  # Every change made before this monotonic time is known here.
        self._config, self._store, self._on_change = config, store, on_change
        self._claims = Claims(config)
        self._stored: dict[str, StoredTenant] = {}
        self._table = ReplicatedTable("tenant", self._on_record)
        self._shared_read = SharedRead(self.read_changes)
        self._beat: tuple[Pulse, float] | None = None
        self._whole_at = inf
        self._problems_logged = 0

    def configure(self, config: Config) -> None:
        before, self._config = self._config, config
        self._problems_logged = 0
        self._rank(config.tenants)
        names = {
            name
            for name in before.tenants.keys() | config.tenants.keys()
            if before.tenants.get(name) != config.tenants.get(name)
        }
        if dedicated_behind(before) != dedicated_behind(config):
            names |= self._stored.keys()
        affected = self._claims.configure(config)
        for name in names:
            affected |= self._claims.replace(name, self._wanted(name))
        self._serve(sorted(names | affected))

    # What is known of a name

    def is_in_file(self, name: str) -> bool:
        return name in self._config.tenants

    def stored(self, name: str) -> StoredTenant | None:
        """Also one that has been deleted."""
        return None if self.is_in_file(name) else self._stored.get(name)

    def mistakes(self, name: str, tenant: TenantConfig) -> list[str]:
        """Where it would contradict the file, or another stored tenant."""
        return self._claims.mistakes(name, tenant)

    def problems(self, name: str) -> list[str]:
        """Why a stored tenant is not served, or not as it was written."""
        if not ((stored := self.stored(name)) and stored.exists):
            return []
        if wanted := self._wanted(name):
            return self.mistakes(name, wanted)
        return [f"is not served, because this release rejects its settings: {stored.parsed}"]

    @property
    def stored_count(self) -> int:
        return len(self.names) - len(self._config.tenants)

    @property
    def record_count(self) -> int:
        return len(self._table)

    @property
    def is_whole(self) -> bool:
        """Whether a tenant or key of which nothing is known can be taken not to exist."""
        return self._table.is_loaded and (not self._may_lag or monotonic() >= self._whole_at)

    # The store

    def notice(self, pulse: Pulse, asked: float) -> None:
        """Keeps a heartbeat's answer for `sync`, which may take too long to run between two."""
        if self._beat and (self._beat[0].is_behind or self._beat[0].has_lapsed):
            pulse = pulse._replace(is_behind=True)
        if pulse.is_behind:
            self._whole_at = inf
        self._beat = pulse, asked

    async def sync(self) -> None:
        """Raises StoreDown. Calls must not overlap."""
        if self._beat:
            (pulse, asked), self._beat = self._beat, None
            await self._table.sync(self._store, pulse)
            self.read_at = max(self.read_at, asked)
            self._whole_at = min(self._whole_at, monotonic() + _WRITE_BACK_SECONDS)

    async def read_changes(self) -> None:
        """Learns what other replicas have stored since the last heartbeat."""
        self._require_loaded()
        asked = monotonic()
        await self._table.catch_up(self._store)
        self.read_at = max(self.read_at, asked)

    async def look_again(self) -> None:
        """Reads the store for an unknown credential. Raises a 503 if the store may be behind."""
        self._require_loaded()
        if self._may_lag:
            await self._shared_read.wait()

    async def write(self, records: Sequence[Record]) -> None:
        """All or none. Raises StoreDown."""
        await self._table.put_all(self._store, records)

    @property
    def _may_lag(self) -> bool:
        is_shared = isinstance(self._config.storage, RedisAddress)
        return is_shared and bool(self._config.admin_keys or self._stored)

    def _require_loaded(self) -> None:
        if not self._table.is_loaded:
            message = "The server has not loaded all accounts yet. Try again shortly."
            raise ProxyError(503, "storage_unavailable", message, 1)

    # From records to tenants in service

    def _on_record(self, record: Record) -> None:
        name = name_in(record)
        if not (stored := self._stored.get(name)):
            stored = self._stored[name] = StoredTenant(name)
        existed = stored.exists
        stored.take(record)
        if (existed or stored.exists) and not self.is_in_file(name):
            self._serve([name, *self._claims.replace(name, self._wanted(name))])

    def _wanted(self, name: str) -> TenantConfig | None:
        return stored.config if (stored := self.stored(name)) else None

    def _serve(self, names: list[str]) -> None:
        self.changes += 1
        # All go first, as a key may pass from one of them to another.
        for name in names:
            self._remove(name)
        for name in names:
            stored, problems = self.stored(name), self.problems(name)
            if tenant := self._config.tenants.get(name) or self._wanted(name):
                self._add(name, self._claims.narrowed(name, tenant) if problems else tenant)
            self.names.include(name, bool(tenant or (stored and stored.exists)))
            if problems and self._problems_logged < _LOGGED_PROBLEMS:
                self._problems_logged += 1
                log.warning("tenant_not_accepted", tenant=name, cause="; ".join(problems))
            self._on_change(name)
