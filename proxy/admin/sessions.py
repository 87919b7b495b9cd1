"""Who is live, and ending a session."""

import asyncio
import time
from contextlib import suppress

from proxy.admin.operations import Inquiry, Operation, timestamp
from proxy.admin.parameters import PARAMETERS
from proxy.dialect.routes import Content
from proxy.errors import no_such_session
from proxy.relay.messages import Json, Reply, json_reply
from proxy.service import Service
from proxy.store.interface import StoreDown
from proxy.store.records import ClosedSession, Facts, LiveSession

_DEFAULT_PAGE = 100
_PATIENCE_SECONDS = 4
# Ending is never refused, so past this many waiting callers the rest get their 202 at once.
_MOST_WAITING = 200
_waiting = 0


async def _list(inquiry: Inquiry) -> Reply:
    user, most = inquiry.given.get("user"), inquiry.given.get("limit", _DEFAULT_PAGE)
    listing = ("sessions", user)
    page, position = await inquiry.service.store.live_sessions(
        inquiry.tenant, user, inquiry.cursor(*listing), most
    )
    sessions = [_live(inquiry, live) for live in page]
    return json_reply(200, {"sessions": sessions, "next": inquiry.next(position, *listing)})


async def _end(inquiry: Inquiry) -> Reply:
    service, session = inquiry.service, inquiry.given["session"]
    if not PARAMETERS["session"].parse(session):
        raise no_such_session()
    live, _, closed = await service.store.find(session)
    known = closed or live
    if not known or inquiry.tenant not in (None, known.facts.tenant):
        raise no_such_session()
    inquiry.client.trace.fields |= {"session": session, "tenant": known.facts.tenant}
    # A session that was given up has an estimate, and may still run.
    if live := live or service.sessions.unended.get(session):
        await service.sessions.order_end(session, "operator" if inquiry.is_operator else "tenant")
        if not (closed := await _wait_until_over(service, session)):
            return json_reply(202, _live(inquiry, live) | {"ending": True})
    assert closed
    return json_reply(200, _closed(inquiry, closed))


async def _wait_until_over(service: Service, session: str) -> ClosedSession | None:
    global _waiting
    if _waiting >= _MOST_WAITING:
        return None
    _waiting += 1
    try:
        # The order stands, whatever happens to the store from here on.
        with suppress(TimeoutError, StoreDown):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                pause, store, unended = 0.02, service.store, service.sessions.unended
                while session in unended or not (closed := (await store.find(session)).closed):
                    await asyncio.sleep(pause)
                    pause = min(2 * pause, 0.25)
                return closed
        return None
    finally:
        _waiting -= 1


def _facts(inquiry: Inquiry, facts: Facts) -> Json:
    return {
        "session": facts.session,
        **inquiry.for_operator(tenant=facts.tenant, upstream=facts.upstream),
        "user": facts.user,
        "model": facts.model,
        "tier": facts.tier,
        "started": timestamp(facts.started),
    }


def _live(inquiry: Inquiry, live: LiveSession) -> Json:
    seconds = round(max(0, time.time() - live.begun), 3)
    return _facts(inquiry, live.facts) | {"seconds": seconds, "ending": live.ending is not None}


def _closed(inquiry: Inquiry, closed: ClosedSession) -> Json:
    return _facts(inquiry, closed.facts) | {
        "ended": timestamp(closed.ended, "milliseconds"),
        "seconds": closed.seconds,
        "max_seconds": closed.max_seconds,
        "basis": closed.basis,
        # It may be in the provider's own words.
        **inquiry.for_operator(reason=closed.reason),
    }


_FACTS = {
    "session": str,
    "tenant!": str,
    "upstream!": str,
    "user": str | None,
    "model": str | None,
    "tier": str | None,
    "started": str,
    "seconds": float,
}
_LIVE = _FACTS | {"ending": bool}
_CLOSED = _FACTS | {"ended": str, "max_seconds": float, "basis": str, "reason!": str | None}

LIST = Operation(
    "sessions",
    "GET",
    "/sessions",
    _list,
    "List live sessions, with their seconds by the proxy's clock",
    {200: Content({"sessions": [_LIVE], "next": str | None})},
    query=("user", "limit", "cursor"),
)
END = Operation(
    "end",
    "DELETE",
    "/sessions/{session}",
    _end,
    "End a session; after a 202, repeat the call for its figure",
    {200: Content(_CLOSED), 202: Content(_LIVE)},
    is_limited=False,
)
