"""What each event shows of a session's life, whatever its phase, and when to look again.

These are pure functions, like the rules that use them.
"""

import math
from dataclasses import replace

from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.figures import CAP_OVERRUN_SECONDS
from proxy.sessions.state import AwaitingFigure, Creating, Live, Now, State, Stopping

Step = tuple[State, list[do.Action]]

CLIENT_SECONDS = 5  # For a client's stream to come, before the proxy opens its own.
STEADY_SECONDS = 0.5  # A stream that stays open so long shows that its session lives.
_LIFETIME_SLACK_SECONDS = 30  # A provider's clock may start only once media flows.
_QUIET_SECONDS = 120  # How long a sign of life lasts.
_LONGEST_BACKOFF_SECONDS = 15


def note(state: State, event: on.Event, now: Now) -> Step:
    match event:
        case on.UsageSeen(seconds, source, max_seconds):
            state, actions = _shows_life(state, seconds or 0, now)
            return state, [do.LogTotal(seconds, source, max_seconds or state.cap), *actions]
        case on.AliveSeen():
            return _alive(state, event, now)
        case on.StreamOpened():
            return state._replace(is_streaming=True), []
        case on.StreamEnded():
            return state._replace(is_streaming=False), []
        case on.FoundLive():
            return _as_stored(state, event), []
        case on.ClientCame(token) if state.client_due is not None or not state.event_token:
            return state._replace(event_token=state.event_token or token, client_due=None), []
        case on.Draining():
            return state._replace(client_due=None), []
        case on.StopSeen(seconds, str(source)) if not state.is_over:
            state = state._replace(seconds=max(state.seconds, seconds or 0))
            return state, [do.LogTotal(seconds, source, state.cap), progress(state)]
        case on.TotalInherited(seconds) if seconds > state.seconds:
            return state._replace(seconds=seconds), []
        case on.TierSeen(tier, rate) if not state.facts.tier:
            terms = state.facts.terms
            if terms and rate is not None and (terms.is_guess or isinstance(state.phase, Creating)):
                terms = terms._replace(rate=rate)
            return state._replace(facts=replace(state.facts, tier=tier, terms=terms)), []
        case on.GenerationStarted(source) if (
            state.facts.is_prepaid and state.policy.source == "events"
        ):
            # A running total reaches the store and the log, so no later figure can make it free.
            return (state, []) if state.seconds else note(state, on.UsageSeen(0.001, source), now)
        case on.StoreBehind():
            return excuse_client(state, now), []
        case on.Stalled(since) if not state.awaits_generation:
            since = since if state.unwatched_since is None else state.unwatched_since
            state = excuse_client(state, now)._replace(unwatched_since=since)
            return state, [progress(state)]
        case on.Reconfigured(policy):
            return state._replace(policy=policy), []
    return state, []


def _as_stored(state: State, event: on.FoundLive) -> State:
    if record := event.record:
        has_heard_last = state.counted is not None and state.seconds >= record.seconds
        state = record._replace(
            phase=state.phase,
            event_token=state.event_token or record.event_token,
            seconds=max(state.seconds, record.seconds),
            counted=state.counted if has_heard_last else record.counted,
            is_streaming=state.is_streaming,
        )
    if event.seconds > state.seconds or not state.is_announced:
        state = state._replace(seconds=max(state.seconds, event.seconds), is_announced=True)
    return state


def _alive(state: State, event: on.AliveSeen, now: Now) -> Step:
    policy, phase = state.policy, state.phase
    if event.event_token:
        state = state._replace(event_token=event.event_token)
    if event.lifetime:
        return state._replace(expires=now.monotonic + event.lifetime + _LIFETIME_SLACK_SECONDS), []
    if policy.reads_events and state.event_token:
        return state, []  # A provider may show a session that has ended. Its events are the proof.
    is_wanted = policy.follows or (isinstance(phase, Live) and phase.is_checking)
    return _shows_life(state, 0, now) if is_wanted and state.is_followed else (state, [])


