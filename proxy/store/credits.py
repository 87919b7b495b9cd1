"""What a session costs, and what it and a grant do to balances. Amounts are in thousandths."""

from typing import NamedTuple

from proxy.config.pricing import USUAL_FACTORS
from proxy.store.records import FOREVER, Account, ClosedSession, Facts, Terms

# For one session, and for all that an account is granted. Doubles are exact up to 9 times this.
MOST = 10**15


class Charge(NamedTuple):
    """What a session has drawn. It is kept for ever, so that no session is charged twice."""

    tenant: str
    users: list[str | None]  # Whose balances it is drawn from. None is the tenant's own.
    credits: int
    rank: int  # These two tell whether a later figure is a better one.
    milliseconds: int


def credits_of(facts: Facts, seconds: float) -> int:
    """The one formula, for the store, the logs and the webhooks. It rounds up."""
    terms, length = facts.terms or usual_terms(facts.tier), round(seconds * 1000)
    if terms.round_up_seconds:
        length += -length % (terms.round_up_seconds * 1000)
    return min(-(-length * terms.rate // 1000), MOST)


def cost_of(closed: ClosedSession) -> int:
    """An estimate costs what its lower bound does."""
    return credits_of(closed.facts, closed.seconds)


def as_number(thousandths: int) -> float:
    """For JSON. With 15 digits at most, the float is written with exactly these."""
    return thousandths / 1000


def usual_terms(tier: str | None) -> Terms:
    return Terms(1000 * USUAL_FACTORS.get(tier or "", 1))


def balances_of(facts: Facts) -> list[Account]:
    """Those that a session draws on."""
    payers = facts.terms.prepaid if facts.terms else ()
    return [Account(facts.tenant, facts.user if one == "user" else None, FOREVER) for one in payers]


def charge_of(closed: ClosedSession) -> Charge | None:
    if not (users := [account.user for account in balances_of(closed.facts)]):
        return None
    precedence = closed.precedence[0], round(closed.seconds * 1000)
    return Charge(closed.facts.tenant, users, cost_of(closed), *precedence)


def most_reliable(one: Terms | None, other: Terms | None) -> Terms | None:
    """Terms from the create beat none, which release 0.2.0 may have dropped. A guess comes last."""

    def certainty(terms: Terms | None) -> int:
        return 0 if terms is None else -1 if terms.is_guess else 1

    return max(one, other, key=certainty)
