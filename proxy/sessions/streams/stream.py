"""One session's events on this replica, and where what they show is reported."""

from dataclasses import dataclass
from typing import Any, Protocol

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Outcome
from proxy.sessions.events import Event
from proxy.sessions.streams.backlog import Backlog
from proxy.sessions.streams.rules import Reading
from proxy.sessions.tracked import TrackedSession
from proxy.store.records import Entry


class Results(Protocol):
    """How the results of reading get back to the session's rules."""

    def post(self, tracked: TrackedSession, event: Event) -> None: ...

    async def report(self, call: Call, tracked: TrackedSession, outcome: Outcome) -> None: ...

    async def found(self, tracked: TrackedSession, entry: Entry) -> None: ...


@dataclass(slots=True, eq=False, repr=False)
class SessionStream:
    tracked: TrackedSession
    reading: Reading = Reading.NOBODY
    backlog: Backlog | None = None
    previous_reader: str | None = None  # A replica that is still reading the events,
    inherited: list[Any] | None = None  # and the last backlog that it had saved.
    has_handed_over: bool = False
