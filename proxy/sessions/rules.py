"""A session's life, top to bottom. There is no I/O here, no await, and no clock but `now`.

`step` hands an event to the function of the session's phase. An event that a phase does not
mention changes nothing. Every followed session always has something pending (a timer, a call, an
open stream or its socket), and each of those comes back as an event, so none is ever stuck.
"""

import math
from dataclasses import replace

from proxy.accounts.allowances import EXHAUSTED
from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions import figures, liveness, resuming
from proxy.sessions.events import Event
from proxy.sessions.liveness import CLIENT_SECONDS, Step, is_client_overdue
from proxy.sessions.state import (
    AwaitingFigure,
    Closed,
    Creating,
    Elsewhere,
    Ending,
    Live,
    Now,
    State,
    Stopping,
    Unconfirmed,
)
from proxy.store.records import ClosedSession

_RENEW_SLOTS_SECONDS = 5
_FIGURE_SECONDS = 2  # How long an estimate waits for a figure that may be on its way.
_CATCH_UP_SECONDS = 15  # And for a stream that is still bringing older events.
_LAST_TRIES = 3  # Of an event stream, before its session is given up.
_ADOPTED_SECONDS = 30  # For an adopted session to show life, however late it is.
_RENEW_ENTRY_SECONDS = 3600  # The store drops a session that nobody has entered for days.


def step(state: State, event: Event, now: Now) -> Step:
    if state.awaits_generation and (generating := _generate(state, event, now)):
        return generating
    before, (state, noted) = state, liveness.note(state, event, now)
    match state.phase:
        case Live() as live:
            state, actions = _live(state, live, event, now)
        case Creating() as creating:
            state, actions = _creating(state, creating, event, now)
        case Ending() as ending:
            state, actions = _ending(state, ending, event, now)
        case Stopping() as stopping:
            state, actions = _stopping(state, stopping, event, now)
        case AwaitingFigure() as awaiting:
            state, actions = _awaiting_figure(state, awaiting, event, now)
        case Closed() as closed:
            state, actions = _closed(state, closed, event, now)
        case Elsewhere():
            state, actions = _elsewhere(state, event, now)
        case Unconfirmed() as unconfirmed:
            state, actions = _unconfirmed(state, unconfirmed, event, now)
    return state, [*noted, *actions, *resuming.after(before, state, event, now)]


# Creating


def _creating(state: State, phase: Creating, event: Event, now: Now) -> Step:
    match event:
        case on.Created() if state.awaits_generation:  # Its time in the queue is no part of it.
            return _start(state._replace(begun=now.monotonic), phase, event)
        case on.Created():
            return _start(state, phase, event)
        case on.SocketOpened() | on.TimerFired():  # A wait in the provider's queue can be long.
            return state, [do.RenewSlots(), do.SetTimer(_RENEW_SLOTS_SECONDS)]
        case on.EndOrdered(reason) if not phase.reason:
            return state._replace(phase=Creating(reason)), [do.End()]
        case on.ClientLeft():
            return state, [do.ReleaseSlots(), do.SetTimer(None)]
        case on.SocketClosed():
            return state._replace(phase=Closed(None, phase.reason)), [do.ReleaseSlots()]
    return state, []


def _start(state: State, phase: Creating, event: on.Created) -> Step:
    state = state._replace(phase=Ending(phase.reason) if phase.reason else Live())
    actions: list[do.Action] = [do.LogStart(event.source, state.cap or event.lifetime), do.Enter()]
    if state.policy.source == "socket":
        return state, [*actions, liveness.progress(state), do.SetTimer(None)]
    return state, [*actions, do.SetTimer(0 if event.check_now else liveness.first_pause(state))]


def _generate(state: State, event: Event, now: Now) -> Step | None:
    """A socket's clock starts with generation. Any figure shows that, if nothing else has."""
    match event:
        case on.GenerationStarted(source):
            seconds = 0.0
        case on.UsageSeen(figure, source) | on.EndSeen(source, figure) if figure:
            seconds = figure
        case _:
            return None
    state = state._replace(begun=now.monotonic - seconds, counted=now.monotonic)
    actions: list[do.Action] = []
    if isinstance(state.phase, Creating):
        state, actions = _start(state, state.phase, on.Created(source))
    elif isinstance(state.phase, Live | Ending):
        actions = [do.Enter(), liveness.progress(state)]
    state, more = step(state, event, now)
    return state, [*actions, *more]


