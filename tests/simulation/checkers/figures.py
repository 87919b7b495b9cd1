"""Rules 2 and 6: one figure everywhere, which is true to the provider and to the clock."""

from proxy.sessions.figures import CAP_OVERRUN_SECONDS
from tests.simulation.evidence import Violation
from tests.simulation.machine import now
from tests.simulation.plan import LEASE_SECONDS

_SLACK_SECONDS = 1.5  # Ticks and sealed ids have whole seconds, and messages take time.
_SEEN_SECONDS = 15  # With no meter, an end that is found so soon counts as seen.
_FIGURE_SECONDS = 2.5  # An estimate is logged this long after its session was given up.
_RETRY_SECONDS = 15 + _FIGURE_SECONDS  # From its last try to the estimate, at most.
_RANKS = {"ended": 1, "billed": 2}


def _figure(closed):
    return closed and (closed.seconds, closed.basis)


def _closed(evidence, *bases):
    for record in evidence.records:
        if record.stored and (not bases or record.stored.basis in bases):
            yield record, record.session, record.stored


def _reports(session, *kinds):
    """Less those that a replica heard in the moment before it was killed or paused."""
    logged = session.provider.world.log
    for report in session.reports:
        is_cut_short = report.replica.died is not None and not any(
            line.replica is report.replica and line.at >= report.at for line in logged
        )
        if report.kind in kinds and not is_cut_short:
            yield report


def store_and_logs_agree(evidence):
    for record, session, stored in _closed(evidence):
        if _figure(stored) == _figure(record.logged):
            continue
        if not record.logged and stored.basis == "estimate" and evidence.world.repairs:
            continue  # `load-usage` has estimated it from these logs, and writes no record.
        yield Violation(
            session, f"the store has {_figure(stored)}, and the logs {_figure(record.logged)}"
        )


def best_webhook_agrees(evidence):
    """This way of billing needs no ids, so it takes the repeats too."""
    deliveries = evidence.world.internet.receiver.deliveries
    for record, session, stored in _closed(evidence):
        figures = [one.data for one in deliveries if one.data.get("session") == record.fingerprint]
        ranked = [(one["rank"], one["seconds"]) for one in figures if "rank" in one]
        if ranked and max(ranked) != stored.precedence[:2]:
            yield Violation(
                session, f"the store has {stored.precedence[:2]}, and the receiver {ranked}"
            )


def webhooks_add_up(evidence):
    for record, session, stored in _closed(evidence):
        parts = [event.data.get("difference", event.data["seconds"]) for event in record.events]
        if not parts or abs(sum(parts) - stored.seconds) < 0.0005:
            continue
        if not all(_is_on_record(evidence, event) for event in record.events):
            # The receiver alone knows which figure it took, and it ignores any other under that id.
            evidence.exempt("the store lost a figure whose delivery no replica saw", session)
        elif _was_lost_before_a_step_back(evidence, record):
            # Only their dates say which of two closes came first.
            evidence.exempt("the store lost a figure, and the clock went back", session)
        else:
            yield Violation(session, f"the store has {stored.seconds}, and the receiver {parts}")


def _was_lost_before_a_step_back(evidence, record):
    first, last = record.closings[0].at, record.closings[-1].at
    steps = evidence.world.faults_between(first, last, "clock step")
    return evidence.world.faults_between(first, last, "store lost") and any(
        step.how < 0 for step in steps
    )


def _is_on_record(evidence, event):
    world = evidence.world
    return not world.faults_between(event.at - 1, now(), "store lost") or any(
        line.fields["event"] == "webhook_delivered"
        and line.fields["session"] == event.data["session"]
        and event.at < line.at < event.at + 0.1
        for line in world.log
    )


def final_figure_counts(evidence):
    for _, session, stored in _closed(evidence):
        finals = sorted((_RANKS[one.kind], one.seconds) for one in _reports(session, *_RANKS))
        allowed = [seconds for _, seconds in finals[-1:]]
        if allowed == [0] and stored.facts.is_prepaid and stored.basis == "clock":
            continue  # Prepaid time that was rounded down to 0 is charged by the clock.
        if allowed == [0] and _follower_missed_its_end(evidence, session, stored):
            evidence.exempt("a prepaid session got 0 s, and its follower missed the end", session)
            continue
        if allowed == [0] and session.provider.name != "luxxon":
            # A summary of 0 may be the answer to a repeated end, so an earlier figure may stand.
            allowed += [seconds for _, seconds in finals]
        if allowed and not (stored.basis == "provider" and stored.seconds in allowed):
            text = f"the provider has said {allowed[0]}, and the store has {_figure(stored)}"
            yield Violation(session, text)


def _follower_missed_its_end(evidence, session, stored):
    """Other replicas leave such a figure to the follower, which knows whether there was video."""
    is_left = session.provider.name == "decart" and stored.facts.is_prepaid
    return (
        is_left
        and stored.basis == "estimate"
        and evidence.disturbances(session.ended, session.ended + _FIGURE_SECONDS, session.provider)
    )


def never_below_a_report(evidence):
    for _, session, stored in _closed(evidence, "clock", "estimate"):
        for report in _reports(session, "running"):
            if stored.seconds < report.seconds:
                text = f"the provider has said {report.seconds}, and the store has {stored.seconds}"
                yield Violation(session, text)


