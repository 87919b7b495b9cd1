import csv
import gzip
import io
import json
import random
from itertools import permutations

import pytest

from proxy.cli import main
from tests.support.processes import run_command
from tests.support.usage_logs import LINES, TOTAL, record


@pytest.fixture
def usage(tmp_path, capsys):
    def run(lines, *flags, status=0):
        path = tmp_path / "log"
        path.write_bytes(lines if isinstance(lines, bytes) else "\n".join(lines).encode())
        assert main(["usage", str(path), *flags]) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def totals(usage):
    return lambda lines, *flags: json.loads(usage(lines, "--json", *flags).out)


@pytest.mark.parametrize("seed", range(5))
def test_each_session_counts_once_in_any_order(totals, seed):
    lines = LINES * 3
    random.Random(seed).shuffle(lines)
    assert totals(lines) == [TOTAL]


@pytest.mark.parametrize(("running", "bounds"), [(20, [30, 35]), (33, [33, 35]), (40, [40, 40])])
def test_an_estimate_is_never_below_a_running_total(totals, running, bounds):
    estimate = record("a", "ended", min_seconds=30, max_seconds=35, basis="estimate")
    for lines in permutations([estimate, record("a", "running", running)]):
        (row,) = totals(lines)
        assert [row["open_min_seconds"], row["open_max_seconds"]] == bounds
    assert totals([*lines, record("a", "billed", 19)])[0]["seconds"] == 19


def test_an_unknown_bound_is_not_a_small_one(totals):
    assert totals([*LINES, record("x", "started", max_seconds=None)])[0]["open_max_seconds"] is None


def test_files_gzip_and_standard_input_together(tmp_path):
    (tmp_path / "a.log").write_text("\r\n".join(LINES[:3]), "utf-16")
    (tmp_path / "b").write_bytes(gzip.compress("\n".join(LINES[3:6]).encode()))
    stdin = gzip.compress("\n".join(LINES[6:]).encode())
    result = run_command(
        "usage", tmp_path / "a.log", tmp_path / "b", "-", "--json", input=stdin, text=False
    )
    assert json.loads(result.stdout) == [TOTAL] and not result.stderr


@pytest.mark.parametrize(
    "wrap",
    [
        "[pod/proxy-7d9/proxy] 2026-03-01T10:00:30.1Z {}".format,
        "2026-03-01T10:00:30.1+00:00 stdout F {}".format,
        "proxy-1  | {}".format,
        lambda line: json.dumps({"log": line + "\n", "stream": "stdout"}),
    ],
)
def test_container_logs(totals, wrap):
    assert totals(list(map(wrap, LINES))) == [TOTAL]


def test_other_lines_never_count_and_damaged_records_are_named(usage):
    forged = record("forged", "billed", 999)
    others = ["usage: nonsense", '"usage"', json.dumps({"event": "request", "prompt": forged})]
    damaged = [
        f'1.2.3.4 "GET /" {forged}',
        forged[:-9],
        record("x", "billed", -1),
        record("x", "billed", 1, user=[]),
    ]
    output = usage([*others, *damaged, *LINES], "--json", status=1)
    assert json.loads(output.out) == [TOTAL]
    *warnings, verdict = output.err.splitlines()
    assert [line.split(":")[2] for line in warnings] == ["4", "5", "6", "7"]
    assert "--allow-gaps" in verdict
    assert usage([*damaged, *LINES], "--json", "--allow-gaps").out == output.out


@pytest.mark.parametrize("content", ["", "-- No entries --", '{"event":"request"}'])
def test_a_file_without_a_record_is_named(usage, tmp_path, content):
    (tmp_path / "b.log").write_text(content)
    output = usage(LINES, str(tmp_path / "b.log"), "--json", status=1)
    assert json.loads(output.out) == [TOTAL] and "b.log: no usage record" in output.err
    assert "b.log" in usage(LINES, str(tmp_path / "b.log"), "--allow-gaps").err


def test_days_without_a_session_are_no_gap(usage):
    assert "these days" in usage(LINES, "--from", "2027-01-01").err


def test_a_name_in_another_encoding_is_not_changed_in_silence(usage):
    line = record("a", "billed", 1).replace("ada", "zoë")
    assert ":1: skipped" in usage(line.encode("cp1252"), status=1).err


