"""The sessions that this replica follows, and the room that they take."""

import os
from collections import OrderedDict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from weakref import WeakValueDictionary

from proxy.accounts.prices import payers_of, terms_of
from proxy.config.schema import Config, TenantConfig
from proxy.dialect.upstream import Upstream
from proxy.identity.seals import BrokenSeal, Sealer
from proxy.identity.sessions import Session, seal_session
from proxy.relay.files import open_files
from proxy.relay.pool import Pool
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.state import State
from proxy.sessions.tracked import TrackedSession, described, from_store, now
from proxy.store.records import LiveSession

_REMEMBERED_SESSIONS = 50_000


class SessionRegistry:
    """Sessions are named by their fingerprints. This process has one object for each."""

    def __init__(
        self, config: Config, tenants: Mapping[str, TenantConfig], forwarder: Forwarder
    ) -> None:
        self._tenants = tenants
        self.replica = os.urandom(8).hex()
        self.followed: dict[str, TrackedSession] = {}
        self.arrivals: list[TrackedSession] = []  # Their credentials have yet to be checked.
        self.upstreams: dict[str, Upstream] = {}  # Removed ones stay, for their live sessions.
        most = config.bounds.streams
        self.places = Pool(f"{most} live sessions", most, little=4)
        self._paid_by: dict[tuple[str, str], Upstream] = {}
        self._forwarder = forwarder
        self._files: dict[str, int] = {}  # Promised to each session that has a place.
        self._others: WeakValueDictionary[str, TrackedSession] = WeakValueDictionary()
        self._settled: OrderedDict[str, None] = OrderedDict()

    def configure(self, config: Config, upstreams: dict[str, Upstream], sealer: Sealer) -> None:
        self.config, self.sealer = config, sealer
        for name, upstream in upstreams.items():
            old = self.upstreams.get(name)
            if old and old.config.base_url == upstream.config.base_url:
                upstream.proven = old.proven
        self.upstreams |= upstreams
        self._paid_by = {
            (name, one.name): one for name in upstreams for one in upstreams[name].fallbacks
        }
        for tracked in self.followed.values():
            current = self.upstream_of(tracked.session)
            if current and current.provider is tracked.upstream.provider:
                tracked.upstream = current
                self._take_place(tracked)

    def share_among(self, tenants: int) -> None:
        self.places.is_multi_tenant = open_files.sessions.is_multi_tenant = tenants > 1

    def accounts_with(self, upstreams: dict[str, Upstream]) -> list[str]:
        """Upstreams that may be paying for another's session, even if `fallbacks` has changed."""
        known = self.upstreams | upstreams
        names = [name for name, upstream in known.items() if upstream.config.can_fall_back]
        return names if len(names) > 1 else []

    def upstream_of(self, session: Session) -> Upstream | None:
        called = self.upstreams.get(session.upstream)
        if not session.fallback:
            return called
        names, account = (session.upstream, session.fallback), self.upstreams.get(session.fallback)
        if not (called and account and called.provider is account.provider):
            return account
        if names not in self._paid_by:
            self._paid_by[names] = called.paid_by(account)
        return self._paid_by[names]

    def get(self, name: str) -> TrackedSession | None:
        return self.followed.get(name) or self._others.get(name)

    def describe(self, upstream: Upstream, session: Session) -> TrackedSession:
        """The session that a sealed id names."""
        if not (tracked := self.get(session.fingerprint)):
            if not session.public_id:
                seal_session(self.sealer, session)
            tracked = TrackedSession(session, upstream, self._guessed(upstream, session))
            self._others[tracked.name] = tracked
        return tracked

    def _guessed(self, upstream: Upstream, session: Session) -> State:
        """It has today's terms, until the store or its follower gives the real ones."""
        state, tenant = described(upstream, session, now()), self._tenants.get(session.tenant)
        payers = payers_of(tenant.limits, session.user) if tenant else ()
        if not (terms := terms_of(upstream.config.pricing, payers, session.model)):
            return state
        return state._replace(facts=replace(state.facts, terms=terms._replace(is_guess=True)))

    def restore(self, live: LiveSession) -> TrackedSession | None:
        """A copy, made from the store's record. None if its upstream or its secret is gone."""
        with suppress(BrokenSeal):
            if upstream := self.upstreams.get(live.facts.upstream):
                tracked = from_store(live, upstream, self.sealer, now())
                tracked.upstream = self.upstream_of(tracked.session) or upstream
                return tracked
        return None

    def take_up(self, live: LiveSession) -> TrackedSession | None:
        """The session that a record is of. None if its upstream or its secret is gone."""
        if not (tracked := self.get(live.facts.session)) and (tracked := self.restore(live)):
            self._others[tracked.name] = tracked
        return tracked

    def add(self, tracked: TrackedSession) -> None:
        self.followed[tracked.name] = tracked
        self.arrivals.append(tracked)
        self._take_place(tracked)

    def remove(self, tracked: TrackedSession) -> None:
        name, facts = tracked.name, tracked.state.facts
        self._others[name] = self.followed.pop(name)
        self.mark_settled(name)
        if (files := self._files.pop(name, None)) is not None:
            self.places.add((facts.tenant, facts.user), -1)
            open_files.promise((facts.tenant, facts.user), -files)

    def has_files(self, name: str) -> bool:
        return bool(self._files.get(name))

    def is_settled(self, name: str) -> bool:
        """Whether the store is known to have the session, so that a call needs no look-up."""
        return name in self._settled

    def mark_settled(self, name: str) -> None:
        self._settled[name] = None
        if len(self._settled) > _REMEMBERED_SESSIONS:
            self._settled.popitem(last=False)

    def clear_store_cache(self) -> None:
        self._settled.clear()

    def _take_place(self, tracked: TrackedSession) -> None:
        if tracked.upstream.config.follow and tracked.name not in self._files:
            owner = tracked.state.facts.tenant, tracked.state.facts.user
            self._files[tracked.name] = files = self._forwarder.files_for(tracked.upstream)
            self.places.add(owner, 1)
            open_files.promise(owner, files)