# Live


def _live(state: State, phase: Live, event: Event, now: Now) -> Step:
    match event:
        case on.UsageSeen():
            has_recovered = phase.failures and state.counted == now.monotonic
            return state._replace(phase=replace(phase, failures=0)) if has_recovered else state, []
        case on.TimerFired():
            return _follow(state, phase, now)
        case on.Checked(has_failed):
            return _after_check(state, phase, has_failed, now)
        case on.StreamEnded(has_failed) if state.policy.reads_events:
            failures = phase.failures + 1 if has_failed else 0
            state = state._replace(phase=replace(phase, failures=failures))
            return state, [liveness.backoff(failures - 1)]
        case on.StreamOpened() | on.Stalled() if state.unwatched_since is not None:
            return state, [do.SetTimer(liveness.STEADY_SECONDS)]
        case on.Reconfigured():
            return liveness.on_its_lease(state), [do.SetTimer(CLIENT_SECONDS, jitter=0.2)]
        case on.EndOrdered(reason) | on.FoundLive(ending=str(reason)) if _may_end(state, reason):
            return _order_end(state, phase, reason)
        case on.ClientGone(seconds):
            return state._replace(client_due=now.monotonic + seconds), [do.SetTimer(0)]
        case on.FoundLive() | on.NotFound() | on.StoreFailed() if is_client_overdue(state, now):
            return _after_client_left(state, phase, event, now)
    return _running(state, event, now)


def _follow(state: State, phase: Live, now: Now) -> Step:
    policy, is_watched = state.policy, state.unwatched_since is None
    if state.deadline and now.monotonic >= state.deadline:
        return _order_end(state, phase, "timeout")
    if is_client_overdue(state, now):
        return state, [do.LookUp()]  # It may have come back to another replica.
    timer = liveness.until_deadline(state, now)
    if policy.source == "socket" or (policy.reads_events and state.is_streaming):
        state, saved = liveness.watched(state)
        return state, [*saved, timer]
    if phase.is_checking:
        return state, [timer]
    if policy.reads_events and state.event_token and not phase.failures:
        return state, [do.Listen(), timer]
    actions: list[do.Action] = [do.Check(), timer]
    if not policy.follows and now.monotonic >= state.expires:
        actions.append(do.ReleaseSlots())
    elif not policy.follows and is_watched:
        # A client's stream may have taken it to another replica.
        return state, [do.LookUp(), liveness.until_next_check(state, 0, now)]
    return state._replace(phase=Live(phase.failures, is_checking=True)), actions


def _after_check(state: State, phase: Live, has_failed: bool, now: Now) -> Step:
    reads_events = state.policy.reads_events
    # Where there are events, only a stream that works shows that all is well.
    failures = phase.failures + 1 if has_failed else phase.failures * reads_events
    state = state._replace(phase=Live(failures))
    if not has_failed:
        state = liveness.on_its_lease(state)
    if liveness.has_expired(state, now) and (not reads_events or failures >= _LAST_TRIES):
        return _give_up(state, now)
    if reads_events and state.event_token:
        return state, [do.Listen()]
    if reads_events and not has_failed:  # Without a token, no stream can count the failures.
        state = state._replace(phase=Live(failures + 1))
    state, actions = (state, []) if has_failed else liveness.watched(state)
    return state, [*actions, liveness.until_next_check(state, failures, now)]


def _after_client_left(state: State, phase: Live, answer: Event, now: Now) -> Step:
    """A client that opens a stream takes the session to its own replica."""
    if not isinstance(answer, on.FoundLive):
        state = liveness.excuse_client(state, now)
    elif answer.is_ours:
        return _order_end(state, phase, "client_gone")
    else:
        state = state._replace(client_due=None)
    state, actions = _running(state, answer, now)
    return state, [*actions, do.SetTimer(0 if state.is_followed else None)]


# Ending


def _may_end(state: State, reason: str) -> bool:
    """No limit cuts prepaid time short."""
    return state.policy.capped_by != "payment" or reason not in (*EXHAUSTED, "timeout")


