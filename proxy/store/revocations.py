"""A revocation as a replicated record. Its key is the one that release 0.2.0 uses on Redis."""

import orjson

from proxy.store.interface import REVOCATION_SECONDS
from proxy.store.packing import pack
from proxy.store.records import Record, Revocation


def record_of(revocation: Revocation) -> Record:
    version = int(revocation.at * 1e6 + 0.5)
    expires = version // 1_000_000 + REVOCATION_SECONDS
    return Record(version, pack(revocation[:2]), "", expires)


def revocation_in(record: Record) -> Revocation:
    tenant, subject = orjson.loads(record.key)
    return Revocation(tenant, subject, record.version / 1e6)
