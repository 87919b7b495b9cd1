"""Cuts a log file into entries: lines, JSON documents of several lines, or an export's rows."""

import csv
import gzip
import io
import json
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import cast

import orjson
import yaml

from proxy.accounts.log_wrappers import MESSAGE_COLUMNS
from proxy.config.sources import encoding_of
from proxy.errors import UsageError

Lines = Iterator[tuple[int, str]]
Entries = Iterator[tuple[int, object]]  # Each with the number of its first line.

_LONGEST_ENTRY = 256 * 1024 * 1024  # Some exports are a single document.
_OTHER_ARCHIVES = (b"PK\x03\x04", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh9")
_OPENS_DOCUMENT = re.compile(r'[\ufeff\x1e\s,]*(?:\[\s*)*(?:\{\s*$|\{\s*".*[,{\[]\s*$)')
_BETWEEN_DOCUMENTS = re.compile(r"[\s,\]\x1e]*")
_MAY_HOLD_RECORD = re.compile("usage|webhook_delivered|blob|Suppressed")  # YAML is slow to parse.
_DECODER = json.JSONDecoder()
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')


def read_entries(name: str) -> Entries:
    """`-` is standard input."""
    try:
        lines = _lines(name)
        head = list(islice(lines, 2))
        start, lines = "".join(line for _, line in head), chain(head, lines)
        if re.match(r"---\n\w+:", start):
            yield from _yaml_documents(lines)
        elif delimiter := _delimiter_of(start.partition("\n")[0]):
            yield from _rows(lines, delimiter)
        else:
            yield from _lines_and_documents(lines)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UsageError(f"{name}: the gzip data is damaged or cut short") from None
    except csv.Error as error:
        raise UsageError(f"{name}: not valid CSV: {error}") from None
    except OSError as error:
        raise UsageError(f"{name}: {error.strerror}") from None


def maybe_documents(text: str) -> list[object] | None:
    """The JSON values that make up the text, or None if there is anything else in it."""
    try:
        return [orjson.loads(text.rstrip(", \n"))]
    except orjson.JSONDecodeError:
        documents, position = list[object](), 0
    while position < len(text):
        try:
            document, position = _DECODER.raw_decode(text, position)
        except (ValueError, RecursionError):
            return None
        if not isinstance(document, dict | list):
            return None
        documents.append(document)
        gap = _BETWEEN_DOCUMENTS.match(text, position)
        position = gap.end() if gap else position
    return documents


def _lines(name: str) -> Lines:
    with ExitStack() as files:
        raw = sys.stdin.buffer if name == "-" else files.enter_context(Path(name).open("rb"))
        file = cast(io.BufferedReader, raw)
        if file.peek(2).startswith(b"\x1f\x8b"):
            file = io.BufferedReader(files.enter_context(gzip.GzipFile(fileobj=file)))
        start = file.peek(8)
        if start.startswith(_OTHER_ARCHIVES):
            raise UsageError(f"{name}: only gzip is supported; unpack this file first")
        if start.startswith(b"LPKSHHRH"):
            raise UsageError(f"{name}: this is a binary journal; export it with journalctl --file")
        encoding = encoding_of(start)
        # A byte that is not UTF-8 must spoil its record, and not quietly rename a user.
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        text = io.TextIOWrapper(file, encoding, errors)
        files.callback(text.detach)
        yield from enumerate(iter(lambda: text.readline(_LONGEST_ENTRY), ""), 1)


def _lines_and_documents(lines: Lines) -> Entries:
    """A `[` on its own opens no document, so that a long array is read an element at a time."""
    held: list[tuple[int, str]] = []
    depth = size = 0
    for number, line in lines:
        if not held and (line.endswith("}\n") or not _OPENS_DOCUMENT.match(line)):
            yield number, line
            continue
        held.append((number, line))
        bare = _STRING.sub("", line)
        depth += bare.count("{") + bare.count("[") - bare.count("}") - bare.count("]")
        size += len(line)
        if depth > 0 and size <= _LONGEST_ENTRY:
            continue
        documents = maybe_documents("".join(text for _, text in held).lstrip("\ufeff\x1e, \t"))
        yield from held if documents is None else [(held[0][0], documents)]
        held, depth, size = [], 0, 0
    yield from held  # It was a line cut short, and no document.


def _yaml_documents(lines: Lines) -> Entries:
    """What `gcloud logging read` prints by default."""
    first, held, size = 1, list[str](), 0
    for number, line in chain(lines, [(0, "---\n")]):
        if line != "---\n" and size < _LONGEST_ENTRY:
            held.append(line)
            size += len(line)
            continue
        if _MAY_HOLD_RECORD.search(text := "".join(held)):
            try:
                yield first, yaml.safe_load(text)
            except (yaml.YAMLError, ValueError, RecursionError):
                yield first, text
        first, held, size = number, [line], 0


def _delimiter_of(header: str) -> str | None:
    """If the line heads a table that has a column of log lines."""
    if re.fullmatch(r'[\w@.,;\t" /()\[\]-]+', header):
        for delimiter in ",;\t":
            if MESSAGE_COLUMNS & {name.strip('" ') for name in header.split(delimiter)}:
                return delimiter
    return None


def _rows(lines: Lines, delimiter: str) -> Entries:
    csv.field_size_limit(_LONGEST_ENTRY)
    rows = csv.reader((line for _, line in lines), delimiter=delimiter)
    header = [name.strip() for name in next(rows)]
    for row in rows:
        is_whole = len(row) == len(header)
        yield (
            rows.line_num,
            dict(zip(header, row, strict=True)) if is_whole else delimiter.join(row),
        )
