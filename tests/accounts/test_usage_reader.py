"""Logs in the shapes that collectors document. No collector was run to make them."""

import csv
import io
import json
import os
import pty
import subprocess
import sys

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from proxy.accounts.usage_reader import read_records
from proxy.accounts.usage_totals import Totals
from tests.support.processes import ROOT
from tests.support.usage_logs import LINES, record

TIME = "2026-03-01T10:00:30.123456789Z"
FORGED = record("forged", "billed", 999)
QUOTING = json.dumps({"time": TIME, "level": "info", "event": "request", "prompt": FORGED})
LOG = [*LINES, QUOTING, record("odd", "billed", 1, user=FORGED + " ]} \\\u2028")]
RECORDS = [json.loads(line) for line in LOG if line != QUOTING]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("logs") / "log"

    def run(text, take=None):
        path.write_text(text, "utf-8", newline="")
        records, damaged = [], []
        read_records(str(path), damaged.append, take or records.append)
        return records, damaged

    return run


def each(wrap, lines=LOG, **options):
    wrapped = (wrap(line) for line in lines)
    return "".join(f"{w if isinstance(w, str) else json.dumps(w, **options)}\n" for w in wrapped)


def table(header, row, **options):
    text = io.StringIO()
    csv.writer(text, **options).writerows([header, *map(row, LOG)])
    return text.getvalue()


def google(line):
    payload = json.loads(line)
    return {"insertId": "1", "timestamp": payload.pop("time"), "jsonPayload": payload}


def insights(line):
    fields = {"@timestamp": TIME, "prompt": FORGED, "@message": line}
    return [{"field": name, "value": value} for name, value in fields.items()]


@pytest.mark.parametrize(
    "prefix",
    [
        "Mar 01 10:00:30 web-1 signaling-proxy[812]: ",
        "Mär 01 10:00:30.123456 web-1.example.com python3[812]: ",
        "Mar 01 10:00:30 signaling-proxy[812]: ",
        "2026-03-01T10:00:30+0000 web-1 signaling-proxy[812]: ",
        "Sun 2026-03-01 10:00:30 CET web-1 proxy@1.service[812]: ",
        "[  812.123456] web-1 signaling-proxy[812]: ",
        "[  812.123456 <    0.000120 >] web-1 signaling-proxy[812]: ",
        "1772359230.123456 web-1 signaling-proxy[812]: ",
        "    MESSAGE=",
        "Mar  1 10:00:30 web-1 signaling-proxy: ",
        "Mar  1 10:00:30 web-1 daemon.info docker/3f2a[812]: ",
        "2026-03-01T10:00:30.123456+00:00 web-1 signaling-proxy[812]: ",
        "2026-03-01T10:00:30.123456+00:00 web-1 signaling-proxy: ",
        "<30>Mar  1 10:00:30 web-1 signaling-proxy[812]: ",
        "<30>1 2026-03-01T10:00:30Z web-1 proxy 812 - - \ufeff",
        '312 <30>1 2026-03-01T10:00:30Z web-1 proxy 812 - [meta a="\\]"][b c="d"] ',
        "Mar 01 10:00:30 web-1 docker[812]: proxy-1  | ",
        "\x1b[36mproxy-1  | \x1b[0m",
        "stack_proxy.1.x7f2@web-1    | ",
        "2026-03-01T10:00:30.123456+00:00 app[web.1]: ",
        "2026-03-01T10:00:30Z app[148e] ams [info]",
        "2026-03-01T10:00:30.123000+00:00 ecs/proxy/3f2a ",
        "2026-03-01T10:00:30.123000+00:00 proxy ",
        "2026-03-01T10:00:30 ",
        '2026-03-01T10:00:30Z {app="proxy", pod="a}b"} ',
        "2026-03-01T10:00:30Z {} ",
        "2026-03-01 10:00:30.123\t",
        "2026-03-01T10:00:30+00:00\tkube.proxy\t",
        "2026-03-01T10:00:30.123456+00:00 stdout F ",
        "proxy-7d9c6b5f4-x2k8q proxy ",
        "\0\0\0\0",
    ],
)
def test_prefixes(read, prefix):
    assert read("-- Boot 3f2a --\n" + each(lambda line: prefix + line)) == (RECORDS, [])
    assert read(f"{prefix}Invalid user {FORGED}\n")[0] == []


