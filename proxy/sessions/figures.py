"""The figure that a session closes with, and where it came from."""

from dataclasses import replace

from proxy.accounts.budgets import EXHAUSTED
from proxy.sessions.events import EndSeen
from proxy.sessions.state import AwaitingFigure, Now, State
from proxy.store.records import ClosedSession

CAP_OVERRUN_SECONDS = 5  # A provider has been seen to stop 3 s after its cap.
_RECENT_SECONDS = 15  # With no meter, an end that is found so soon is taken as seen.


def own_reason(state: State, now: Now, is_budget_spent: bool) -> str | None:
    """A provider calls it a timeout when it stops a session at what was left of a budget."""
    has_run_out = state.budget_cap and _elapsed(state, now.monotonic) >= state.budget_cap - 1
    return state.reason or (EXHAUSTED if has_run_out and is_budget_spent else None)


def reported(state: State, end: EndSeen, reason: str | None, now: Now) -> ClosedSession | None:
    """The figure that an end brings with it, if it brings one."""
    ended = round(now.wall, 3)
    if end.by_clock:
        seconds = max(state.seconds, _elapsed(state, now.monotonic))
        return ClosedSession(state.facts, ended, seconds, seconds, "clock", reason)
    if end.seconds is None:
        return None
    seconds = end.seconds
    return ClosedSession(state.facts, ended, seconds, seconds, "provider", reason, end.is_billed)


def corrected(state: State, earlier: ClosedSession, end: EndSeen, now: Now) -> ClosedSession | None:
    """A better figure than the one recorded, if this end brings one."""
    # A repeated end must not move the clock's figure, nor wipe out the provider's with a 0.
    is_repeat = end.by_clock or not (end.seconds or end.is_settlement)
    if is_repeat and earlier.basis != "estimate":
        return None
    figure = reported(state, end, state.reason or earlier.reason or end.reason, now)
    if figure and not end.by_clock:
        figure = replace(figure, ended=earlier.ended)
    return figure if figure and figure.worth[:2] > earlier.worth[:2] else None


def raised(earlier: ClosedSession, seconds: float) -> ClosedSession | None:
    """An estimate is never below a running total."""
    if earlier.basis != "estimate" or seconds <= earlier.seconds:
        return None
    most = max(earlier.max_seconds, seconds)
    unwatched = min(earlier.unwatched, round(most - seconds, 3))
    return replace(earlier, seconds=seconds, max_seconds=most, unwatched=unwatched)


def of_socket(state: State, stopped: float, now: Now) -> ClosedSession:
    """The last tick and the time since. Ticks have been seen 26 s apart."""
    has_run_out = state.cap and _elapsed(state, stopped) >= state.cap - 1
    reason = state.reason or ("timeout" if has_run_out else None)
    if state.unwatched_since is not None:
        return estimate(state, stopped, reason, now)
    since_tick = 0 if state.counted is None else max(0, stopped - state.counted)
    seconds = _within_cap(state, round(state.seconds + since_tick, 3))
    return ClosedSession(state.facts, now.date(stopped), seconds, seconds, "clock", reason)


def of_missed_end(state: State, phase: AwaitingFigure, now: Now) -> ClosedSession:
    stopped, reason = phase.stopped, phase.reason or phase.providers_reason
    is_recent = state.counted is not None and stopped < state.counted + _RECENT_SECONDS
    if is_recent and not (state.policy.has_meter or phase.may_run):
        seconds = max(state.seconds, _elapsed(state, stopped))
        return ClosedSession(state.facts, now.date(stopped), seconds, seconds, "clock", reason)
    return estimate(state, stopped, reason, now)


def estimate(state: State, stopped: float, reason: str | None, now: Now) -> ClosedSession:
    """A meter runs no faster than the clock, and stops at the provider's cap.

    The last total gives no upper bound, as nobody knows how long it was on its way.
    """
    least, most, unwatched = state.seconds, _within_cap(state, _elapsed(state, stopped)), 0.0
    if state.unwatched_since is not None:
        unwatched = round(max(0, most - max(least, _elapsed(state, state.unwatched_since))), 3)
    ended = now.date(stopped)
    return ClosedSession(state.facts, ended, least, most, "estimate", reason, unwatched=unwatched)


def _within_cap(state: State, seconds: float) -> float:
    if state.cap and state.policy.capped_by == "provider":
        seconds = min(seconds, state.cap + CAP_OVERRUN_SECONDS)
    return max(seconds, state.seconds)


def _elapsed(state: State, moment: float) -> float:
    return 0 if state.awaits_generation else round(max(0, moment - state.begun), 3)
