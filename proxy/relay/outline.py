"""Checks a JSON body that is mostly one long string, without holding up the loop.

Parsing 14 MB takes tens of milliseconds, in one call. So the body is scanned in slices, and its
longest run of plain text is replaced by a mark. Inside a string, any such text is as valid as any
other. Outside one, the mark is not valid JSON, and the caller parses the whole body after all.
"""

import asyncio
import os
from typing import NamedTuple

from proxy.relay.messages import Body

_SLICE_BYTES = 64 * 1024
_SLICES_PER_PASS = 4
_LEAST_BYTES = 512 * 1024
_PLAIN = bytes(set(range(0x20, 0x7F)) - set(b'"\\'))


class Outline(NamedTuple):
    text: bytes
    mark: bytes
    start: int  # Of the run that the mark stands for.
    end: int

    def fill(self, body: bytearray, rewritten: bytes) -> Body:
        """Makes `body` what `rewritten` is the outline of. The long run is not copied."""
        head, mark, tail = rewritten.partition(self.mark)
        if not mark:
            return rewritten
        if mark in tail:
            return rewritten.replace(mark, body[self.start : self.end])
        body[self.end :] = tail
        body[: self.start] = head
        return body


async def outline_of(body: Body) -> Outline | None:
    if len(body) < _LEAST_BYTES or not body[:_SLICE_BYTES].lstrip().startswith(b"{"):
        return None
    longest, start = (0, 0), 0
    for number, end in enumerate(range(_SLICE_BYTES, len(body), _SLICE_BYTES)):
        if body[end - _SLICE_BYTES : end].translate(None, _PLAIN):
            start = end
        elif end - start > longest[1] - longest[0]:
            longest = start, end
        if number % _SLICES_PER_PASS == 0:
            await asyncio.sleep(0)
    # The first slice stays: it may finish an escape, and it keeps the string long.
    start, end = longest[0] + _SLICE_BYTES, longest[1]
    if start >= end:
        return None
    mark = b"z" + os.urandom(16).hex().encode()
    return Outline(b"".join((body[:start], mark, body[end:])), mark, start, end)