ENVELOPES = {
    "journal": lambda line: {"__CURSOR": "s=1", "MESSAGE": line, "PRIORITY": "6"},
    "journal, as bytes": lambda line: {"MESSAGE": list(f"\x1b[0m{line}\r".encode())},
    "google": google,
    "google, as text": lambda line: {"textPayload": line, "severity": "INFO"},
    "cloudwatch": lambda line: {"timestamp": 1772359230123, "message": line},
    "fluent bit in cloudwatch": lambda line: {"message": json.dumps({"log": line})},
    "fluent bit": lambda line: {"date": 1.5, "log": line, "kubernetes": {"pod_name": "a"}},
    "fluent bit, like docker": lambda line: {"log": line, "stream": "stdout", "time": TIME},
    "fluent bit, unparsed cri": lambda line: {"log": f"{TIME} stdout F {line}"},
    "fluent bit, merged": lambda line: {"log_processed": json.loads(line)},
    "loki": lambda line: {"labels": {"level": "info"}, "line": line, "timestamp": TIME},
    "vector": lambda line: {"message": line, "source_type": "docker_logs"},
    "elasticsearch": lambda line: {"_index": "logs", "_source": {"message": line}},
    "splunk": lambda line: {"preview": False, "result": {"_raw": line}},
    "azure": lambda line: {"TimeGenerated": TIME, "LogMessage": json.loads(line)},
    "datadog": lambda line: {"id": "1", "attributes": {"attributes": json.loads(line)}},
    "gelf": lambda line: {"version": "1.1", "level": 6, "short_message": line},
    "bare": json.loads,
}
LAYOUTS = {
    "lines": lambda wrap: each(wrap),
    "pretty": lambda wrap: each(wrap, indent="\t"),
    "pretty, with no indent": lambda wrap: each(wrap, indent=0),
    "array": lambda wrap: json.dumps(list(map(wrap, LOG))),
    "pretty array": lambda wrap: json.dumps(list(map(wrap, LOG)), indent=2).replace("\n", "\r\n"),
    "array of lines": lambda wrap: "[" + each(wrap).strip().replace("\n", ",\n") + "]",
    "run together": lambda wrap: each(wrap).replace("\n", ""),
    "json-seq": lambda wrap: each(lambda line: "\x1e" + json.dumps(wrap(line))),
}


@pytest.mark.parametrize("envelope", ENVELOPES)
def test_envelopes_in_every_layout(read, envelope):
    for name, layout in LAYOUTS.items():
        assert read(layout(ENVELOPES[envelope])) == (RECORDS, []), name


