"""Ended sessions, one session, and usage by several columns. With Redis, on two replicas."""

import json
import sqlite3
from contextlib import ExitStack, closing

import pytest

from tests.admin.deployments import UPSTREAM, days_ago, replicas_of, write_history
from tests.admin.test_api import every_page, usage_command
from tests.support.processes import ROOT
from tests.support.proxies import configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.waiting import wait_until

HISTORY = [
    ("old", "ada", "studio", days_ago(70), 7),
    ("old", "ada", "sketch", days_ago(3), 0.1),
    ("older", "ada", "studio", days_ago(2), 100.5),
    ("old", None, None, days_ago(2), 1.001),
    ("old", "Zoë", "studio", days_ago(1), (4.5, 9.25)),
    ("old", "ada", "studio", days_ago(1), 0.2),
]
PROMPT = "MARKED dragon in pyjamas"


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    path = write_history(tmp_path_factory.mktemp("history") / "proxy.log", HISTORY)
    records = [json.loads(line) for line in path.read_text().splitlines()]
    records[1]["tier"], records[5]["tier"], records[5]["upstream"] = "fast", "fast", "spare"
    path.write_text("".join(f"{json.dumps(record)}\n" for record in records))
    return path


@pytest.fixture(scope="module", params=["sqlite", "redis"])
def replicas(request, scripted, history):
    with ExitStack() as stack:
        is_shared = request.param == "redis"
        config = configuration(
            {UPSTREAM: upstream("decart", scripted, follow=True)},
            {"old": {}, "older": {}, "acme": {}},
            storage=stack.enter_context(Redis()).url if is_shared else "sqlite:///books.db",
            storage_timeout_seconds=5,
        )
        yield stack.enter_context(replicas_of(config, 1 + is_shared, history))


def reader(replica, tenant, path):
    if tenant:
        return lambda **query: replica.read(tenant, path, **query)
    return lambda **query: replica.admin.get(path, params=query).raise_for_status().json()


def details(replica, session):
    return reader(replica, None, f"/sessions/{session.fingerprint}")()


def test_ended_sessions_come_newest_first_narrowed_and_paged(replicas):
    def numbers(caller, **query):
        read = reader(replicas[0], caller, "/sessions")
        found, _ = every_page(read, "sessions", state="ended", limit=2, **query)
        assert not caller or not {"upstream", "reason"} & {name for one in found for name in one}
        return [int(one["session"], 16) for one in found]

    assert numbers("old") == numbers(None, tenant="old") == [5, 4, 3, 1, 0]
    assert numbers("old", user="ada") == [5, 1, 0]
    assert numbers(None, user="ada", to=days_ago(1)) == [5, 2, 1, 0]
    assert numbers(None, **{"from": days_ago(3), "to": days_ago(2)}) == [3, 2, 1]


def test_a_mistaken_query_is_refused_by_name(replicas):
    cursor = replicas[0].read("old", "/sessions", state="ended", limit=1)["next"]
    for tenant, query, cause in [
        ("old", "state=over", "state must be live or ended"),
        ("old", f"from={days_ago(1)}", "need state=ended"),
        ("old", f"state=ended&from={days_ago(1)}&to={days_ago(2)}", "later than"),
        ("old", "state=ended&tenant=older", "unknown 'tenant'"),
        ("old", f"state=ended&user=ada&cursor={cursor}", "the same query"),
        ("older", f"state=ended&cursor={cursor}", "the same query"),
    ]:
        reply = replicas[0].ask(tenant, "GET", f"/sessions?{query}")
        assert (reply.status_code, cause in reply.json()["detail"]) == (400, True), query


def test_anothers_session_looks_like_none(replicas):
    names = [f"{2:020x}", "f" * 20, "nonsense"]
    replies = [replicas[0].ask("old", "GET", f"/sessions/{name}") for name in names]
    assert {(reply.status_code, reply.text) for reply in replies} == {(404, replies[0].text)}
    assert replicas[0].read("older", f"/sessions/{names[0]}")["seconds"] == 100.5


