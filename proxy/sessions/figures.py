"""The figure that a session closes with, and where it came from."""

import math
from dataclasses import replace

from proxy.sessions.events import EndSeen
from proxy.sessions.state import AwaitingFigure, Closed, Now, State, Stopping
from proxy.store.credits import most_reliable
from proxy.store.history import at_least, with_terms
from proxy.store.records import ClosedSession

CAP_OVERRUN_SECONDS = 5  # A provider has been seen to stop 3 s after its cap.
_RECENT_SECONDS = 15  # With no meter, an end that is found so soon is taken as seen.


def own_reason(state: State, now: Now, exhausted: str | None) -> str | None:
    """A provider calls it a timeout when it stops a session at what was left of an allowance."""
    has_run_out = state.budget_cap and _elapsed(state, now.monotonic) >= state.budget_cap - 1
    return state.reason or (exhausted if has_run_out else None)


def reported(state: State, end: EndSeen, reason: str | None, now: Now) -> ClosedSession | None:
    """The figure that an end brings with it, if it brings one."""
    ended = round(now.wall, 3)
    if end.by_clock:
        seconds = max(state.seconds, min(_elapsed(state, now.monotonic), end.lasted or math.inf))
        return ClosedSession(state.facts, ended, seconds, seconds, "clock", reason)
    if end.seconds is None:
        return None
    if not end.seconds and state.facts.is_prepaid and end.lasted:
        seconds = min(end.lasted, 1)  # A meter of whole seconds has rounded it down.
        return ClosedSession(state.facts, ended, seconds, seconds, "clock", reason)
    if not end.seconds and _may_be_rounded_down(state):
        if not state.is_followed:
            return None  # Only its follower knows whether it has generated.
        if state.seconds or state.counted is not None:
            return _since_last_total(state, reason, now)
    seconds = end.seconds
    return ClosedSession(state.facts, ended, seconds, seconds, "provider", reason, end.is_billed)


def _may_be_rounded_down(state: State) -> bool:
    """Decart has settled short sessions that gave video at 0 s. Prepaid time is never free."""
    policy = state.policy
    return state.facts.is_prepaid and policy.capped_by == "provider" and policy.source != "polls"


def _since_last_total(state: State, reason: str | None, now: Now) -> ClosedSession:
    phase = state.phase
    stopped = phase.stopped if isinstance(phase, Stopping | AwaitingFigure) else now.monotonic
    zero = state.begun if state.counted is None else state.counted - state.seconds
    seconds = _within_cap(state, round(max(0.001, stopped - zero), 3))
    return ClosedSession(state.facts, now.date(stopped), seconds, seconds, "clock", reason)


def on_own_terms(state: State, figure: ClosedSession) -> ClosedSession:
    """The same figure, unless its follower has more reliable terms."""
    terms = most_reliable(figure.facts.terms, state.facts.terms)
    return (
        with_terms(figure, terms) if state.is_followed and terms != figure.facts.terms else figure
    )


def corrected(state: State, earlier: ClosedSession, end: EndSeen, now: Now) -> ClosedSession | None:
    """A better figure than the one recorded, if this end brings one."""
    # A repeated end must not move the clock's figure, nor wipe out the provider's with a 0.
    was_rounded_down = earlier.facts.is_prepaid and earlier.basis == "clock"
    is_repeat = end.by_clock or not (end.seconds or (end.is_settlement and not was_rounded_down))
    if is_repeat and earlier.basis != "estimate":
        return None
    if end.by_clock and _was_over_long_ago(state, earlier, now):
        return None
    figure = reported(state, end, state.reason or earlier.reason or end.reason, now)
    if figure and not end.by_clock:
        figure = replace(figure, ended=earlier.ended)
    return figure if figure and figure.precedence[:2] > earlier.precedence[:2] else None


def _was_over_long_ago(state: State, earlier: ClosedSession, now: Now) -> bool:
    """Its client may still hang up, and some servers answer 200 to that."""
    may_have_run_on = (
        (isinstance(state.phase, Closed) and state.phase.may_run)
        or earlier.reason == "unfollowed"
        or earlier.max_seconds >= state.policy.lease_seconds  # Release 0.2.0 notes no `may_run`.
    )
    is_later = _elapsed(state, now.monotonic) > earlier.max_seconds + CAP_OVERRUN_SECONDS
    return is_later and not may_have_run_on


def raised(earlier: ClosedSession, seconds: float) -> ClosedSession | None:
    """The estimate raised to a running total, or None if that changes nothing."""
    higher = at_least(earlier, seconds)
    return None if higher is earlier else higher


def of_socket(state: State, stopped: float, now: Now) -> ClosedSession:
    """The last tick and the time since. Ticks have been seen 26 s apart."""
    if state.counted is not None and state.begun >= stopped:
        stopped = now.monotonic  # Generation started after its client had left, and ran until now.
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
    # Another replica may have seen its end meanwhile, and only an estimate gives way to that.
    is_seen = is_recent and state.unwatched_since is None
    if is_seen and not (state.policy.has_meter or phase.may_run):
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
