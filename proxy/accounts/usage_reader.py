"""Finds usage records in log files, among whatever else is there."""

import ast
import re
from collections.abc import Callable
from typing import Any

from proxy.accounts import grants
from proxy.accounts import webhook_deliveries as deliveries
from proxy.accounts.log_files import maybe_documents, read_entries
from proxy.accounts.log_wrappers import (
    Piece,
    contents_of,
    is_a_programs_line,
    maybe_gap,
    without_prefixes,
)
from proxy.accounts.usage import VERSION
from proxy.errors import UsageError

Record = dict[str, Any]

# Either end of a record, however often it has been quoted.
_MARK = re.compile(
    r"""event(?:\\*["']+ *(?::|=>) *\\*["']+|: ["']?)usage\b|\busage +v=\d"""
    r"""|phase[\\"]+: ?[\\"]+(?:started|running|ended|billed)[\\"]+, ?[\\"]+tenant"""
    r"""|event(?:\\*["']+ *(?::|=>) *\\*["']+|: ["']?)credit_granted\b|\bcredit_granted +v=\d"""
)
_HEAD = re.compile(r'\{"time":"[^"]*","level":"\w+","event":"(\w+)"')
# How a record begins, with each digit as 0, and how a pager or journalctl marks a cut.
_RECORD_HEAD = '{"time":"0000-00-00T00:00:00.000000Z","level":"info","event":"usage'
_CUT = re.compile(r"…|\.\.\.|>?\s*$")
_DAMAGED = "skipped a usage record that is damaged, or in an unknown log format"
VERSIONS = {"usage": VERSION, deliveries.EVENT: deliveries.VERSION, grants.EVENT: grants.VERSION}
_TERMINAL_HEAD = re.compile(r"\d\d:\d\d:\d\d \[\w+ *\] (\w+) *")
_TERMINAL_FIELD = re.compile(
    r"""(\w+)=('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|\{[^{}]*\}|[\w.+-]+)(?:\s+|$)"""
)
_DOCKER_SPLITS_AT = 16 * 1024
_MOST_HELD = 4 * 1024 * 1024  # Characters of unfinished lines.


def read_records(name: str, damaged: Callable[[str], None], take: Callable[[Record], None]) -> int:
    """Gives `take` each record of a file, or of standard input for `-`, and counts them.

    Grants are records too. Lines on delivered webhooks are given, but not counted. A line that
    may stand for a record and cannot be used goes to `damaged`, as `file:line: cause`.
    """
    return _Reader(name, damaged, take).read()


