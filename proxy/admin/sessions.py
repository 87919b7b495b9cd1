"""Who is live, what has ended, and ending a session."""

import asyncio
import time
from contextlib import suppress

from proxy.admin.operations import AdminRequest, Operation, awaiting_indexes
from proxy.admin.parameters import PARAMETERS, in_order
from proxy.dialect.routes import Content
from proxy.errors import invalid, no_such_session
from proxy.relay.messages import Json, Reply, json_reply
from proxy.service import Service
from proxy.store.credits import as_number, cost_of
from proxy.store.indexes import ALL_DAYS
from proxy.store.interface import StoreDown
from proxy.store.records import ClosedSession, Entry, Facts, LiveSession, error_note, timestamp

_DEFAULT_PAGE = 100
_PATIENCE_SECONDS = 4
# Ending is never refused, so past this many waiting callers the rest get their 202 at once.
_MOST_WAITING = 200
_waiting = 0


async def _list(request: AdminRequest) -> Reply:
    user, most = request.given.get("user"), request.given.get("limit", _DEFAULT_PAGE)
    if request.given.get("state") == "ended":
        return await _list_ended(request, user, most)
    if request.given.keys() & {"from", "to"}:
        raise invalid("The parameters from and to need state=ended.")
    listing = ("sessions", user)
    page, position = await request.service.store.live_sessions(
        request.tenant, user, request.cursor(*listing), most
    )
    sessions = [_live(request, live) for live in page]
    return json_reply(200, {"sessions": sessions, "next": request.next(position, *listing)})


async def _list_ended(request: AdminRequest, user: str | None, most: int) -> Reply:
    days = in_order(request.given.get("from", ALL_DAYS[0]), request.given.get("to", ALL_DAYS[1]))
    listing = ("ended", user, *days)
    async with awaiting_indexes():
        page, position = await request.service.store.ended_sessions(
            request.tenant, user, days, request.cursor(*listing), most
        )
    sessions = [_closed(request, closed) for closed in page]
    return json_reply(200, {"sessions": sessions, "next": request.next(position, *listing)})


async def _show(request: AdminRequest) -> Reply:
    live, _, closed = await _find(request)
    if closed:
        shown = _closed(request, closed) | {"state": "ended"}
    else:
        assert live
        shown = _live(request, live) | {"state": "live"} | request.for_operator(reason=live.ending)
    if request.is_operator:
        # The note also has an error that came after the close, or before one by release 0.2.0.
        kept, note = closed and closed.error, error_note(shown["session"])
        shown["provider_error"] = kept or await request.service.store.read_note(note)
    return json_reply(200, shown)


async def _find(request: AdminRequest) -> Entry:
    session = request.given["session"]
    if not PARAMETERS["session"].parse(session):
        raise no_such_session()
    entry = await request.service.store.find(session)
    known = entry.closed or entry.live
    if not known or request.tenant not in (None, known.facts.tenant):
        raise no_such_session()
    request.client.trace.fields |= {"session": session, "tenant": known.facts.tenant}
    return entry


async def _end(request: AdminRequest) -> Reply:
    service, session = request.service, request.given["session"]
    live, _, closed = await _find(request)
    if live := live or await _given_up(service, closed):
        await service.sessions.order_end(session, "operator" if request.is_operator else "tenant")
        if not (closed := await _wait_until_over(service, session)):
            return json_reply(202, _live(request, live) | {"ending": True})
    assert closed
    return json_reply(200, _closed(request, closed))


async def _given_up(service: Service, closed: ClosedSession | None) -> LiveSession | None:
    """Such a session has an estimate, and may still run."""
    if closed and closed.basis == "estimate":
        await service.sessions.unended.catch_up()
    return service.sessions.unended.get(closed.facts.session) if closed else None


async def _figure_if_over(service: Service, session: str) -> ClosedSession | None:
    if session in service.sessions.unended:  # First, as its estimate may be replaced meanwhile.
        return None
    closed = (await service.store.find(session)).closed
    return None if await _given_up(service, closed) else closed


async def _wait_until_over(service: Service, session: str) -> ClosedSession | None:
    global _waiting
    if _waiting >= _MOST_WAITING:
        return None
    _waiting += 1
    try:
        # The order stands, whatever happens to the store from here on.
        with suppress(TimeoutError, StoreDown):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                pause = 0.02
                while not (closed := await _figure_if_over(service, session)):
                    await asyncio.sleep(pause)
                    pause = min(2 * pause, 0.25)
                return closed
        return None
    finally:
        _waiting -= 1


def _facts(request: AdminRequest, facts: Facts) -> Json:
    return {
        "session": facts.session,
        **request.for_operator(tenant=facts.tenant, upstream=facts.upstream),
        "user": facts.user,
        "model": facts.model,
        "tier": facts.tier,
        "started": timestamp(facts.started),
    }


def _live(request: AdminRequest, live: LiveSession) -> Json:
    seconds = round(max(0, time.time() - live.begun), 3)
    return _facts(request, live.facts) | {"seconds": seconds, "ending": live.ending is not None}


def _closed(request: AdminRequest, closed: ClosedSession) -> Json:
    return _facts(request, closed.facts) | {
        "ended": timestamp(closed.ended, "milliseconds"),
        "seconds": closed.seconds,
        "max_seconds": closed.max_seconds,
        "basis": closed.basis,
        "credits": as_number(cost_of(closed)),
        # It may be in the provider's own words.
        **request.for_operator(reason=closed.reason),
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
_CLOSED = _FACTS | {
    "ended": str,
    "max_seconds": float,
    "basis": str,
    "credits": float,
    "reason!": str | None,
}
_DETAILS = {"state": str, "reason!": str | None, "provider_error!": str | None}

LIST = Operation(
    "sessions",
    "GET",
    "/sessions",
    _list,
    "List live sessions, with their seconds by the proxy's clock, or ended ones, newest first",
    {200: Content({"sessions": [(_LIVE, _CLOSED)], "next": str | None})},
    query=("state", "from", "to", "user", "limit", "cursor"),
)
SHOW = Operation(
    "session",
    "GET",
    "/sessions/{session}",
    _show,
    "Show one session, live or ended",
    {200: Content((_LIVE | _DETAILS, _CLOSED | _DETAILS))},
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
