"""Records in a store what the logs show. Doing so again changes nothing."""

import asyncio
import secrets
import time
from collections import Counter
from collections.abc import Collection
from typing import Literal

from proxy.accounts.budgets import LOADED_NOTE
from proxy.accounts.scopes import scope_keys
from proxy.accounts.usage_history import history_of
from proxy.accounts.usage_totals import Delivered, Session, Totals
from proxy.store.history import at_least
from proxy.store.interface import LIVE_SECONDS, Store
from proxy.store.records import LiveSession, Progress, TopUp

Result = Literal[
    "added", "corrected", "known", "entered", "live", "unbounded", "expired", "charged", "granted"
]

OWNER = "load-usage"  # It has no heartbeat, so a replica adopts its sessions.
_AT_ONCE = 50  # Few enough to leave a shared store to the replicas in between.
_LATE_START_SECONDS = 900  # A cap runs from the first frame, and not from the create.


async def load(store: Store, totals: Totals) -> Counter[Result]:
    results: Counter[Result] = Counter()
    names, grants = list(totals.sessions), list(totals.grants)
    # Grants come first, and those that take credit back last, so that no session is ended early.
    await _restore(store, [one for one in grants if one.credits > 0], results)
    for start in range(0, len(names), _AT_ONCE):
        loads = (
            _load(store, totals.sessions[name], totals.deliveries.get(name, ()))
            for name in names[start : start + _AT_ONCE]
        )
        results.update(await asyncio.gather(*loads))
    await _restore(store, [one for one in grants if one.credits < 0], results)
    if results.keys() & {"added", "corrected", "entered", "charged", "granted"}:
        await store.write_note(LOADED_NOTE, secrets.token_hex(8), 3600)
    return results


async def _restore(store: Store, grants: list[TopUp], results: Counter[Result]) -> None:
    for start in range(0, len(grants), _AT_ONCE):
        steps = (store.grant(one, is_restored=True) for one in grants[start : start + _AT_ONCE])
        results.update("granted" for result in await asyncio.gather(*steps) if result == "added")


async def _load(store: Store, session: Session, deliveries: Collection[Delivered]) -> Result:
    entry, best = await store.find(session.facts.session), session.outcome()
    if not session.has_ended:
        if entry.live:
            await _save_progress(store, session)
            return "live"
        if entry.closed:
            best = at_least(entry.closed, session.running)
            if best == entry.closed:
                return "known"
        elif not best or time.time() < best.ended + _overrun_seconds(session):
            # It may be running, and once closed it would never be followed again.
            return await _enter(store, session) or ("live" if best else "unbounded")
    if not best:
        return "unbounded"
    history = history_of(session, best, deliveries, entry.closed)
    closing = await store.merge(history, None, (), lambda _: ())
    if not closing.history:
        return "charged" if best.facts.is_prepaid else "expired"
    return "added" if closing.is_first else "corrected" if closing.replaced else "known"


def _overrun_seconds(session: Session) -> float:
    """How long past its cap it may still run. With no replica to end it, a WHIP stream goes on."""
    return LIVE_SECONDS if session.start else _LATE_START_SECONDS


async def _enter(store: Store, session: Session) -> Result | None:
    """None if the logs do not say how to follow it."""
    if not (start := session.start):
        return None
    facts = session.facts
    slots = scope_keys(facts.tenant, facts.user, facts.upstream)
    live = LiveSession(facts, start.begun, slots, start.sealed, cap=start.cap)
    entry, is_new = await store.enter(live, "", OWNER)
    await _save_progress(store, session)
    return "entered" if is_new else "live" if entry.live else "known"


async def _save_progress(store: Store, session: Session) -> None:
    """The pause counts only until a replica owns the session."""
    progress = Progress(session.running, paused_at=session.last_seen)
    await store.save_progress(OWNER, {session.facts.session: progress})
