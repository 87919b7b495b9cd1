"""Reaches the master, and runs the script there with whichever rights the login has."""

import asyncio
import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.asyncio import Redis, Sentinel
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import MasterNotFoundError
from redis.backoff import NoBackoff
from redis.crc import key_slot
from redis.exceptions import (
    MovedError,
    NoPermissionError,
    NoScriptError,
    RedisError,
    ResponseError,
    SlotNotCoveredError,
)

from proxy.config.storage import RedisAddress

_SENTINEL_SECONDS = 0.5
_POLICY = re.compile(rb"maxmemory[-_]policy:([a-z-]+)")


class Connection:
    """Every call names one key, and the script's other keys are in the same Cluster slot."""

    def __init__(self, address: RedisAddress, script: str) -> None:
        self._address = address
        self._script = script
        self._digest = hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()
        self._key = ""
        self._client: Any = None
        self._socket: Any = None  # One of the client's connections, kept: its pool is costly.
        self._clients: list[Any] = []
        self._may_use_digest = True
        self._options: dict[str, Any] = {
            "username": address.username,
            "password": address.password,
            "protocol": 2,  # Redis 5 has no other.
            "retry": Retry(NoBackoff(), 0),
            "socket_connect_timeout": None,  # The caller sets the timeout.
            "socket_timeout": None,
        }
        if address.tls:
            tls = {"ssl": True, "ssl_ca_certs": address.ca_file, "ssl_check_hostname": True}
            self._options |= tls

    async def open(self, key: str) -> None:
        """Starts afresh, so that a new master is found."""
        await self.close()
        address, self._key, self._may_use_digest = self._address, key, True
        if address.topology == "sentinel":
            sentinel = await self._sentinel()
            self._client = sentinel.master_for(
                address.service, db=address.database, **self._options
            )
            self._clients.append(self._client)
        elif address.topology == "cluster":
            self._client = self._node(*await self._master_of_slot())
        else:
            self._client = self._node(*address.hosts[0])

    async def close(self) -> None:
        clients, self._clients, self._socket = self._clients, [], None
        closing = [asyncio.wait_for(client.aclose(), 1) for client in clients]
        await asyncio.gather(*closing, return_exceptions=True)

    async def run(self, arguments: Sequence[object]) -> Any:
        try:
            return await self._evaluate(arguments)
        except MovedError as moved:  # A planned failover, or a resharding.
            await self.close()
            self._client = self._node(moved.host, moved.port)
            return await self._evaluate(arguments)

    async def eviction_policy(self) -> str | None:
        """None if the login may not ask. Managed services tend to allow only INFO."""
        for command in (("INFO", "memory"), ("CONFIG", "GET", "maxmemory-policy")):
            with suppress(RedisError):
                reply = await self._call(*command)
                if found := _POLICY.search(b":".join(reply) if isinstance(reply, list) else reply):
                    return found[1].decode()
        return None

    async def _call(self, *command: object) -> Any:
        if self._socket is None:
            self._socket = await self._client.connection_pool.get_connection()
        elif not self._socket.is_connected:
            await self._socket.connect()
        await self._socket.send_command(*command)
        return await self._socket.read_response()

    async def _evaluate(self, arguments: Sequence[object]) -> Any:
        """EVAL alone is enough, and so are EVALSHA and SCRIPT LOAD."""
        if self._may_use_digest:
            try:
                return await self._call("EVALSHA", self._digest, 1, self._key, *arguments)
            except NoScriptError:
                pass
            except ResponseError as error:
                if not _is_barred(error):
                    raise
                self._may_use_digest = False
        try:
            return await self._call("EVAL", self._script, 1, self._key, *arguments)
        except ResponseError as error:
            if not (self._may_use_digest and _is_barred(error)):
                raise
        await self._call("SCRIPT", "LOAD", self._script)
        return await self._call("EVALSHA", self._digest, 1, self._key, *arguments)

    def _node(self, host: str, port: int) -> Any:
        self._clients.append(
            Redis(host=host, port=port, db=self._address.database, **self._options)
        )
        return self._clients[-1]

    async def _master_of_slot(self) -> tuple[str, int]:
        """Uses the first answer. RedisCluster would wait for nodes that we never need."""
        slot = key_slot(self._key.encode())

        async def ask(host: str, port: int) -> tuple[str, int]:
            async with self._node(host, port) as node:
                for first, last, master, *_ in await node.execute_command("CLUSTER", "SLOTS"):
                    if first <= slot <= last:
                        return (master[0] or b"").decode() or host, master[1]
            raise SlotNotCoveredError

        questions = [asyncio.create_task(ask(*host)) for host in self._address.hosts]
        try:
            for answer in asyncio.as_completed(questions):
                with suppress(RedisError, SlotNotCoveredError):
                    return await answer
            return questions[0].result()  # All have failed, and this raises the first's error.
        finally:
            for question in questions:
                question.cancel()
            await asyncio.gather(*questions, return_exceptions=True)

    async def _sentinel(self) -> Any:
        """A Sentinel may want no login, the master's, or only the master's password."""
        address = self._address
        logins = [(None, None), (address.username, address.password), (None, address.password)]
        waits = dict.fromkeys(["socket_timeout", "socket_connect_timeout"], _SENTINEL_SECONDS)
        for username, password in dict.fromkeys(logins):
            options = self._options | waits | {"username": username, "password": password}
            sentinel: Any = Sentinel(address.hosts, sentinel_kwargs=options)
            self._clients += sentinel.sentinels
            with suppress(MasterNotFoundError, ResponseError):
                await sentinel.discover_master(address.service)
                return sentinel
        raise MasterNotFoundError


def _is_barred(error: ResponseError) -> bool:
    """By an ACL, or by `rename-command`."""
    return isinstance(error, NoPermissionError) or str(error).startswith("unknown command")
