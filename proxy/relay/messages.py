"""The values that cross the proxy. A `Forward` gets an `Answer`, and the client a `Reply`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import orjson

from proxy.errors import bad_reply

Json = dict[str, Any]
Headers = list[tuple[str, str]]
Body = bytes | bytearray

JSON = "application/json"
MAX_JSON_DEPTH = 32
MAX_JSON_VALUES = 200_000
_MAX_REPAIRS = 1000
_HIGH, _LOW = rb"ud[89ab][0-9a-f]{2}", rb"ud[c-f][0-9a-f]{2}"
_HALF_PAIR = re.compile(rb"\\(?:%b(?!\\%b)|(?<!\\%b\\)%b)" % (_HIGH, _LOW, _HIGH, _LOW), re.I)


@dataclass(slots=True, repr=False)
class Forward:
    method: str
    url: str
    headers: dict[str, str]
    body: Body = b""
    # Error statuses that the route handles itself.
    expects: tuple[int, ...] = ()
    # Which targets of a 307 or 308 may have the request. None follows no redirect.
    may_follow: Callable[[str], bool] | None = None


@dataclass(slots=True, repr=False)
class Answer:
    status: int
    headers: Headers
    body: bytes
    url: str

    def header(self, wanted: str) -> str:
        return next((value for name, value in self.headers if name == wanted), "")

    def json(self) -> Json:
        try:
            # Not counted: a list holds other tenants' text, whose commas must not spoil it.
            return parse_object(self.body, max_values=None)
        except ValueError as error:
            raise bad_reply(f"the body of a {self.status} {error}") from None


@dataclass(slots=True, repr=False)
class Reply:
    status: int
    headers: Headers = field(default_factory=list)
    body: bytes = b""


def json_reply(status: int, document: object, headers: Headers | None = None) -> Reply:
    return Reply(status, [("content-type", JSON), *(headers or [])], orjson.dumps(document))


def parse_object(
    body: Body, max_values: int | None = MAX_JSON_VALUES, *, exact: bool = False
) -> Json:
    document = parse_json(body, max_values, exact=exact)
    if not isinstance(document, dict):
        raise ValueError("is not a JSON object")
    return document


def parse_json(
    body: Body | str, max_values: int | None = MAX_JSON_VALUES, *, exact: bool = False
) -> object:
    """The message of a ValueError completes the sentence "The body ...".

    Text is made `well_formed` unless `exact` is set, as it must be where two names could merge.
    """
    raw = body.encode() if isinstance(body, str) else body
    containers = _count(raw, b"[") + _count(raw, b"{")
    # Parsed, a few megabytes of `[],` would take a hundred times their size.
    if max_values and len(raw) > max_values and containers + _count(raw, b",") > max_values:
        raise ValueError(f"holds more than {max_values} values")
    try:
        document = orjson.loads(raw)
    except orjson.JSONDecodeError:
        if not exact and (repaired := well_formed(raw)) != raw:
            return parse_json(repaired, max_values, exact=True)
        if containers > 1024 and raw[:1024].count(b"[") + raw[:1024].count(b"{") > MAX_JSON_DEPTH:
            raise ValueError(f"is not JSON nested {MAX_JSON_DEPTH} levels deep at most") from None
        raise ValueError("is not valid JSON") from None
    if containers > MAX_JSON_DEPTH and _too_deep(document):
        raise ValueError(f"is nested more than {MAX_JSON_DEPTH} levels deep")
    return document


def well_formed(raw: Body) -> Body:
    """JSON with U+FFFD for each half of a surrogate pair, which JavaScript's `slice` can leave."""
    if b"\0" in raw or b"\\u" not in raw:
        return raw
    # An escaped backslash starts no escape. JSON has no NUL, so that can stand in for one.
    masked = raw.replace(b"\\\\", b"\0")
    return _HALF_PAIR.sub(rb"\\ufffd", masked, _MAX_REPAIRS).replace(b"\0", b"\\\\")


def _count(raw: Body, mark: bytes) -> int:
    # `find` is many times faster than `count`, and a large body is mostly one base64 string.
    if len(raw) < 65_536:
        return raw.count(mark)
    found, position = 0, raw.find(mark)
    while position >= 0 and found < 100:
        found, position = found + 1, raw.find(mark, position + 1)
    return found if position < 0 else raw.count(mark)


def _too_deep(document: object) -> bool:
    level = [document]
    for _ in range(MAX_JSON_DEPTH):
        level = [
            child
            for value in level
            if isinstance(value, dict | list)
            for child in (value.values() if isinstance(value, dict) else value)
        ]
    return any(isinstance(value, dict | list) for value in level)