def _order_end(state: State, phase: Live, reason: str) -> Step:
    ending = Ending(reason, is_checking=phase.is_checking)
    # It is entered again, so that whoever adopts it ends it too.
    return state._replace(phase=ending), [do.End(), do.Enter(), do.SetTimer(None)]


def _ending(state: State, phase: Ending, event: Event, now: Now) -> Step:
    match event:
        case on.TimerFired() if not phase.is_calling:
            return state._replace(phase=replace(phase, is_calling=True)), [do.End()]
        case on.EndTried(cause):
            refusals = phase.refusals + bool(cause)
            retry = liveness.backoff(refusals) if cause else do.SetTimer(1)
            refusal = [do.LogRefusal(phase.reason, cause)] if cause else []
            state = state._replace(phase=Ending(phase.reason, refusals, False, is_checking=True))
            return state, [*refusal, retry, *([] if phase.is_checking else [do.Check()])]
        case on.Checked():
            state = state._replace(phase=replace(phase, is_checking=False))
            if phase.refusals and liveness.has_expired(state, now):
                return _give_up(state, now)
            return state, [do.Listen()] if state.policy.reads_events and state.event_token else []
    return _running(state, event, now)


def _running(state: State, event: Event, now: Now) -> Step:
    """What a session does alike whether it is live or ending."""
    match event:
        case on.StopSeen():
            return _stop(state, state.reason, now)
        case on.ClientLeft(exhausted):
            return _stop(state, figures.own_reason(state, now, exhausted), now)
        case on.HandedOver():
            return state._replace(phase=Elsewhere(state.reason), is_streaming=False), []
        case on.FoundLive(is_ours=False) if not _is_tied_here(state):
            return state._replace(phase=Elsewhere(state.reason)), []
        case on.NotFound():
            return state, [do.Enter()]
        case on.StoreBehind():
            return state, [do.Enter(), liveness.progress(state)]
    return _until_its_end(state, event, now.monotonic, now)


def _is_tied_here(state: State) -> bool:
    """A socket cannot move, and those who read a stream settle among themselves who has it."""
    return state.policy.source == "socket" or state.policy.reads_events or state.is_streaming


# Stopping


def _stop(state: State, reason: str | None, now: Now) -> Step:
    state = state._replace(phase=Stopping(reason, now.monotonic))
    timer = do.SetTimer(None if state.policy.source == "socket" else 1)
    return state, [do.ReleaseSlots(), liveness.progress(state), timer]


def _stopping(state: State, phase: Stopping, event: Event, now: Now) -> Step:
    match event:
        case on.TimerFired():
            return state, [do.Check()]
        case on.Checked() if liveness.has_expired(state, now):
            return _miss(state, phase.reason, phase.stopped, "follower", now)
        case on.Checked(has_failed):
            failures = phase.failures + 1 if has_failed else 0
            pause = liveness.backoff(failures) if failures > 2 else do.SetTimer(1, jitter=0.2)
            return state._replace(phase=replace(phase, failures=failures)), [pause]
        case on.StoreBehind():
            return _enter_without_slots(state)
    return _until_its_end(state, event, phase.stopped, now)


def _enter_without_slots(state: State) -> Step:
    """Entering a session may take its slots again."""
    return state, [do.Enter(), do.ReleaseSlots(), liveness.progress(state)]


def _until_its_end(state: State, event: Event, stopped: float, now: Now) -> Step:
    """The ways in which a session that is live, ending or stopping comes to its figure."""
    is_socket = state.policy.source == "socket"
    match event:
        case on.EndSeen():
            reason = figures.own_reason(state, now, event.exhausted)
            figure = figures.reported(state, event, reason or event.reason, now)
            if is_socket and not figure:
                figure = figures.of_socket(state, stopped, now)
                figure = replace(figure, reason=reason or event.reason or figure.reason)
            if figure:
                return _close(state, figure, event.source, reason)
            return _miss(state, reason, stopped, event.source, now, providers_reason=event.reason)
        case on.SocketClosed(source):
            return _close(state, figures.of_socket(state, stopped, now), source, state.reason)
        case on.SocketLost(latest):
            return _miss(state, state.reason, min(stopped, latest), "follower", now, wait=0)
        case on.FoundClosed(closed) if is_socket:
            # Another replica took this one for dead. No limit counts the session any more.
            if isinstance(state.phase, Live) and closed.reason and closed.reason != "unfollowed":
                state = state._replace(phase=Ending(closed.reason))  # The order never came here.
            return state, [do.End()]
        case on.FoundClosed():
            return _closed_by_another(state, event)
    return state, []


