"""Drives a session's rules by hand, with no clock and no I/O."""

from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.rules import step
from proxy.sessions.state import Creating, Now, Policy, State
from proxy.store.records import Facts

FACTS = Facts("session", "acme", None, "video", "studio", None, 1_800_000_000)
BEGUN = 1000
POLICIES = {
    "events": Policy("events", True, 1, 3600, "provider", True),
    "unfollowed": Policy("events", False, 1, 3600, "provider", True),
    "polled": Policy("polls", True, 5, 3600, "provider", True),
    "prepaid": Policy("polls", True, 5, 3600, "payment", True),
    "whip": Policy("polls", True, 5, 60, "proxy", False),
    "socket": Policy("socket", True, 1, 3600, "provider", True),
    "remote socket": Policy("remote socket", True, 1, 3600, "provider", True),
}


class Machine:
    """`seconds` counts from the create. `done` has every action so far."""

    def __init__(self, kind, phase=None, cap=None, **fields):
        policy = POLICIES[kind]
        token = "token" if policy.source == "events" else None
        expires = BEGUN + max(policy.lease_seconds, cap or 0)
        self.state = State(phase or Creating(), policy, FACTS, BEGUN, cap, expires)
        self.state = self.state._replace(event_token=token, **fields)
        self.seconds, self.wall_step, self.timer, self.done = 0, 0, None, []

    @classmethod
    def live(cls, kind, **terms):
        machine = cls(kind, **terms)
        machine.send(on.AliveSeen())
        machine.send(on.Created("create"))
        return machine

    @property
    def now(self):
        return Now(BEGUN + self.seconds, FACTS.started + self.seconds + self.wall_step)

    @property
    def phase(self):
        return type(self.state.phase).__name__

    @property
    def figures(self):
        return [action.figure for action in self.done if isinstance(action, do.Record)]

    @property
    def figure(self):
        figure = self.figures[-1]
        return figure.basis, figure.seconds, figure.max_seconds

    def send(self, event, at=None):
        self.seconds = self.seconds if at is None else at
        self.state, actions = step(self.state, event, self.now)
        for action in actions:
            if isinstance(action, do.SetTimer):
                self.timer = None if action.seconds is None else self.seconds + action.seconds
        self.done += actions
        return actions

    def fire(self):
        due, self.timer = self.timer, None
        return self.send(on.TimerFired(), max(due, self.seconds))

    def run(self, answers, until=10_000):
        """Fires timers, and answers each kind of action with its events, until none is left."""
        while self.state.is_followed and self.timer is not None and self.timer <= until:
            actions = self.fire()
            while actions:
                for event in answers.get(type(actions.pop(0)), ()):
                    actions += self.send(event)
