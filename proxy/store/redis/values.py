"""Records as the script takes and gives them. It gives false for nothing."""

from typing import Any

import orjson

from proxy.store import totals
from proxy.store.credits import balances_of, charge_of
from proxy.store.indexes import cells_of, ended_place
from proxy.store.packing import PackedHistory, pack, pack_history, unpack_history, unpack_live
from proxy.store.records import Entry, Facts, History, LiveSession
from proxy.store.totals import Total


def text_of(result: Any) -> str | None:
    return result if isinstance(result, str) else None


def total_of(shared: Any, more: Any = None) -> Total:
    return Total(*orjson.loads(shared), *orjson.loads(more or "[]")) if shared else Total()


def lines_of(day: str, packed: PackedHistory) -> str:
    return "\n".join(filter(None, [day, packed.facts, packed.first, packed.latest]))


def closed_argument(day: str, history: History, change: Total) -> dict[str, object]:
    packed = pack_history(history)
    stored = {"record": lines_of(day, packed), "more": packed.more}
    facts, total = history[0].facts, totals.total_of(history[-1])
    indexed = {"place": ended_place(facts), "cells": cells_of(facts), "total": total}
    charge = charge_of(history[-1])
    charged = {"charge": pack(tuple(charge)), "is_guess": facts.is_guess} if charge else {}
    return {**stored, **indexed, **charged, "day": day, "facts": packed.facts, "change": change}


def price_argument(facts: Facts) -> list[object] | None:
    if not (facts.terms and facts.is_prepaid):
        return None
    users = [account.user for account in balances_of(facts)]
    return [users, facts.terms.rate, facts.terms.round_up_seconds]


def packed_of(result: Any) -> PackedHistory:
    _, facts, first, *latest = result["record"].split("\n")
    return PackedHistory(facts, first, latest[-1] if latest else None, result["more"])


def live_of(result: Any) -> LiveSession:
    return unpack_live(*result[:-1])


def entry_of(result: Any) -> Entry:
    if isinstance(result, list):
        return Entry(live_of(result), result[-1])
    return Entry(closed=unpack_history(packed_of(result))[-1] if result else None)
