"""Rule 4: the store may be behind at any moment, and replicas write back what they know."""

import math

from proxy.store.revocations import revocation_in
from tests.simulation.evidence import Violation
from tests.simulation.operations import DAYS
from tests.simulation.plan import TENANT


def sums_are_right(evidence):
    """The totals are kept apart from the sessions, and no repeat may count twice."""
    ask, days = evidence.database.ask, tuple(DAYS.values())
    closed = [history[-1] for history in ask("closed_sessions", TENANT, days, None, 100)[0]]
    rows = ask("usage", TENANT, days, None, None, 100)[0]
    count = sum(row.sessions + row.open_sessions for row in rows)
    seconds = sum(row.seconds + row.open_min_seconds for row in rows)
    if count != len(closed) or abs(seconds - sum(one.seconds for one in closed)) > 0.0005:
        yield Violation(None, f"the totals are {rows}, and the sessions {closed}")


def replicas_write_back(evidence):
    for record in evidence.records:
        for line in record.closings:
            fields, stored = line.fields, record.stored
            rank = 0 if fields["basis"] == "estimate" else 1 + (fields["phase"] == "billed")
            precedence = rank, fields.get("min_seconds", fields["seconds"])
            if stored and stored.precedence[:2] >= precedence:
                continue
            if evidence.could_not_save(line.replica, line.at):
                # The figure is in the log alone. The repair must bring it back.
                evidence.exempt("a final figure was lost with its replica", record.session)
            elif not (rank or stored) and evidence.known_since(record):
                pass  # It may have been closed long ago, so this replica tells only its log.
            else:
                text = f"{line.replica.name} has logged {precedence}, and the store has {stored}"
                yield Violation(record.session, text)


def is_forgotten(evidence, withdrawal):
    """The store has lost a revocation, and so has every replica that had it."""
    world = evidence.world
    for loss in world.faults_between(withdrawal.asked, math.inf, "store lost"):
        keepers = [
            replica
            for replica in world.replicas
            if replica is withdrawal.replica
            or sum(withdrawal.at < beat < loss.start - 0.2 for beat in replica.beats) > 1
        ]
        is_lost = loss.how <= withdrawal.at or world.faults_between(
            0, loss.start - 1e-9, "store lost"
        )
        if is_lost and all(evidence.could_not_save(one, withdrawal.at) for one in keepers):
            evidence.exempt("a revocation was lost with its replicas and the store")
            return True
    return False


def revocations_are_kept(evidence):
    records, _ = evidence.database.ask("read_records", "revocation", 0, 100)
    subjects = {revocation_in(record).subject for record in records}
    for withdrawal in evidence.world.withdrawals:
        if not withdrawal.subject or any(one.startswith(withdrawal.subject) for one in subjects):
            continue
        if not is_forgotten(evidence, withdrawal):
            yield Violation(None, f"the revocation at {withdrawal.at:.2f} is not in the store")
