"""The store of one process, in memory or in a file."""

from proxy.store.sqlite.store import SqliteStore

__all__ = ["SqliteStore"]
