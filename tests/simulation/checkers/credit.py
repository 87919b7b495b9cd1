"""A balance is money: no grant is lost, every party has one cost, and spent credit is enforced."""

from proxy.store.credits import balances_of, cost_of, credits_of
from proxy.store.records import FOREVER, Account
from tests.simulation.checkers.budgets import counts_from, lateness
from tests.simulation.evidence import Violation
from tests.simulation.machine import now
from tests.simulation.operations import DAYS
from tests.simulation.plan import TENANT, USERS

_ACCOUNTS = [Account(TENANT, user, FOREVER) for user in (None, *USERS)]
_LATE_SECONDS = 5


def _balances(evidence):
    return zip(_ACCOUNTS, evidence.database.ask("balances", _ACCOUNTS, 1e9), strict=True)


def _granted(evidence, account, moment):
    """The least and the most, as a grant that got no 200 may have counted."""
    grants = [one for one in evidence.world.grants if one.user == account.user]
    least = sum(one.credits for one in grants if one.answered <= moment)
    return 1000 * least, 1000 * sum(one.credits for one in grants if one.asked <= moment)


def _drawing_on(evidence, account):
    return [
        record
        for record in evidence.records
        if account in balances_of(evidence.world.totals.sessions[record.fingerprint].facts)
    ]


def _facts(evidence, record):
    return evidence.world.totals.sessions[record.fingerprint].facts


def charges_add_up(evidence):
    days = tuple(DAYS.values())
    closed = [
        one[-1] for one in evidence.database.ask("closed_sessions", TENANT, days, None, 99)[0]
    ]
    for account, balance in _balances(evidence):
        owed = sum(cost_of(one) for one in closed if account in balances_of(one.facts))
        if balance.charged != owed:
            yield Violation(None, f"{account} has {balance}, and its sessions cost {owed}")


def grants_are_kept(evidence):
    for account, balance in _balances(evidence):
        least, most = _granted(evidence, account, now())
        if not least <= balance.granted <= most:
            yield Violation(None, f"{account} has {balance}, and was granted {least} to {most}")


def price_is_that_of_the_create(evidence):
    for record in evidence.records:
        session, terms = record.session, record.stored and record.stored.facts.terms
        if not record.stored or record.stored.facts.is_guess:
            continue
        if terms != _facts(evidence, record).terms:
            yield Violation(session, f"the store has {terms}, and the logs do not")
        # A replica that is frozen reloads late.
        since = 0 if evidence.disturbances(0, session.created) else session.created - 6
        prices = [one.price for one in evidence.settings_between(since, session.created)]
        if any(prices) and (terms.rate if terms else None) not in [round(1000 * p) for p in prices]:
            yield Violation(session, f"it has {terms}, and the price was {prices}")


def webhooks_have_the_same_cost(evidence):
    for record in evidence.records:
        if any(line.fields.get("price_guessed") for line in record.closings):
            evidence.exempt("a price was guessed", record.session)
            continue
        for event in record.events:
            cost = credits_of(_facts(evidence, record), event.data["seconds"])
            if round(1000 * event.data["credits"]) != cost:
                yield Violation(
                    record.session, f"it costs {cost}, and the receiver has {event.data}"
                )


def no_session_is_free(evidence):
    for record in evidence.records:
        session = record.session
        if not (record.stored and record.stored.facts.is_prepaid and session.provider.has_meter):
            continue
        if session.provider.name == "luxxon" and record.stored.is_billed:
            continue  # A settlement is what the provider charges, and no choice of the client's.
        is_calm = not evidence.disturbances(session.created - 1, now(), session.provider)
        if not is_calm or session.seconds(now()) < 0.5 or cost_of(record.stored):
            continue
        if _began_before_any_stream(session) and not any(one.seconds for one in session.reports):
            evidence.exempt("a session began before any stream could open, and got 0 s", session)
        else:
            yield Violation(session, f"it has generated, and is recorded as {record.stored}")


def _began_before_any_stream(session):
    """Only an event tells that Decart has generated, and a stream needs the create's answer."""
    return session.provider.name == "decart" and session.began <= session.told


def ended_only_if_spent(evidence):
    for record in evidence.records:
        session = record.session
        calls = [call for call in session.end_calls if call.at <= (session.ended or now())]
        if not calls or "credit_exhausted" not in evidence.reasons_of(record):
            continue
        if session.visitor.let_go <= (moment := calls[0].at):
            continue  # That call was its client's.
        # Until `load-usage`, the store may lack grants that no living replica has seen.
        if evidence.world.faults_between(0, moment, "store lost", "clock step"):
            continue
        for most, least in _spent_and_granted(evidence, record, moment):
            if most < least:
                yield Violation(session, f"it was ended with at most {most} of {least} spent")


def may_be_exhausted(evidence, record, moment):
    return any(most >= least for most, least in _spent_and_granted(evidence, record, moment))


def _spent_and_granted(evidence, record, moment):
    """Of each balance that it draws on: the most that is spent, and the least that is granted."""
    session = record.session
    # An order may be carried out late, after a top-up.
    is_late = evidence.disturbances(session.created, moment, session.provider)
    for account in balances_of(_facts(evidence, record)):
        others = [one for one in _drawing_on(evidence, account) if one.session.created <= moment]
        most = sum(_most_drawn(evidence, one, moment) for one in others)
        yield most, _granted(evidence, account, session.created - 1 if is_late else moment - 3)[0]


def _most_drawn(evidence, record, moment):
    figures = [line.fields["seconds"] or 0 for line in record.closings]
    by_clock = moment - record.session.created + _LATE_SECONDS + 1
    return credits_of(_facts(evidence, record), max([by_clock, *figures]))


def spent_credit_ends_sessions(evidence):
    for record in evidence.records:
        session = record.session
        allowed = lateness(evidence, record)
        moment = (session.ended or now()) - allowed
        if session.provider.is_prepaid or moment < counts_from(session):
            continue
        if evidence.world.faults_between(0, moment + allowed):
            continue
        for account in balances_of(_facts(evidence, record)):
            least = sum(
                _least_drawn(evidence, one, moment) for one in _drawing_on(evidence, account)
            )
            if least > (most := _granted(evidence, account, moment + allowed)[1]):
                yield Violation(session, f"it ran on, with {least} of {most} spent at {moment:.2f}")


def _least_drawn(evidence, record, moment):
    if (record.session.told or now()) > moment:
        return 0
    figures = [line.fields.get("min_seconds", line.fields["seconds"]) for line in record.closings]
    return credits_of(_facts(evidence, record), min([record.session.seconds(moment), *figures]))
