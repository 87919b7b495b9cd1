"""Rule 1: every session closes exactly once, in bounded time, whatever the provider answers."""

from tests.simulation.evidence import Violation
from tests.simulation.machine import now
from tests.simulation.plan import LEASE_SECONDS

_NOTICE_SECONDS = 30  # For an end that the provider will tell of.


def every_session_is_recorded(evidence):
    for session in evidence.world.sessions:
        creator = session.creator
        if session.told is None or evidence.record_of(session):
            continue
        if session.provider.name == "sdk" and session.seconds() < 0.01:
            continue
        known = session.began if session.provider.name == "sdk" else session.told
        if creator.died is not None and not session.visitor.reply.is_success:
            stalls = evidence.world.faults_between(known, creator.died, "pause")
            if creator.died < known + 1 or any(fault.target is creator for fault in stalls):
                # The session's id was in that process alone, and no client was given it.
                evidence.exempt("killed before it could record a new session", session)
                continue
        yield Violation(session, "the provider has run it, and no log has it")


def every_session_closes(evidence):
    for record in evidence.records:
        if record.live or not record.stored:
            yield Violation(
                record.session, f"it is {'live' if record.live else 'not'} in the store"
            )
        elif sum(event.type == "session.ended" for event in record.events) != 1:
            yield Violation(record.session, f"the receiver has {record.events}")


def closes_in_time(evidence):
    for record in evidence.records:
        session, provider = record.session, record.session.provider
        if not (record.closings and session.is_over):
            continue
        # A WHIP server's 404 counts only while the store remembers that it has ever said otherwise.
        is_unproven = not provider.has_meter and evidence.world.faults_between(
            0, now(), "store lost"
        )
        if provider.name == "blind" or is_unproven:
            seconds = _NOTICE_SECONDS + max(LEASE_SECONDS, session.visitor.cap or 0)
        else:
            seconds = _NOTICE_SECONDS
        closed = record.closings[0].at
        if closed > evidence.after_quiet(session.ended, seconds, provider) and (
            closed > evidence.after_quiet(evidence.known_since(record), seconds, provider)
            and not evidence.is_misdated(record)
        ):
            yield Violation(session, f"it was closed {closed - session.ended:.1f} s after its end")


def slots_are_freed(evidence):
    """A reservation has no public id, and expires by itself."""
    for scope, holder in evidence.database.rows(
        "SELECT scope, holder FROM slots WHERE public_id IS NOT NULL"
    ):
        record = next((one for one in evidence.records if one.fingerprint == holder), None)
        yield Violation(record and record.session, f"{holder} still has a slot of {scope}")


def nothing_else_is_a_session(evidence):
    for record in evidence.records:
        if record.session.provider.name == "sdk" and record.session.began is None:
            yield Violation(record.session, "a connection that never generated has been recorded")
