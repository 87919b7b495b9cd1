"""Records as stored text, which is the same in every store.

The JSON lists are format 2. Release 0.2.0 reads them by position, so they can never grow. Format 3
adds `more` to each session: a JSON object, whose reader ignores the keys that it does not know.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import orjson

from proxy.store.records import ClosedSession, Facts, History, LiveSession, Record, Terms
from proxy.store.totals import milliseconds, total_of

# The fields that go in `more`. Each is left out while it is None.
_MORE_OF_LIVE = ("cap",)
_MORE_OF_FIGURE = ("stamp", "unwatched")


class PackedHistory(NamedTuple):
    facts: str
    first: str
    latest: str | None  # None until it is corrected.
    more: str | None  # Has every figure, but for what release 0.2.0 has written.


def pack(value: object) -> str:
    return orjson.dumps(value).decode()


def pack_live(live: LiveSession) -> tuple[str, str]:
    """The record and `more`. The parts that other replicas may change are in neither."""
    record = [_facts(live.facts), live.begun, live.slots, live.sealed]
    return pack(record), pack(_named(live, _MORE_OF_LIVE) | _more_of_facts(live.facts))


def unpack_live(
    record: str, more: str | None, ending: str | None, total: int, watched_until: int
) -> LiveSession:
    """`total` and `watched_until` are in milliseconds."""
    facts, begun, slots, sealed = orjson.loads(record)
    named = orjson.loads(more or "{}")
    return LiveSession(
        _unpack_facts(facts, named),
        begun,
        tuple(slots),
        sealed,
        ending,
        seconds=total / 1000,
        watched_until=max(begun, watched_until / 1000),
        **_known(named, _MORE_OF_LIVE),
    )


def pack_history(history: History) -> PackedHistory:
    figures = [{"figure": _figure(one), **_named(one, _MORE_OF_FIGURE)} for one in history]
    more = {"figures": figures, **_more_of_facts(history[0].facts)}
    if surcharge := total_of(history[-1]).surcharge:
        more["surcharge"] = surcharge
    error = next(({"error": one.error} for one in history if one.error), {})
    return PackedHistory(
        pack(_facts(history[0].facts)),
        pack(figures[0]["figure"]),
        pack(figures[-1]["figure"]) if len(figures) > 1 else None,
        pack(more | error),
    )


def unpack_history(packed: PackedHistory) -> History:
    more = orjson.loads(packed.more or "{}")
    facts = _unpack_facts(orjson.loads(packed.facts), more)
    figures, names = more.get("figures"), (*_MORE_OF_FIGURE, "error")
    # Release 0.2.0 closes and corrects without `more`. Its figures are stamped by their end.
    first, latest = orjson.loads(packed.first), orjson.loads(packed.latest or packed.first)
    if not figures or figures[0]["figure"] != first:
        figures = [{"figure": first, "stamp": milliseconds(first[0])}]
    if figures[-1]["figure"] != latest:
        stamp = max(figures[-1]["stamp"] + 1, milliseconds(latest[0]))
        figures.append({"figure": latest, "stamp": stamp})
    return tuple(
        ClosedSession(facts, *one["figure"], **_known(more | one, names)) for one in figures
    )


def pack_record(record: Record) -> str:
    return pack(tuple(record))


def unpack_record(text: str) -> Record:
    return Record(*orjson.loads(text)[: len(Record._fields)])


def supersedes(record: Record, other: Record) -> bool:
    """The text breaks a tie, so that every replica and store picks the same record."""
    if record.version != other.version:
        return record.version > other.version
    return record != other and pack_record(record) > pack_record(other)


def figures_in(more: str | None) -> list[dict[str, Any]]:
    return orjson.loads(more)["figures"] if more else []


def surcharge_in(packed: PackedHistory) -> int:
    """What the totals have counted. Release 0.2.0 counts none, even for the tier `fast`."""
    surcharge: int = orjson.loads(packed.more or "{}").get("surcharge", 0)
    return surcharge


def _more_of_facts(facts: Facts) -> dict[str, Any]:
    return {"terms": facts.terms._asdict()} if facts.terms else {}


def _unpack_facts(fields: list[Any], more: dict[str, Any]) -> Facts:
    if "terms" not in more:
        return Facts(*fields)
    terms = Terms(**_known(more["terms"], Terms._fields))
    return replace(Facts(*fields), terms=terms._replace(prepaid=tuple(terms.prepaid)))


def _facts(facts: Facts) -> list[object]:
    whose = facts.session, facts.tenant, facts.user
    return [*whose, facts.upstream, facts.model, facts.tier, facts.started]


def _figure(closed: ClosedSession) -> list[object]:
    figures = closed.ended, closed.seconds, closed.max_seconds
    return [*figures, closed.basis, closed.reason, closed.is_billed]


def _named(record: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(record, name)) is not None}


def _known(more: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: more[name] for name in names if name in more}
