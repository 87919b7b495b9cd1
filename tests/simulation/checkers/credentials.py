"""Rule 7: a withdrawn credential stays refused. `orders.py` checks that its sessions end."""

from tests.simulation.checkers.store import is_forgotten
from tests.simulation.evidence import Violation


def withdrawn_stays_refused(evidence):
    for probe in evidence.world.probes:
        session, withdrawal, replica = probe.visitor.session, probe.withdrawal, probe.replica
        if not session:
            continue
        if withdrawal.replica and is_forgotten(evidence, withdrawal):
            continue
        if withdrawal.replica and is_dated_after(evidence, probe.visitor, withdrawal):
            continue
        if withdrawal.replica and _cannot_know(evidence, probe):
            # No request waits for the store, so a replica serves on with what it last read.
            evidence.exempt("a replica could not have read a revocation yet")
            continue
        yield Violation(session, f"{replica.name} has taken a withdrawn credential")


def _cannot_know(evidence, probe):
    """It has read the store before, but not since the revocation was there."""
    withdrawal, replica = probe.withdrawal, probe.replica
    if replica is withdrawal.replica or not replica.beats or replica.beats[0] > probe.at:
        return False
    since = withdrawal.at
    for loss in evidence.world.faults_between(withdrawal.asked, probe.at, "store lost"):
        if sum(since < beat < loss.start - 0.2 for beat in replica.beats) < 1:
            # It has to wait for another replica to write the revocation back.
            since = evidence.after_quiet(loss.start + 0.001, 3 * evidence.beat)
    # A heartbeat only says that there is something to read.
    return not any(
        since < beat < probe.at - 0.5
        and not evidence.world.faults_between(beat, beat + 0.5, "store down", "store lost", "pause")
        for beat in replica.beats
    )


def is_dated_after(evidence, visitor, withdrawal):
    """A user's revocation goes by dates, which a replica corrects for the steps that it saw."""
    steps = evidence.world.faults_between(visitor.issued - 1, withdrawal.at, "clock step")
    is_of_user = (withdrawal.subject or "").startswith("user:")
    is_unseen = any(step.how < 0 and step.start <= withdrawal.replica.born for step in steps)
    is_ahead = withdrawal.asked - visitor.issued + sum(step.how for step in steps) < 0
    if is_of_user and is_unseen and is_ahead:
        evidence.exempt("a user was revoked by a replica that started after the clock stepped back")
        return True
    return False
