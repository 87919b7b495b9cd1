"""Tokens that cap a session, kept in memory so that a usual create need not wait for a new one."""

from collections import OrderedDict, deque
from dataclasses import dataclass, field
from typing import NamedTuple

_MOST_TERMS = 256
_MOST_AHEAD = 8  # For one set of terms, where each token starts one session.
_MINT_SECONDS = 10  # After that, a token that was asked for ahead is no longer expected.


class Terms(NamedTuple):
    model: str
    cap: int


@dataclass(slots=True, repr=False, eq=False)
class Token:
    """Times are monotonic."""

    value: str
    terms: Terms
    minted: float
    usable_until: float  # A session that starts later could outlive it.
    is_cached: bool = False
    uses: int = 0


@dataclass(slots=True)
class _Stock:
    tokens: deque[Token] = field(default_factory=lambda: deque(maxlen=_MOST_AHEAD))
    expected: deque[float] = field(default_factory=deque)  # When each was asked for.


class TokenCache:
    """Of one account. It has no timer: only a create can cause a call to the provider."""

    def __init__(self) -> None:
        self.is_reusable = True  # Until the provider refuses a token's second session.
        self._stocks: OrderedDict[Terms, _Stock] = OrderedDict()

    def take(self, terms: Terms, now: float) -> Token | None:
        if not (stock := self._stocks.get(terms)):
            return None
        self._stocks.move_to_end(terms)
        while stock.tokens:
            token = stock.tokens[0]
            is_good = now < token.usable_until and (self.is_reusable or not token.uses)
            if not (is_good and self.is_reusable):
                stock.tokens.popleft()
            if is_good:
                token.uses += 1
                return token
        return None

    def put(self, token: Token) -> None:
        """A used one is kept only for reuse. Either way, its terms are known from now on."""
        stock = self._stocks.setdefault(token.terms, _Stock())
        if len(self._stocks) > _MOST_TERMS:
            self._stocks.popitem(last=False)
        if not token.uses and stock.expected:
            stock.expected.popleft()
        is_needless = token.uses and (stock.tokens or not self.is_reusable)
        if token.usable_until > token.minted and not is_needless:
            if self.is_reusable:
                stock.tokens.clear()
            token.is_cached = True
            stock.tokens.append(token)

    def drop(self, token: Token) -> None:
        if (stock := self._stocks.get(token.terms)) and token in stock.tokens:
            stock.tokens.remove(token)

    def order_ahead(self, terms: Terms, now: float, *, reuse_may_fail: bool = False) -> bool:
        """Whether the create that has just called `take` should have another token minted.

        Terms that have started no session yet get none: a budget's remainder is seldom repeated.
        """
        if not (stock := self._stocks.get(terms)):
            return False
        while stock.expected and stock.expected[0] < now - _MINT_SECONDS:
            stock.expected.popleft()
        if self.is_reusable and not reuse_may_fail:
            is_wanted = bool(stock.tokens) and not stock.expected and _is_old(stock.tokens[-1], now)
        else:
            is_wanted = len(stock.tokens) + len(stock.expected) < _MOST_AHEAD
        if is_wanted:
            stock.expected.append(now)
        return is_wanted


def _is_old(token: Token, now: float) -> bool:
    return now > token.minted + (token.usable_until - token.minted) / 4
