"""What collectors put around a program's line.

Only these are taken off. A record with any other text around it is being quoted by some program,
perhaps from an untrusted request, and must not count.
"""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

_CLOCK = r"\d\d:\d\d:\d\d(?:[.,]\d+)?"
_TIME = rf"\d{{4}}-\d\d-\d\d[T ]{_CLOCK}(?:Z| ?[+-]\d\d:?\d\d)?(?: UTC)?"
_SYSLOG_TIME = rf"(?:[^\W\d]{{3,5}}\.? +\d\d? {_CLOCK}|\d{{4}}-\d\d-\d\dT{_CLOCK}[+-]\d\d:?\d\d)"
_JOURNAL_TIME = rf"(?:\w{{3}} {_TIME} \S+|\d{{10}}\.\d+|\[ *\d+\.[ <>*\d.]+\]|{_TIME})"
# A level shows that a program's own logger wrote what follows.
_NO_LEVEL = r"(?!(?i:trace|debug|info|notice|warn|warning|error|critical|fatal)\b(?![./-]\w))"
_NAME = rf"{_NO_LEVEL}\w[\w./@-]*"
_PREFIXES = (
    r"(?:\d+ )?<\d+>1 (?:\S+ ){5}(?:- |(?:\[(?:[^\]\\]|\\.)*\])+ )?",  # RFC 5424
    r"(?:\d+ )?<\d+>",
    rf"{_SYSLOG_TIME} (?:{_NAME} (?:\w+\.\w+ )?)?{_NAME}(?:\[[\w.-]+\])?: (?:@cee: ?)?",
    rf"{_JOURNAL_TIME} (?:{_NAME} )?{_NAME}\[[\w.-]+\]: ",  # journalctl, Heroku
    r"MESSAGE=",  # journalctl -o verbose and export
    r'data: (?=\{.*"(?:__CURSOR|_BOOT_ID)")',  # journalctl -o json-sse
    rf"{_TIME} app\[\w+\] \w+ \[info\]",  # Fly
    rf'{_TIME} +\{{(?:\w+="(?:[^"\\]|\\.)*"(?:, )?)*\}} ',  # Loki's logcli
    rf"{_TIME}\t{_NAME}\t",  # Fluentd's files
    rf"{_TIME} {_NAME}: (?=\{{\"(?:log|container_\w+|source)\":)",  # Fluentd's standard output
    rf"(?:\[\d+\] )?{_NAME}: (?=\[\[?\d{{10}}\.\d+, )",  # Fluent Bit's files
    rf"[\dT:-]+\.\d{{6}}\+00:00 (?!std(?:out|err) ){_NO_LEVEL}\w[\w./@$\[\]-]* ",  # aws logs tail
    rf"{_TIME} \w[\w.-]*/[\w./-]+ ",  # Others that name a CloudWatch stream
    r"EVENTS\t(?:[^\t{]*\t)+",  # aws logs --output text
    rf"{_TIME}[ \t]",  # --timestamps, CRI, exports to S3
    r"\d{13}(?:\d{6})?\t",  # Grafana's downloads
    rf"(?P<pod>\[{_NO_LEVEL}[\w/.-]+\]) ",  # kubectl --prefix
    rf"(?P<service>{_NO_LEVEL}[\w.@-]+) +\| ",  # Compose, Swarm
    r"(?P<stern>(?:[a-z0-9-]+ )?[a-z0-9-]+-[a-z0-9]{5,10}-[a-z0-9]{5} [a-z0-9-]+) (?=[{\d])",
)
_BLANK = "\ufeff\x00\x1e \t\r\n"  # NULs are what `copytruncate` leaves.
_PREFIX = re.compile("|".join(_PREFIXES))
_CRI = re.compile(r"(std(?:out|err)) ([PF])(?: |$)")
_COLOUR = re.compile(r"(?:\x1b|#033)\[[\d;]*m")
_MOST_PREFIXES = 8
_LONGEST_PREFIX = 4096

# Where a JSON envelope holds the line, as text or parsed. `*` is each item of a list, and
# `key=value` keeps the objects that say so.
_PLACES = (
    "MESSAGE",  # journald
    "log",  # Docker, Fluent Bit, Fluentd
    "log_processed",
    "textPayload",  # Google Cloud Logging
    "jsonPayload",
    "entries.*.textPayload",
    "entries.*.jsonPayload",
    "@message",  # CloudWatch
    "events.*.message",
    "logEvents.*.message",
    "results.*.*.field=@message.value",
    "line",  # Loki
    "Line",
    "data.result.*.values.*.*",
    "streams.*.values.*.*",
    "LogMessage",  # Azure Monitor
    "LogEntry",
    "Log_s",
    "_source",  # Elasticsearch
    "hits.hits.*._source",
    "_raw",  # Splunk
    "result._raw",
    "event.line",
    "short_message",  # GELF
    "_msg",  # VictoriaLogs
    "attributes.attributes",  # Datadog
    "data.*.attributes.attributes",
    "resourceLogs.*.scopeLogs.*.logRecords.*.body.stringValue",  # OTLP
    "message",  # Vector, Filebeat, Logstash, and every program's own logger
    "Message",
)
_PATHS = [place.split(".") for place in _PLACES]
MESSAGE_COLUMNS = {place for place in _PLACES if "." not in place}
_LOGGERS_KEYS = {"level", "levelname", "log.level", "logger", "msg", "method", "request"}
_COLLECTORS_KEYS = {"log", "short_message", "_msg", "_raw", "@message", "__CURSOR"}
_DOCKERS_KEYS = {"log", "stream", "time", "attrs"}

