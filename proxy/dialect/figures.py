"""Durations and times as providers write them. What is not one gives None."""

import math
import time
from datetime import UTC, datetime

_MAX_SECONDS = 366 * 86400


def duration(value: object) -> float | None:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return round(value, 3) if math.isfinite(value) and 0 <= value <= _MAX_SECONDS else None


def epoch(timestamp: object) -> int | None:
    moment = _moment(timestamp)
    return None if moment is None else int(moment)


def between(start: object, end: object) -> float | None:
    first, last = _moment(start), _moment(end)
    return None if first is None or last is None else duration(last - first)


def _moment(timestamp: object) -> float | None:
    """An ISO 8601 time is UTC unless it says otherwise."""
    try:
        moment = datetime.fromisoformat(str(timestamp))
    except ValueError:
        return None
    if not 2000 <= moment.year < 9000:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def seconds_until(timestamp: object) -> float | None:
    moment = epoch(timestamp)
    return None if moment is None else duration(moment + 1 - int(time.time())) or None