class _Reader:
    """Its `_open` methods say whether they have accounted for what they were given."""

    def __init__(
        self, name: str, damaged: Callable[[str], None], take: Callable[[Record], None]
    ) -> None:
        self._name, self._damaged, self._take = name, damaged, take
        self._number = self._count = self._held = 0
        self._unfinished: dict[str, list[tuple[int, str]]] = {}

    def read(self) -> int:
        for number, entry in read_entries(self._name):
            self._number = number
            try:
                self._open(entry)
            except RecursionError:
                self._suspect(entry if isinstance(entry, str) else "")
            if self._held > _MOST_HELD:
                self._give_up_on_pieces()
        self._give_up_on_pieces()
        return self._count

    def _open(self, value: object, time: object = None) -> bool:
        match value:
            case Piece():
                return self._open_piece(value)
            case str():
                return self._open_text(value)
            case dict():
                return self._open_object(value, time)
            case list() if any(isinstance(item, str) and item[:1] != "{" for item in value):
                return self._suspect(str(value))  # Fields of one line, and no list of lines.
            case list():
                return sum(self._open(item) for item in value) > 0
        return False

    def _open_text(self, text: str) -> bool:
        if (head := _HEAD.match(text)) and head[1] not in VERSIONS and "usage" not in text:
            return self._suspect(text) if "phase" in text else True  # Most of the proxy's log.
        bare = text if text.startswith('{"') else without_prefixes(text)
        if isinstance(bare, Piece):
            return self._open_piece(bare)
        if head := _TERMINAL_HEAD.match(bare):
            return head[1] not in VERSIONS or self._open_terminal_record(bare, head)
        if cause := maybe_gap(bare):
            return self._report(cause)
        if _is_cut_in_its_head(bare):
            return self._report()
        documents = maybe_documents(bare.lstrip(", ")) if bare[:1] in '{[,"' else None
        return self._suspect(text) if documents is None else sum(map(self._open, documents)) > 0

    def _open_object(self, document: dict[str, Any], time: object) -> bool:
        event = document.get("event")
        if event == "usage" and not {"v", "phase"}.isdisjoint(document):
            # Google moves a line's time to the envelope.
            return self._accept(document if "time" in document else {**document, "time": time})
        if event == deliveries.EVENT and document.keys() >= {"v", "session"}:
            return self._accept(document)
        if event == grants.EVENT and not {"v", "credits"}.isdisjoint(document):
            return self._accept(document)
        if cause := maybe_gap(document):
            return self._report(cause)
        contents = list(contents_of(document))
        if not is_a_programs_line(document):
            opened = sum(self._open(inner, document.get("timestamp")) for inner in contents)
            return opened > 0 or self._suspect(str(document))
        # Only the operator can know whether it was a collector that logged a whole record so.
        for inner in (*contents, event, document.get("msg")):
            if (text := str(inner.text if isinstance(inner, Piece) else inner)).startswith("{"):
                self._suspect(text)
        return True

    def _open_terminal_record(self, line: str, head: re.Match[str]) -> bool:
        is_usage, position = head[1] == "usage", head.end()
        record: Record = {} if is_usage else {"event": head[1]}
        try:
            while field := _TERMINAL_FIELD.match(line, position):
                record[field[1]], position = ast.literal_eval(field[2]), field.end()
        except (ValueError, SyntaxError):
            return self._report()
        is_whole = position == len(line) and ("reason" if is_usage else "at") in record
        return self._accept(record) if is_whole else self._report()

    def _open_piece(self, piece: Piece) -> bool:
        if not piece.is_last:
            self._unfinished.setdefault(piece.source, []).append((self._number, piece.text))
            self._held += len(piece.text) + len(piece.source)
            return True
        earlier = [text for _, text in self._unfinished.pop(piece.source, [])]
        self._held -= sum(len(text) + len(piece.source) for text in earlier)
        return self._open_text("".join(earlier) + piece.text)

    def _give_up_on_pieces(self) -> None:
        """Some shippers drop Docker's newlines, and then each short piece is a whole line."""
        unfinished, self._unfinished, self._held = self._unfinished, {}, 0
        for source, pieces in unfinished.items():
            for number, text in pieces:
                self._number = number
                if len(text) >= _DOCKER_SPLITS_AT:
                    self._suspect(text)
                    self._unfinished[source] = [(number, "...")]  # The rest starts no line.
                else:
                    self._open_piece(Piece(source, text, is_last=True))

    def _accept(self, record: Record) -> bool:
        event = record.get("event", "usage")
        try:
            if record["v"] > VERSIONS[event]:
                message = f"a record of version {record['v']}; use a newer signaling-proxy"
                raise UsageError(f"{self._name}:{self._number}: {message}")
            self._take(record)
        except (ValueError, TypeError, LookupError, OverflowError):
            return self._report()
        self._count += event != deliveries.EVENT
        return True

    def _suspect(self, text: str) -> bool:
        return bool(_MARK.search(text)) and self._report()

    def _report(self, cause: str = _DAMAGED) -> bool:
        self._damaged(f"{self._name}:{self._number}: {cause}")
        return True


def _is_cut_in_its_head(line: str) -> bool:
    """Such a line ends, or has its middle left out, before it says which event it is."""
    if not line.startswith('{"t') or _HEAD.match(line):
        return False
    kept = _CUT.split(line[: len(_RECORD_HEAD) + 3], maxsplit=1)[0]
    return _RECORD_HEAD.startswith(re.sub(r"\d", "0", kept))
