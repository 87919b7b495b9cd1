"""Finds usage records in log files, among whatever else is there."""

import gzip
import io
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import orjson

from proxy.accounts.usage import VERSION
from proxy.config.reader import encoding_of
from proxy.errors import UsageError

Record = dict[str, Any]

_LONGEST_LINE = 1024 * 1024
# What kubectl, Compose and container runtimes put before a line. Any other text before a record
# means that some other program is quoting it, perhaps from a stranger's request.
_PREFIX = re.compile(r"[\ufeff\s]*(?:\[[\w/.-]+\] |[\w.-]+ +\| |\d{4}-\d\d-\d\dT\S+ |std\w+ F )*")
_MARK = re.compile(r"event\\?\"?: ?\\?\"usage")


def read_records(name: str, damaged: Callable[[str], None], take: Callable[[Record], None]) -> None:
    """Gives `take` each record of a file, or of standard input for `-`.

    A line that looks like a record and cannot be used goes to `damaged`, as `file:line`.
    """
    try:
        for number, line in enumerate(_lines(name), 1):
            if "usage" not in line:
                continue
            try:
                if record := _parse(line):
                    if record["v"] > VERSION:
                        message = f"a record of version {record['v']}; use a newer signaling-proxy"
                        raise UsageError(f"{name}:{number}: {message}")
                    take(record)
            except (ValueError, TypeError, LookupError):
                if _MARK.search(line):
                    damaged(f"{name}:{number}")
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UsageError(f"{name}: the gzip data is damaged or cut short") from None
    except OSError as error:
        raise UsageError(f"{name}: {error.strerror}") from None


def _lines(name: str) -> Iterator[str]:
    with ExitStack() as files:
        raw = sys.stdin.buffer if name == "-" else files.enter_context(Path(name).open("rb"))
        file = cast(io.BufferedReader, raw)
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = io.BufferedReader(files.enter_context(gzip.GzipFile(fileobj=file)))
        start = file.peek(6)
        if start.startswith((b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh9")):
            raise UsageError(f"{name}: only gzip is read; unpack it to standard input")
        text = io.TextIOWrapper(file, encoding_of(start), errors="replace")
        files.callback(text.detach)
        while line := text.readline(_LONGEST_LINE):
            yield line


def _parse(line: str) -> Record | None:
    if not line.startswith("{") and (prefix := _PREFIX.match(line)):
        line = line[prefix.end() :]
    document = orjson.loads(line)
    if not isinstance(document, dict):
        raise TypeError
    if isinstance(document.get("log"), str):  # Docker's json-file driver.
        return _parse(document["log"])
    return document if document.get("event") == "usage" else None