# Awaiting its figure


def _give_up(state: State, now: Now) -> Step:
    """It has shown no life for too long. Unless a provider keeps its cap, it may still run."""
    may_run = not state.cap or state.policy.capped_by == "proxy"
    return _miss(state, state.reason, now.monotonic, "follower", now, may_run=may_run)


def _miss(
    state: State,
    reason: str | None,
    stopped: float,
    source: str,
    now: Now,
    *,
    wait: float = _FIGURE_SECONDS,
    providers_reason: str | None = None,
    may_run: bool = False,
) -> Step:
    # The answer to a call that ends it may well have the figure.
    is_calling = isinstance(state.phase, Ending) and state.phase.is_calling
    if state.unwatched_since is not None and not state.is_streaming:
        wait = 0  # It ended while nobody was there to be told.
    until = math.inf if is_calling else now.monotonic + wait
    phase = AwaitingFigure(reason, stopped, until, source, providers_reason, may_run)
    state = state._replace(phase=phase)
    timer = do.SetTimer(None if is_calling else wait)
    return state, [do.ReleaseSlots(), liveness.progress(state), timer]


def _awaiting_figure(state: State, phase: AwaitingFigure, event: Event, now: Now) -> Step:
    def wait(seconds: float) -> Step:
        later = replace(phase, until=now.monotonic + seconds)
        return state._replace(phase=later), [do.SetTimer(seconds)]

    is_due = now.monotonic >= phase.until
    match event:
        case on.EndSeen():
            reason = phase.reason or event.reason or phase.providers_reason
            if figure := figures.reported(state, event, reason, now):
                return _close(state, figure, event.source, phase.reason)
            return state._replace(phase=replace(phase, may_run=False)), []
        case on.UsageSeen() if state.counted == now.monotonic and phase.until < math.inf:
            if phase.may_run or now.monotonic > phase.stopped + _CATCH_UP_SECONDS:
                return _resume(state, phase.reason, pause=0)  # The meter runs, whatever was said.
            return wait(_FIGURE_SECONDS)
        case on.EndOrdered(reason) | on.FoundLive(is_ours=True, ending=str(reason)) if (
            phase.may_run and not phase.reason
        ):
            return _resume(state, reason, pause=0)
        case on.EndTried() if phase.until == math.inf:
            return wait(_FIGURE_SECONDS)
        case on.TimerFired():
            return state, [do.LookUp()]  # Another replica may have a figure, or a higher total.
        case on.FoundClosed():
            return _closed_by_another(state, event)
        case on.StoreBehind():
            return _enter_without_slots(state)
        case on.FoundLive(is_ours=False) if phase.may_run:
            return state._replace(phase=Elsewhere(phase.reason)), []
        case on.StoreFailed() if is_due and phase.may_run:
            return wait(1)  # Another replica may be following it.
        case on.FoundLive() | on.NotFound() | on.StoreFailed() if is_due:
            figure = figures.of_missed_end(state, phase, now)
            return _close(state, figure, phase.source, phase.reason, may_run=phase.may_run)
    return state, []


# Closed


def _close(
    state: State, figure: ClosedSession, source: str, reason: str | None, *, may_run: bool = False
) -> Step:
    record = do.Record(figure, source, announces_start=not state.is_announced)
    state = state._replace(phase=Closed(figure, reason, may_run), is_announced=True)
    return state, [do.KeepEndable(), record] if may_run else [record]


def _closed_by_another(state: State, event: on.FoundClosed) -> Step:
    # The other may have known only its sealed id, which does not hold its price.
    figure = figures.on_own_terms(state, event.figure)
    phase = Closed(figure, state.reason, event.may_run)
    state = state._replace(phase=phase, facts=figure.facts, begun=event.begun or state.begun)
    state, actions = _raise_estimate(state, phase)
    return state, actions or ([] if figure is event.figure else [do.Record(figure, "follower")])


