"""Clusters and Sentinels that lose a node."""

import signal
from contextlib import ExitStack, suppress

import pytest

from proxy.store.interface import StoreDown
from tests.support.processes import free_port
from tests.support.redis_servers import Redis
from tests.support.stores import ACL, enter, eventually, is_free, opened

STRICT = {"storage_failure": "refuse", "storage_timeout_seconds": 0.5}
CLUSTER = """
cluster-enabled yes
cluster-node-timeout 1000
cluster-require-full-coverage no
repl-diskless-sync-delay 0
"""


async def holds_the_cap(store):
    with suppress(StoreDown):
        return not await is_free(store)


async def test_a_cluster_serves_without_another_shard_and_after_a_failover():
    login = f"user proxy on >secret {ACL} +cluster|slots\n"
    with ExitStack() as stack:
        other, master, standby, *_ = nodes = [
            stack.enter_context(Redis(config=f"{CLUSTER}{login}cluster-port {free_port()}\n"))
            for _ in range(5)
        ]
        ours = int(master.cli("cluster", "keyslot", "signaling-proxy"))
        master.cli("cluster", "addslots", ours)
        other.cli("cluster", "addslotsrange", 0, ours - 1)
        nodes[3].cli("cluster", "addslots", ours + 1)
        nodes[4].cli("cluster", "addslotsrange", ours + 2, 16383)
        bus = master.cli("config", "get", "cluster-port").split()[1]
        for node in nodes:
            stack.callback(node.process.send_signal, signal.SIGCONT)
            node.cli("cluster", "meet", "127.0.0.1", master.port, bus)
        name = master.cli("cluster", "myid")
        await eventually(lambda: standby.cli("cluster", "replicate", name) == "OK")
        for node in nodes:
            await eventually(lambda node=node: "slave" in node.cli("cluster", "nodes"))
            await eventually(lambda node=node: "slots_ok:16384" in node.cli("cluster", "info"))
        await eventually(lambda: "cluster_state:ok" in master.cli("cluster", "info"))
        url = "redis+cluster://proxy:secret@" + ",".join(f"127.0.0.1:{n.port}" for n in nodes)

        other.process.send_signal(signal.SIGSTOP)
        async with opened(url, **STRICT) as store:
            assert not store.is_degraded()
            await enter(store, "a")
        other.kill()
        async with opened(url, **STRICT) as store:
            assert await holds_the_cap(store)
            other.start()
            await eventually(lambda: standby.cli("keys", "*:checks"))
            master.process.send_signal(signal.SIGSTOP)
            assert not await holds_the_cap(store)
            await eventually(lambda: holds_the_cap(store))

            master.process.send_signal(signal.SIGCONT)
            await eventually(lambda: "link_status:up" in master.cli("info", "replication"))
            master.cli("cluster", "failover")
            await eventually(lambda: "role:slave" in standby.cli("info", "replication"))
            assert await holds_the_cap(store)


@pytest.mark.parametrize(
    "sentinel_login", ["", "requirepass secret", "user proxy on >secret +@all"]
)
async def test_sentinels_may_want_the_login_too(guarded_server, keys, sentinel_login):
    if sentinel_login.startswith("user"):
        sentinel_login += "\nuser default on >another +@all"
    watch = f"{sentinel_login}\nsentinel monitor main 127.0.0.1 {guarded_server.port} 1\n"
    with Redis("--sentinel", config=watch) as sentinel:
        hosts = f"127.0.0.1:{free_port()},127.0.0.1:{sentinel.port}"
        async with opened(f"redis+sentinel://proxy:secret@{hosts}/main/2") as store:
            await enter(store, "a")
            assert keys.keys("*:live:a")