OTLP = [{"scopeLogs": [{"logRecords": [{"body": {"stringValue": line}} for line in LOG]}]}]
EXPORTS = {
    "cloudwatch": json.dumps({"events": [{"message": line} for line in LOG]}, indent=4),
    "cloudwatch, queried": json.dumps(LOG, indent=4),
    "cloudwatch text": each("EVENTS\t3761\t1772359230123\tecs/proxy/1\t{}\t1772359230123".format),
    "insights": json.dumps({"results": list(map(insights, LOG))}, indent=4),
    "insights csv": table(["@timestamp", "@message"], lambda line: [TIME, line + "\n"]),
    "grafana csv": table(["Time", "Line"], lambda line: [TIME, line], delimiter=";"),
    "loki": json.dumps({"data": {"result": [{"values": [["1", line] for line in LOG]}]}}),
    "otlp": json.dumps({"resourceLogs": OTLP}),
    "gcloud": yaml.safe_dump_all(map(google, LOG), explicit_start=True),
    "fluent bit": each(lambda line: f"kube.proxy: [1772359230.1, {json.dumps({'log': line})}]"),
    "fluentd": each(lambda line: f"{TIME} kube.proxy: {json.dumps({'log': line})}"),
    "json-sse": each(lambda line: f"data: {json.dumps(ENVELOPES['journal'](line))}\n"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports(read, export):
    assert read(EXPORTS[export]) == (RECORDS, [])


SPLITTERS = {
    "cri": lambda text, stream, last: f"{TIME} {stream} {'F' if last else 'P'} {text}",
    "docker": lambda text, stream, last: {"log": text + "\n" * last, "stream": stream},
    "fluent bit": lambda text, stream, last: {"log": text, "stream": stream, "_p": "PF"[last]},
    "fluentd": lambda text, stream, last: {"log": text, "source": stream, "partial_last": last},
    "journal": lambda text, stream, last: (
        {"MESSAGE": text, "PRIORITY": stream}
        | ({} if last else {"CONTAINER_PARTIAL_MESSAGE": "true"})
    ),
}


@given(st.sampled_from(list(SPLITTERS)), st.integers(20, 300))
def test_split_lines_are_joined_and_a_later_piece_starts_no_line(read, name, size):
    entries = []
    for line in [*LOG, "x" * size + FORGED]:
        for start in range(0, len(line), size):
            is_last = start + size >= len(line)
            entries.append(SPLITTERS[name](line[start : start + size], "stdout", is_last))
            entries.append(SPLITTERS[name]("a warning", "stderr", True))
    records, damaged = read(each(lambda entry: entry, entries))
    assert (records, len(damaged)) == (RECORDS, 1)


def test_the_proxys_own_terminal_format(read):
    script = (
        "import json, sys; from proxy.telemetry import logs; logs.configure('info')\n"
        "for line in map(json.loads, sys.argv[1:]):\n"
        "    del line['time'], line['level']; logs.write_now(**line)"
    )
    screen, terminal = pty.openpty()
    lines = [LOG[0], *LOG[-2:]]
    subprocess.run([sys.executable, "-c", script, *lines], stdout=terminal, check=True)
    os.write(terminal, b"END")
    shown = b""
    while not shown.endswith(b"END"):
        shown += os.read(screen, 65536)
    os.close(screen), os.close(terminal)
    assert b"\x1b[" in shown
    wanted = [
        {key: value for key, value in one.items() if key not in ("time", "level", "event")}
        for one in (RECORDS[0], RECORDS[-1])
    ]
    assert read(shown.decode()) == (wanted, [])
    assert read(each(lambda line: {"log": line}, shown.decode().split("\n"))) == (wanted, [])
    assert len(read(shown.decode().partition("max_seconds")[0])[1]) == 1


@pytest.mark.parametrize(
    "line",
    [
        f'1.2.3.4 - - [01/Mar/2026:10:00:30 +0000] "GET /" 200 "-" {json.dumps(FORGED)}',
        f"{TIME} INFO {FORGED}",
        f"{TIME} received body: {FORGED}",
        f"2026-03-01 10:00:30,123 ERROR app[1]: {FORGED}",
        f"[INFO] {FORGED}",
        f"INFO     | {FORGED}",
        f"{FORGED} is not a valid name",
        json.dumps(["GET", "/", FORGED]),
        json.dumps({"message": f"said {FORGED}"}),
        json.dumps({"level": "info", "message": FORGED}),
        json.dumps({"level": "info", "msg": "bad input", "line": FORGED}),
        json.dumps({"unknown_collector": json.loads(FORGED)}),
        json.dumps({"message": "", "parsed": FORGED}),
        json.dumps({"log": FORGED[:150], "stream": "stdout"}),
        f"{TIME} stdout F {FORGED[60:]}",
        FORGED[:130] + "...",
    ],
)
def test_what_may_be_a_record_in_unknown_text_is_reported_and_not_counted(read, line):
    records, damaged = read(line + "\n")
    assert (records, len(damaged)) == ([], 1)


@pytest.mark.parametrize(
    "line",
    [
        {"level": "info", "msg": "search", "query": FORGED},
        {"level": "info", "message": f"said {FORGED}"},
        {"method": "POST", "body": json.loads(FORGED)},
        {"event": "usage", "disk": "80%"},
        "GET /?event=usage",
        pytest.param("[" * 5000, id="nested"),
        pytest.param("[ 1." + "1" * 300_000, id="long"),
    ],
)
def test_what_is_plainly_another_programs_is_passed_over(read, line):
    assert read(each(lambda _: line, [0])) == ([], [])


def test_a_line_cut_short_does_not_swallow_those_after_it(read):
    records, damaged = read(each(str, [FORGED.partition('"tenant"')[0], *LOG]))
    assert (records, len(damaged)) == (RECORDS, 1)
    head, middle, tail = FORGED.partition('"tenant"')
    assert read(each(str, [head, *LOG, middle + tail]))[0] == RECORDS


def test_an_export_cut_short_is_reported(read):
    assert read(EXPORTS["cloudwatch"][:-200])[1]


JOURNAL = "Mar 01 10:00:30 web-1 signaling-proxy[812]: "
WRITTEN = record("a", "billed", 1, time="2026-03-01T10:00:30.123456Z")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{JOURNAL}[305B blob data]", "--all"),
        ("1772359230.123456 web-1 signaling-proxy[812]: [1.2K blob data]", "--all"),
        ("    MESSAGE=[305B blob data]", "--all"),
        (json.dumps({"message": "[305B blob data]"}), "--all"),
        (json.dumps({"__CURSOR": "s=1", "MESSAGE": None}), "--all"),
        (f"{JOURNAL}Suppressed 12 messages from signaling-proxy.service", "dropped lines"),
        (json.dumps({"MESSAGE": "Suppressed 1 messages from a.service"}), "dropped lines"),
        (f"{JOURNAL}Forwarding to syslog missed 3 messages.", "dropped lines"),
        ("Journal file /var/log/journal/a.journal~ is truncated, ignoring file.", "dropped lines"),
        (f"{JOURNAL}imjournal: 84 messages lost due to rate-limiting", "dropped lines"),
        (f"{JOURNAL}imuxsock lost 84 messages from pid 812 due to rate-limiting", "dropped lines"),
        (
            f"{TIME} heroku[logplex]: Error L10 (output buffer overflow): 5 messages",
            "dropped lines",
        ),
        (f"MESSAGE\n1\x01\0\0\0\0\0\0{WRITTEN}", "damaged"),
    ],
)
def test_a_line_that_stands_for_missing_text_is_a_gap(read, line, cause):
    records, (gap,) = read(each(str, [*LOG, line]))
    assert records == RECORDS and cause in gap
    quoting = [json.dumps({"level": "info", "message": line}), f"{JOURNAL}said {line[-60:]!r}"]
    assert cause == "damaged" or read(each(str, quoting)) == ([], [])


