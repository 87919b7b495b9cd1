"""Records as stored text, which is the same in every store: JSON lists, by position."""

import orjson

from proxy.store.records import ClosedSession, Facts, LiveSession


def pack(value: object) -> str:
    return orjson.dumps(value).decode()


def pack_facts(facts: Facts) -> str:
    return pack(_fields(facts))


def pack_figure(closed: ClosedSession) -> str:
    figures = closed.ended, closed.seconds, closed.max_seconds
    return pack([*figures, closed.basis, closed.reason, closed.is_billed])


def pack_live(live: LiveSession) -> str:
    """Without `ending`, which is the only part that changes."""
    return pack([_fields(live.facts), live.begun, live.slots, live.sealed])


def unpack_closed(facts: str, figure: str) -> ClosedSession:
    return ClosedSession(Facts(*orjson.loads(facts)), *orjson.loads(figure))


def unpack_live(record: str, ending: str | None) -> LiveSession:
    facts, begun, slots, sealed = orjson.loads(record)
    return LiveSession(Facts(*facts), begun, tuple(slots), sealed, ending)


def _fields(facts: Facts) -> list[object]:
    whose = facts.session, facts.tenant, facts.user
    return [*whose, facts.upstream, facts.model, facts.tier, facts.started]
