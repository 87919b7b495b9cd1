"""One seed: the faults, the settling, the repair, and the checks between them."""

import asyncio
import hashlib
import traceback
from collections import Counter
from typing import NamedTuple

from tests.simulation import checkers, faults, machine, operations, seams
from tests.simulation.clients import Visitor
from tests.simulation.evidence import Evidence
from tests.simulation.machine import now
from tests.simulation.world import World

SETTLING_SECONDS = 240  # Longer than any lease, cap or retry of a webhook here.
_LOOK_SECONDS = 2
_PATIENCE_SECONDS = 4
_IDLE_BEAT_SECONDS = 1.5
_WATCH_SECONDS = 10


class Failure(NamedTuple):
    checker: str
    text: str
    story: str


class Result(NamedTuple):
    seed: int
    failures: list[Failure]  # The first of each checker.
    exemptions: Counter
    coverage: Counter
    digest: str  # Of everything that happened.
    story: str


class Run:
    def __init__(self, seed):
        self.world = World(seed)
        self.failures, self.exemptions = {}, Counter()

    async def play(self):
        world, plan = self.world, self.world.plan
        seams.begin_run()
        seams.set_heartbeat(plan.beat_seconds)
        for host in world.hosts:
            await world.start_replica(host)
            await asyncio.sleep(0.07)  # Their heartbeats are not in step.
        watching = asyncio.create_task(self._watch())
        visits = asyncio.gather(*(Visitor(world, visit).run() for visit in plan.visits))
        await asyncio.gather(
            *(self._do(faults, *step) for step in enumerate(plan.faults)),
            *(self._do(operations, *step) for step in enumerate(plan.actions)),
        )
        world.calm_since = now()
        world.note("the faults have stopped")
        await visits
        await self._settle()
        watching.cancel()
        self._check(checkers.SETTLED)
        for withdrawal in world.withdrawals:
            await operations.probe(world, withdrawal)
        if self._needs_repair():
            await operations.repair(world)
        await self._settle()
        self._check(checkers.FINALLY)

    async def _do(self, module, number, step):
        moment, name = step
        await self.world.at(moment)
        await getattr(module, name)(self.world, self.world.dice(f"{name} {number}"))

    async def _watch(self):
        while True:
            await asyncio.sleep(max(_WATCH_SECONDS, now() / 2))
            self._check(checkers.ALWAYS)

    async def _settle(self):
        """Until nothing is left to do, and the replicas have had time to show that."""
        world, deadline = self.world, now() + SETTLING_SECONDS
        while now() < deadline:
            if now() > world.calm_since + 10 and all(one.is_over for one in world.sessions):
                seams.set_heartbeat(_IDLE_BEAT_SECONDS)
            last = max(world.story[-1][0], world.log[-1].at if world.log else 0)
            if now() > last + _PATIENCE_SECONDS and self._is_idle():
                return
            await asyncio.sleep(_LOOK_SECONDS)

    def _is_idle(self):
        world = self.world
        waiting = world.database.rows("SELECT 1 FROM live UNION ALL SELECT 1 FROM messages")
        followed = (replica.metric("sessions_followed") for replica in world.living)
        return not waiting and all(one.is_over for one in world.sessions) and not any(followed)

    def _needs_repair(self):
        """The store has lost data, or a replica has died with something that it had not saved."""
        world, evidence = self.world, Evidence(self.world, Counter())
        if world.is_repair_unfinished or world.faults_between(0, now(), "store lost"):
            return True
        return any(
            evidence.could_not_save(line.replica, line.at)
            for line in world.log
            if line.fields["event"] == "usage"
        )

    def _check(self, rules):
        evidence = Evidence(self.world, self.exemptions)
        for rule in rules:
            if rule.__name__ not in self.failures and (found := next(rule(evidence), None)):
                story = evidence.story(found.session)
                self.failures[rule.__name__] = Failure(rule.__name__, found.text, story)

    def result(self, with_story):
        world = self.world
        evidence = Evidence(world, Counter())
        coverage = Counter(f"fault: {fault.kind}" for fault in world.faults)
        for record in evidence.records:
            coverage[f"session: {record.session.provider.account}"] += 1
            coverage[f"figure: {record.stored and record.stored.basis}"] += 1
        coverage.update(f"webhook: {one.type}" for one in world.internet.receiver.events.values())
        everything = world.story, [(line.at, line.fields) for line in world.log]
        return Result(
            world.seed,
            list(self.failures.values()),
            Counter(name for name, _ in self.exemptions),
            coverage,
            hashlib.sha256(repr(everything).encode()).hexdigest(),
            evidence.story(None) if with_story else "",
        )


def run_seed(seed, with_story=False):
    loop = machine.Loop(seed)

    async def play():
        run = Run(seed)
        loop.set_exception_handler(lambda _, context: run.world.crashes.append(_describe(context)))
        try:
            await run.play()
        except Exception:
            story = Evidence(run.world, Counter()).story(None)
            run.failures["simulation"] = Failure("simulation", traceback.format_exc(), story)
        result = run.result(with_story)
        await _clear_away(run.world)
        return result

    try:
        return loop.run_until_complete(play())
    finally:
        loop.close()


def _describe(context):
    error = context.get("exception")
    return "".join([context["message"], *(traceback.format_exception(error) if error else [])])


async def _clear_away(world):
    """Only now do the killed replicas run their `finally` blocks."""
    for replica in world.replicas:
        replica.thaw()
    while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=0.1)