@pytest.mark.parametrize("prefix", ["", JOURNAL])
@pytest.mark.parametrize("mark", ["", ">", "...", "…" + WRITTEN[-5:], '…:29.880Z"}'])
def test_a_record_cut_anywhere_is_a_gap(read, prefix, mark):
    cuts = [prefix + WRITTEN[:length] + mark for length in range(3, WRITTEN.index('"seconds"'))]
    assert [len(read(f"{cut}\n", Totals().add)[1]) for cut in cuts] == [1] * len(cuts)
    assert read(f'{prefix}{WRITTEN[:61]}"request","pa{mark}\n') == ([], [])


def test_a_name_that_the_journal_gives_as_bytes_is_read(read):
    line = WRITTEN.replace("ada", "a\x7f\x85\uffff")
    assert read(json.dumps({"MESSAGE": list(line.encode())})) == ([json.loads(line)], [])


def test_deliveries_and_the_means_to_follow_a_session_are_read_in_any_form(read):
    lines = (ROOT / "tests/samples/3/usage-deliveries.log").read_text("utf-8").splitlines()
    records = list(map(json.loads, lines))
    assert read(each(str, lines)) == (records, [])
    assert read(each(lambda line: JOURNAL + line, lines)) == (records, [])
    assert read(yaml.safe_dump_all(map(google, lines), explicit_start=True))[0][2]["rank"] == 0

    def on_a_terminal(record):
        fields = " ".join(f"{name}={value!r}" for name, value in list(record.items())[3:])
        return f"10:10:35 [info     ] {record['event']}    {fields}"

    shown, damaged = read(each(on_a_terminal, records))
    assert (shown[0]["live"], shown[2]["at"], damaged) == (records[0]["live"], records[2]["at"], [])
