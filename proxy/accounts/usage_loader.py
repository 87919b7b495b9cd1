"""Books in a store what the logs show. Doing so again changes nothing."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from typing import Literal

from proxy.accounts.usage_totals import Session
from proxy.store.interface import Store

Result = Literal["added", "corrected", "known", "live", "unbounded", "expired"]

_AT_ONCE = 50  # Few enough to leave a shared store to the replicas in between.
_LATE_START_SECONDS = 900  # A cap runs from the first frame, and not from the create.


async def load(store: Store, sessions: Sequence[Session]) -> Counter[Result]:
    results: Counter[Result] = Counter()
    for start in range(0, len(sessions), _AT_ONCE):
        batch = sessions[start : start + _AT_ONCE]
        results.update(await asyncio.gather(*(_load(store, session) for session in batch)))
    return results


async def _load(store: Store, session: Session) -> Result:
    closed, fingerprint = session.outcome(), session.facts.session
    if not session.has_ended and (await store.find(fingerprint)).live:
        return "live"
    if not closed:
        return "unbounded"
    if not session.has_ended and time.time() < closed.ended + _LATE_START_SECONDS:
        return "live"  # Or it may be, and once closed it would never be followed again.
    closing = await store.close(closed)
    if closing.replaced:
        return "corrected"
    if not (await store.find(fingerprint)).closed:
        return "expired"
    return "added" if closing.is_first else "known"
