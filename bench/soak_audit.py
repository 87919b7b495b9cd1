"""Compares the provider's records with the logs, the store and the webhooks, session by session."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from bench.chaos import ProviderRecord
from proxy.accounts.usage_reader import read_records
from proxy.accounts.usage_totals import Totals
from proxy.store.interface import Store
from tests.support.receivers import Received

DAYS = ("2000-01-01", "2999-12-31")
MISSING = "sessions missing"
TWICE = "sessions counted twice, or invented"
DIFFERENT = "provider figures that differ"
OUT_OF_BOUNDS = "estimates whose bounds miss the truth"
DISAGREE = "sessions on which logs, store and webhooks disagree"


class Figure(NamedTuple):
    basis: str
    seconds: float
    max_seconds: float


Figures = dict[str, Figure]


class Audit:
    """`findings` holds a line for each session under each promise that it breaks."""

    def __init__(self, records: Iterable[ProviderRecord], upstream: str) -> None:
        self.records = {
            hashlib.sha256(f"{upstream}\n{record.id}".encode()).hexdigest()[:20]: record
            for record in records
        }
        self.findings: dict[str, dict[str, str]] = defaultdict(dict)
        self.due: set[str] = set()  # The sessions that must be closed everywhere.
        self.cut_short: set[str] = set()

    def read_logs(self, paths: Iterable[Path]) -> Figures:
        totals = Totals()
        for path in paths:
            read_records(str(path), lambda place: self._find(MISSING, place, "damaged"), totals.add)
        for name, record in self.records.items():
            logged = totals.sessions.get(name)
            if record.first_frame or (logged and logged.closed):
                self.due.add(name)
            elif record.is_answered:
                # Its client got no answer, and so no video.
                (self.cut_short if record.terms["via"] == "victim" else self.due).add(name)
        return {
            name: Figure(closed.basis, closed.seconds, closed.max_seconds)
            for name, session in totals.sessions.items()
            if (closed := session.closed)
        }

    async def read_store(self, store: Store) -> Figures:
        figures, cursor = {}, None
        while True:
            page, cursor = await store.closed_sessions(None, DAYS, cursor, 500)
            for *_, closed in page:
                if closed.facts.session in figures:
                    self._find(TWICE, closed.facts.session, "listed twice by the store")
                figures[closed.facts.session] = Figure(
                    closed.basis, closed.seconds, closed.max_seconds
                )
            if cursor is None:
                break
        rows, _ = await store.usage(None, DAYS, None, None, 100)
        count = sum(row.sessions + row.open_sessions for row in rows)
        seconds = sum(row.seconds + row.open_min_seconds for row in rows)
        if count != len(figures) or abs(seconds - recorded(figures)) > 0.0005:
            self._find(TWICE, "totals", f"the store's totals say {count} sessions, {seconds} s")
        return figures

    def read_webhooks(self, received: Iterable[Received], store_forgot: bool) -> Figures:
        """As a receiver would keep them: each id once, and corrections added to their ends."""
        events: dict[str, dict[str, Received]] = defaultdict(dict)
        for one in received:
            name = one.event["data"]["session"]
            # A store that has forgotten a close may close again, with what it knows by then.
            if events[name].setdefault(one.id, one).body != one.body and not store_forgot:
                self._find(TWICE, name, "two bodies under one id")
        figures = {}
        for name, by_id in events.items():
            kinds = Counter(one.event["type"] for one in by_id.values())
            if max(kinds["session.started"], kinds["session.ended"]) > 1:
                self._find(TWICE, name, "one event under two ids")
            told = [one.event["data"] for one in by_id.values() if "basis" in one.event["data"]]
            for data in told:
                self._check(name, _figure_of(data), "a webhook")
            if kinds["session.ended"]:
                total = round(sum(data.get("difference", data["seconds"]) for data in told), 3)
                best = max(map(_figure_of, told), key=lambda f: (f.basis != "estimate", f.seconds))
                figures[name] = best._replace(seconds=total)
        return figures

    def check(self, place: str, figures: Figures) -> None:
        self.check_presence(place, figures)
        for name, figure in figures.items():
            self._check(name, figure, place)

    def check_presence(self, place: str, figures: Figures) -> None:
        for name in self.due - figures.keys():
            self._find(MISSING, name, f"not closed in {place}")

    def compare(self, places: str, one: Figures, other: Figures) -> None:
        for name in differences(one, other):
            self._find(DISAGREE, name, f"{places} say {one[name]} and {other[name]}")

    def _check(self, name: str, figure: Figure, place: str) -> None:
        if not (record := self.records.get(name)):
            self._find(TWICE, name, f"in {place}, and unknown to the provider")
        elif not figure.seconds <= record.seconds <= figure.max_seconds:
            promise = OUT_OF_BOUNDS if figure.basis == "estimate" else DIFFERENT
            self._find(promise, name, f"{figure} in {place}")

    def _find(self, promise: str, name: str, finding: str) -> None:
        if record := self.records.get(name):
            finding += f"; the provider has {record.seconds} s, {record.reason}"
        self.findings[promise].setdefault(name, finding)


def differences(one: Figures, other: Figures) -> list[str]:
    return [name for name in one.keys() & other.keys() if one[name] != other[name]]


def recorded(figures: Figures) -> float:
    """An estimate counts by its lower bound."""
    return sum(figure.seconds for figure in figures.values())


def _figure_of(data: dict) -> Figure:
    return Figure(data["basis"], data["seconds"], data["max_seconds"])