def _closed(state: State, phase: Closed, event: Event, now: Now) -> Step:
    match event:
        case on.EndSeen() if phase.figure:
            better = figures.corrected(state, phase.figure, event, now)
            state = state._replace(phase=Closed(better or phase.figure, phase.reason))
            record = [do.Record(better, event.source)] if better else []
            return state, [*record, do.ForgetEndable()] if phase.may_run else [*record]
        case on.UsageSeen() | on.StopSeen():
            return _raise_estimate(state, phase)
        case on.FoundClosed():
            return _closed_by_another(state, event)
        case on.EndOrdered(reason) if phase.may_run and _may_end(state, reason):
            state = state._replace(phase=replace(phase, reason=phase.reason or reason))
            return state, [do.End()] if phase.reason else [do.KeepEndable(), do.End()]
        case on.EndTried(str(cause)) if phase.may_run:
            return state, [do.LogRefusal(phase.reason, cause)]
    return state, []


def _raise_estimate(state: State, phase: Closed) -> Step:
    if not (higher := phase.figure and figures.raised(phase.figure, state.seconds)):
        return state, []
    return state._replace(phase=replace(phase, figure=higher)), [do.Record(higher, "follower")]


# Sessions that this replica does not follow


def _elsewhere(state: State, event: Event, now: Now) -> Step:
    """Any replica records a figure. Only the one that follows a session estimates it."""
    match event:
        case on.FoundLive():
            return _found_live(state, event, now)
        case on.FoundClosed():
            return _closed_by_another(state, event)
        case on.StopSeen():
            return state, [do.ReleaseSlots(), do.TellOwner(is_stopping=True)]
        case on.EndSeen():
            reason = figures.own_reason(state, now, event.exhausted)
            if figure := figures.reported(state, event, reason or event.reason, now):
                return _close(state, figure, event.source, reason)
            return state, [do.ReleaseSlots(), do.TellOwner()]
        case on.EndTried(str(cause), has_failed=True):  # It changed hands during the call.
            return state, [do.LogRefusal(state.reason, cause)]
    return state, []


def _unconfirmed(state: State, phase: Unconfirmed, event: Event, now: Now) -> Step:
    """The store may have lost it, or release 0.1.0 may have made it."""
    match event:
        case on.NotFound():
            return state._replace(phase=Unconfirmed(is_lost=True)), []
        case on.CallAnswered():
            return state, [do.Enter()]
        case on.StreamOpened():
            return state, [do.SetTimer(liveness.STEADY_SECONDS)]
        case on.TimerFired() if state.is_streaming:  # A stream that stays open shows life.
            return state._replace(phase=Live()), [do.Enter(), do.SetTimer(CLIENT_SECONDS)]
        case on.StopSeen() if phase.is_lost:
            state, actions = _stop(state, None, now)
            return state, [do.Enter(), *actions]
        case on.EndSeen() if phase.is_lost and not figures.reported(state, event, None, now):
            # It may have been recorded long ago, so only the log is told. A figure outranks this.
            figure = figures.estimate(state, now.monotonic, event.reason, now)
            state = state._replace(phase=Closed(figure))
            return state, [do.LogEstimate(figure, event.source), do.ReleaseSlots()]
    return _elsewhere(state, event, now)


def _found_live(state: State, event: on.FoundLive, now: Now) -> Step:
    if not event.is_ours:
        return state._replace(phase=Elsewhere(event.ending)), []
    state = state._replace(expires=max(state.expires, now.monotonic + _ADOPTED_SECONDS))
    if not state.policy.follows:  # Otherwise this waits for a check that works.
        state = liveness.on_its_lease(state)
    reason = event.ending if event.ending and _may_end(state, event.ending) else None
    # Unless its replica is gone, its client may be just about to open a stream.
    state, actions = _resume(state, reason, pause=0 if event.is_adopted else CLIENT_SECONDS)
    is_old = now.monotonic > state.begun + _RENEW_ENTRY_SECONDS
    return state, [*actions, do.Enter()] if is_old else actions


def _resume(state: State, reason: str | None, pause: float) -> Step:
    state = state._replace(phase=Ending(reason) if reason else Live())
    first = [do.End(), do.SetTimer(None)] if reason else [do.SetTimer(pause)]
    return state, [*first, liveness.progress(state)]