# What journalctl prints for a line that has a character it will not show.
_BLOB = re.compile(r"\[[\d.]+[BKMG] blob data\]\s*$")
_LOSS = re.compile(
    r"Suppressed \d+ messages from |Forwarding to syslog missed \d+ messages"  # journald
    r"|Journal file .* (?:truncated|corrupted), ignoring file"
    r"|(?:rsyslogd\S*: )?im(?:journal|uxsock)\b.* due to rate-limiting"  # rsyslog
    r"|Error L1[0-3] \("  # Heroku
)
HIDDEN = "journalctl left out this line's text; run it with --all"
DROPPED = "the log system reports that it dropped lines here"


class Piece(NamedTuple):
    """A line, or a part of one that its container's runtime has split."""

    source: str
    text: str
    is_last: bool


def without_prefixes(line: str) -> str | Piece:
    line, source = _COLOUR.sub("", line), ""
    for _ in range(_MOST_PREFIXES):
        line = line.lstrip(_BLANK)
        if tag := _CRI.match(line):
            return Piece(source + tag[1], line[tag.end() :].rstrip("\r\n"), tag[2] == "F")
        if not (prefix := _PREFIX.match(line, 0, _LONGEST_PREFIX)):
            break
        source += prefix["pod"] or prefix["service"] or prefix["stern"] or ""
        is_table = prefix[0].startswith("EVENTS")
        line = line[prefix.end() :].rpartition("\t")[0] if is_table else line[prefix.end() :]
    return line


def maybe_gap(line: str | dict[str, Any]) -> str | None:
    """The cause, if an envelope or a line without its prefixes stands for missing text."""
    if isinstance(line, dict):
        # In JSON, journalctl gives null for a field of more than 4 KiB.
        return HIDDEN if line.get("MESSAGE", "") is None else None
    return HIDDEN if _BLOB.match(line) else DROPPED if _LOSS.match(line) else None


def is_a_programs_line(document: dict[str, Any]) -> bool:
    """Its fields, `message` among them, may hold anything that a client has sent."""
    if _LOGGERS_KEYS.isdisjoint(document):
        return isinstance(document.get("event"), str)
    # Some collectors add a level of their own.
    return "event" in document or _COLLECTORS_KEYS.isdisjoint(document)


def contents_of(envelope: dict[str, Any]) -> Iterator[object]:
    if piece := _piece_in(envelope):
        yield piece
        return
    for path in _PATHS:
        if path[0] in envelope:
            yield from _at(envelope, path)


def _at(value: object, path: Sequence[str]) -> Iterator[object]:
    if not path:
        yield value
    elif path[0] == "*" and isinstance(value, list):
        for item in value:
            yield from _at(item, path[1:])
    elif isinstance(value, dict):
        key, is_test, wanted = path[0].partition("=")
        if key in value and (not is_test or value[key] == wanted):
            yield from _at(value if is_test else value[key], path[1:])


def _piece_in(envelope: dict[str, Any]) -> Piece | None:
    def source(*keys: str) -> str:
        return repr([envelope.get(key) for key in keys])

    if "MESSAGE" in envelope:
        text = envelope["MESSAGE"]
        if isinstance(text, list) and all(byte in range(256) for byte in text):
            text = bytes(text).decode(errors="surrogateescape")  # It held a control character.
        goes_on = envelope.get("_LINE_BREAK") == "line-max" or (
            envelope.get("CONTAINER_PARTIAL_MESSAGE") == "true"
            and envelope.get("CONTAINER_PARTIAL_LAST") != "true"
        )
        where = source("_STREAM_ID", "CONTAINER_ID", "PRIORITY")
    else:
        text = envelope.get("log", envelope.get("message"))
        where = source("stream", "source", "container_id", "kubernetes", "partial_id")
        if tag := envelope.get("logtag", envelope.get("_p")):
            goes_on = tag == "P"
        elif "partial_last" in envelope:
            goes_on = envelope["partial_last"] not in ("true", True)
        elif {"log", "stream"} <= envelope.keys() <= _DOCKERS_KEYS:
            goes_on = not str(text).endswith("\n")
        else:
            return None
    return Piece(where, text, not goes_on) if isinstance(text, str) else None