def store_has_what_was_reported(evidence):
    """Without `load-usage`, for all that a replica had the time to save."""
    for record, session, stored in _closed(evidence, "clock", "estimate"):
        for report in _reports(session, "running"):
            if stored.seconds >= report.seconds:
                continue
            if evidence.could_not_save(report.replica, report.at):
                # The figure is in the log alone. The repair must bring it back.
                evidence.exempt("a running total was lost with its replica", session)
            elif _only_passed_it_on(record, report) and evidence.world.faults_between(
                report.at, now(), "store lost"
            ):
                # A replica writes back only the sessions that it follows.
                evidence.exempt("the store lost a running total that no follower saw", session)
            else:
                text = f"the provider has said {report.seconds}, and the store has {stored.seconds}"
                yield Violation(session, text)


def _only_passed_it_on(record, report):
    """It was in the reply to a client's own call, at a replica that did not close the session."""
    calls = record.session.visitor.calls
    was_asked = any(replica is report.replica and 0 <= report.at - at < 1 for at, replica in calls)
    return was_asked and all(line.replica is not report.replica for line in record.closings)


def bounds_hold_the_truth(evidence):
    for record, session, stored in _closed(evidence, "estimate"):
        least, most = _truth(evidence, session)
        if (stored.max_seconds < least or stored.seconds > most) and not _is_excused(
            evidence, record
        ):
            text = f"it ran {session.seconds()} s, not {stored.seconds} to {stored.max_seconds}"
            yield Violation(session, text)


def dead_socket_is_bounded(evidence):
    """A socket cannot outlive its replica, so the time until a restart does not count."""
    for record, session, stored in _closed(evidence, "estimate"):
        died = session.creator.died
        if session.provider.name != "sdk" or died is None or session.began is None:
            continue
        # Without a heartbeat in the store, nobody can know when the replica died.
        if evidence.world.faults_between(0, now(), "store lost", "store down"):
            continue
        if stored.max_seconds > died - session.began + 3 and not evidence.is_misdated(record):
            yield Violation(
                session, f"it ran {session.seconds()} s, not up to {stored.max_seconds}"
            )


def clock_is_true(evidence):
    for record, session, stored in _closed(evidence, "clock"):
        least, most = _truth(evidence, session)
        was_told = session.reason == "deleted" and record.closings[-1].at < session.ended + 0.5
        if not (session.provider.has_meter or was_told):
            most += _SEEN_SECONDS
        if most < stored.seconds <= _most_on_a_server_that_accepts_any_delete(session):
            evidence.exempt("a server answered 200 to the DELETE of an ended session", session)
        elif _accepts_any_delete(session) and stored.seconds == session.visitor.cap < least:
            evidence.exempt("a stream outran its cap on a server that cannot show it", session)
        elif not least <= stored.seconds <= most and not _is_excused(evidence, record):
            yield Violation(session, f"it ran {session.seconds()} s, and has {stored.seconds}")


def _accepts_any_delete(session):
    return not session.provider.has_meter and session.provider.accepts_any_delete


def _most_on_a_server_that_accepts_any_delete(session):
    """Until its cap or its lease, or until its client's last call."""
    if not _accepts_any_delete(session):
        return 0
    limit = (session.visitor.cap or LEASE_SECONDS) + CAP_OVERRUN_SECONDS
    return max([limit, *(at - session.created for at, _ in session.visitor.calls)]) + _SLACK_SECONDS


def _truth(evidence, session):
    """How long it ran, as closely as a replica can know that."""
    least = most = session.seconds()
    if session.provider.name == "sdk":  # It is charged until its client leaves.
        least = session.seconds(session.visitor.let_go)
    elif not session.provider.has_meter:  # No media flows before the answer to the offer.
        least -= session.seconds(session.told)
        most = max(most, session.told - session.created)
    slack = _SLACK_SECONDS + _stalled(evidence, session)
    return least - slack, most + slack


def _is_excused(evidence, record):
    session, first = record.session, record.closings[:1]
    was_given_up = first and first[0].at - _FIGURE_SECONDS < (session.ended or now())
    was_seen_to_end = any(call.at == session.ended for call in session.end_calls)
    if was_given_up and not was_seen_to_end and _could_not_be_asked(evidence, session, first[0].at):
        # It has to close at some time, and nothing says how long it will go on.
        evidence.exempt(
            "a session ran on after its lease, and its provider could not be asked", session
        )
        return True
    if session.provider.name == "sdk" and _died_unheard(evidence, session):
        # The last heartbeat in the store is all that the others can know of when it died.
        evidence.exempt("the store lacks the last heartbeats of a socket's dead replica", session)
        return True
    if not (session.provider.has_meter or record.closings) and _outran_its_cap(evidence, session):
        # `load-usage` has estimated it, a week late, and the logs have no bound but its cap.
        evidence.exempt("a WHIP stream outran its cap, and no replica saw it again", session)
        return True
    return evidence.is_misdated(record)


def _outran_its_cap(evidence, session):
    due = session.created + (evidence.record_of(session).lines[0].fields["max_seconds"] or 1e9)
    return due < (session.ended or now()) and evidence.world.faults_between(due, due, "downtime")


def _died_unheard(evidence, session):
    replica = session.creator
    if replica.died is None or session.ended != replica.died:
        return False
    outages = evidence.world.faults_between(replica.died - 2, replica.died, "store down", "pause")
    losses = evidence.world.faults_between(replica.died - 2, now(), "store lost")
    return any(fault.target in (None, replica) for fault in outages) or any(
        loss.how < replica.died for loss in losses
    )


def _could_not_be_asked(evidence, session, moment):
    refusals = evidence.world.faults_between(moment - _RETRY_SECONDS, moment, "refusals")
    return session.provider.name == "blind" or any(
        one.target is session.provider for one in refusals
    )


def _stalled(evidence, session):
    """A paused replica cannot know how long a message has waited for it."""
    pauses = evidence.world.faults_between(session.created - 1, (session.ended or 1e9) + 1, "pause")
    return sum(pause.end - pause.start for pause in pauses)
