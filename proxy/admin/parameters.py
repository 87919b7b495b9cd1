"""Every parameter of these APIs. One entry both checks it and describes it in OpenAPI."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from proxy.errors import invalid
from proxy.identity.callers import MAX_USER_LENGTH
from proxy.relay.messages import Body, Json, parse_object

MAX_PAGE = 1000
MAX_CREDITS = 10**9  # In one grant.
MAX_BODY_BYTES = 40 * 1024  # Any token that fits in a header.


class Parameter(NamedTuple):
    expected: str
    schema: Json
    parse: Callable[[Any], Any]  # Gives None, or raises ValueError, for a bad value.
    types: tuple[type, ...] = (str,)
    is_repeatable: bool = False  # If so, it is given as a list.


def _text(expected: str, longest: int) -> Parameter:
    schema = {"type": "string", "minLength": 1, "maxLength": longest}
    return Parameter(expected, schema, lambda text: text if 0 < len(text) <= longest else None)


def _matching(expected: str, pattern: str) -> Parameter:
    schema = {"type": "string", "pattern": f"^{pattern}$"}
    return Parameter(expected, schema, lambda text: text if re.fullmatch(pattern, text) else None)


def _one_of(*choices: str) -> Parameter:
    expected = f"{', '.join(choices[:-1])} or {choices[-1]}"
    schema = {"type": "string", "enum": choices}
    return Parameter(expected, schema, lambda text: text if text in choices else None)


def _thousandths(number: float) -> int | None:
    amount = Decimal(str(number)) * 1000  # Through text, so that 0.07 is exactly that.
    is_valid = amount.is_finite() and 0 < abs(amount) <= MAX_CREDITS * 1000 and not amount % 1
    return int(amount) if is_valid else None


def _some_of(*choices: str) -> Parameter:
    one = _one_of(*choices)
    return one._replace(schema={"type": "array", "items": one.schema}, is_repeatable=True)


_DAY = Parameter(
    "a UTC day such as 2026-12-31",
    {"type": "string", "format": "date"},
    # Python also reads 20261231 and 2026-W53-4, which the stores would sort wrongly.
    lambda text: text if date.fromisoformat(text).isoformat() == text else None,
)
_NAME = "[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"
PARAMETERS = {
    "tenant": _matching("a tenant's name", _NAME),
    "name": _matching("a letter or digit, and up to 63 of those or of '.', '_', '-'", _NAME),
    "key_id": _matching("a key's id, of 16 hex digits", "[0-9a-f]{16}"),
    "search": _text("a part of a tenant's name", 64),
    "session": _matching("a session's fingerprint, as the list gives it", "[0-9a-f]{20}"),
    "user": _text(f"a user's name of 1 to {MAX_USER_LENGTH} characters", MAX_USER_LENGTH),
    "token": _text("a browser token or a JWT", MAX_BODY_BYTES),
    "id": _text("a name of 1 to 128 characters for this grant, such as a payment's id", 128),
    "credits": Parameter(
        f"a number from -{MAX_CREDITS} to {MAX_CREDITS}, other than 0, with three decimals at most",
        {"type": "number", "minimum": -MAX_CREDITS, "maximum": MAX_CREDITS},
        _thousandths,
        (int, float),
    ),
    "from": _DAY,
    "to": _DAY,
    "by": _some_of("day", "user", "model", "tier"),
    "state": _one_of("live", "ended"),
    "format": _one_of("json", "csv"),
    "cursor": _text("the `next` of a reply to the same query", 16 * 1024),
    "limit": Parameter(
        f"a whole number from 1 to {MAX_PAGE}",
        {"type": "integer", "minimum": 1, "maximum": MAX_PAGE},
        lambda text: int(text) if text.isdecimal() and 1 <= int(text) <= MAX_PAGE else None,
    ),
}
_OPERATORS = PARAMETERS | {"by": _some_of("day", "user", "model", "tier", "upstream")}


def known_to(is_operator: bool) -> Mapping[str, Parameter]:
    return _OPERATORS if is_operator else PARAMETERS


def from_path(found: Mapping[str, str]) -> Json:
    """A session is left to its handler, which has one answer for all that it cannot find."""
    if "session" in found:
        return dict(found)
    return _checked({}, found.items(), found, "path")


def from_query(query: str, names: Collection[str], is_operator: bool) -> Json:
    try:
        pairs = parse_qsl(query, keep_blank_values=True, errors="strict")
    except UnicodeDecodeError:
        raise invalid("The query is not UTF-8.") from None
    return _checked({}, pairs, names, "query", known_to(is_operator))


def with_body(given: Json, body: Body, names: Collection[str]) -> Json:
    """A null leaves its parameter out, but a misspelt name is refused all the same."""
    fields = json_object(body).items()
    pairs = [(name, value) for name, value in fields if value is not None or name not in names]
    return _checked(dict(given), pairs, names, "body")


def json_object(body: Body) -> Json:
    try:
        fields = parse_object(body, exact=True)
    except ValueError as error:
        raise invalid(f"The body {error}.") from None
    json.loads(body, object_pairs_hook=_refuse_repeats)
    return fields


def _refuse_repeats(pairs: list[tuple[str, Any]]) -> None:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise invalid(f"The key {key[:40]!r} appears twice.")


def _checked(
    given: Json,
    pairs: Iterable[tuple[str, object]],
    names: Collection[str],
    place: str,
    parameters: Mapping[str, Parameter] = PARAMETERS,
) -> Json:
    for name, text in pairs:
        if name not in names:
            known = ", ".join(names) or "nothing"
            raise invalid(f"The {place} has an unknown {name[:40]!r}. It takes {known}.")
        parameter, value = parameters[name], None
        if name in given and not parameter.is_repeatable:
            raise invalid(f"{name} is given twice.")
        with suppress(ValueError):
            value = parameter.parse(text) if type(text) in parameter.types else None
        if value is None:
            raise invalid(f"{name} must be {parameter.expected}.")
        given[name] = [*given.get(name, ()), value] if parameter.is_repeatable else value
    return given


def days_of(given: Mapping[str, Any]) -> tuple[str, str]:
    """`from` defaults to the first of `to`'s month, and `to` to the last of this month."""
    next_month = datetime.now(UTC).date().replace(day=28) + timedelta(days=4)
    last = given.get("to") or (next_month - timedelta(days=next_month.day)).isoformat()
    return in_order(given.get("from") or f"{last[:8]}01", last)


def in_order(first: str, last: str) -> tuple[str, str]:
    if first > last:
        raise invalid(f"from ({first}) is later than to ({last}).")
    return first, last
