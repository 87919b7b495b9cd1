"""Sessions that are over with no figure. One may still come, here or on another replica."""

import time
from contextlib import suppress

from proxy.accounts import usage
from proxy.dialect.outcomes import Over
from proxy.sessions.books import Books
from proxy.sessions.held import Held
from proxy.store.interface import StoreDown
from proxy.store.records import Order

_FIGURE_SECONDS = 2  # How long an estimate waits for a figure that may be on its way.
_CATCH_UP_SECONDS = 15  # And for a stream that is still bringing older events.


class Estimates:
    def __init__(self, books: Books) -> None:
        self._books, self._store = books, books.store

    async def await_figure(self, held: Held) -> None:
        """The provider has stopped the session, and is still counting."""
        if not held.is_stopping:
            held.is_stopping = True
            self._books.wake(held, 1)
            await self._free(held, "stopping")

    async def begin(
        self, held: Held, source: str, said: str | None = None, *, logs_now: bool = False
    ) -> None:
        """The end has been missed. Only the replica that answers for a session estimates it."""
        if held.is_over:
            return
        if held.is_unproven:
            # It may have been booked long ago, so only the log is told, where a figure outranks it.
            self._books.drop(held)
            if not self._books.is_in_store(held.facts.session):
                self._books.note_in_store(held.facts.session)
                usage.record_end(held.estimate(said), source, None)
        elif self._books.holds(held):
            held.is_over, estimate = True, held.estimate(said)
            held.missed = estimate, source
            self._books.wake(held, _FIGURE_SECONDS)
            with suppress(StoreDown):
                if logs_now and (await self._store.find(held.facts.session)).live and held.missed:
                    usage.record_end(estimate, source, None)
                    held.missed = estimate, None
        await self._free(held, None)

    async def finish(self, held: Held) -> None:
        assert held.missed
        (estimate, source), session = held.missed, held.facts.session
        waited = time.time() - estimate.ended
        is_catching_up = held.counted and time.time() < held.counted + _FIGURE_SECONDS
        is_due = waited >= (_CATCH_UP_SECONDS if is_catching_up else _FIGURE_SECONDS)
        if not is_due or held.is_being_ended:
            self._books.wake(held, max(_FIGURE_SECONDS - waited, 0.25))
            return
        if is_catching_up:  # The meter still runs, whatever was said.
            held.is_over, held.missed = False, None
            self._books.wake(held)
            return
        entry = await self._store.find(session)
        # A replica of release 0.1.0 leaves the figure of a session that it has ended in a note.
        figure = float(await self._store.read_note(f"ended:{session}") or 0)
        if entry.closed:
            self._books.drop(held, entry.closed)
        elif held.missed:
            closed = held.conclusion(Over(round(figure, 3)), estimate.reason) if figure else None
            await self._books.close(held, closed or estimate, "replica" if closed else source)

    async def _free(self, held: Held, why: str | None) -> None:
        await self._store.release(held.facts.session, held.slots)
        if not self._books.holds(held):
            with suppress(StoreDown):
                await self._store.tell(Order("gone", held.facts.session, why))
