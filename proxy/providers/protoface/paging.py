"""Pages of a Protoface list, of which the caller may see only some items."""

from collections.abc import Callable
from contextlib import suppress
from urllib.parse import parse_qsl, urlencode

from proxy.dialect.call import Call
from proxy.dialect.routes import Exchange
from proxy.errors import ProxyError, invalid
from proxy.identity.seals import BrokenSeal
from proxy.relay.messages import Answer, Json, Reply

_PAGE_SIZE = 100
_PAGES_PER_LIST = 5

# Each gives None for an item that the caller may not see.
Show = Callable[[Json], Json | None]  # From the provider's item to the public one.
Locate = Callable[[str], str | None]  # From an item's public id to the provider's.


def filtered_list(call: Call, show: Show, locate: Locate) -> Exchange:
    """One page. If little of what it reads is visible, it is short or empty, with a cursor."""
    query = [(name, value) for name, value in parse_qsl(call.query) if name in call.route.query]
    filters = [(name, value) for name, value in query if name not in ("limit", "starting_after")]
    limit = dict(query).get("limit", "20")
    if not (limit.isascii() and limit.isdigit() and len(limit) < 4 and 1 <= int(limit) <= 100):
        raise ProxyError(422, "invalid_request", "limit must be an integer from 1 to 100.")
    after = _position(call, dict(query).get("starting_after"), locate)

    items: list[Json] = []
    for _ in range(_PAGES_PER_LIST):
        paging = [("limit", str(_PAGE_SIZE)), *([("starting_after", after)] if after else [])]
        answer = yield call.forward(f"{call.provider_url()}?{urlencode(filters + paging)}")
        page = answer.json()
        more = bool(page["has_more"])
        for resource in page["data"]:
            if item := show(resource):
                if len(items) == int(limit):
                    return _page(call, answer, items, after)
                items.append(item)
            after = resource["id"]
        after = page.get("next_cursor") or after
        if not more:
            return _page(call, answer, items, None)
    return _page(call, answer, items, after)


def _cursor_purpose(call: Call) -> str:
    return f"cursor {call.upstream.name} {call.route.name} {call.caller.tenant}"


def _position(call: Call, cursor: str | None, locate: Locate) -> str | None:
    """The provider's id behind a cursor. As with the provider, an item's own id will do."""
    if cursor is None:
        return None
    with suppress(BrokenSeal):
        return str(call.sealer.unseal(_cursor_purpose(call), cursor))
    if position := locate(cursor):
        return position
    raise invalid("starting_after must be a next_cursor, or the id of an item in this list.")


def _page(call: Call, answer: Answer, items: list[Json], after: str | None) -> Reply:
    # The position may be another tenant's session, so it is sealed.
    cursor = after and call.sealer.seal(_cursor_purpose(call), after)
    page = {"object": "list", "data": items, "has_more": bool(cursor), "next_cursor": cursor}
    return call.reply(answer, page)
