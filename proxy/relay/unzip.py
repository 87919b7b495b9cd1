"""Replies that are compressed though `identity` was asked for.

pyqwest undoes gzip, br and zstd, and removes the header. This is for deflate and for the other
transports. httpx's own decoders are unbounded: one chunk can come out a thousand times its size.
"""

import zlib
from collections.abc import AsyncIterator

import httpx

from proxy.errors import bad_reply

_PIECE_BYTES = 64 * 1024
_GZIP_OR_ZLIB, _BARE_DEFLATE = zlib.MAX_WBITS | 32, -zlib.MAX_WBITS


class Unzipped(httpx.AsyncByteStream):
    """Yields whatever each chunk holds at once, in small pieces."""

    def __init__(self, zipped: httpx.AsyncByteStream, encoding: str) -> None:
        self._zipped = zipped
        self._encoding = encoding.lower()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        inflater = None
        async for chunk in self._zipped:
            while chunk:
                if inflater is None or inflater.eof:  # gzip may come in several members.
                    inflater = zlib.decompressobj(self._format(chunk[0]))
                try:
                    while piece := inflater.decompress(chunk, _PIECE_BYTES):
                        yield piece
                        if inflater.eof:
                            break
                        chunk = inflater.unconsumed_tail
                except zlib.error:
                    raise bad_reply("a compressed body that is damaged") from None
                chunk = inflater.unused_data
        if inflater and not inflater.eof:
            raise bad_reply("a compressed body that is cut short")

    async def aclose(self) -> None:
        await self._zipped.aclose()

    def _format(self, first_byte: int) -> int:
        if self._encoding not in ("gzip", "x-gzip", "deflate"):
            raise bad_reply("a body in an unknown content-encoding")
        # Some servers leave out deflate's zlib wrapper (RFC 9110, 8.4.1.2).
        is_bare = self._encoding == "deflate" and first_byte & 0x0F != zlib.DEFLATED
        return _BARE_DEFLATE if is_bare else _GZIP_OR_ZLIB
