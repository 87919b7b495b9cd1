"""Where limits are kept: in Redis while it answers, and otherwise in this process."""

import asyncio
from collections import deque
from typing import Any

from proxy.config.schema import Config
from proxy.errors import ProxyError
from proxy.store.memory import MemoryStore
from proxy.store.redis_store import Operation, RedisDown, RedisStore
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_ADMISSIONS = {"count", "reserve"}
_FACTS = {"confirm", "release", "swap"}
_RETRY_SECONDS = 0.5


class Store:
    def __init__(self, config: Config, metrics: Metrics) -> None:
        self._local = MemoryStore()
        self._redis = config.storage and RedisStore(config.storage, config.storage_timeout_seconds)
        self._refuse = config.storage_failure == "refuse"
        self._metrics = metrics
        self._recovery: asyncio.Task[None] | None = None
        # Sessions begin and end during an outage too. Redis hears of them when it is back.
        self._owed: deque[Operation] = deque(maxlen=10_000)

    async def start(self) -> None:
        if self._redis:
            try:
                await self._redis.connect()
            except RedisDown as error:
                self._fall_back(self._redis, error)

    async def close(self) -> None:
        if self._recovery:
            self._recovery.cancel()
        if self._redis:
            await self._redis.close()

    async def run(self, name: str, keys: list[str], *arguments: object) -> Any:
        """Runs the operation of that name in `MemoryStore`."""
        if self._redis:
            operation = Operation(name, keys, arguments)
            if not self._recovery:
                if name == "release":
                    self._local.release(keys, str(arguments[0]))  # It may date from an outage.
                try:
                    return await self._redis.submit(operation)
                except RedisDown as error:
                    self._fall_back(self._redis, error)
            self._metrics.storage_fallbacks.inc()
            if name in _FACTS:
                self._owed.append(operation)
            elif name in _ADMISSIONS and self._refuse:
                raise ProxyError(503, "storage_unavailable", "Limits cannot be checked now.", 1)
        return getattr(self._local, name)(keys, *arguments)

    def _fall_back(self, redis: RedisStore, error: RedisDown) -> None:
        if not self._recovery:
            policy = "refusing with 503" if self._refuse else "using per-process limits"
            log.error("redis_unavailable", cause=str(error), fallback=policy)
            self._metrics.storage_degraded.set(1)
            self._recovery = asyncio.create_task(self._recover(redis))

    async def _recover(self, redis: RedisStore) -> None:
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            try:
                await redis.connect()
                while self._owed:
                    await redis.submit(self._owed[0])
                    self._owed.popleft()
            except RedisDown:
                continue
            break
        self._recovery = None
        self._metrics.storage_degraded.set(0)
        log.warning("redis_recovered")