def test_a_session_belongs_to_the_day_of_its_start(totals):
    lines = [
        record("february", "billed", 1, started="2026-02-28T23:59:59Z"),
        record("first", "billed", 2),
        record("last", "billed", 4, started="2026-03-31T23:59:59Z", time="2026-04-01T00:05:00Z"),
        record("april", "billed", 8, started="2026-04-01T00:00:00Z"),
    ]
    assert totals(lines, "--from", "2026-03-01", "--to", "2026-03-31")[0]["seconds"] == 6


def test_groups_stay_within_their_tenant(totals):
    lines = [
        record("a", "billed", 1),
        record("b", "billed", 2, tenant="other"),
        record("c", "billed", 4, user=None),
    ]
    by_user = [
        (row["tenant"], row["user"], row["seconds"]) for row in totals(lines, "--by", "user")
    ]
    assert by_user == [("acme", None, 4), ("acme", "ada", 1), ("other", "ada", 2)]
    assert [row["seconds"] for row in totals(lines, "--by", "model")] == [5, 2]


def test_groups_combine_and_tenants_are_chosen(totals):
    lines = [
        record("a", "billed", 1),
        record("b", "billed", 2, model="draft"),
        record("c", "billed", 4, started="2026-03-01T23:30:00-01:00"),
        record("d", "billed", 8, tenant="other"),
    ]
    rows = totals(lines, "--by", "day", "--by", "model", "--tenant", "acme")
    assert [(row["day"], row["model"], row["seconds"]) for row in rows] == [
        ("2026-03-01", "draft", 2),
        ("2026-03-01", "studio", 1),
        ("2026-03-02", "studio", 4),
    ]
    assert len(totals(lines, "--tenant", "acme", "--tenant", "other")) == 2


def test_totals_have_milliseconds_at_most(totals):
    lines = [
        record("a", "billed", 12.056647),
        record("b", "ended", time="2026-03-01T10:00:01.2346Z"),
    ]
    (total,) = totals(lines)
    assert (total["seconds"], total["open_max_seconds"]) == (12.057, 1.235)


@pytest.mark.parametrize("seed", range(3))
def test_each_session_shows_its_best_figure(totals, seed):
    end = {"ended": "2026-03-01T10:00:20.500Z", "tier": "fast"}
    estimate = end | {"basis": "estimate", "min_seconds": 5, "max_seconds": 20.5, "reason": "lost"}
    lines = [
        record("a", "started"),
        record("a", "ended", **estimate),
        record("a", "ended", **estimate | {"ended": "2026-03-01T10:00:40Z", "max_seconds": 40}),
        record("b", "ended", **estimate),
        record("b", "ended", 4, basis="provider", **end),
        record("c", "ended", 20.5, basis="clock", **end),
        record("d", "running", 3),
    ]
    random.Random(seed).shuffle(lines)
    wanted = [
        "session",
        "tier",
        "ended",
        "basis",
        "seconds",
        "open_min_seconds",
        "open_max_seconds",
    ]
    assert [[row[key] for key in wanted] for row in totals(lines, "--by", "session")] == [
        ["a", "fast", end["ended"], "estimate", 0, 5, 20.5],
        ["b", "fast", end["ended"], "provider", 4, 0, 0],
        ["c", "fast", end["ended"], "clock", 20.5, 0, 0],
        ["d", None, None, None, 0, 3, 600],
    ]


def test_a_users_name_stays_text(usage):
    name = '=cmd|"x",\n\x1b[2J'
    lines = [record("a", "billed", 100, user=name)]
    (row,) = csv.DictReader(io.StringIO(usage(lines, "--by", "user", "--csv").out))
    assert (row["user"], row["seconds"]) == ("'" + name, "100")
    table = usage(lines, "--by", "user").out
    assert "\x1b" not in table and len(table.splitlines()) == 2


@pytest.mark.parametrize(
    ("content", "says"),
    [
        (record("a", "billed", 1, v=2).encode(), "version 2"),
        (gzip.compress("\n".join(LINES).encode())[:-20], "cut short"),
        (b"PK\x03\x04", "only gzip"),
    ],
)
def test_no_totals_are_printed_from_a_file_that_cannot_be_read_whole(usage, content, says):
    output = usage(content, status=2)
    assert says in output.err and not output.out
