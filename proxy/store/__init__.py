"""The store of sessions, usage and limits: one typed interface, with SQLite or Redis behind it."""

from proxy.config.schema import Config
from proxy.config.storage import RedisAddress
from proxy.store.interface import Store
from proxy.store.outages import OutageGuard
from proxy.store.sqlite import SqliteStore
from proxy.telemetry.metrics import Metrics


def open_store(config: Config, metrics: Metrics) -> Store:
    """Nothing is read, written or connected until `start`."""
    if isinstance(config.storage, RedisAddress):
        from proxy.store.redis import RedisStore  # Its client library is slow to import.

        return OutageGuard(RedisStore(config.storage, config), config, metrics)
    return OutageGuard(SqliteStore(config.storage, config.usage_retention_days), config, metrics)
