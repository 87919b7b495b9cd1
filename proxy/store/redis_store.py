"""Runs `store.lua`. Operations that arrive while a call is under way share the next one."""

import asyncio
from importlib import resources
from typing import Any, NamedTuple

import orjson
from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from proxy.config.storage import RedisAddress

# The braces keep all keys in one Cluster slot, as a script needs. 1 is the format's version.
KEY_PREFIX = "{signaling-proxy}:1:"
_SCRIPT = resources.files(__package__).joinpath("store.lua").read_text()
_LEASE_OPERATIONS = {"reserve", "confirm", "release", "suspects"}
_BATCH = 500


class Operation(NamedTuple):
    name: str
    keys: list[str]
    arguments: tuple[Any, ...]


class RedisDown(Exception):
    """The message names the kind of failure only: a server's own text may quote a password."""


class RedisStore:
    def __init__(self, address: RedisAddress, timeout: float) -> None:
        self._address = address
        self._timeout = timeout
        self._queue: list[tuple[Operation, asyncio.Future[Any], float]] = []
        self._sender: asyncio.Task[None] | None = None
        self._clients: list[Any] = []

    async def connect(self) -> None:
        """Starts afresh, so that a new master or topology is found, and proves it can write."""
        await self.close()
        try:
            async with asyncio.timeout(max(self._timeout, 2)):
                self._clients = _open(self._address)
                self._script = self._clients[0].register_script(_SCRIPT)
                await self._call([Operation("swap", ["probe"], ("", 1000))])
        except Exception as error:
            raise RedisDown(type(error).__name__) from None

    async def close(self) -> None:
        clients, self._clients = self._clients, []
        closing = [asyncio.wait_for(client.aclose(), 1) for client in clients]
        await asyncio.gather(*closing, return_exceptions=True)

    def submit(self, operation: Operation) -> asyncio.Future[Any]:
        """The operation is sent even if its caller stops waiting."""
        loop = asyncio.get_running_loop()
        result = loop.create_future()
        self._queue.append((operation, result, loop.time() + self._timeout))
        self._sender = self._sender or loop.create_task(self._send_queued())
        return result

    async def _send_queued(self) -> None:
        while self._queue:
            batch = self._queue[:_BATCH]
            try:
                async with asyncio.timeout_at(batch[0][2]):
                    values = await self._call([operation for operation, _, _ in batch])
            except Exception as error:
                for _, result, _ in self._queue:
                    if not result.done():
                        result.set_exception(RedisDown(type(error).__name__))
                self._queue.clear()
            else:
                del self._queue[: len(batch)]
                for (_, result, _), value in zip(batch, values, strict=True):
                    if not result.done():
                        result.set_result(value)
        self._sender = None

    async def _call(self, operations: list[Operation]) -> Any:
        keys, calls = [], []
        for name, own_keys, arguments in operations:
            suffixes = (":leases", ":checks") if name in _LEASE_OPERATIONS else ("",)
            keys += [KEY_PREFIX + key + suffix for key in own_keys for suffix in suffixes]
            calls.append((name, len(own_keys) * len(suffixes), arguments))
        return orjson.loads(await self._script(keys, [orjson.dumps(calls)]))


def _open(address: RedisAddress) -> list[Any]:
    """The client to use, then any others that need closing with it."""
    # No retries: a repeated batch would count twice.
    options: dict[str, Any] = {"retry": Retry(NoBackoff(), 0), "socket_connect_timeout": 0.5}
    if address.tls:
        options |= {"ssl": True, "ssl_ca_certs": address.ca_file, "ssl_check_hostname": True}
    login: dict[str, Any] = {"username": address.username, "password": address.password}
    if address.topology == "cluster":
        nodes = [ClusterNode(host, port) for host, port in address.hosts]
        return [RedisCluster(startup_nodes=nodes, require_full_coverage=False, **login, **options)]
    if address.topology == "sentinel":
        sentinel: Any = Sentinel(address.hosts, sentinel_kwargs=options | {"socket_timeout": 0.5})
        master = sentinel.master_for(address.service, db=address.database, **login, **options)
        return [master, *sentinel.sentinels]
    host, port = address.hosts[0]
    return [Redis(host=host, port=port, db=address.database, **login, **options)]
