"""What is left of an allowance, and which sessions have to end. There is no I/O here.

An allowance is a budget, in seconds for a period, or a balance, in credits for ever. Both are
counted in thousandths. Against a budget, every session has the price of one second a second.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from proxy.store.credits import credits_of
from proxy.store.interface import FRESH_SECONDS
from proxy.store.records import Balance, Facts, LiveSession, Terms

BUDGET_EXHAUSTED, CREDIT_EXHAUSTED = EXHAUSTED = "budget_exhausted", "credit_exhausted"
BY_THE_SECOND = Terms(1000)
# Providers take no cap below 10 s, so a session admitted with 5 s left overruns by 5 s at most.
LEAST_SECONDS = 5
# A session whose time is rounded up ends this long before a step that it cannot pay for.
_EARLY_SECONDS = 1


class Standing(NamedTuple):
    """What one look at an allowance found."""

    left: float
    pace: float = 0  # How much of it the live sessions use each second.
    pause: float | None = None  # Until the next look. None if no session is live.
    to_end: Sequence[Facts] = ()


def seconds_for(left: float, terms: Terms) -> float:
    """How long a session can run on so much."""
    seconds = left / terms.rate if terms.rate else inf
    return seconds - seconds % step if (step := terms.round_up_seconds) and terms.rate else seconds


def seconds_so_far(live: LiveSession, now: float) -> float:
    """A live session counts only up to its cap, and for as long as a replica has watched it."""
    until = now if live.watched_until > now - FRESH_SECONDS else live.watched_until
    return max(live.seconds, min(until - live.begun, live.cap or inf))


def drawn(live: LiveSession, now: float, ahead: float = 0) -> int:
    """Its first step counts from the start."""
    return credits_of(live.facts, max(seconds_so_far(live, now), 0.001) + ahead)


def worst_case(balance: Balance) -> Standing:
    """From the store's sums alone, as if every live session had the highest price."""
    seconds = balance.live_seconds + balance.live * balance.round_up_seconds
    left = balance.granted - balance.charged - balance.rate * seconds
    return Standing(left, balance.rate * balance.live, inf if balance.live else None)


def exact(balance: Balance, sessions: Sequence[LiveSession], now: float) -> Standing:
    left = balance.granted - balance.charged - sum(drawn(live, now) for live in sessions)
    pace, next_steps, pauses = 0, 0, [inf]
    steady: list[Facts] = []
    stepping: list[Facts] = []
    for live in sessions:
        terms = live.facts.terms or BY_THE_SECOND
        if live.watched_until <= now - FRESH_SECONDS:
            pauses.append(1)  # It may show life, and count in full, at any moment.
        if not (step := terms.round_up_seconds):
            pace += terms.rate
            steady.append(live.facts)
            continue
        pauses.append(-(seconds_so_far(live, now) + _EARLY_SECONDS) % step)
        if next_step := drawn(live, now, _EARLY_SECONDS) - drawn(live, now):
            next_steps += next_step
            stepping.append(live.facts)
    if left < 0:
        to_end = [live.facts for live in sessions]
    else:  # A step that is paid for is not cut short.
        to_end = (steady if not left else []) + (stepping if next_steps > left else [])
    if pace and left > 0:
        pauses.append(max(0, left - next_steps) / pace)
    return Standing(left - next_steps, pace, min(pauses) if sessions else None, to_end)
