"""How a session counts towards its day and its month. Sums are in whole milliseconds."""

import math
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

from proxy.store.records import Account, ClosedSession, Facts, Spend


class Total(NamedTuple):
    sessions: int = 0
    milliseconds: int = 0
    estimates: int = 0
    least: int = 0  # The bounds of the estimates.
    most: int = 0
    unwatched: int = 0  # The part of `most` that budgets leave out.


class Heading(NamedTuple):
    """What one of a tenant's totals is the total of."""

    period: str
    kind: str  # `all`, `user` or `model`.
    label: str


def milliseconds(seconds: float) -> int:
    return math.floor(seconds * 1000 + 0.5)  # As the script rounds.


def total_of(closed: ClosedSession) -> Total:
    if closed.basis == "estimate":
        figures = closed.seconds, closed.max_seconds, closed.unwatched
        return Total(0, 0, 1, *map(milliseconds, figures))
    return Total(1, milliseconds(closed.seconds))


def added(totals: Iterable[Iterable[int]]) -> Total:
    return Total(*map(sum, zip(*totals, strict=True)))


def change_between(before: ClosedSession, after: ClosedSession) -> Total:
    return added([total_of(after), (-part for part in total_of(before))])


def label_of(name: str | None) -> str:
    """Text that tells no name from an empty one, and sorts as the names do."""
    return "" if name is None else f"={name}"


def name_of(label: str) -> str | None:
    return label[1:] if label else None


def headings_of(facts: Facts) -> list[Heading]:
    day = facts.day
    groups = ("all", ""), ("user", label_of(facts.user)), ("model", label_of(facts.model))
    return [Heading(period, *group) for period in (day, day[:7]) for group in groups]


def heading_of(account: Account) -> Heading:
    return Heading(
        account.period, "all" if account.user is None else "user", label_of(account.user)
    )


def accounts_of(facts: Facts) -> list[Account]:
    day, users = facts.day, [None] if facts.user is None else [None, facts.user]
    return [Account(facts.tenant, user, period) for period in (day, day[:7]) for user in users]


def into_month(period: str, moment: float) -> int:
    """Milliseconds since the period's month began. Sums of these stay exact in Lua's doubles."""
    month = datetime(int(period[:4]), int(period[5:7]), 1, tzinfo=UTC)
    return milliseconds(moment - month.timestamp())


def spend_of(account: Account, now: float, total: Total, live: int, begun: int) -> Spend:
    """`begun` is the sum of the live sessions' beginnings, so none of them has to be read."""
    running = max(0, live * into_month(account.period, now) - begun) if live else 0
    unwatched = min(total.unwatched, total.most)
    closed = total.milliseconds + total.most - unwatched
    return Spend((closed + running) / 1000, live, closed / 1000, unwatched / 1000)


def first_kept_day(retention_days: int) -> str:
    return time.strftime("%Y-%m-%d", time.gmtime(time.time() - retention_days * 86400))
