"""What a client's call shows of its session, which this replica may never have heard of."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Failed, Outcome, Over, Owned, Priced, Stopping
from proxy.identity.sessions import Session
from proxy.sessions import events as on
from proxy.sessions.registry import SessionRegistry
from proxy.sessions.runner import SessionRunner
from proxy.sessions.tracked import TrackedSession
from proxy.store.interface import Store, StoreDown
from proxy.store.records import Entry
from proxy.store.totals import first_kept_day

_PAGE = 500


class ClientCalls:
    def __init__(self, registry: SessionRegistry, runner: SessionRunner, store: Store) -> None:
        self._registry, self._runner, self._store = registry, runner, store

    async def observe(self, call: Call, outcomes: list[Outcome], is_success: bool = False) -> None:
        """Only an end waits for the store."""
        name = call.session.fingerprint
        tracked = self._registry.followed.get(name)
        if tracked and not outcomes:
            return
        if failures := [outcome for outcome in outcomes if isinstance(outcome, Failed)]:
            outcomes = [outcome for outcome in outcomes if outcome not in failures]
            if not failures[-1].is_gone:
                keeping = self._runner.errors.keep_soon(name, failures[-1])
                if any(isinstance(outcome, Over) for outcome in outcomes):
                    await asyncio.shield(keeping)  # So that the close finds it.
            elif tracked and outcomes:
                await self._runner.report(call, tracked, failures[-1])
        if not outcomes and (tracked or not is_success or self._registry.is_settled(name)):
            return
        if outcomes == [Over()] and not _speaks_for_session(call):
            return
        if tracked := tracked or await self._introduce(call, outcomes, is_success):
            for outcome in outcomes:
                await self._runner.report(call, tracked, outcome)

    async def _introduce(
        self, call: Call, outcomes: list[Outcome], is_success: bool
    ) -> TrackedSession | None:
        """Looks up a session that is not followed here. None if it is not ours to count."""
        registry, runner = self._registry, self._runner
        described = registry.describe(call.upstream, call.session)
        if not (tracked := await self._counted_as(described, outcomes)):
            return None
        for outcome in outcomes:
            if isinstance(outcome, Priced):
                await runner.report(call, tracked, outcome)
        if any(isinstance(outcome, Over | Stopping) for outcome in outcomes):
            await runner.look_up(tracked)
        elif is_success and not registry.is_settled(tracked.name):
            registry.mark_settled(tracked.name)
            runner.post(tracked, on.CallAnswered())
        return tracked

    async def _counted_as(
        self, tracked: TrackedSession, outcomes: list[Outcome]
    ) -> TrackedSession | None:
        """A dedicated key may see sessions that others pay for, or that are counted already."""
        upstream, facts = tracked.upstream, tracked.state.facts
        if not (upstream.provider.shares_sessions and upstream.config.dedicated):
            return tracked
        if facts.day < first_kept_day(self._registry.config.usage_retention_days):
            return None  # The store can no longer tell.
        is_owned, ends = Owned() in outcomes, [one for one in outcomes if isinstance(one, Over)]
        with suppress(StoreDown):
            if any(await self._store.find(tracked.name)):
                return tracked
            if not (is_owned or any(end.is_settlement for end in ends)):
                return None
            if not (found := await self._under_other_name(tracked.session, facts.day)):
                return tracked if is_owned else None
            session, entry = found
            if ends and entry.closed and entry.closed.facts.tenant == facts.tenant:
                return self._registry.describe(upstream, session)  # Its figure may be corrected.
        return None

    async def _under_other_name(self, session: Session, day: str) -> tuple[Session, Entry] | None:
        """A fingerprint includes the upstream's name. Two may share a key, and one be renamed."""
        store, upstreams = self._store, self._registry.upstreams
        base_url = upstreams[session.upstream].config.base_url
        names = {name for name, other in upstreams.items() if other.config.base_url == base_url}
        cursor = None
        while True:
            histories, cursor = await store.closed_sessions(
                session.tenant, (day, day), cursor, _PAGE
            )
            names |= {history[0].facts.upstream for history in histories}
            if not cursor:
                break
        while True:
            page, cursor = await store.live_sessions(session.tenant, None, cursor, _PAGE)
            names |= {live.facts.upstream for live in page}
            if not cursor:
                break
        for name in sorted(names - {session.upstream}):
            renamed = replace(session, upstream=name)
            if any(entry := await store.find(renamed.fingerprint)):
                return renamed, entry
        return None


def _speaks_for_session(call: Call) -> bool:
    """A 404 below a session's URL may be about something else. Its follower will find out."""
    route, upstream = call.route, call.upstream
    is_own_url = route.path.endswith("{id}") or route.name in upstream.provider.end
    return is_own_url or not upstream.config.follow
