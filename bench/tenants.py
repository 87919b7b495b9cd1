"""What 10,000 stored tenants, or as many revocations, cost against one. On Redis, two replicas.

    python -m bench.tenants [--many 10000]

Costs are the CPU time of a replica, so other work on the machine disturbs them little.
"""

import argparse
import asyncio
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

from proxy.identity.keys import hash_key
from proxy.identity.tenants.stored import StoredTenant
from proxy.store.interface import RECORDS_PER_WRITE
from proxy.store.records import Revocation
from proxy.store.revocations import record_of
from tests.admin.deployments import Replica
from tests.support.proxies import auth, configuration, key_of
from tests.support.redis_servers import Redis
from tests.support.stores import opened
from tests.support.waiting import wait_until

ROUNDS = 3
UPSTREAMS = {"video": {"provider": "decart", "api_key": "-", "base_url": "http://127.0.0.1:9"}}


def settings_of(name):
    limits = {"control": "1000000/minute", "budget": {"seconds": 3600, "per": "month"}}
    return {"origins": [f"https://{name}.example"], "limits": limits}


async def fill(url, tenants, revocations):
    records = {"tenant": [], "revocation": []}
    for name in (f"t{number}" for number in range(tenants)):
        keys = [hash_key(key_of(name))]
        records["tenant"] += StoredTenant(name).replacement(settings_of(name), keys)
    for number in range(revocations):
        records["revocation"].append(record_of(Revocation("t0", f"user:{number}", time.time())))
    async with opened(url) as store:
        for kind, of_kind in records.items():
            for start in range(0, len(of_kind), RECORDS_PER_WRITE):
                await store.write_records(kind, of_kind[start : start + RECORDS_PER_WRITE])


def cpu_of(*replicas):
    tasks = (task for one in replicas for task in Path(f"/proc/{one.process.pid}/task").iterdir())
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


class Deployment(ExitStack):
    def __init__(self, tenants, revocations):
        super().__init__()
        self.redis = self.enter_context(Redis())
        asyncio.run(fill(self.redis.url, tenants, revocations))
        settings = {"log": {"level": "info"}, "failed_auth": "1000000/minute"}
        config = configuration(UPSTREAMS, {}, storage=self.redis.url, storage_timeout_seconds=2)
        self.one = self.enter_context(Replica(config | settings))
        begun = time.monotonic()
        self.two = self.enter_context(Replica(config | settings))
        self.start = time.monotonic() - begun, cpu_of(self.two)
        self.token = self.two.token(f"t{tenants - 1}", expiresIn=3600)
        self.revoked = 0

    def mint(self):
        headers = auth("t0") | {"origin": "https://t0.example"}
        self.two.http.post("/v1/client/tokens", json={}, headers=headers).raise_for_status()

    def use_token(self):
        reply = self.two.http.get("/v1/tenant/usage", headers={"x-api-key": self.token})
        assert reply.status_code == 403  # Recognised, and then refused.

    def change(self):
        self.one.admin.put("/tenants/t0", json=settings_of("t0")).raise_for_status()

    def revoke(self):
        self.revoked += 1
        body = {"tenant": "t0", "user": f"new-{self.revoked}"}
        self.one.admin.post("/revocations", json=body).raise_for_status()

    def cost(self, action, times):
        before = cpu_of(self.one, self.two)
        for _ in range(times):
            action(self)
        time.sleep(0.6)  # For the other replica to take the changes in.
        return (cpu_of(self.one, self.two) - before) / times

    def spread(self):
        """Seconds until a suspension holds on the other replica."""
        self.one.admin.put("/tenants/t0", json={"disabled": True}).raise_for_status()
        begun, asking = time.monotonic(), {"url": "/v1/tenant/usage", "headers": auth("t0")}
        wait_until(lambda: self.two.http.get(**asking).status_code == 403)
        return time.monotonic() - begun

    async def reads_for_unknown_keys(self):
        """Requests, and Redis's runs of the script, in each second."""

        def script_runs():
            stats = self.redis.cli("info", "commandstats")
            return int(stats.partition("cmdstat_evalsha:calls=")[2].partition(",")[0])

        async def ask(http):
            asked = 0
            while time.monotonic() < end:
                assert (await http.get("/v1/tenant/usage")).status_code == 401
                asked += 1
            return asked

        before = script_runs()
        await asyncio.sleep(3)
        idle, before, end = script_runs() - before, script_runs(), time.monotonic() + 3
        async with self.two.client("unknown") as http:
            asked = sum(await asyncio.gather(*(ask(http) for _ in range(50))))
        seconds = time.monotonic() - end + 3
        return asked / seconds, (script_runs() - before) / seconds - idle / 3


ACTIONS = {
    "A request with a key and an origin": (Deployment.mint, 150),
    "A request with a token": (Deployment.use_token, 150),
    "A change to a tenant, on both replicas": (Deployment.change, 50),
    "A revocation, on both replicas": (Deployment.revoke, 50),
}


def main(many):
    with Deployment(1, 1) as few, Deployment(many, 1) as tenants, Deployment(1, many) as revoked:
        deployments = few, tenants, revoked
        print(f"| CPU, against one of each | {many:,} tenants | {many:,} revocations |")
        print("|---|---|---|")
        for name, action in ACTIONS.items():
            rounds = [[one.cost(*action) for one in deployments] for _ in range(ROUNDS)]
            ratios = (statistics.median(row[n] / row[0] for row in rounds) for n in (1, 2))
            print(f"| {name} | {' | '.join(f'{ratio:.2f}' for ratio in ratios)} |")
        starts = (f"{one.start[1] / few.start[1]:.2f}" for one in (tenants, revoked))
        print(f"| Starting a replica | {' | '.join(starts)} |\n")
        for name, one in zip(("one of each", "tenants", "revocations"), deployments, strict=True):
            print(f"Start with {name}: {one.start[0]:.1f} s, and {one.start[1]:.1f} s of CPU")
        asked, reads = asyncio.run(tenants.reads_for_unknown_keys())
        print(f"{asked:.0f} unknown keys a second add {reads:.0f} calls to Redis a second")
        print(f"A suspension reached the other replica in {tenants.spread():.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--many", type=int, default=10_000)
    main(parser.parse_args().many)
