"""Rule 3: an ordered end is retried until the session is over. And nothing else ends a session."""

from tests.simulation.checkers.budgets import may_be_spent
from tests.simulation.checkers.credentials import is_dated_after
from tests.simulation.checkers.credit import may_be_exhausted
from tests.simulation.checkers.store import is_forgotten
from tests.simulation.evidence import Violation
from tests.simulation.machine import now

_RETRY_SECONDS = 25  # The longest pause between tries, and an adoption.
_REFUSED, _REFUSALS = "end_refused", "ends_refused_total"


def _stands(evidence, order):
    if (withdrawal := order.withdrawal) and withdrawal.replica:
        visitor = order.session.visitor
        return not (
            is_forgotten(evidence, withdrawal) or is_dated_after(evidence, visitor, withdrawal)
        )
    return order.status in (200, 202)


def ordered_end_happens(evidence):
    world = evidence.world
    dues = [
        (order.at, order.session, order.why) for order in world.orders if _stands(evidence, order)
    ]
    dues += [
        (session.created + session.visitor.cap, session, "its cap")
        for session in world.sessions
        if session.visitor.cap and not session.provider.has_meter
    ]
    for moment, session, why in dues:
        if not (record := evidence.record_of(session)):
            continue
        is_quiet = not evidence.disturbances(0, moment + 10, session.provider)
        seconds = 3 + 2 * evidence.beat if is_quiet else _RETRY_SECONDS
        ended, provider = session.ended or now(), session.provider
        if ended <= evidence.after_quiet(max(moment, session.told), seconds, provider):
            continue
        if ended <= evidence.after_quiet(evidence.known_since(record), seconds, provider):
            continue
        # A session that seems younger than the configuration may have a key from a newer one.
        if not (why in ("its cap", "key removed") and evidence.is_misdated(record)):
            yield Violation(session, f"it ran on after the order at {moment:.2f}: {why}")


def end_is_not_feigned(evidence):
    """A 200 says that it is over, or at least that the provider has been asked."""
    for order in evidence.world.orders:
        session, answered = order.session, order.at + 15
        was_asked = any(call.at < answered for call in session.end_calls)
        if order.status == 200 and not was_asked and (session.ended or now()) > answered:
            if evidence.world.faults_between(order.at - 15, answered, "pause") and (
                session.provider.name.startswith("sdk")
            ):
                evidence.exempt("an SDK session ran on while its replica was paused", session)
                continue
            yield Violation(session, "the API has answered 200, and it ran on")


def no_end_without_cause(evidence):
    for session in evidence.world.sessions:
        calls = [call for call in session.end_calls if call.at <= (session.ended or now())]
        if calls and not any(_causes(evidence, session, calls[0])):
            yield Violation(session, f"{calls[0].replica.name} has ended it for no reason")


def _causes(evidence, session, call):
    world, visitor, record = evidence.world, session.visitor, evidence.record_of(session)
    yield visitor.let_go <= call.at
    yield any(order.session is session and order.at <= call.at for order in world.orders)
    yield any(one.asked <= call.at and one.covers(visitor) for one in world.withdrawals)
    # It may have taken effect though its reply was lost.
    yield any(one.how == visitor.visit.user for one in world.faults_between(0, call.at, "revoking"))
    if visitor.cap and not session.provider.has_meter:
        yield call.at >= session.created + visitor.cap - 1
        yield record and evidence.is_misdated(record)
    yield may_be_spent(evidence, session, call.at)
    # The store may have lost the order, and its reason with it.
    yield record and may_be_exhausted(evidence, record, call.at)
    # `spent_only_if_spent` judges these.
    yield record and evidence.reasons_of(record) & {"budget_exhausted", "credit_exhausted"}
    if session.provider.name == "sdk":  # No other replica can take over a socket.
        yield call.replica.is_stopping
        yield evidence.was_cut_off(call.replica, session.created - 1, call.at)


def abandoned_is_named(evidence):
    world = evidence.world
    if world.faults or world.withdrawals or world.orders:
        return
    for record in evidence.records:
        session, reason = record.session, record.stored and record.stored.reason
        has_left = session.visitor.visit.manner == "impatient" and session.provider.name != "sdk"
        is_taken_back = has_left and any(call.at == session.ended for call in session.end_calls)
        if is_taken_back and reason not in ("abandoned", "budget_exhausted", "credit_exhausted"):
            yield Violation(
                session, f"its client left during the create, and its reason is {reason}"
            )


def refusals_are_reported(evidence):
    """Each try of the proxy's own that the provider refuses is logged and counted."""
    world = evidence.world
    for replica in world.living:
        logged = [
            line.fields["session"]
            for line in world.log
            if line.replica is replica and line.fields["event"] == _REFUSED
        ]
        if (counted := replica.metric(_REFUSALS)) != len(logged):
            yield Violation(None, f"{replica.name} has logged {logged}, and counted {counted}")
        for record in evidence.records:
            session = record.session
            refused = [
                call
                for call in session.end_calls
                if call.replica is replica
                and call.refusal
                and call.at < session.visitor.let_go
                # The session may have ended by itself before the refusal came.
                and call.at < (session.ended or now()) - 5
            ]
            if refused and record.fingerprint not in logged:
                yield Violation(session, f"{replica.name} has logged no refusal")
