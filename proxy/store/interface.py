"""The interface that every kind of store implements.

Each method that writes is one atomic step, and calls take effect in the order in which they were
made. A step goes through even if its caller is cancelled. A cursor is opaque text, and None marks
the end.
"""

from collections.abc import Mapping, Sequence
from typing import Protocol

from proxy.errors import ProxyError
from proxy.store.history import Announce
from proxy.store.records import (
    Account,
    Balance,
    Breakdown,
    Claim,
    ClosedSession,
    Closing,
    Column,
    Delivery,
    Entry,
    Granting,
    Grouping,
    History,
    Kind,
    LiveSession,
    Message,
    Order,
    Outbox,
    Progress,
    Pulse,
    Quota,
    Record,
    Spend,
    TopUp,
    UsageRow,
    Window,
)

WINDOW_SLICES = 50  # So with `30/minute`, a request counts for 60 to 61.2 s.
DEAD_AFTER_SECONDS = 5  # Without a heartbeat.
FRESH_SECONDS = 1.5  # The stored heartbeat of a replica that runs is no older than this.
LIVE_SECONDS = 8 * 86400  # How long a live session and its slots are kept after `enter`.
BACKLOG_SECONDS = 600
ORDER_SECONDS = 600
ORDERS_PER_BEAT = 1000
RECORDS_PER_WRITE = 100  # Redis serves nobody else during a step.
REVOCATION_SECONDS = 31 * 86400
ONCE_SECONDS = 62 * 86400  # Longer than any budget's period.
OUTBOX_SECONDS = 7 * 86400  # After that, nobody is sending to this receiver any more.
OUTBOX_MESSAGES = 100_000  # For each receiver. Past it, the oldest are dropped and counted.


class StoreDown(ProxyError):
    def __init__(self) -> None:
        super().__init__(503, "storage_unavailable", "Limits cannot be checked now.", 1)


