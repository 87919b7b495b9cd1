"""Reaches the master, and runs the script there with whichever rights the login has."""

import asyncio
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from redis.asyncio import Redis, RedisCluster, Sentinel
from redis.asyncio.cluster import ClusterNode
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import MasterNotFoundError
from redis.backoff import NoBackoff
from redis.exceptions import NoPermissionError, NoScriptError, ResponseError

from proxy.config.storage import RedisAddress

_NODE_SECONDS = 0.5  # For a node that only tells where the master is.


class Connection:
    def __init__(self, address: RedisAddress, script: str, timeout: float) -> None:
        self._address = address
        self._script = script
        self._digest = hashlib.sha1(script.encode(), usedforsecurity=False).hexdigest()
        self._client: Any = None
        self._clients: list[Any] = []
        self._may_use_digest = True
        self._options: dict[str, Any] = {
            "protocol": 2,  # Redis 5 has no other.
            "retry": Retry(NoBackoff(), 0),
            "socket_connect_timeout": max(_NODE_SECONDS, timeout),
            "socket_timeout": None,
        }
        if address.tls:
            tls = {"ssl": True, "ssl_ca_certs": address.ca_file, "ssl_check_hostname": True}
            self._options |= tls

    async def open(self) -> None:
        """Starts afresh, so that a new master or topology is found."""
        await self.close()
        address, self._may_use_digest = self._address, True
        options = self._options | {"username": address.username, "password": address.password}
        if address.topology == "cluster":
            nodes = [ClusterNode(host, port) for host, port in address.hosts]
            self._client = RedisCluster(startup_nodes=nodes, require_full_coverage=False, **options)
        elif address.topology == "sentinel":
            sentinel = await self._sentinel()
            self._client = sentinel.master_for(address.service, db=address.database, **options)
        else:
            host, port = address.hosts[0]
            self._client = Redis(host=host, port=port, db=address.database, **options)
        self._clients.append(self._client)

    async def close(self) -> None:
        clients, self._clients = self._clients, []
        closing = [asyncio.wait_for(client.aclose(), 1) for client in clients]
        await asyncio.gather(*closing, return_exceptions=True)

    async def run(self, key: str, arguments: Sequence[object]) -> Any:
        """EVAL alone is enough, and so are EVALSHA and SCRIPT LOAD."""
        if self._may_use_digest:
            try:
                return await self._client.evalsha(self._digest, 1, key, *arguments)
            except NoScriptError:
                pass
            except ResponseError as error:
                if not _is_barred(error):
                    raise
                self._may_use_digest = False
        try:
            return await self._client.eval(self._script, 1, key, *arguments)
        except ResponseError as error:
            if not (self._may_use_digest and _is_barred(error)):
                raise
        await self._client.script_load(self._script)
        return await self._client.evalsha(self._digest, 1, key, *arguments)

    async def _sentinel(self) -> Any:
        """A Sentinel may want no login, the master's, or only the master's password."""
        address = self._address
        logins = [(None, None), (address.username, address.password), (None, address.password)]
        for username, password in dict.fromkeys(logins):
            options = self._options | {"username": username, "password": password}
            options |= {"socket_timeout": _NODE_SECONDS, "socket_connect_timeout": _NODE_SECONDS}
            sentinel: Any = Sentinel(address.hosts, sentinel_kwargs=options)  # type: ignore[no-untyped-call]
            self._clients += sentinel.sentinels
            with suppress(MasterNotFoundError, ResponseError):
                await sentinel.discover_master(address.service)
                return sentinel
        raise MasterNotFoundError


def _is_barred(error: ResponseError) -> bool:
    """By an ACL, or by `rename-command`."""
    return isinstance(error, NoPermissionError) or str(error).startswith("unknown command")
