"""Opens a store with no fallback, as a backup or a restore must stop when the store fails."""

import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from proxy.config.schema import Config
from proxy.config.storage import RedisAddress
from proxy.errors import UsageError
from proxy.store.archive import Archive
from proxy.store.backend import Outage
from proxy.store.redis.archive import RedisArchive
from proxy.store.sqlite.archive import SqliteArchive
from proxy.store.sqlite.file import copy_database

_TIMEOUT_SECONDS = 10  # No caller waits on these steps.


def require_lasting_store(config: Config) -> None:
    if config.storage is None:
        raise UsageError(
            "storage: memory:// exists only inside a running proxy, so it cannot be backed up or "
            "restored; set it to sqlite:///FILE or to Redis"
        )


@asynccontextmanager
async def opened(config: Config, advice: str) -> AsyncIterator[Archive]:
    """`advice` ends the error if the store fails."""
    store: Archive
    if isinstance(config.storage, RedisAddress):
        timeout = max(config.storage_timeout_seconds, _TIMEOUT_SECONDS)
        config_here = config.model_copy(update={"storage_timeout_seconds": timeout})
        store = RedisArchive(config.storage, config_here)
    else:
        store = SqliteArchive(config.storage, config.usage_retention_days)
    try:
        await store.start()
        yield store
        if isinstance(store, RedisArchive) and store.has_lost_data:
            raise Outage("Redis lost data meanwhile")
    except Outage as outage:
        raise UsageError(f"storage: the store has failed ({outage}). {advice}") from None
    finally:
        await store.stop()


@asynccontextmanager
async def opened_to_read(config: Config, folder: Path) -> AsyncIterator[Archive]:
    """SQLite is read from a copy in `folder`. Only the copy is locked, and migrated if need be."""
    with tempfile.TemporaryDirectory(".part", ".backup-", folder) as scratch:
        if isinstance(config.storage, Path):
            copy_database(config.storage, copy := Path(scratch, "copy-of-store.db"))
            config = config.model_copy(update={"storage": copy})
        async with opened(config, "No backup was written") as store:
            yield store
