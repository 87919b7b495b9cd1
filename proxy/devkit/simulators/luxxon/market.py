"""What sessions have in common: credit, quotes, and the operator who can be sent to them."""

import math
import uuid
from dataclasses import dataclass

from proxy.devkit.simulators.luxxon.feed import Clock, Feed
from proxy.devkit.simulators.luxxon.schemas import Heartbeat, Order, Place, Settings
from proxy.devkit.simulators.luxxon.wire import ApiError
from proxy.devkit.simulators.luxxon.workspaces import CONSUMER, OPERATOR, Workspace

QUOTE_SECONDS = 300
RANGE_METERS = 5000
EARTH_RADIUS_METERS = 6_371_000


@dataclass(frozen=True)
class Quote:
    id: str
    rate: int
    expires_at: int


class Market:
    def __init__(self) -> None:
        self.settings = Settings()
        self.clock = Clock()
        self.feeds: dict[str, Feed] = {}
        self.locations: dict[Workspace, Heartbeat] = {}
        self._quotes: dict[str, Quote] = {}

    @property
    def credit(self) -> int:
        """The consumer's deposit, less open sessions' holds and closed sessions' charges."""
        spent = sum(feed.hold if feed.is_open else feed.charge for feed in self.feeds.values())
        return self.settings.deposit - spent

    def find(self, session_id: str) -> Feed:
        if session_id not in self.feeds:
            raise ApiError("SESSION_NOT_FOUND", "Luxxon has no such session", session_id)
        return self.feeds[session_id]

    def quote(self) -> Quote:
        expires_at = self.clock.now() + QUOTE_SECONDS * 1000
        quote = Quote(str(uuid.uuid4()), self.settings.rate, expires_at)
        self._quotes[quote.id] = quote
        return quote

    def request(self, order: Order) -> Feed:
        rate = self.settings.rate if order.quote_id is None else self._quoted_rate(order.quote_id)
        if rate * order.max_duration_seconds > self.credit:
            message = f"Luxxon wallet {CONSUMER.wallet} has only {self.credit} micro-USDC free"
            raise ApiError("INSUFFICIENT_CREDIT", message, f"workspace:{CONSUMER.id}")
        feed = Feed(order, rate, self.clock)
        self.feeds[feed.id] = feed
        return feed

    def dispatch(self, feed: Feed) -> None:
        feed.require("dispatch", "REQUESTED")
        busy = any(each.is_open and each.operator is OPERATOR for each in self.feeds.values())
        location = self.locations.get(OPERATOR)
        far = location is not None and _meters_between(location, feed.order) > RANGE_METERS
        if busy or far or not self.settings.operator_online:
            raise ApiError("NO_COVERAGE", "No idle Luxxon operator is in range", feed.id)
        feed.assign("dispatch", OPERATOR)

    def locate(self, workspace: Workspace, heartbeat: Heartbeat) -> None:
        last = self.locations.get(workspace)
        if last and heartbeat.sequence <= last.sequence:
            message = f"Luxxon already has sequence {last.sequence}"
            raise ApiError("CONFLICT", message, f"workspace:{workspace.id}")
        self.locations[workspace] = heartbeat

    def skip(self, seconds: float) -> None:
        self.clock.skip(seconds)
        for feed in self.feeds.values():
            feed.watch_deadline()

    def forget(self) -> None:
        for feed in self.feeds.values():
            feed.close("CANCELLED")
        self.feeds.clear()
        self.locations.clear()
        self._quotes.clear()
        self.clock = Clock()

    def _quoted_rate(self, quote_id: str) -> int:
        quote = self._quotes.get(quote_id)
        if quote is None:
            raise ApiError("QUOTE_NOT_FOUND", "Luxxon has no such quote", quote_id)
        if quote.expires_at <= self.clock.now():
            raise ApiError("QUOTE_EXPIRED", "The Luxxon quote has expired", quote_id)
        return quote.rate


def _meters_between(here: Place, there: Place) -> float:
    """The straight line through the globe: at this range, the same as the way along it."""
    return EARTH_RADIUS_METERS * math.dist(_unit_vector(here), _unit_vector(there))


def _unit_vector(place: Place) -> tuple[float, float, float]:
    lat, lng = math.radians(place.lat), math.radians(place.lng)
    return math.cos(lat) * math.cos(lng), math.cos(lat) * math.sin(lng), math.sin(lat)
