"""One deployment of the soak: two replicas on Redis, with a provider and a webhook receiver."""

import asyncio
import itertools
import os
import random
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

from bench import soak_audit
from bench.chaos import Chaos
from bench.rig import kibibytes
from bench.soak_audit import Audit, differences, recorded
from bench.soak_clients import HABITS, PESTS, VIEWERS, Clients
from proxy.accounts.webhook_receivers import receivers_of
from proxy.providers import load_config
from proxy.store import open_store
from proxy.store.interface import DEAD_AFTER_SECONDS
from proxy.telemetry.metrics import Metrics
from tests.support.processes import accepts, free_port, run_command
from tests.support.proxies import Proxy, auth, configuration, tenant, upstream
from tests.support.receivers import Receiver
from tests.support.redis_servers import Redis
from tests.support.waiting import eventually

NEEDLESS = "estimates with no kill or fault"
FAILURES = [
    soak_audit.MISSING,
    soak_audit.TWICE,
    soak_audit.DIFFERENT,
    soak_audit.OUT_OF_BOUNDS,
    soak_audit.DISAGREE,
    NEEDLESS,
    "replies with status 500",
    "sessions created twice",
    "sessions orphaned by the living replica",
    "replies that crossed tenants",
    "sessions never closed",
    "webhooks never delivered",
    "slots leaked",
    "sockets leaked",
    "tasks leaked",
    "streams, requests or bytes still held",
]
RECORDED = "% of the provider's seconds recorded"
_SETTLE_SECONDS = 60
_OUTAGE_SECONDS = 1.5  # Long enough for sessions to begin and end with no store.
_POOL_TASKS = 2  # They watch the idle connections to the provider and the receiver.


@dataclass(frozen=True)
class Phase:
    viewers_a_second: float
    video_seconds: tuple[float, float]  # Drawn evenly from this range.
    kill_every: float | None = None  # Redis restarts at each kill.
    keeps_aof: bool = True
    fault_rate: float = 0
    pests: int = 0


class Replica(Proxy):
    def is_up(self) -> bool:
        return accepts(self.port) and accepts(self.metrics_port)  # Its log grows too long to poll.


