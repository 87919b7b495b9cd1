"""What has been used, and what is left of a budget."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from types import NoneType
from typing import Any

from proxy.accounts.periods import account_of, resets_at
from proxy.accounts.tables import to_csv
from proxy.admin.operations import AdminRequest, Operation, awaiting_indexes
from proxy.admin.parameters import MAX_PAGE, days_of
from proxy.config.schema import MIB
from proxy.dialect.routes import Content
from proxy.errors import invalid
from proxy.relay.messages import JSON, Json, Reply, json_reply
from proxy.store.records import Breakdown, Column, UsageRow, timestamp

CSV = "text/csv"
MAX_CSV_BYTES = 16 * MIB
_PRICING_SECONDS = 1
_FIGURES = {
    "sessions": int,
    "seconds": float,
    "open_sessions": int,
    "open_min_seconds": float,
    "open_max_seconds": float,
    "credits": float,
}
BUDGET = ({"seconds": int, "per": str, "used": float, "resets_at": str}, NoneType)


async def _totals(request: AdminRequest) -> Reply:
    given, days = request.given, days_of(request.given)
    if given.get("format", "csv" if _prefers_csv(request) else "json") == "csv":
        return await _as_csv(request, days)
    listing = ("usage", *days, " ".join(_by(request)) or None)
    rows, position = await _page(request, days, request.cursor(*listing))
    columns = _columns(request)
    budgets = await budgets_of(request, [request.tenant] if request.tenant else [])
    return json_reply(
        200,
        {
            "from": days[0],
            "to": days[1],
            "rows": [dict(zip(columns, row, strict=True)) for row in rows],
            "budget": budgets.get(request.tenant or ""),
            "next": request.next(position, *listing),
        },
    )


async def _as_csv(request: AdminRequest, days: tuple[str, str]) -> Reply:
    """Whole before it is sent: a stream that broke off could pass for a short invoice."""
    if "cursor" in request.given or "limit" in request.given:
        raise invalid("CSV is not paged, so leave out cursor and limit.")
    columns = _columns(request)
    body = bytearray(to_csv(columns, []).encode())
    header_bytes, position = len(body), None
    while True:
        rows, position = await _page(request, days, position)
        lines = to_csv(columns, rows).encode()[header_bytes:]
        if len(body) + len(lines) > MAX_CSV_BYTES:
            raise invalid(
                f"The CSV would be over {MAX_CSV_BYTES} bytes. Ask for fewer days, or for JSON."
            )
        request.hold_bytes(len(lines))
        body += lines
        if position is None:
            break
        await asyncio.sleep(0)  # A store need not yield, and sessions' calls are waiting.
    headers = [
        ("content-type", f"{CSV}; charset=utf-8"),
        ("content-disposition", f'attachment; filename="usage-{days[0]}-{days[1]}.csv"'),
    ]
    return Reply(200, headers, bytes(body))


async def _page(
    request: AdminRequest, days: tuple[str, str], cursor: str | None
) -> tuple[list[list[Any]], str | None]:
    store, tenant, by = request.service.store, request.tenant, _by(request)
    most = request.given.get("limit", MAX_PAGE)
    if cursor is None:
        # Indexing also prices what release 0.2.0 has closed. The seconds are right without it.
        with suppress(TimeoutError):
            async with asyncio.timeout(_PRICING_SECONDS):
                await store.catch_up(tenant, days)
    match by:
        case []:
            rows, position = await store.usage(tenant, days, None, cursor, most)
            if tenant and not (rows or cursor or position):
                rows = [UsageRow(tenant, None, 0, 0, 0, 0, 0)]
            named: list[Breakdown] = [((), row) for row in rows]
        case ["day" | "user" | "model" as column]:  # Release 0.2.0 keeps these totals too.
            rows, position = await store.usage(tenant, days, column, cursor, most)
            named = [((row.group,), row) for row in rows]
        case _:
            async with awaiting_indexes():
                named, position = await store.usage_by(tenant, days, by, cursor, most)
    return [_cells(request, *one) for one in named], position


def _by(request: AdminRequest) -> list[Column]:
    return list(dict.fromkeys(request.given.get("by", ())))


def _cells(request: AdminRequest, names: Sequence[str | None], row: UsageRow) -> list[Any]:
    whose = request.for_operator(tenant=row.tenant).values()
    return [*whose, *names, *(getattr(row, figure) for figure in _FIGURES)]


def _columns(request: AdminRequest) -> list[str]:
    return [*request.for_operator(tenant=None), *_by(request), *_FIGURES]


def _prefers_csv(request: AdminRequest) -> bool:
    accepted = request.client.headers.get("accept", "").lower().split(",")
    ranges = [media_range.partition(";")[0].strip() for media_range in accepted]
    return next((one for one in ranges if one in (CSV, JSON)), None) == CSV


async def budgets_of(request: AdminRequest, names: Sequence[str]) -> dict[str, Json]:
    """Of those tenants that have one. It is always the present period's."""
    tenants, now = request.service.tenants, time.time()
    budgets = {
        name: budget
        for name in names
        if name in tenants and (budget := tenants[name].limits.budget)
    }
    budgets_by_account = {account_of(name, None, one, now): one for name, one in budgets.items()}
    spent = await request.service.sessions.budgets.spent(budgets_by_account, now)
    return {
        name: {
            "seconds": budget.seconds,
            "per": budget.per,
            "used": round(used, 3),
            "resets_at": timestamp(resets_at(budget, now).timestamp()),
        }
        for (name, budget), used in zip(budgets.items(), spent, strict=True)
    }


_NAMES = dict.fromkeys(("user?", "model?", "tier?"), str | None)
_ROW = {"tenant!": str, "day?": str, **_NAMES, "upstream?!": str} | _FIGURES
_TOTALS = {"from": str, "to": str, "rows": [_ROW], "budget": BUDGET, "next": str | None}

TOTALS = Operation(
    "usage",
    "GET",
    "/usage",
    _totals,
    "Add up ended sessions, for this month by default; the open_ columns count estimates",
    {200: Content(_TOTALS, (JSON, CSV))},
    query=("from", "to", "by", "format", "limit", "cursor"),
)
