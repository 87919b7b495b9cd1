"""The Redis store, for backup and restore. SCAN finds the keys that no index lists."""

import time
from collections.abc import AsyncIterator, Sequence
from urllib.parse import unquote

import orjson

from proxy.errors import UsageError
from proxy.store.archive import ONCE, Note, SessionCharge
from proxy.store.credits import Charge
from proxy.store.packing import pack
from proxy.store.records import Message, TopUp
from proxy.store.redis.store import RedisStore

_PAGE = 200


class RedisArchive(RedisStore):
    @property
    def has_lost_data(self) -> bool:
        return self._link.has_lost_data

    async def list_items(self, notes: Sequence[str]) -> AsyncIterator[TopUp | SessionCharge | Note]:
        stems = ["3:grant:", "3:charge:", *(f"{2 if one == ONCE else 1}:{one}" for one in notes)]
        async for names in self._scan(["^" + stem.replace("-", "%-") for stem in stems]):
            for key, text, life in await self._run("read_keys", names):
                match key.split(":", 3):
                    case ["3", "grant", tenant, name]:
                        for line in text.split("\n")[:-1]:
                            yield TopUp(unquote(tenant), name, *orjson.loads(line))
                    case ["3", "charge", *session]:
                        yield SessionCharge(":".join(session), Charge(*orjson.loads(text)))
                    case _:
                        yield Note(key.partition(":")[2], text, time.time() + life / 1000)

    async def list_messages(self) -> AsyncIterator[Message]:
        async for names in self._scan(["^2:outbox:[^:]*:posted$"]):
            for name in names:
                receiver, after = unquote(name.split(":")[2]), "0"
                while after:
                    page, after = await self._run("read_messages", receiver, after, _PAGE)
                    for message in page:
                        yield Message(receiver, *message)

    async def restore_charge(self, item: SessionCharge) -> bool:
        return bool(await self._run("restore_charge", item.session, pack(tuple(item.charge))))

    async def _scan(self, patterns: Sequence[str]) -> AsyncIterator[list[str]]:
        cursor = "0"
        while reply := await self._run("scan", cursor, patterns):
            cursor, names = reply
            if names:
                yield names
            if cursor == "0":
                return
        raise UsageError("storage: Redis refuses SCAN, which a backup needs; give its user +scan")
