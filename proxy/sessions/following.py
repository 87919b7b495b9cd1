"""How a held session is kept in sight: by reading its events, or by asking after it."""

import random
import time

from proxy.dialect.outcomes import Alive, Outcome
from proxy.dialect.routes import Listen, Poll
from proxy.sessions.books import Books
from proxy.sessions.held import Held
from proxy.sessions.inquiries import Inquiries
from proxy.sessions.reader import ActOn
from proxy.sessions.streams import LINGER_SECONDS, Streams
from proxy.sessions.tasks import backoff
from proxy.store.interface import StoreDown

CLIENT_SECONDS = 5  # For a client's stream to come, before the proxy opens its own.
_LAST_TRIES = 3


class Follower:
    def __init__(self, books: Books, streams: Streams, inquiries: Inquiries, act_on: ActOn) -> None:
        self._books, self._streams, self._inquiries = books, streams, inquiries
        self._act_on = act_on

    async def step(self, held: Held) -> bool:
        """Does what is due, and sees to the next step. False once the session must be given up."""
        books, following = self._books, held.upstream.provider.following
        if held.tether:
            return await self._has_socket(held)
        if isinstance(following, Listen) and not await self._should_listen(held):
            return True
        if held.deadline and not held.ending:
            books.wake(held, held.deadline - time.time())
        if not held.upstream.config.follow and not held.is_stopping:
            if time.time() < held.expires:
                books.wake(held, held.expires - time.time())
                return True
            await books.store.release(held.facts.session, held.slots)
        listens = isinstance(following, Listen) and held.upstream.config.follow
        if not listens or held.failures or not held.event_token:
            await self._check(held)
        if held.is_over or not books.holds(held):
            return True
        # Where there are events, they have to be tried before a session is given up.
        if time.time() > held.expires and (not listens or held.failures >= _LAST_TRIES):
            return False
        if listens and held.event_token:
            await self._inquiries.turn(held)
            self._streams.listen(held)
        else:
            books.wake(held, min(_pause(held), max(1, held.expires - time.time())))
        return True

    async def rejoin(self, held: Held) -> None:
        """The store has been away, and may have lost the session or given it to another."""
        books = self._books
        if not books.holds(held) or held.is_unproven:
            return
        entry = await books.enter(held)
        books.recognise(held, entry)
        if held.is_over or held.is_stopping:  # Entering it has taken its slots again.
            await books.store.release(held.facts.session, held.slots)
        if self._streams.has_client(held):
            self._streams.accept(held, await books.claim(held, for_client=True))
        elif isinstance(held.upstream.provider.following, Listen) or held.tether:
            # Not at once: a replica that has its client has to rejoin too.
            books.wake(held, max(1, held.begun + CLIENT_SECONDS - time.time()))
        elif entry.owner != books.replica:
            books.drop(held)

    async def _check(self, held: Held) -> None:
        await self._inquiries.turn(held)
        if self._books.holds(held) and not held.is_over:
            call, outcomes = await self._inquiries.check(held)
            await self._act_on(call, held, outcomes)
            if not held.upstream.config.follow and not held.is_over and _shows_life(outcomes):
                held.shows_life()  # Its slot has gone, but its books stay open.

    async def _should_listen(self, held: Held) -> bool:
        """The proxy's own reader never stays beside a client's, on this replica or another."""
        books, streams = self._books, self._streams
        if held.is_unproven:
            await self._prove(held)
            return False
        if streams.is_draining or streams.has_client(held):
            return False
        try:
            claim = await books.claim(held, for_client=False)
        except StoreDown:
            # Its client may be on another replica, and would be robbed of its candidates.
            if time.time() < held.begun + 2 * CLIENT_SECONDS and not held.backlog:
                raise
        else:
            if claim.entry.owner != books.replica and not streams.has_client(held):
                await streams.hand_over(held)
                if not streams.has_client(held):
                    books.drop(held, claim.entry.closed)
                return False
            streams.accept(books.recognise(held, claim.entry), claim)
            await streams.save_backlog(held)
        return not streams.is_reading(held)

    async def _prove(self, held: Held) -> None:
        """A stream that stays open shows that its session lives. Only then does its clock count."""
        if self._streams.is_open(held):
            held.is_unproven = False
            await self.rejoin(held)
        elif self._streams.is_reading(held):
            self._books.wake(held, LINGER_SECONDS)
        else:
            self._books.drop(held)

    async def _has_socket(self, held: Held) -> bool:
        """A session that is a socket lives as long as the replica that has the socket."""
        if held.tether == self._books.replica:
            return bool(held.hang_up)
        self._books.wake(held, 1)
        return bool(await self._books.store.read_note(f"draining:{held.tether}"))


def first_pause(held: Held) -> float:
    """From a session's create to the follower's first step."""
    upstream = held.upstream
    if not (upstream.provider.has_meter or upstream.proven):
        return 0  # Such a server is believed once it has been seen to answer for a live session.
    return (
        CLIENT_SECONDS
        if upstream.config.follow
        else min(CLIENT_SECONDS, upstream.config.lease_seconds)
    )


def _shows_life(outcomes: list[Outcome]) -> bool:
    return any(isinstance(outcome, Alive) for outcome in outcomes)


def _pause(held: Held) -> float:
    following = held.upstream.provider.following
    usual = following.seconds if isinstance(following, Poll) and not held.is_stopping else 1
    return max(usual * random.uniform(0.8, 1), backoff(held.failures))