class Soak(ExitStack):
    def __init__(self, phase: Phase, folder: Path) -> None:
        super().__init__()
        self.phase, self.folder = phase, folder
        self.counts: Counter[str] = Counter(dict.fromkeys(FAILURES, 0))

    def start(self) -> None:
        phase = self.phase
        self.provider = self.enter_context(Chaos(1, phase.fault_rate))
        self.receiver = Receiver()
        self.receiver.keep_alive_seconds = self.provider.keep_alive_seconds
        self.enter_context(self.receiver)
        self.redis = self.enter_context(Redis(config="appendonly yes" * phase.keeps_aof))
        rates = {"create": "1000000/minute", "control": "1000000/minute"}
        tenants = {name: {"limits": rates | {"concurrent_sessions": 10}} for name in PESTS}
        tenants |= {name: {"limits": rates | {"concurrent_sessions": 5000}} for name in VIEWERS}
        tenants["capped"]["limits"]["max_session_seconds"] = max(10, int(phase.video_seconds[0]))
        haste = {"timeout_seconds": 1, "create_timeout_seconds": 1} if phase.fault_rate else {}
        config = configuration(
            {"video": upstream("decart", self.provider, follow=True, **haste)},
            tenants,
            storage=self.redis.url,
            storage_timeout_seconds=2,  # The machine is shared by all of this.
            log={"level": "info"},
            webhooks=[self.receiver.section()],
            admin_keys=tenant("operator")["api_keys"],
            bounds={"stall_seconds": 1, "body_seconds": 1} if phase.pests else {},
        )
        self.admin_port = free_port()
        self.steady = self.enter_context(Replica(config | {"admin_port": self.admin_port}))
        self.victim = self.enter_context(Replica(config))

    async def run(self, seconds: float) -> None:
        idle = self._held()
        self._end = time.monotonic() + seconds
        self._clients = Clients(self.provider, self.steady, self.victim, self.counts)
        async with self._clients.http, asyncio.TaskGroup() as self._tasks:
            self._tasks.create_task(self._wreck())
            self._tasks.create_task(self._send_viewers())
            for _ in range(self.phase.pests):
                self._tasks.create_task(self._send_pests())
            await asyncio.sleep(seconds / 3)
            self.counts["MiB after a third of the run"] = kibibytes(self.steady) // 1024
        self.counts["MiB at the end"] = kibibytes(self.steady) // 1024
        self.provider.fault_rate = 0

        config = load_config(self.steady.config_path)
        self._outbox = receivers_of(config.webhooks)[0].name
        self._store = open_store(config, Metrics())
        await self._store.start()
        try:
            if self.phase.kill_every:
                await self._settle(lambda: self._leftovers(idle))
                await self._recover(idle)
            self.counts.update(await self._settle(lambda: self._leftovers(idle)))
            await self._audit()
        finally:
            await self._store.stop()
        self._count_the_rest()

    async def _send_viewers(self) -> None:
        chance, habits = random.Random(1), itertools.cycle(HABITS)
        while (left := self._end - time.monotonic()) > self.phase.video_seconds[0]:
            seconds = min(left, chance.uniform(*self.phase.video_seconds))
            self._tasks.create_task(self._clients.view(next(habits), seconds))
            await asyncio.sleep(1 / self.phase.viewers_a_second)

    async def _send_pests(self) -> None:
        while time.monotonic() < self._end:
            await asyncio.gather(self._clients.pester(), asyncio.sleep(0.4))

    async def _wreck(self) -> None:
        """The replica dies while Redis is down, or Redis while its sessions are being adopted."""
        if not self.phase.kill_every:
            return
        turns = itertools.cycle(
            [
                (self.redis, _OUTAGE_SECONDS, self.victim),
                (self.victim, DEAD_AFTER_SECONDS, self.redis),
            ]
        )
        due = time.monotonic() + self.phase.kill_every / 4
        while due < self._end:
            await asyncio.sleep(due - time.monotonic())
            await eventually(lambda: asyncio.to_thread(self._is_store_up), _SETTLE_SECONDS)
            first, pause, second = next(turns)
            first.kill()
            await asyncio.sleep(pause)
            second.kill()
            await asyncio.sleep(0.5)
            await asyncio.gather(asyncio.to_thread(first.start), asyncio.to_thread(second.start))
            self.counts.update(["replica kills", "Redis restarts"])
            due += self.phase.kill_every

    def _is_store_up(self) -> bool:
        return not any(one.metric("storage_degraded") for one in (self.steady, self.victim))

    async def _settle(self, leftovers: Callable[[], Awaitable[dict[str, int]]]) -> dict[str, int]:
        deadline = time.monotonic() + _SETTLE_SECONDS
        while True:
            is_late = time.monotonic() > deadline
            if is_late or not self.provider.live:
                left = await leftovers()
                if is_late or not any(left.values()):
                    return left
            await asyncio.sleep(0.5)

    def _held(self) -> tuple[int, float]:
        return _tcp_sockets(self.steady.process.pid), self.steady.metric("tasks")

    async def _leftovers(self, idle: tuple[int, float]) -> dict[str, int]:
        sockets, tasks = self._held()
        gauges = ("open_streams", "open_requests", "buffered_bytes", "storage_degraded")
        live, _ = await self._store.live_sessions(None, None, None, 1000)
        followed = sum(one.metric("sessions_followed") for one in (self.steady, self.victim))
        return await self._undelivered() | {
            "sessions never closed": max(len(live), int(followed)),
            "slots leaked": int(bool(await self._store.reserve("probe", {"tenant:loyal": 1}, 0))),
            "sockets leaked": max(0, sockets - idle[0]),
            "tasks leaked": max(0, int(tasks - idle[1] - _POOL_TASKS)),
            "streams, requests or bytes still held": int(sum(map(self.steady.metric, gauges))),
        }

    async def _undelivered(self) -> dict[str, int]:
        return {"webhooks never delivered": (await self._store.outbox(self._outbox)).waiting}

    async def _recover(self, idle: tuple[int, float]) -> None:
        """What the docs ask for after a kill that meets a Redis restart: load, then resend."""
        audit = Audit(self.provider.records.values(), "video")
        before = await audit.read_store(self._store)
        config = self.steady.config_path
        run_command("load-usage", *self._write_logs(), "--config", config, check=True)
        await self._settle(lambda: self._leftovers(idle))
        after = await audit.read_store(self._store)
        restored = len(differences(before, after)) + len(after.keys() - before.keys())
        self.counts["sessions that load-usage restored"] = restored

        url = f"http://127.0.0.1:{self.admin_port}/v1/admin/webhooks/resend"
        period = {"from": _day(time.time() - 86400), "to": _day(time.time())}
        self.steady.http.post(url, json=period, headers=auth("operator")).raise_for_status()

    def _write_logs(self) -> list[Path]:
        paths = [self.folder / "steady.log", self.folder / "victim.log"]
        for path, replica in zip(paths, (self.steady, self.victim), strict=True):
            path.write_text(replica.output)
        return paths

    async def _audit(self) -> None:
        audit = Audit(self.provider.records.values(), "video")
        logs, store = audit.read_logs(self._write_logs()), await audit.read_store(self._store)
        webhooks = audit.read_webhooks(self.receiver.received, not self.phase.keeps_aof)
        audit.check("the logs", logs)
        audit.check("the store", store)
        audit.check_presence("the webhooks", webhooks)
        audit.compare("the logs and the store", logs, store)
        audit.compare("the store and the webhooks", store, webhooks)

        billed = sum(record.seconds for record in audit.records.values())
        estimates = [name for name, figure in logs.items() if figure.basis == "estimate"]
        self.counts[RECORDED] = round(100 * recorded(store) / billed, 2)
        self.counts["estimates"] = len(estimates)
        self.counts["creates cut short by a kill"] = len(audit.cut_short)
        if not self.phase.kill_every:
            audit.findings[NEEDLESS] = {name: str(logs[name]) for name in estimates}

        audit.findings["sessions orphaned by the living replica"] = {
            name: f"left to end by {record.reason}"
            for name, record in audit.records.items()
            if record.terms["via"] == "steady"
            and record.is_answered
            and record.reason != "disconnect"
            if record.terms["nonce"] not in self._clients.answered
        }
        for promise, findings in audit.findings.items():
            self.counts[promise] = len(findings)
            for name, finding in list(findings.items())[:5]:
                print(f"{self.folder.name}: {promise}: {name}: {finding}", file=sys.stderr)

    def _count_the_rest(self) -> None:
        counts, records = self.counts, self.provider.records.values()
        counts["sessions created twice"] = sum(n > 1 for n in self.provider.nonces.values())
        counts["sessions created"] = len(records)
        counts["sessions whose answer the provider lost"] = sum(
            not one.is_answered for one in records
        )
        counts["seconds that the provider billed"] = round(
            sum(record.seconds for record in records)
        )
        adopted = sum(one.metric("sessions_adopted_total") for one in (self.steady, self.victim))
        counts["sessions adopted by the two last replicas"] = int(adopted)
        counts["sessions taken back by the living replica"] = self.steady.output.count(
            "session_taken_back"
        )
        counts["provider faults"] = self.provider.faults.total()
        logged = sum(one.output.count('"status":500') for one in (self.steady, self.victim))
        counts["replies with status 500"] = max(logged, counts["replies with status 500"])


def _tcp_sockets(pid: int) -> int:
    """The HTTP library opens a few files of other kinds at its first request, and keeps them."""
    count = 0
    for file in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(OSError):
            count += os.getxattr(file, "system.sockprotoname").startswith(b"TCP")
    return count


def _day(moment: float) -> str:
    return time.strftime("%Y-%m-%d", time.gmtime(moment))
