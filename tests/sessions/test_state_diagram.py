"""Explores the rules at random, and holds them to the diagram on the architecture page."""

import random
import re
from collections import Counter

import pytest

from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.state import Creating, Unconfirmed
from proxy.store.records import ClosedSession
from tests.sessions.machine import BEGUN, FACTS, POLICIES, Machine
from tests.support.processes import ROOT

STORE = [
    *(on.FoundLive(is_ours, 3, ending) for is_ours in (True, False) for ending in (None, "tenant")),
    on.FoundClosed(ClosedSession(FACTS, 0, 1, 9, "estimate", None)),
    on.NotFound(),
    on.StoreFailed(),
]
RESULTS = {
    do.Check: [on.Checked(), on.Checked(has_failed=True)],
    do.End: [on.EndTried("refused")],
    do.Listen: [on.StreamEnded(), on.StreamEnded(has_failed=True), on.HandedOver()],
    do.Enter: STORE,
    do.LookUp: STORE,
}
ANY_TIME = [on.EndOrdered("revoked"), on.StoreBehind(), on.Stalled(BEGUN), on.Draining()]
FIGURES = [on.UsageSeen(None, "get"), on.EndSeen("get"), on.EndSeen("get", 5)]
OVER_HTTP = [on.AliveSeen(), on.StopSeen(4, "get"), on.CallAnswered(), *FIGURES, *STORE]
ON_A_STREAM = [on.ClientCame("token"), on.ClientGone(10), on.HandedOver()]
ON_A_SOCKET = [on.GenerationStarted("stream"), on.ClientLeft(), on.SocketClosed("stream"), *FIGURES]


def events_of(machine):
    """What the code around the rules can send of its own accord."""
    state = machine.state
    ticks = [on.UsageSeen(state.seconds + 1, "tick")]
    if state.policy.source == "socket":
        return [on.Created("stream"), *ON_A_SOCKET, *ticks, *ANY_TIME]
    if isinstance(state.phase, Creating):
        return [on.Created("create")]
    if state.policy.source == "remote socket":
        return [on.SocketLost(BEGUN), *STORE, *ANY_TIME]
    stream = [*ON_A_STREAM, on.StreamEnded() if state.is_streaming else on.StreamOpened()]
    return [*OVER_HTTP, *ticks, *ANY_TIME, *(stream if state.policy.source == "events" else [])]


def walk(seed):
    """Gives each step's phases, and what was pending after it."""
    chance = random.Random(seed)
    kind = chance.choice(list(POLICIES))
    first = Creating() if kind == "socket" else chance.choice([Creating(), Unconfirmed()])
    machine, pending = Machine(kind, first, chance.choice([None, 10])), []
    for _ in range(25):
        before, way = machine.phase, chance.random()
        if pending and way < 0.5:
            results = RESULTS[pending.pop(chance.randrange(len(pending)))]
            actions = machine.send(chance.choice(results))
        elif machine.timer is not None and way < 0.7:
            actions = machine.fire()
        else:
            pause = chance.choice([0, 0, 1, 20, 4000])
            actions = machine.send(chance.choice(events_of(machine)), machine.seconds + pause)
        pending += [type(action) for action in actions if type(action) in RESULTS]
        yield machine, before, pending


@pytest.fixture(scope="module")
def explored():
    transitions, stuck = Counter(), []
    for seed in range(3000):
        for machine, before, pending in walk(seed):
            state = machine.state
            transitions[before, machine.phase] += 1
            has_connection = state.is_streaming or state.policy.source == "socket"
            if state.is_followed and not (pending or has_connection or machine.timer is not None):
                stuck.append((seed, machine.phase))
    return transitions, stuck


def test_the_diagram_shows_exactly_the_transitions_that_the_rules_make(explored):
    page = (ROOT / "docs/contributing/architecture.md").read_text()
    drawn = set(re.findall(r"^ +(\w+) --> (\w+)", page, re.MULTILINE))
    assert {(before, after) for before, after in explored[0] if before != after} == drawn


def test_a_followed_session_always_has_something_pending(explored):
    assert explored[1] == []
