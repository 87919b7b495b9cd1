from itertools import pairwise

import pytest
from httpx_sse._decoders import SSEDecoder
from hypothesis import given
from hypothesis import strategies as st

from proxy.relay.events import Event
from tests.support.events import split

PIECES = [
    b"data",
    b"event",
    b"id",
    b"retry",
    b":",
    b": ",
    b" ",
    b"\r",
    b"\n",
    b"\r\n",
    b"\n\n",
    b"7",
    b"\xef\xbb\xbf",
    "é\u2028".encode(),
    b"\xff",
    b"\0",
]
streams = st.lists(st.sampled_from(PIECES), max_size=60).map(b"".join)


@given(streams, st.lists(st.integers(0, 200)), st.integers(1, 80))
def test_any_chunking_gives_the_same_events(stream, cuts, limit):
    edges = [0, *sorted(cuts), 10_000]
    chunks = [stream[start:end] for start, end in pairwise(edges)]
    bytewise = [bytes([byte]) for byte in stream]
    assert split(chunks, limit) == split(bytewise, limit) == split([stream], limit)


text = st.text(st.characters(exclude_characters="\r\n\0", exclude_categories=["Cs"]), min_size=1)


@given(st.builds(Event, text, st.lists(text, min_size=1).map("\n".join), text, st.just("5")))
def test_what_is_written_is_read_back_here_and_by_another_parser(event):
    assert split([event.encode()], 10**6) == ([event], False)
    decoder = SSEDecoder()
    *_, theirs = [decoder.decode(line) for line in event.encode().decode().split("\n")[:-1]]
    assert (theirs.event, theirs.data, theirs.id, theirs.retry) == (
        event.name,
        event.data,
        event.id,
        5,
    )


@pytest.mark.parametrize(
    ("stream", "expected"),
    [
        (b"\xef\xbb\xbfdata:a\r\r", [Event(data="a")]),
        (b"data\ndata:  b\n\n", [Event(data="\n b")]),
        (b": comment\nvendor: x\n\n", []),
        (b"retry: soon\nid: a\0\ndata: c\n\n", [Event(data="c")]),
        (b"data: unfinished\n", []),
    ],
)
def test_the_standards_corner_cases(stream, expected):
    assert split([stream]) == (expected, False)


def test_comments_never_add_up_to_the_bound():
    assert split([b": ping\n"] * 1000, limit=10) == ([], False)
