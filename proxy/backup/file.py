"""The backup file, in format 1: lines of JSON, compressed with gzip.

The first line names the format. Each item is then a list of its kind and its fields, with sessions
packed as the store packs them. The last line has the SHA-256 of all the lines before it.
"""

import gzip
import hashlib
import os
import tempfile
import time
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import orjson

from proxy.errors import UsageError
from proxy.store.archive import Note, SessionCharge
from proxy.store.credits import Charge
from proxy.store.packing import PackedHistory, pack_history, pack_live, unpack_history, unpack_live
from proxy.store.records import History, Kind, LiveSession, Message, Record, TopUp
from proxy.store.totals import milliseconds

VERSION = 1
_NAME = "signaling-proxy backup"
_LONGEST_LINE = 16 * 1024 * 1024
_DAMAGE = (gzip.BadGzipFile, zlib.error, ValueError, TypeError, LookupError, AttributeError)


class Closed(NamedTuple):
    history: History


class Replicated(NamedTuple):
    kind: Kind
    record: Record


Item = LiveSession | Closed | TopUp | SessionCharge | Replicated | Note | Message

RECORD_KINDS: tuple[Kind, ...] = ("revocation", "early_jwt", "tenant", "unended")
_READERS: dict[str, Callable[[list[Any]], Item]] = {
    "live": lambda fields: unpack_live(*fields),
    "closed": lambda fields: Closed(unpack_history(PackedHistory(*fields))),
    "grant": lambda fields: TopUp(*fields),
    "charge": lambda fields: SessionCharge(fields[0], Charge(*fields[1:])),
    "note": lambda fields: Note(*fields),
    "webhook": lambda fields: Message(*fields),
    **{
        kind: partial(lambda kind, fields: Replicated(kind, Record(*fields)), kind)
        for kind in RECORD_KINDS
    },
}


def _fields_of(item: Item) -> list[Any]:
    match item:
        case LiveSession():
            progress = milliseconds(item.seconds), milliseconds(item.watched_until)
            return ["live", *pack_live(item), item.ending, *progress]
        case Closed():
            return ["closed", *pack_history(item.history)]
        case TopUp():
            return ["grant", *item]
        case SessionCharge():
            return ["charge", item.session, *item.charge]
        case Replicated():
            return [item.kind, *item.record]
        case Note():
            return ["note", *item]
        case Message():
            return ["webhook", *item]


@contextmanager
def writing(path: Path) -> Iterator[Callable[[Item], str]]:
    """Gives a function that adds an item and names its kind. The file appears only when whole."""
    descriptor, temporary = tempfile.mkstemp(".part", ".backup-", path.parent)  # Mode 0600.
    digest = hashlib.sha256()

    def write(value: object) -> None:
        digest.update(line := orjson.dumps(value, option=orjson.OPT_APPEND_NEWLINE))
        packed.write(line)

    def add(item: Item) -> str:
        write(fields := _fields_of(item))
        return str(fields[0])

    try:
        with os.fdopen(descriptor, "wb") as file:
            with gzip.GzipFile("", "wb", 6, file) as packed:
                made = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
                write({"format": _NAME, "version": VERSION, "made": made})
                yield add
                write({"sha256": digest.hexdigest()})
            file.flush()
            os.fsync(file)
        Path(temporary).replace(path)
    finally:
        Path(temporary).unlink(missing_ok=True)
    with suppress(OSError):  # Some file systems cannot sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def is_backup(path: Path) -> bool:
    """Only the first line is looked at."""
    with suppress(EOFError, *_DAMAGE), gzip.open(path) as file:
        return bool(orjson.loads(file.readline(1000))["format"] == _NAME)
    return False


class Reader:
    """Every pass reads the same open file, so the next backup can replace it meanwhile."""

    made: str  # Known after `verify`.

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self._name = file, name

    def verify(self) -> Iterator[str]:
        """Gives each item's kind. Raises UsageError, at the latest after the last one."""
        lines = self._lines()
        with self._explaining("is not a signaling-proxy backup, or is damaged"):
            first = next(lines, b"")
            self._check_header(orjson.loads(first))
        digest = hashlib.sha256(first)
        with self._explaining("is damaged"):
            for line in lines:
                if not line.endswith(b"\n"):
                    break
                if isinstance(value := orjson.loads(line), dict):
                    if value["sha256"] != digest.hexdigest() or next(lines, None):
                        raise ValueError
                    return
                digest.update(line)
                _READERS[value[0]](value[1:])
                yield value[0]
            raise EOFError

    def items(self, kinds: Collection[str]) -> Iterator[tuple[str, Item]]:
        starts = tuple(f'["{kind}",'.encode() for kind in kinds)
        with self._explaining("has changed while it was being read"):
            for line in self._lines():
                if line.startswith(starts):
                    kind, *fields = orjson.loads(line)
                    yield kind, _READERS[kind](fields)

    def _check_header(self, header: Any) -> None:
        if header["format"] != _NAME or header["version"] < 1:
            raise ValueError
        if header["version"] > VERSION:
            raise UsageError(
                f"{self._name} has format {header['version']}, from a newer release; "
                f"this one reads format {VERSION}"
            )
        self.made = header["made"]

    def _lines(self) -> Iterator[bytes]:
        self._file.seek(0)
        with gzip.GzipFile(fileobj=self._file, mode="rb") as packed:
            while line := packed.readline(_LONGEST_LINE):
                yield line

    @contextmanager
    def _explaining(self, problem: str) -> Iterator[None]:
        try:
            yield
        except EOFError:
            raise UsageError(f"{self._name} is cut short") from None
        except _DAMAGE:
            raise UsageError(f"{self._name} {problem}") from None