def _shows_life(state: State, seconds: float, now: Now) -> Step:
    if not state.policy.has_meter:
        seconds = round(now.monotonic - state.begun, 3)
    expires = max(state.expires, now.monotonic + min(state.policy.lease_seconds, _QUIET_SECONDS))
    if seconds <= state.seconds and state.counted is not None:
        return watched(state._replace(expires=expires))
    seconds = max(seconds, state.seconds)
    state = state._replace(
        expires=expires, seconds=seconds, counted=now.monotonic, unwatched_since=None
    )
    return state, [] if isinstance(state.phase, Creating) else [progress(state)]


def watched(state: State) -> Step:
    """It is known to have lived through the time in which nobody looked."""
    if state.unwatched_since is None:
        return state, []
    state = state._replace(unwatched_since=None)
    return state, [progress(state)]


def on_its_lease(state: State) -> State:
    """With no meter and no cap, it expires with its lease. An adoption adds no time to that."""
    if state.policy.has_meter or state.deadline:
        return state
    return state._replace(expires=_end_of_lease(state))


def is_overdue(state: State, now: Now) -> bool:
    """With no meter, time past its cap or lease counts only with proof that it still ran."""
    due = state.deadline + CAP_OVERRUN_SECONDS if state.deadline else _end_of_lease(state)
    return not state.policy.has_meter and now.monotonic >= due


def _end_of_lease(state: State) -> float:
    """With no meter, `seconds` is the time of its last sign of life."""
    lease = state.policy.lease_seconds
    return state.begun + max(lease, state.seconds + min(lease, _QUIET_SECONDS))


def progress(state: State) -> do.SaveProgress:
    """Budgets count a session only for as long as it is known to have run."""
    if state.awaits_generation:
        return do.SaveProgress(state.begun)
    if state.unwatched_since is None and isinstance(state.phase, (Stopping, AwaitingFigure)):
        return do.SaveProgress(state.phase.stopped)
    return do.SaveProgress(state.unwatched_since)


def is_client_overdue(state: State, now: Now) -> bool:
    return state.client_due is not None and now.monotonic >= state.client_due


def excuse_client(state: State, now: Now) -> State:
    """It may have come back without this replica being able to know."""
    if state.client_due is None:
        return state
    return state._replace(client_due=max(state.client_due, now.monotonic + 2 * CLIENT_SECONDS))


def has_expired(state: State, now: Now) -> bool:
    is_in_sight = state.policy.reads_events and state.is_streaming
    is_socket = state.policy.source == "remote socket"
    return now.monotonic >= state.expires and not (is_in_sight or is_socket)


def first_pause(state: State) -> float:
    policy = state.policy
    if policy.reads_events and state.facts.is_prepaid:
        return 0  # Its client may never listen, and an end that nobody hears would cost nothing.
    return CLIENT_SECONDS if policy.follows else min(CLIENT_SECONDS, policy.lease_seconds)


def backoff(failures: int) -> do.SetTimer:
    return do.SetTimer(min(0.25 * 2.0 ** min(failures, 10), _LONGEST_BACKOFF_SECONDS), jitter=0.5)


def until_deadline(state: State, now: Now) -> do.SetTimer:
    deadline = _next_deadline(state)
    return do.SetTimer(None if deadline == math.inf else deadline - now.monotonic)


def _next_deadline(state: State) -> float:
    return min(state.deadline or math.inf, state.client_due or math.inf)


def until_next_check(state: State, failures: int, now: Now) -> do.SetTimer:
    policy, retry = state.policy, backoff(failures)
    if policy.source == "remote socket":
        return do.SetTimer(policy.poll_seconds)
    last = min(max(state.expires, now.monotonic + 1), _next_deadline(state))
    pause = max(policy.poll_seconds, retry.seconds or 0)
    is_asked = policy.follows or state.unwatched_since is not None
    if is_asked and now.monotonic + pause < last:
        return do.SetTimer(pause, jitter=0.2)
    return do.SetTimer(last - now.monotonic)
