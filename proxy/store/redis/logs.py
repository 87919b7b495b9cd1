"""The logs of replicated records, and the revocations that release 0.2.0 keeps apart from them."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

import orjson

from proxy.store.interface import RECORDS_PER_WRITE
from proxy.store.packing import pack_record, unpack_record
from proxy.store.records import Kind, Record, Revocation
from proxy.store.revocations import record_of


class Logs:
    _run: Callable[..., asyncio.Future[Any]]

    async def write_records(self, kind: Kind, records: Sequence[Record]) -> list[Record]:
        standing = await self._run("write_records", kind, list(map(pack_record, records)))
        return list(map(unpack_record, standing))

    async def read_records(self, kind: Kind, after: int, most: int) -> tuple[list[Record], int]:
        page, last, revision = await self._run("read_records", kind, str(after), most)
        if revision and len(page) < most:
            await self._take_in_revocations(revision)
            page, last, _ = await self._run("read_records", kind, str(after), most)
        return list(map(unpack_record, page)), int(last)

    async def _take_in_revocations(self, revision: str) -> None:
        found = list(await self._run("foreign_revocations"))
        subjects = map(orjson.loads, found[::2])
        records = [
            record_of(Revocation(tenant, subject, float(at)))
            for (tenant, subject), at in zip(subjects, found[1::2], strict=True)
        ]
        for start in range(0, len(records), RECORDS_PER_WRITE):
            await self.write_records("revocation", records[start : start + RECORDS_PER_WRITE])
        await self._run("took_in", revision)
