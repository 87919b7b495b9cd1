"""Rule 5: a guess causes nothing that cannot be undone. And a budget that is spent is enforced."""

from tests.simulation.evidence import Violation
from tests.simulation.machine import now

_LEAST_SECONDS = 5  # With less than this left, a budget counts as spent.
_LATE_SECONDS = 5
_UNENDED_SECONDS = 15


def _payer(evidence, session):
    """The user whose budget it is, None for the tenant's, or False if none applies."""
    if evidence.world.settings.budget_is_per_user:
        return session.visitor.visit.user or False
    return None


def _records(evidence, payer):
    return [one for one in evidence.records if _payer(evidence, one.session) == payer]


def _most_spent(evidence, payer, moment):
    """The most that the documented rules allow to have been counted."""
    total = 0
    for session in evidence.world.sessions:
        if _payer(evidence, session) == payer and session.created <= moment:
            total += _most_counted(evidence, session, moment)
    return total


def _most_counted(evidence, session, moment):
    """By the clock until its end is noticed, which is soon unless the provider cannot be asked."""
    provider, record = session.provider, evidence.record_of(session)
    start = session.began if provider.name == "sdk" else session.created - 1
    if start is None or start > moment:
        return 0
    unnoticed = {"sdk": 8, "blind": 120}.get(provider.name, 15)
    refusals = evidence.world.faults_between(session.created, moment, "refusals")
    if any(fault.target is provider for fault in refusals):
        unnoticed = moment
    elif not provider.has_meter and evidence.world.faults_between(0, moment, "store lost"):
        unnoticed = 120  # The store has forgotten that this server's 404 can be believed.
    by_clock = min(moment, (session.ended or moment) + unnoticed) - start
    if session.cap:
        by_clock = min(by_clock, session.cap + 45)
    closings = [line for line in record.closings if line.at <= moment + 1] if record else []
    figures = [line.fields["seconds"] for line in closings if line.fields["seconds"] is not None]
    is_settled = figures and closings[-1].at < moment - 1 - evidence.beat
    if is_settled and not evidence.disturbances(session.created, moment):
        return max(figures)
    return max([by_clock, *figures])


def _claims(evidence):
    """Each time that the proxy has acted on a budget: when, whose, what share, and how it acted."""
    for event in evidence.events("budget.threshold"):
        data = event.data
        yield event.at, data["user"], data["percent"] / 100, [data["seconds"]], None
    for record in evidence.records:
        session = record.session
        calls = [call for call in session.end_calls if call.at <= (session.ended or now())]
        has_let_go = calls and session.visitor.let_go <= calls[0].at
        if calls and _was_ordered_by_hand(evidence, session, calls[0].at):
            continue  # If that call fails, the provider may still stop it at the budget.
        if calls and not has_let_go and "budget_exhausted" in evidence.reasons_of(record):
            budgets = _budgets_until(evidence, calls[0].at)
            yield calls[0].at, _payer(evidence, session), 1, budgets, session


def _was_ordered_by_hand(evidence, session, moment):
    return any(one.session is session and one.at <= moment for one in evidence.world.orders)


def _budgets_until(evidence, moment):
    """An end that was ordered stands, though the budget may have been raised since."""
    return [settings.budget for settings in evidence.settings_between(0, moment) if settings.budget]


def _peak(evidence, payer, moment):
    """A claim may be acted on late, when a better figure has since lowered the sum."""
    moments = [moment, *(line.at for line in evidence.world.log if line.at < moment)]
    return max(_most_spent(evidence, payer, one) for one in moments)


def may_be_spent(evidence, session, moment):
    payer, budgets = _payer(evidence, session), _budgets_until(evidence, moment)
    return budgets and payer is not False and _peak(evidence, payer, moment) >= min(budgets) - 1


def spent_only_if_spent(evidence):
    for moment, payer, share, budgets, session in _claims(evidence):
        spent = _peak(evidence, payer, moment)
        if budgets and spent >= min(budgets) * share - _LEAST_SECONDS:
            continue
        if not any(map(evidence.is_misdated, _records(evidence, payer))):
            act = "ended it" if session else "sent a threshold"
            text = f"at {moment:.2f} the proxy has {act}, with {spent:.1f} of {budgets} used"
            yield Violation(session, text)


def counts_from(session):
    """A socket is no session while it waits in the provider's queue."""
    began = session.began if session.provider.name == "sdk" else 0
    return max(session.told or now(), now() if began is None else began)


def lateness(evidence, record):
    """A session that was given up with an estimate is looked at less often."""
    ended = record.session.ended or now()
    was_given_up = any(line.at < ended for line in record.closings)
    return _LATE_SECONDS + 3 * evidence.beat + _UNENDED_SECONDS * was_given_up


def spent_budget_ends_sessions(evidence):
    world = evidence.world
    for record in evidence.records:
        session, payer = record.session, _payer(evidence, record.session)
        allowed = lateness(evidence, record)
        moment = (session.ended or now()) - allowed
        if payer is False or session.provider.is_prepaid or moment < counts_from(session):
            continue
        budgets = [one.budget for one in evidence.settings_between(moment, moment + allowed)]
        if not all(budgets) or evidence.disturbances(
            moment - 20, moment + allowed, session.provider
        ):
            continue
        spent = sum(_least_counted(evidence, one, moment) for one in _records(evidence, payer))
        is_complete = not world.faults_between(0, moment, "store lost", "store down") or any(
            evidence.after_quiet(0, 0) <= repair < moment for repair in world.repairs
        )
        if is_complete and spent >= max(budgets) and evidence.known_since(record) < moment:
            yield Violation(
                session, f"it ran on, with {spent:.1f} of {budgets} used at {moment:.2f}"
            )


def _least_counted(evidence, record, moment):
    if (record.session.told or now()) > moment:
        return 0
    return min([record.session.seconds(moment), *map(_as_counted, record.closings)])


def _as_counted(closing):
    """An estimate counts at its upper bound, less the time in which nobody watched."""
    fields = closing.fields
    if fields["seconds"] is None:
        return fields["max_seconds"] - fields["unwatched_seconds"]
    return fields["seconds"]


def spent_budget_is_announced(evidence):
    """For the amount that holds now, even if an earlier one was announced."""
    world = evidence.world
    since, budget = world.history[-1][0], world.settings.budget
    if not budget or world.faults_between(0, now(), "store lost", "kill", "drain"):
        return
    for payer in {_payer(evidence, record.session) for record in evidence.records} - {False}:
        records = [one for one in _records(evidence, payer) if one.stored]
        is_recent = any(one.closings and one.closings[-1].at > since for one in records)
        watched = sum(one.stored.max_seconds - one.stored.unwatched for one in records)
        if is_recent and watched >= budget:
            told = [event.data for event in evidence.events("budget.threshold")]
            if (payer, 100, budget) not in [(d["user"], d["percent"], d["seconds"]) for d in told]:
                yield Violation(None, f"a budget of {budget} is spent, and the receiver has {told}")
