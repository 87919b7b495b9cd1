"""A tenant as replicated records, in format 1.

    NAME/settings    {"v": 1, "settings": its section of the file, without api_keys}
    NAME/key/HASH    {"v": 1}. Each key is apart, so that two added at once both stand.
    NAME/deleted     No value. It voids every record of the tenant that is not newer.

A deletion and a key's removal never expire, so no older copy of the store can undo them.
"""

import time
from collections.abc import Collection
from typing import Any

import orjson

from proxy.config.schema import TenantConfig
from proxy.config.tenant_json import read_tenant
from proxy.store.interface import RECORDS_PER_WRITE
from proxy.store.records import Record

_FORMAT = 1
_SETTINGS, _KEY, _DELETED = "settings", "key/", "deleted"
_VOID_SECONDS = 86400


def name_in(record: Record) -> str:
    return record.key.partition("/")[0]


class StoredTenant:
    """What the records of one name say, and the records that would change it."""

    __slots__ = ("_config", "_name", "_parsed", "_records")

    def __init__(self, name: str) -> None:
        self._name = name
        self._records: dict[str, Record] = {}
        self._parsed: TenantConfig | str | None = None
        self._config: TenantConfig | None = None

    def take(self, record: Record) -> None:
        part = record.key.partition("/")[2]
        self._records[part], self._config = record, None
        if record.expires:  # It only clears what a deletion has voided.
            del self._records[part]
        if part == _SETTINGS:
            self._parsed = None

    @property
    def exists(self) -> bool:
        return self._holds(_SETTINGS)

    @property
    def was_deleted(self) -> bool:
        return _DELETED in self._records

    @property
    def keys(self) -> dict[str, float]:
        """Each hash, and when it was added. The oldest comes first."""
        held = (part for part in self._records if part.startswith(_KEY) and self._holds(part))
        added = sorted((self._records[part].version, part.removeprefix(_KEY)) for part in held)
        return {key_hash: version / 1e6 for version, key_hash in added}

    def has_removed(self, key_id: str) -> bool:
        return any(
            part.startswith(f"{_KEY}sha256:{key_id}") and not self._holds(part)
            for part in self._records
        )

    @property
    def settings(self) -> dict[str, Any] | None:
        """As they were given. None if they are in a format that this release cannot read."""
        try:
            stored = orjson.loads(self._records[_SETTINGS].value or "")
            return dict(stored["settings"]) if stored["v"] == _FORMAT else None
        except (ValueError, LookupError, TypeError):
            return None

    @property
    def parsed(self) -> TenantConfig | str:
        """The settings, without the keys, or else why this release does not accept them."""
        if self._parsed is None:
            try:
                settings = self.settings
                self._parsed = "unknown format" if settings is None else read_tenant(settings)
            except ValueError as error:
                self._parsed = str(error)
        return self._parsed

    @property
    def config(self) -> TenantConfig | None:
        """With its keys. None unless it exists and is accepted."""
        if not self._config and self.exists and isinstance(self.parsed, TenantConfig):
            self._config = self.parsed.model_copy(update={"api_keys": list(self.keys)})
        return self._config

    def replacement(self, settings: dict[str, Any], keys: Collection[str] | None) -> list[Record]:
        """With None it keeps its keys, but not one that was added while it was being deleted."""
        value = orjson.dumps({"v": _FORMAT, "settings": settings}).decode()
        held = self.keys
        if keys is None:
            keys = () if self.was_deleted and not self.exists else held
        return [
            *self.key_removal([one for one in held if one not in keys]),
            *self.key_addition([one for one in keys if one not in held]),
            self._record(_SETTINGS, value),
        ]

    def key_addition(self, hashes: Collection[str]) -> list[Record]:
        return [self._record(_KEY + one, f'{{"v":{_FORMAT}}}') for one in hashes]

    def key_removal(self, hashes: Collection[str]) -> list[Record]:
        return [self._record(_KEY + one, None) for one in hashes]

    def deletion(self) -> list[Record]:
        deleted = self._record(_DELETED, None)
        cleared = [
            Record(deleted.version, record.key, None, int(time.time()) + _VOID_SECONDS)
            for part, record in self._records.items()
            if part != _DELETED
        ]
        return [deleted, *cleared][:RECORDS_PER_WRITE]

    def _holds(self, part: str) -> bool:
        record, deleted = self._records.get(part), self._records.get(_DELETED)
        return bool(record and record.value and not (deleted and deleted.version >= record.version))

    def _record(self, part: str, value: str | None) -> Record:
        """Newer than all that is known of the tenant, even if this replica's clock is behind."""
        latest = max((record.version for record in self._records.values()), default=0)
        return Record(max(int(time.time() * 1e6), latest + 1), f"{self._name}/{part}", value)
