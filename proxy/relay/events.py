"""Server-sent events as values: splitting a byte stream into them, and writing them out."""

from dataclasses import dataclass

from proxy.errors import bad_reply

_BOM = b"\xef\xbb\xbf"


@dataclass(slots=True)
class Event:
    name: str | None = None
    data: str | None = None
    id: str | None = None
    retry: str | None = None

    def encode(self) -> bytes:
        text = "" if self.id is None else f"id: {self.id}\n"
        if self.retry is not None:
            text += f"retry: {self.retry}\n"
        if self.name is not None:
            text += f"event: {self.name}\n"
        if self.data is not None:
            text += "data: " + self.data.replace("\n", "\ndata: ") + "\n"
        return text.encode() + b"\n"


class Splitter:
    """Gives the same events however the bytes are chunked (WHATWG HTML, section 9.2.6).

    Comments and unknown fields are dropped: they can carry a provider's brand, and no event.
    """

    __slots__ = ("_after_cr", "_event", "_first_line", "_limit", "_line", "_size")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._line = bytearray()
        self._event: Event | None = None
        self._size = 0
        self._after_cr = False
        self._first_line = True

    def feed(self, chunk: bytes) -> list[Event]:
        """The events that `chunk` completes. Call `check` once they are passed on."""
        if not chunk or self._size + len(self._line) > self._limit:
            return []
        lines = chunk.splitlines()
        # A CR ends its line at once, and the LF of a CRLF may come with the next chunk.
        if self._after_cr and chunk[0] == 10:
            del lines[0]
        self._after_cr = chunk[-1] == 13
        rest = None if chunk[-1] in b"\r\n" else lines.pop()
        if lines and self._line:
            lines[0], self._line = b"".join((self._line, lines[0])), bytearray()
        events: list[Event] = []
        for line in lines:
            if self._size + len(line) > self._limit:
                self._size += len(line)
                return events
            if self._first_line:
                line, self._first_line = line.removeprefix(_BOM), False
            if line:
                self._take_field(line)
            elif self._event:
                events.append(self._event)
                self._event, self._size = None, 0
        if rest:
            self._line += rest
        return events

    def check(self) -> None:
        if self._size + len(self._line) > self._limit:
            raise bad_reply(f"an event of more than {self._limit} bytes")

    def _take_field(self, line: bytes) -> None:
        name, _, raw = line.partition(b":")
        if name not in (b"event", b"data", b"id", b"retry"):
            return
        self._size += len(line)
        value = raw.removeprefix(b" ").decode(errors="replace")
        event = self._event = self._event or Event()
        if name == b"data":
            event.data = value if event.data is None else f"{event.data}\n{value}"
        elif name == b"event":
            event.name = value
        elif name == b"id" and "\0" not in value:
            event.id = value
        elif name == b"retry" and value.isascii() and value.isdigit():
            event.retry = value