class Store(Protocol):
    """While the store is down, `count`, `reserve`, `spend` and `balances` follow
    `storage_failure`. `release`, `hold`, notes and `post` are kept for when it is back, and
    `suspects` knows the slots that were taken meanwhile. Everything else raises StoreDown."""

    is_shared: bool  # Whether other processes may use it too.

    async def start(self) -> None: ...

    async def stop(self) -> None: ...

    # Rates

    async def count(self, quotas: Sequence[Quota]) -> list[Window] | None:
        """Counts a request in every window, or in none if one is full. Gives them as they were.

        None leaves the counting to this process: the store is not shared, or is down.
        """

    # Slots

    async def reserve(
        self, reservation: str, caps: Mapping[str, int], seconds: float
    ) -> str | None:
        """Holds a slot in every scope, or gives the first that is full. 0 seconds is a dry run."""

    async def release(self, holder: str, scopes: Sequence[str]) -> None:
        """Frees the slots of a reservation, or of a session by its fingerprint."""

    async def hold(
        self, session: str, public_id: str, scopes: Sequence[str], instead_of: str
    ) -> None:
        """Gives a reservation's slots to a session that `enter` could not take in an outage."""

    async def suspects(self, scope: str, most: int) -> list[str]:
        """Public ids of the scope's least recently checked sessions, which now count as checked."""

    # Notes, which expire

    async def read_note(self, name: str) -> str | None: ...

    async def write_note(self, name: str, text: str, seconds: float) -> str | None:
        """Returns the note's previous text."""

    # Sessions

    async def enter(
        self,
        live: LiveSession,
        public_id: str,
        replica: str,
        reservation: str | None = None,
        messages: Sequence[Message] = (),
    ) -> tuple[Entry, bool]:
        """Frees the reservation, and gives the session's entry and whether that is new.

        An unknown session becomes the replica's, takes its slots whatever the caps, and posts the
        messages. A live one is kept for longer, with those slots that it still holds, and takes
        `ending` if it has none. If the replica is its owner, the record is replaced. A closed one
        stays closed.
        """

    async def save_progress(self, replica: str, progress: Mapping[str, Progress]) -> None:
        """The highest `seconds` stands, whoever sends it. Only the owner sets or clears a pause.

        A session that `claim` or `adopt` takes from a dead owner is paused at that owner's last
        heartbeat, unless it is paused already.
        """

    async def find(self, session: str) -> Entry: ...

    async def claim(self, session: str, replica: str, *, for_client: bool) -> Claim:
        """Asks to read a live session's events. It is granted if the replica is then the owner.

        For a client, the replica becomes one of the listeners, and the owner. Otherwise it ceases
        to be a listener. The session then goes to another living listener if there is one, stays
        with a living owner, or else comes to this replica. Draining replicas count as neither.

        A granted claim gives `previous_reader` if the last one was granted to another replica that
        is still alive, draining or not. It also takes the backlog, as does any claim for a client.
        """

    async def leave_backlog(self, session: str, sealed: str) -> None: ...

    async def take_backlog(self, session: str) -> str | None: ...

    async def tell(self, order: Order, replica: str | None = None) -> bool:
        """Leaves an order for a replica, or else for the owner. False if there is no such session.

        The first reason to `end` a session stays in it, as `ending`, for whoever owns it later.
        """

    async def close(
        self, closed: ClosedSession, replica: str | None = None, messages: Sequence[Message] = ()
    ) -> Closing:
        """Records a session's end, whether or not it was ever entered.

        The first close frees its slots, and tells the owner `closed` unless that is `replica`. A
        later one adds its figure if that has higher `precedence`. The messages are posted if the
        figure is stored. A session that is older than the retention period is not recorded: it is
        only freed, and charged to its balances.
        """

    async def merge(
        self,
        history: History,
        replica: str | None,
        messages: Sequence[Message],
        announce: Announce,
        slots: Sequence[str] = (),
    ) -> Closing:
        """Closes with a whole history, whose figures keep the stamps that they have.

        The step that changes the stored history also posts what `announce` newly says of it, and
        discards the waiting messages that it no longer says. A correction takes a second step,
        which a cancelled caller must ask for again. `slots` are freed even if the session was
        never entered.
        """

    # Replicas

    async def beat(self, replica: str, *, draining: bool = False) -> Pulse:
        """Records a replica's heartbeat, and collects its orders."""

    async def adopt(self, replica: str, most: int) -> list[LiveSession]:
        """Takes over sessions whose owner is dead or draining."""

    async def retire(self, replica: str) -> None:
        """Declares a replica dead at once."""

    async def last_beat(self, replica: str) -> float | None:
        """The time of a replica's last heartbeat, which is kept for LIVE_SECONDS."""

    # Accounts

    async def spend(self, accounts: Sequence[Account], now: float) -> list[Spend]:
        """What the sessions that started in each period have used."""

    async def balances(self, accounts: Sequence[Account], now: float) -> list[Balance]: ...

    async def grant(self, top_up: TopUp, *, is_restored: bool = False) -> Granting:
        """Adds it once. Its id must be new, unless it was acknowledged before and `is_restored`."""

    async def live_sessions(
        self, tenant: str | None, user: str | None, cursor: str | None, most: int
    ) -> tuple[list[LiveSession], str | None]: ...

    async def usage(
        self,
        tenant: str | None,
        days: tuple[str, str],
        by: Grouping | None,
        cursor: str | None,
        most: int,
    ) -> tuple[list[UsageRow], str | None]:
        """Totals of closed sessions, by tenant and then by group. Both days are included."""

    async def closed_sessions(
        self, tenant: str | None, days: tuple[str, str], cursor: str | None, most: int
    ) -> tuple[list[History], str | None]: ...

    # The indexes of closed sessions. A first page waits until they have caught up.

    async def ended_sessions(
        self,
        tenant: str | None,
        user: str | None,
        days: tuple[str, str],
        cursor: str | None,
        most: int,
    ) -> tuple[list[ClosedSession], str | None]:
        """The figures that count, from the session that started last."""

    async def usage_by(
        self,
        tenant: str | None,
        days: tuple[str, str],
        by: Sequence[Column],
        cursor: str | None,
        most: int,
    ) -> tuple[list[Breakdown], str | None]:
        """Like `usage`. The rows are in the order of tenant, day, user, and then the rest."""

    async def catch_up(self, tenant: str | None = None, days: tuple[str, str] = ...) -> None:
        """Indexes what release 0.2.0 has closed or corrected. It can be cancelled and repeated."""

    # Replicated records, for proxy/store/replicated.py

    async def write_records(self, kind: Kind, records: Sequence[Record]) -> list[Record]:
        """Gives the record that now stands for each key. One that wins goes to the log's end."""

    async def read_records(self, kind: Kind, after: int, most: int) -> tuple[list[Record], int]:
        """A page of the log, and the position to go on from. It may include expired records.

        Positions start above 0 and follow the clock, so a store that goes back reuses none.
        """

    # The outbox

    async def post(self, messages: Sequence[Message], once: str | None = None) -> bool:
        """A message that is already waiting stays as it is.

        With `once`, nothing is posted, and the answer is False, if that name was used before.
        """

    async def due(self, receiver: str, most: int, hold_seconds: float) -> list[Delivery]:
        """Messages to send now. Each comes due again after the hold, unless it is settled."""

    async def postpone(self, message: Message, seconds: float) -> None:
        """Counts a failed attempt."""

    async def discard(self, message: Message) -> None: ...

    async def outbox(self, receiver: str) -> Outbox: ...
