"""One deployment and its surroundings, and the record of all that happens there."""

import asyncio
import math
from dataclasses import dataclass
from random import Random
from typing import NamedTuple

from proxy.accounts.usage_totals import Totals
from tests.simulation.internet import Internet
from tests.simulation.machine import Host, now
from tests.simulation.plan import plan_for
from tests.simulation.replicas import Replica
from tests.simulation.store import Database


@dataclass
class Fault:
    kind: str
    target: object  # A replica or a provider. None is all of them.
    how: object
    start: float
    end: float

    def overlaps(self, start, end):
        return self.start <= end and start <= self.end


class Line(NamedTuple):
    at: float
    replica: Replica
    fields: dict


class World:
    def __init__(self, seed):
        self.seed, self.plan = seed, plan_for(seed)
        self.history = [(0, self.plan.settings)]  # Of the configuration file.
        self.hosts = [Host() for _ in range(self.plan.replicas)]
        self.store_host = Host() if self.settings.is_shared else self.hosts[0]
        self.database = Database(self.store_host, self.settings.is_shared)
        self.internet = Internet(self)
        self.replicas = []  # The dead ones too.
        self.visitors = []
        self.sessions = []  # As the providers know them.
        self.faults = []
        self.log = []  # Of all replicas.
        self.grants = []
        self.totals = Totals()  # What the `usage` command makes of it,
        self.unreadable = []  # and the records that it would skip.
        self.orders = []  # Ends that the operator has been promised.
        self.withdrawals = []
        self.probes = []
        self.repairs = []  # When the logs were loaded.
        self.is_repair_unfinished = False
        self.crashes = []
        self.story = []
        self.calm_since = math.inf
        self._gateway = self.dice("gateway")

    @property
    def settings(self):
        return self.history[-1][1]

    def dice(self, name):
        """Each part has its own, so that a change in the proxy changes little of a seed's run."""
        return Random(f"{self.seed} {name}")

    def note(self, text, tag=None):
        """`tag` names the session that it is about."""
        self.story.append((now(), tag, text))

    def write_log(self, replica, fields):
        try:
            if fields["event"] in ("usage", "webhook_delivered", "credit_granted"):
                self.totals.add(fields)
        except (ValueError, TypeError, KeyError):
            self.unreadable.append(fields)
        else:
            self.log.append(Line(now(), replica, fields))

    def fault(self, kind, target=None, how=None, seconds=math.inf):
        self.faults.append(fault := Fault(kind, target, how, now(), now() + seconds))
        details = [kind, target and target.name, how, 0 < seconds < math.inf and f"{seconds:.2f} s"]
        self.note(f"FAULT {', '.join(str(one) for one in details if one)}")
        return fault

    def ongoing(self, kind, target):
        for fault in self.faults:
            if fault.kind == kind and fault.target in (None, target) and now() < fault.end:
                return fault
        return None

    def faults_between(self, start, end, *kinds):
        found = (fault for fault in self.faults if fault.overlaps(start, end))
        return [fault for fault in found if not kinds or fault.kind in kinds]

    @property
    def living(self):
        return [replica for replica in self.replicas if replica.died is None]

    async def start_replica(self, host):
        self.replicas.append(replica := Replica(self, f"replica-{len(self.replicas) + 1}", host))
        await replica.start()

    def route(self, avoiding=None):
        """The replica that the gateway picks, or None. It does not notice a pause."""
        ready = [replica for replica in self.living if replica.is_ready]
        others = [replica for replica in ready if replica is not avoiding]
        return self._gateway.choice(others or ready) if ready else None

    async def at(self, moment):
        await asyncio.sleep(moment - now())
