"""The store's notes of sessions that the proxy has cut, each of which can be resumed once."""

import hashlib
import time
from typing import NamedTuple, Self

import orjson

from proxy.sessions.tracked import TrackedSession
from proxy.store.interface import Store

RESUME_SECONDS = 60  # The SDKs try for 15 to 25 s, or for 60 s if they are told of no capacity.
MOST_AT_ONCE = 8  # Under one token, on the same terms.
_PREFIX = "resume-1"  # With the version of the format.


class Terms(NamedTuple):
    """What a resumed session has in common with the one that was cut."""

    mount: str
    tenant: str
    user: str | None
    credential_id: str | None  # None for a key or a login, which does not expire.
    model: str | None
    tier: str | None

    @classmethod
    def of(cls, tracked: TrackedSession) -> Self:
        facts, mount = tracked.state.facts, tracked.upstream.config.mount
        return cls(mount, facts.tenant, facts.user, tracked.made_with.id, facts.model, facts.tier)


class Resume(NamedTuple):
    session: str
    cut: float  # Unix seconds.

    @property
    def seconds_left(self) -> float:
        return min(RESUME_SECONDS, self.cut + RESUME_SECONDS - time.time())


class Resumes:
    """Writing a note gives what it said before, so of two replicas only one can take it."""

    def __init__(self, store: Store, terms: Terms) -> None:
        self._store = store
        self._name = f"{_PREFIX}:{hashlib.sha256(orjson.dumps([*terms])).hexdigest()[:32]}"
        self._places = range(MOST_AT_ONCE if terms.credential_id else 0)

    async def allow(self, resume: Resume) -> None:
        if (seconds := resume.seconds_left) < 1:
            return
        # A replica that was taken for dead cuts the sockets which another has reported as lost.
        if not await self._store.write_note(f"{_PREFIX}:cut:{resume.session}", "1", seconds):
            await self.put(resume)
            await self._store.write_note(self._name, "1", RESUME_SECONDS)

    async def deny(self, session: str) -> None:
        if self._places:
            await self._store.write_note(f"{_PREFIX}:ended:{session}", "1", 2 * RESUME_SECONDS)

    async def note_new_session(self, connected: float) -> None:
        """A token that is still valid comes back before its dead replica has been noticed.

        That session is the resume, so the one that is allowed later must not count.
        """
        if self._places:
            await self._store.write_note(f"{self._name}:new", repr(connected), RESUME_SECONDS)

    async def has_recent_cut(self) -> bool:
        return bool(await self._store.read_note(self._name))

    async def take(self) -> Resume | None:
        if not self._places or not await self.has_recent_cut():
            return None
        newest = float(await self._store.read_note(f"{self._name}:new") or 0)
        for place in self._places:
            name = f"{self._name}:{place}"
            if await self._store.read_note(name) and (
                text := await self._store.write_note(name, "", 1)
            ):
                resume = Resume(*orjson.loads(text))
                is_denied = await self._store.read_note(f"{_PREFIX}:ended:{resume.session}")
                if resume.seconds_left > 0 and resume.cut >= newest and not is_denied:
                    return resume
        return None

    async def put(self, resume: Resume) -> None:
        """Whatever it displaces moves on to the next place."""
        text: str | None = orjson.dumps([*resume]).decode()
        for place in self._places:
            if text:
                text = await self._store.write_note(f"{self._name}:{place}", text, RESUME_SECONDS)
