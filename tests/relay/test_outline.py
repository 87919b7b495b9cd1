"""An outline must give the verdict and the bytes that parsing the whole body gives."""

import asyncio

import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.relay.outline import outline_of

RUN = b"QUJD+/==" * 90_000
PIECES = st.sampled_from(
    [b"", b'"', b"\\", b"\\u00", b"\\n", b"\n", b"\xff", "é".encode(), b'","a":"']
)


def parsed(text):
    try:
        return orjson.loads(text)
    except ValueError:
        return None


@settings(max_examples=150)
@given(PIECES, PIECES, PIECES, st.integers(0, len(RUN)), st.integers(65_520, 65_540))
def test_an_outline_stands_for_its_body(before, inside, after, cut, padding):
    text = before + RUN[:cut] + inside + RUN[cut:] + after
    body = bytearray(b'{"a":"'.rjust(padding) + text + b'", "model": "dear", "model": "b"}')
    whole, outline = parsed(body), asyncio.run(outline_of(body))
    document = parsed(outline.text)
    assert len(outline.text) < len(body) and (document is None) == (whole is None)
    if whole:
        change = {"model": "a longer name"}
        assert outline.fill(body, orjson.dumps(document | change)) == orjson.dumps(whole | change)


@pytest.mark.parametrize("filler", [b"1,", b" "])
async def test_a_run_outside_a_string_gives_no_valid_outline(filler):
    body = b'{"a": [' + filler * 600_000 + b"1]}"
    assert parsed(body) and parsed((await outline_of(body)).text) is None


async def test_bodies_with_nothing_to_leave_out():
    assert await outline_of(b'{"a": "b"}') is None
    assert await outline_of(orjson.dumps({"a": "\n" * 600_000})) is None
