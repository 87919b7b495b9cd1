"""How a session counts towards its day and its month. Sums are in whole milliseconds."""

import math
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from proxy.store.credits import cost_of
from proxy.store.records import Account, Balance, ClosedSession, Facts, Spend, day_of


class Total(NamedTuple):
    sessions: int = 0
    milliseconds: int = 0
    estimates: int = 0
    least: int = 0  # The bounds of the estimates.
    most: int = 0
    unwatched: int = 0  # The part of `most` that budgets leave out.
    # Thousandths of a credit beyond one for each millisecond, which is what older totals cost.
    surcharge: int = 0

    @property
    def credits(self) -> int:
        return self.milliseconds + self.least + self.surcharge


class Heading(NamedTuple):
    """What one of a tenant's totals is the total of."""

    period: str
    kind: str  # `all`, `user` or `model`.
    label: str


def milliseconds(seconds: float) -> int:
    return math.floor(seconds * 1000 + 0.5)  # As the script rounds.


def total_of(closed: ClosedSession) -> Total:
    surcharge = cost_of(closed) - milliseconds(closed.seconds)
    if closed.basis == "estimate":
        figures = closed.seconds, closed.max_seconds, closed.unwatched
        return Total(0, 0, 1, *map(milliseconds, figures))._replace(surcharge=surcharge)
    return Total(1, milliseconds(closed.seconds), surcharge=surcharge)


def added(totals: Iterable[Iterable[int]]) -> Total:
    return Total(*map(sum, zip(*totals, strict=True)))


def change_between(before: ClosedSession, after: ClosedSession) -> Total:
    return added([total_of(after), (-part for part in total_of(before))])


def label_of(name: str | None) -> str:
    """Text that keeps None apart from an empty name, and sorts as the names do."""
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


def recent_months(now: float) -> list[str]:
    """Those in which a live session can have started."""
    today = datetime.fromtimestamp(now, UTC)
    return [f"{today.replace(day=1) - timedelta(days=1):%Y-%m}", f"{today:%Y-%m}"]


def balance_of(
    stored: Sequence[int] | None, running: Mapping[str, Sequence[int] | None], now: float
) -> Balance:
    """`running` has each month's `live` and `begun`."""
    counts = {month: sums for month, sums in running.items() if sums}
    spends = [spend_of(Account("", None, m), now, Total(), *sums) for m, sums in counts.items()]
    return Balance(*(stored or ())[:5])._replace(
        live=sum(one.live for one in spends), live_seconds=sum(one.seconds for one in spends)
    )


def first_kept_day(retention_days: int) -> str:
    return day_of(time.time() - retention_days * 86400)