def test_an_error_on_one_replica_stays_with_a_session_that_another_closes(replicas, provider):
    here, there = replicas[0], replicas[-1]
    session = there.open("acme", "ada", prompt=PROMPT)
    path = f"/sessions/{session.fingerprint}"
    wait_until(lambda: here.ask("acme", "GET", path).is_success)
    assert details(here, session)["provider_error"] is None
    provider.answer("patch", 503, {"title": "Encoder overheated", "detail": f"On {PROMPT}"})
    here.http.patch(session.path, json={"candidates": [None]}, headers=session.headers)
    error = "503: Encoder overheated: [hidden]"
    wait_until(lambda: details(there, session)["provider_error"] == error)
    shown = [here.read("acme", path)]

    there.http.delete(session.path, headers=session.headers).raise_for_status()
    assert here.http.get(session.path, headers=session.headers).status_code == 404
    ended = details(here, session)
    assert (ended["provider_error"], ended["reason"]) == (error, "disconnect")
    shown.append(here.read("acme", path))
    assert [one["state"] for one in shown] == ["live", "ended"]
    assert not [word for word in (UPSTREAM, "reason", "error") if word in json.dumps(shown)]


def test_an_error_event_is_logged_and_kept_though_no_client_listens(replicas, provider):
    error = {"type": "moderation", "title": "Stopped", "detail": f"Prompt rejected: {PROMPT}"}
    provider.emit(
        f"event: error\ndata: {json.dumps(error)}\n\n".encode(),
        b'event: generation_ended\ndata: {"seconds": 4, "reason": "error"}\n\n',
    )
    session = replicas[-1].open("acme", "ada", prompt=PROMPT)
    [line] = wait_until(lambda: replicas[-1].logs("provider_error", session=session.fingerprint))
    assert line["provider_error"] == "moderation: Stopped: Prompt rejected [hidden]"
    wait_until(lambda: details(replicas[0], session)["state"] == "ended")
    assert details(replicas[0], session)["provider_error"] == line["provider_error"]


@pytest.mark.parametrize("by", ["tier", "upstream", "tier user", "model upstream day tier user"])
def test_usage_by_any_columns_agrees_with_the_command(replicas, history, by):
    flags = [flag for column in by.split() for flag in ("--by", column)]
    wanted = json.loads(usage_command(history, "--json", *flags))
    query = {"by": by.split(), "from": days_ago(99), "to": days_ago(1)}
    rows, _ = every_page(reader(replicas[0], None, "/usage"), "rows", limit=2, **query)
    assert len(rows) == len(wanted) and all(row in wanted for row in rows)
    assert list(rows[0]) == list(wanted[0])
    table = replicas[0].admin.get("/usage", params=query | {"format": "csv"}).text
    assert sorted(table.splitlines()) == sorted(
        usage_command(history, "--csv", *flags).splitlines()
    )


def test_a_tenant_can_group_by_tier_but_not_by_upstream(replicas):
    days = {"from": days_ago(3), "to": days_ago(1)}
    rows = replicas[0].read("old", "/usage", by="tier", **days)["rows"]
    assert [(row["tier"], row["seconds"]) for row in rows] == [(None, 1.001), ("fast", 0.3)]
    reply = replicas[0].ask("old", "GET", "/usage?by=day&by=upstream")
    assert reply.json()["detail"] == "by must be day, user, model or tier."


def test_what_release_2_closed_is_in_the_history(tmp_path, scripted):
    with closing(sqlite3.connect(tmp_path / "books.db")) as database:
        database.executescript((ROOT / "tests/samples/2/store.sql").read_text())
    settings = {"storage": f"sqlite:///{tmp_path}/books.db", "usage_retention_days": 3650}
    upstreams = {"video": upstream("decart", scripted)}
    with replicas_of(configuration(upstreams, {"acme": {}}, **settings)) as [replica]:
        listed = replica.read("acme", "/sessions", state="ended", user="ada")["sessions"]
    assert ("1b7f0c2d9e4a5f607182", 12.345) in [(one["session"], one["seconds"]) for one in listed]
