"""Which ends of a socket allow a resume, by the rules alone."""

import pytest

from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.state import Elsewhere
from proxy.store.records import ClosedSession
from tests.sessions.machine import BEGUN, FACTS, Machine

CUT = on.ClientLeft(is_cut=True)


def closed_by_another(reason):
    return on.FoundClosed(ClosedSession(FACTS, 0, 3, 5, "estimate", reason))


def may_resume(machine):
    kinds = set(map(type, machine.done))
    return do.AllowResume in kinds and do.DenyResume not in kinds


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([CUT], True),
        ([closed_by_another(None), CUT], True),
        ([on.ClientLeft()], False),
        ([on.EndSeen("stream", 9, "timeout"), CUT], False),
        ([on.EndOrdered("any reason"), CUT], False),
        ([CUT, on.EndOrdered("tenant")], False),
        ([closed_by_another("tenant"), CUT], False),
    ],
)
def test_a_socket_of_this_replica(events, expected):
    machine = Machine.live("socket")
    for event in events:
        machine.send(event, at=10)
    assert may_resume(machine) == expected


@pytest.mark.parametrize("ending", [None, "operator"])
def test_a_dead_replicas_socket_was_cut_at_its_last_heartbeat(ending):
    machine = Machine("remote socket", Elsewhere())
    machine.send(on.FoundLive(True, 0, ending, is_adopted=True), at=600)
    machine.send(on.SocketLost(BEGUN + 7, FACTS.started + 5))
    allowed = [action for action in machine.done if isinstance(action, do.AllowResume)]
    assert allowed == ([] if ending else [do.AllowResume(FACTS.started + 5)])
