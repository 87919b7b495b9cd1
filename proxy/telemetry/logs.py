"""One JSON line per event on standard output, or readable lines on a terminal."""

import asyncio
import atexit
import json
import logging
import re
import sys
import traceback
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from typing import BinaryIO

import orjson
import structlog
from structlog.typing import EventDict


class _Sink:
    """Where lines go. Loggers are made at import, before the output is known."""

    def __init__(self) -> None:
        self.file: BinaryIO | None = None
        self.console: structlog.dev.ConsoleRenderer | None = None
        self.level = logging.INFO
        self.lost = 0
        self._pending: list[bytes] = []
        self._flusher: asyncio.AbstractEventLoop | None = None

    def write(self, line: bytes) -> None:
        """The lines of one turn of the loop share a system call."""
        self._pending.append(line)
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:  # A library's thread, or a command that has no loop.
            self.flush()
        else:
            if self._flusher is not loop:
                self._flusher = loop
                loop.call_soon(self.flush)

    debug = info = warning = error = write

    def write_now(self, line: bytes) -> None:
        self._pending.append(line)
        self.flush()

    def flush(self) -> None:
        self._flusher = None
        lines, self._pending = self._pending, []
        if not lines:
            return
        try:
            if file := self.file or getattr(sys.stdout, "buffer", None):
                file.write(b"".join(lines))
                file.flush()
            else:  # A host application has replaced standard output.
                print(b"".join(lines).decode(), end="", flush=True)
        except (OSError, ValueError) as error:
            # A full disk or a closed pipe must neither fail a request nor go unnoticed.
            if not self.lost:
                with suppress(OSError, ValueError):
                    print(f"log lines and usage records are being lost: {error}", file=sys.stderr)
            self.lost += len(lines)


_sink = _Sink()
atexit.register(_sink.flush)
_LEVELS = {"debug": 10, "info": 20, "warning": 30, "error": 40}
# JSON allows these as they are, but journalctl hides a line that holds a control character or a
# noncharacter, and some readers end a line at U+2028 or U+2029.
_PLANE_ENDS = "".join(chr(plane << 16 | end) for plane in range(17) for end in (0xFFFE, 0xFFFF))
_UNPRINTABLE = re.compile(f"[\x7f-\x9f\u2028\u2029\ufdd0-\ufdef{_PLANE_ENDS}]")
_JSON_LINE = orjson.OPT_APPEND_NEWLINE | orjson.OPT_UTC_Z


def _render(_: object, level: str, line: EventDict) -> bytes:
    line["time"], line["level"] = datetime.now(UTC), level
    if _sink.console:  # It shows values by `repr`, which escapes all that is unprintable.
        line["timestamp"] = f"{line.pop('time'):%H:%M:%S}"
        for key, value in line.items():
            if isinstance(value, datetime):
                line[key] = f"{value:%Y-%m-%dT%H:%M:%SZ}"
        return _sink.console(None, level, line).encode(errors="replace") + b"\n"
    try:
        encoded = orjson.dumps(line, option=_JSON_LINE)
    except orjson.JSONEncodeError:  # Half of a surrogate pair, which UTF-8 cannot hold.
        encoded = orjson.dumps(_well_formed(line), option=_JSON_LINE)
    if encoded.isascii() and 0x7F not in encoded:
        return encoded
    return _UNPRINTABLE.sub(lambda found: json.dumps(found[0])[1:-1], encoded.decode()).encode()


def _well_formed(value: object) -> object:
    if isinstance(value, str):
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, dict):
        return {key: _well_formed(item) for key, item in value.items()}
    return [_well_formed(item) for item in value] if isinstance(value, list) else value


class _Logger(structlog.BoundLoggerBase):
    """structlog's own wrappers copy the fields twice more, which doubles the cost of a line."""

    def debug(self, event: str, **fields: object) -> None:
        self.write("debug", event, fields)

    def info(self, event: str, **fields: object) -> None:
        self.write("info", event, fields)

    def warning(self, event: str, **fields: object) -> None:
        self.write("warning", event, fields)

    def error(self, event: str, **fields: object) -> None:
        self.write("error", event, fields)

    def write(self, level: str, event: str, fields: dict[str, object]) -> None:
        if _LEVELS[level] >= _sink.level:
            getattr(self._logger, level)(*self._process_event(level, event, fields)[0])

    def write_always(self, event: str, fields: dict[str, object]) -> None:
        self._logger.info(*self._process_event("info", event, fields)[0])


def _logger(sink: object) -> _Logger:
    """Every setting is given, so that a host application's structlog has no say, and no change."""
    return _Logger(sink, [_render], dict.fromkeys(("time", "level", "event")))  # These come first.


log = _logger(_sink)
# For invoices, which must depend on neither the log level nor the next turn of the loop.
_unbuffered = SimpleNamespace(info=_sink.write_now)
write_record = _logger(_unbuffered).write_always


def write_now(event: str, **fields: object) -> None:
    write_record(event, fields)


def lines_lost() -> int:
    return _sink.lost


def where(error: BaseException) -> str:
    """An exception's type and frames. Its message is left out: it may quote a URL or a body."""
    frames = traceback.extract_tb(error.__traceback__)[-6:]
    places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in reversed(frames)]
    return f"{type(error).__name__} at {' < '.join(places)}"


class _LibraryHandler(logging.Handler):
    """Passes on the warnings of libraries without their arguments, which hold paths and tokens."""

    def emit(self, record: logging.LogRecord) -> None:
        fields = {"logger": record.name, "message": str(record.msg).partition("\n")[0][:200]}
        if record.exc_info and record.exc_info[1]:
            fields["cause"] = where(record.exc_info[1])
        (log.error if record.levelno >= logging.ERROR else log.warning)("library", **fields)


def set_level(level: str) -> None:
    _sink.level = _LEVELS[level]


def configure(level: str, file: BinaryIO | None = None) -> None:
    """For a process of our own. It takes over the standard library's logging as well."""
    _sink.flush()
    _sink.file = file
    set_level(level)
    if (file or sys.stdout).isatty():
        _sink.console = structlog.dev.ConsoleRenderer(sort_keys=False, repr_native_str=True)
    logging.basicConfig(handlers=[_LibraryHandler()], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
