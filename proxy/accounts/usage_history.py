"""Works out from the logs which of a session's figures its webhooks gave, and in which order.

A resend repeats a session's history. A receiver that adds up differences only comes to the right
sum if that history starts at the figure which it has, and has each step that it has taken.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace

from proxy.accounts.usage_totals import Delivered, Session
from proxy.store.history import merged
from proxy.store.records import ClosedSession, History

# What was delivered goes before all that a store has stamped, however far apart the clocks are.
_BACKDATED_MILLISECONDS = 10**12
_RANK_MILLISECONDS = 10**10
# Release 0.2.0 may log an estimate at once, and records it only if no figure follows in 2 s.
_UNRECORDED_ESTIMATE_SECONDS = 3
_RACE_SECONDS = 5  # Figures that were logged this close together may reach the store in any order.


def history_of(
    session: Session,
    best: ClosedSession,
    deliveries: Collection[Delivered],
    stored: ClosedSession | None,
) -> History:
    """What to merge into a store whose figure is now `stored`. It ends with the best figure."""
    if deliveries or session.logs_deliveries:
        told = _as_delivered(session, best, deliveries)
    else:
        told = _as_logged(session, best, stored)
    return merged(replace(figure, facts=best.facts) for figure in (*told, best))


def _as_delivered(
    session: Session, best: ClosedSession, deliveries: Collection[Delivered]
) -> list[ClosedSession]:
    logged = [*_in_logged_order(session), best]

    def figure_of(line: Delivered) -> ClosedSession:
        for figure in logged:
            is_same = (figure.basis, figure.seconds) == (line.basis, line.seconds)
            if is_same and line.rank in (None, figure.precedence[0]):
                return figure
        most = max(line.seconds, best.max_seconds) if line.basis == "estimate" else line.seconds
        unwatched = min(best.unwatched, round(most - line.seconds, 3))
        figure = replace(best, seconds=line.seconds, max_seconds=most, basis=line.basis)
        return replace(figure, is_billed=line.rank == 2, unwatched=unwatched)

    # A receiver answers 2xx to a repeat too, so only the earliest end is the one that it has.
    ends = (line for line in deliveries if line.previous_seconds is None)
    end = min(ends, key=lambda line: (line.at, line.seconds), default=None)
    corrections = [line for line in deliveries if line.previous_seconds is not None]
    steps = [figure_of(line) for line in ([end] if end else []) + corrections]
    for line in corrections:  # Each starts from a figure, which may itself have been missed.
        limit = figure_of(line).precedence[:2]
        starts = (one for one in (*steps, *logged) if one.precedence[:2] < limit)
        if start := next((one for one in starts if one.seconds == line.previous_seconds), None):
            steps.append(start)
    if not end:
        return sorted(steps, key=lambda figure: figure.precedence)
    return _backdated(steps[0], end.at, steps[1:])


def _as_logged(
    session: Session, best: ClosedSession, stored: ClosedSession | None
) -> list[ClosedSession]:
    """Release 0.2.0 logs no deliveries. Most likely it sent each better figure as that came."""
    if not (times := session.figures):
        return []
    is_race = max(times.values()) - min(times.values()) < _RACE_SECONDS
    if is_race and stored and stored.precedence[:2] >= best.precedence[:2]:
        return []
    real = min((time for one, time in times.items() if one.basis != "estimate"), default=None)
    first, *later = merged(
        figure
        for figure in _in_logged_order(session)
        if figure.basis != "estimate"
        or real is None
        or real - times[figure] > _UNRECORDED_ESTIMATE_SECONDS
    )
    return _backdated(first, times[first], later)


def _in_logged_order(session: Session) -> list[ClosedSession]:
    return sorted(session.figures, key=lambda figure: (session.figures[figure], figure.precedence))


def _backdated(
    first: ClosedSession, time: float, later: Iterable[ClosedSession]
) -> list[ClosedSession]:
    """Later figures get stamps that rise with their precedence, so that two loads can merge."""
    stamp = round(time * 1000) - _BACKDATED_MILLISECONDS
    figures = [replace(first, stamp=stamp)]
    for figure in later:
        distance = 1 + figure.precedence[0] * _RANK_MILLISECONDS + round(figure.seconds * 1000)
        figures.append(replace(figure, stamp=stamp + distance))
    return figures
