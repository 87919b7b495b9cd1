"""How the figures of a closed session merge, and how a store takes them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

from proxy.store.credits import most_reliable
from proxy.store.packing import PackedHistory, surcharge_in, unpack_history
from proxy.store.records import ClosedSession, Closing, History, Message, Terms
from proxy.store.totals import Total, change_between, total_of

Announce = Callable[[History], Sequence[Message]]  # Builds the webhooks for a history.


def merged(figures: Iterable[ClosedSession]) -> History:
    """Keeps each figure that has higher precedence than all those with an earlier stamp.

    So the result is the same in any order and under repetition. Figures with no stamp come last.
    All get the most reliable terms that any of them has.
    """
    kept: list[ClosedSession] = []
    figures = sorted(figures, key=lambda one: (one.stamp is None, one.stamp or 0))
    for figure in figures:
        if not kept or figure.precedence > kept[-1].precedence:
            if kept and figure.stamp is not None and figure.stamp == kept[-1].stamp:
                kept.pop()
            kept.append(figure)
    if len(terms := dict.fromkeys(one.facts.terms for one in figures)) > 1:
        return tuple(with_terms(one, reduce(most_reliable, terms)) for one in kept)
    return tuple(kept)


def at_least(closed: ClosedSession, running: float) -> ClosedSession:
    """An estimate is never below a total that the provider reported while the session ran."""
    if closed.basis != "estimate" or closed.seconds >= running:
        return closed
    most = max(closed.max_seconds, running)
    unwatched = min(closed.unwatched, round(most - running, 3))
    return replace(closed, seconds=running, max_seconds=most, unwatched=unwatched, stamp=None)


def with_terms(figure: ClosedSession, terms: Terms | None) -> ClosedSession:
    return replace(figure, facts=replace(figure.facts, terms=terms))


def stamped(history: History, now: int) -> History:
    """Gives the new figures their stamps, which rise even if the clock has gone back."""
    figures: list[ClosedSession] = []
    for figure in history:
        stamp = now if figure.stamp is None else figure.stamp
        figures.append(figure if stamp == figure.stamp else replace(figure, stamp=stamp))
        now = max(now, stamp + 1)
    return tuple(figures)


class Rewrite(NamedTuple):
    expected: PackedHistory
    before: History
    after: History
    withdrawn: Sequence[Message]  # Discarded first, as a new message may have the same id.
    posted: Sequence[Message]

    @property
    def change(self) -> Total:
        surcharge = total_of(self.after[-1]).surcharge - surcharge_in(self.expected)
        return change_between(self.before[-1], self.after[-1])._replace(surcharge=surcharge)


class Histories(ABC):
    """A first close is one step. A later one is merged here, and stored by compare-and-set."""

    @abstractmethod
    def _now(self) -> int:
        """Milliseconds on the store's clock."""

    @abstractmethod
    async def _close_first(
        self,
        history: History,
        replica: str | None,
        messages: Sequence[Message],
        slots: Sequence[str],
    ) -> Closing | PackedHistory:
        """Ends the live session. Stores the history and the messages, or gives what is there."""

    @abstractmethod
    async def _rewrite(self, rewrite: Rewrite) -> bool:
        """Does nothing, and gives False, unless the stored history is the expected one."""

    async def close(
        self, closed: ClosedSession, replica: str | None = None, messages: Sequence[Message] = ()
    ) -> Closing:
        return await self.merge((replace(closed, stamp=None),), replica, messages, lambda _: ())

    async def merge(
        self,
        history: History,
        replica: str | None,
        messages: Sequence[Message],
        announce: Announce,
        slots: Sequence[str] = (),
    ) -> Closing:
        while True:
            first = stamped(history, self._now())
            found = await self._close_first(first, replica, [*messages, *announce(first)], slots)
            if isinstance(found, Closing):
                return found
            before = unpack_history(found)
            # The totals are kept by the stored facts, so those stay.
            facts, error = replace(before[0].facts, terms=history[0].facts.terms), before[0].error
            offered = (replace(one, facts=facts, error=error or one.error) for one in history)
            after = stamped(merged([*before, *offered]), self._now())
            is_same = after == before and all(
                new.stamp == old.stamp for new, old in zip(after, before, strict=True)
            )
            if is_same and surcharge_in(found) == total_of(after[-1]).surcharge:
                return Closing(False, None, before)
            said, to_say = announce(before), announce(after)
            withdrawn = [message for message in said if message not in to_say]
            posted = [*messages, *(message for message in to_say if message not in said)]
            if await self._rewrite(Rewrite(found, before, after, withdrawn, posted)):
                return Closing(False, before[-1] if before[-1] != after[-1] else None, after)
