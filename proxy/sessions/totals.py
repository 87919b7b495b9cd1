"""Running totals, saved now and then, so that a dead replica's estimates do not start from zero.

A replica saves all of its totals in one note, and less often the more it has. So they cost the
store a few kilobytes a second at most, however many sessions are held.
"""

from time import monotonic

import orjson

from proxy.sessions.books import Books
from proxy.sessions.held import Held

_SHORTEST_PAUSE_SECONDS = 2
_TOTALS_A_SECOND = 200
_KEPT_SECONDS = 3600
_INDEX = "totals"  # Names the replicas that have saved theirs.
_MOST_REPLICAS = 100


class Totals:
    def __init__(self, books: Books) -> None:
        self._books = books
        self._due = 0.0
        self._of_the_dead: dict[str, dict[str, list[float]]] = {}

    async def save(self) -> None:
        if monotonic() < self._due:
            return
        store, replica = self._books.store, self._books.replica
        totals = {
            session: (held.seconds, int(held.counted))
            for session, held in self._books.held.items()
            if held.counted
        }
        self._due = monotonic() + max(_SHORTEST_PAUSE_SECONDS, len(totals) / _TOTALS_A_SECOND)
        self._of_the_dead = {}
        if totals:
            text = orjson.dumps(totals).decode()
            await store.write_note(f"{_INDEX}:{replica}", text, _KEPT_SECONDS)
            # Two replicas may overwrite each other here. The loser adds itself the next time.
            known = (await store.read_note(_INDEX) or "").split()
            others = [one for one in known if one != replica][-_MOST_REPLICAS:]
            await store.write_note(_INDEX, " ".join([*others, replica]), _KEPT_SECONDS)

    async def load(self, living: frozenset[str]) -> None:
        store = self._books.store
        saved = set((await store.read_note(_INDEX) or "").split())
        for replica in saved - living - self._of_the_dead.keys() - {self._books.replica}:
            text = await store.read_note(f"{_INDEX}:{replica}")
            self._of_the_dead[replica] = orjson.loads(text or "{}")

    def restore(self, held: Held) -> None:
        for totals in self._of_the_dead.values():
            if total := totals.get(held.facts.session):
                held.count(total[0], total[1])
