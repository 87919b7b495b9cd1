"""The events of a session that its client has not had yet. No I/O happens here."""

from typing import Any, NamedTuple

from proxy.relay.events import Event

_MOST_EVENTS = 256
_MOST_BYTES = 128 * 1024
# A browser takes 45 s to notice that its stream is dead, and asks for what it missed by id.
_RECENT_SECONDS = 60
_MOST_RECENT = 32
_CLOCK_SKEW_SECONDS = 0.05  # Between replicas. Beyond it an event may be repeated, but not lost.
_COPY_SECONDS = 1  # For the second copy of an event with no id to arrive.
_REPLAY_SECONDS = 5


class Received(NamedTuple):
    at: float
    event: Event
    is_total: bool  # Of running totals, only the last matters.


class Backlog:
    __slots__ = ("_copies", "_recent", "last_id", "waiting")

    def __init__(self) -> None:
        self.waiting: list[Received] = []
        self.last_id: str | None = None
        self._recent: list[Received] = []  # Written to a client, which may not have got them.
        self._copies: list[tuple[Event, float]] = []  # May come again, until that time.

    def add(self, received: Received) -> None:
        self.last_id = received.event.id or self.last_id
        for position, (event, until) in enumerate(self._copies):
            if event == received.event and received.at < until:
                del self._copies[position]
                return
        self.waiting.append(received)
        if len(self.waiting) > 1:
            self._trim()

    def take(self) -> Event:
        received = self.waiting.pop(0)
        if self._recent:
            since = received.at - _RECENT_SECONDS
            self._recent = [old for old in self._recent[1 - _MOST_RECENT :] if old.at > since]
        if received.event.id and not received.is_total:
            self._recent.append(received)
        return received.event

    def resume_after(self, seen_id: str) -> None:
        """A client has named the last event that it got. Anything later is waiting again."""
        every = [*self._recent, *self.waiting]
        ids = [received.event.id or "" for received in every]
        if every and all(map(_is_number, [seen_id, *ids])):
            cut = sum(int(one) <= int(seen_id) for one in ids)
        elif seen_id in ids:
            cut = len(ids) - ids[::-1].index(seen_id)
        else:
            return
        self._recent, self.waiting = every[:cut][-_MOST_RECENT:], every[cut:]

    def expect_replay(self, now: float) -> None:
        """A new stream of the provider's may begin with what an earlier one brought."""
        every = [*self._recent, *self.waiting]
        until = now + _REPLAY_SECONDS
        self._copies = [(received.event, until) for received in every if received.event.id]

    def merge(self, other: "Backlog", opened: float, now: float) -> None:
        """Takes in what another replica has read. Our own stream ran beside it from `opened`."""
        ours = [received.event for received in self.waiting]
        for received in other.waiting:
            if received.event.id or received.at > opened - _CLOCK_SKEW_SECONDS:
                if received.event in ours:
                    del self.waiting[ours.index(received.event)]
                    ours.remove(received.event)
                else:
                    lasts = _REPLAY_SECONDS if received.event.id else _COPY_SECONDS
                    self._copies.append((received.event, now + lasts))
        sent = [received for received in other._recent if received.event not in ours]
        self._recent = [*self._recent, *sent][-_MOST_RECENT:]
        self.waiting = [*other.waiting, *self.waiting]
        self.last_id = self.last_id or other.last_id
        if all(_is_number(received.event.id or "") for received in self.waiting):
            self.waiting.sort(key=lambda received: int(received.event.id or 0))
        else:
            self.waiting.sort(key=lambda received: received.at)
        self._trim()

    def add_late(self, other: "Backlog", since: float, opened: float) -> None:
        """Takes what another replica read after `since`, and our own stream has not brought."""
        ours = [received.event for received in (*self._recent, *self.waiting)]
        for received in other.waiting:
            is_theirs_alone = (
                received.event not in ours if received.event.id else received.at < opened
            )
            if received.at > since and is_theirs_alone and not received.is_total:
                self.add(received)

    def dump(self) -> list[Any]:
        return [self.last_id, *([_fields(one) for one in part] for part in self._parts())]

    @classmethod
    def load(cls, dumped: list[Any]) -> "Backlog":
        backlog = cls()
        backlog.last_id, *parts = dumped[:3]
        for part, rows in zip(backlog._parts(), parts, strict=True):
            part += [Received(at, Event(*event), is_total) for at, is_total, *event in rows]
        return backlog

    def _parts(self) -> tuple[list[Received], list[Received]]:
        return self._recent, self.waiting

    def _trim(self) -> None:
        kept: list[Received] = []
        size, has_total = 0, False
        for received in reversed(self.waiting):
            if received.is_total and has_total:
                continue
            has_total |= received.is_total
            size += sum(len(text or "") for text in _fields(received)[2:])
            if kept and (size > _MOST_BYTES or len(kept) == _MOST_EVENTS):
                break
            kept.append(received)
        self.waiting = kept[::-1]


def _fields(received: Received) -> list[Any]:
    event = received.event
    return [received.at, received.is_total, event.name, event.data, event.id, event.retry]


def _is_number(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 20
