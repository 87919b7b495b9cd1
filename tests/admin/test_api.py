"""Both APIs, on one replica with SQLite and on two with Redis. Each test has its own tenant."""

import csv
import io
import json
import re
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from functools import cache

import jwt
import pytest

from tests.admin.deployments import MARKUP, UPSTREAM, days_ago, replicas_of, write_history
from tests.support.processes import run_command
from tests.support.proxies import configuration, key_of, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import CREATE, SESSIONS
from tests.support.waiting import wait_until

JWT = {"issuer": "https://id.test/", "audience": "rtc", "secret": "jwt-secret-MARKED-" + "0" * 20}
TENANTS = {
    **{name: {} for name in ("lister", "ender", "other", "idle", "old", "older", "many")},
    "suspended": {"disabled": True},
    "revoker": {"jwt": JWT},
    "capped": {"limits": {"budget": {"seconds": 1000, "per": "day"}}},
    "poller": {"limits": {"control": "5/hour"}},
}
FORMULA = '=HYPERLINK("x"),\n2'
HISTORY = [
    ("old", "ada", "studio", days_ago(3), 0.1),
    ("old", "ada", "studio", days_ago(3), 0.2),
    ("old", FORMULA, "sketch", days_ago(2), 19.707),
    ("old", None, None, days_ago(2), 1.001),
    ("old", "Zoë", "studio", days_ago(1), (4.5, 9.25)),
    ("old", "ada", "studio", days_ago(40), 7),
    ("older", "ada", "studio", days_ago(2), 100.5),
    *(("many", f"user-{n}", "studio", days_ago(60), 1.001) for n in range(1100)),
]
RECENT = {"from": days_ago(3), "to": days_ago(1)}
NOTHING = dict.fromkeys(
    ("sessions", "seconds", "open_sessions", "open_min_seconds", "open_max_seconds", "credits"), 0
)
ROUTES = [
    ("GET", "/sessions"),
    ("DELETE", f"/sessions/{'a' * 20}"),
    ("GET", "/usage"),
    ("POST", "/revocations"),
]


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    return write_history(tmp_path_factory.mktemp("history") / "proxy.log", HISTORY)


@pytest.fixture(scope="module", params=["sqlite", "redis"])
def replicas(request, scripted, history):
    with ExitStack() as stack:
        is_shared = request.param == "redis"
        storage = stack.enter_context(Redis()).url if is_shared else "sqlite:///books.db"
        config = configuration(
            {UPSTREAM: upstream("decart", scripted, follow=True)},
            TENANTS,
            storage=storage,
            storage_timeout_seconds=5,
        )
        yield stack.enter_context(replicas_of(config, 1 + is_shared, history))


@pytest.fixture
def here(replicas):
    """Where the API is called."""
    return replicas[0]


@pytest.fixture
def there(replicas, provider):
    """Where sessions are made."""
    return replicas[-1]


def every_page(read, name, **query):
    pages = [read(**query)]
    while pages[-1]["next"]:
        pages.append(read(**query, cursor=pages[-1]["next"]))
    return [item for page in pages for item in page[name]], len(pages)


def live(replica, tenant, **query):
    return {one["session"]: one for one in replica.read(tenant, "/sessions", **query)["sessions"]}


def signed(user):
    now = int(time.time())
    claims = {"iss": JWT["issuer"], "aud": "rtc", "sub": user, "iat": now - 5, "exp": now + 600}
    return jwt.encode(claims, JWT["secret"])


@cache
def usage_command(*arguments):
    result = run_command("usage", *arguments, text=False)
    assert result.returncode == 0, result.stderr
    return result.stdout.decode()


def test_live_sessions_are_listed_narrowed_and_paged(here, there):
    users = ["ada", "ada", "ada:x", MARKUP, None]
    before = time.time()
    made = {there.open("lister", user).fingerprint: user for user in users}
    foreign = there.open("other", "ada").fingerprint
    wait_until(lambda: foreign in live(here, "other"))

    listed = live(here, "lister")
    assert {session: one["user"] for session, one in listed.items()} == made
    for one in listed.values():
        assert int(before) <= datetime.fromisoformat(one["started"]).timestamp() <= time.time()
        assert one["model"] == "lucy-2.5"
        assert 0 < one["seconds"] <= time.time() - before
    assert not re.search(f"{UPSTREAM}|decart|MARKED", json.dumps(listed))
    for user in ("ada", MARKUP, "nobody"):
        assert set(live(here, "lister", user=user)) == {s for s in made if made[s] == user}

    paged, pages = every_page(
        lambda **q: here.read("lister", "/sessions", **q), "sessions", limit=2
    )
    assert sorted(one["session"] for one in paged) == sorted(made)
    assert pages >= 3

    def operator(**query):
        return there.admin.get("/sessions", params=query).raise_for_status().json()

    everyone = {one["session"]: one for one in every_page(operator, "sessions", limit=2)[0]}
    assert {*made, foreign} <= set(everyone)
    assert (everyone[foreign]["tenant"], everyone[foreign]["upstream"]) == ("other", UPSTREAM)
    assert {one["session"] for one in operator(tenant="lister")["sessions"]} == set(made)
    adas = {one["session"] for one in every_page(operator, "sessions", user="ada")[0]}
    assert adas == {session for session, one in everyone.items() if one["user"] == "ada"}


def test_a_cursor_opens_only_for_its_own_query(here, there):
    cursor = here.read("many", "/usage", by="user", limit=1, **{"from": days_ago(60)})["next"]
    same = {"by": "user", "from": days_ago(60), "cursor": cursor}
    assert there.ask("many", "GET", "/usage", params=same).status_code == 200
    for tenant, path, query in (
        ("other", "/usage", same),
        ("many", "/usage", same | {"by": "model"}),
        ("many", "/usage", same | {"cursor": cursor[:-2]}),
        ("many", "/sessions", {"cursor": cursor}),
    ):
        reply = here.ask(tenant, "GET", path, params=query)
        assert reply.status_code == 400
        assert reply.json()["detail"].startswith("cursor must be")


def test_a_session_is_ended_once_with_its_figure_and_only_by_its_tenant(here, there, provider):
    session = there.open("ender", "ada")
    path = f"/sessions/{session.fingerprint}"
    wait_until(lambda: session.fingerprint in live(here, "ender"))
    unknown = here.ask("other", "DELETE", f"/sessions/{'a' * 20}")
    assert unknown.status_code == 404
    assert here.ask("other", "DELETE", path).json() == unknown.json()
    assert here.ask("ender", "DELETE", f"/sessions/{session.id}").json() == unknown.json()
    assert here.admin.delete(path, params={"tenant": "other"}).json() == unknown.json()
    assert provider.saw("delete") == []

    reply = here.ask("ender", "DELETE", path)
    assert reply.status_code == 200
    assert (reply.json()["seconds"], reply.json()["basis"]) == (2.5, "provider")
    assert UPSTREAM not in reply.text
    assert there.ask("ender", "DELETE", path).json() == reply.json()
    assert here.admin.delete(path).json()["reason"] == "tenant"
    assert here.ask("other", "DELETE", path).json() == unknown.json()
    assert len(provider.saw("delete")) == 1
    assert session.fingerprint not in live(here, "ender")
    line = here.log_of(reply)
    assert (line["route"], line["session"]) == ("tenant.end", session.fingerprint)


def test_the_operator_ends_a_session_and_its_client_is_told(here, there):
    session = there.open("ender", "bob")
    with there.http.stream("GET", session.events) as stream:
        reply = here.admin.delete(f"/sessions/{session.fingerprint}")
        assert (reply.status_code, reply.json()["reason"]) == (200, "operator")
        assert b"generation_ended" in stream.read()


@pytest.mark.parametrize("kind", ["user", "token", "jwt"])
def test_a_revocation_holds_on_every_replica_and_ends_sessions(replicas, here, there, kind):
    user = f"{kind} holder"
    doomed = [signed(user) if kind == "jwt" else there.token("revoker", user=user)]
    doomed += [signed(user)] if kind == "user" else []
    spared = [there.token("other", user=user), there.token("revoker", user="bystander")]
    spared += [] if kind == "user" else [there.token("revoker", user=user)]
    ended = {there.open("revoker", credential=one).fingerprint for one in doomed}
    kept = [there.open(None, credential=one) for one in spared]

    def create(replica, credential):
        return replica.http.post(SESSIONS, json={}, headers={"x-api-key": credential}).status_code

    if kind != "user":
        assert here.ask("other", "POST", "/revocations", json={"token": doomed[0]}).is_client_error
    assert {create(replica, one) for replica in replicas for one in doomed} == {400}
    body = {"user": user} if kind == "user" else {"token": doomed[0]}
    assert here.ask("revoker", "POST", "/revocations", json=body).status_code == 200
    assert {create(here, one) for one in doomed} == {401}
    # Only a request that began late counts against the promise, as this machine may stall.
    promised = time.monotonic() + 2
    while (began := time.monotonic()) and {create(there, one) for one in doomed} != {401}:
        assert began < promised
        time.sleep(0.05)

    wait_until(lambda: not ended & set(live(here, "revoker")))
    assert {here.admin.delete(f"/sessions/{one}").json()["reason"] for one in ended} == {"revoked"}
    for session in kept:
        assert there.http.get(session.path, headers=session.headers).status_code == 200
    assert there.open("revoker", user).fingerprint


def test_the_operator_revokes_for_any_tenant(here):
    tokens = [here.token("other", user=user) for user in ("eve", "fay")]
    revoke = here.admin.post
    assert revoke("/revocations", json={"user": "eve"}).status_code == 400
    assert revoke("/revocations?tenant=nobody", json={"user": "eve"}).status_code == 404
    assert revoke("/revocations?tenant=idle", json={"token": tokens[1]}).status_code == 400
    assert revoke("/revocations?tenant=other", json={"user": "eve"}).status_code == 200
    assert revoke("/revocations", json={"token": tokens[1]}).json()["tenant"] == "other"
    for token in tokens:
        assert (
            here.http.post(SESSIONS, json=CREATE, headers={"x-api-key": token}).status_code == 401
        )


@pytest.mark.parametrize("by", [None, "day", "user", "model"])
def test_usage_is_what_the_command_finds_in_the_log(here, history, by):
    query = RECENT | ({"by": by} if by else {})
    flags = [word for name, value in query.items() for word in (f"--{name}", value)]
    expected = json.loads(usage_command(history, "--json", *flags))

    def in_order(rows):
        return sorted(rows, key=lambda row: (row["tenant"], row.get(by) or ""))

    rows, _ = every_page(
        lambda **q: here.admin.get("/usage", params=q).json(), "rows", **query, limit=2
    )
    assert in_order(rows) == in_order(expected)
    own = [row | {"tenant": "old"} for row in here.read("old", "/usage", **query)["rows"]]
    assert in_order(own) == [row for row in in_order(expected) if row["tenant"] == "old"]
    if not by:
        assert list(own[0].values())[:5] == [4, 21.008, 1, 4.5, 9.25]


def test_csv_is_whole_and_safe_in_a_spreadsheet(here):
    def table(tenant, headers=None, **query):
        reply = here.ask(tenant, "GET", "/usage", headers, params={"by": "user"} | query)
        assert reply.headers["content-type"] == "text/csv; charset=utf-8"
        return list(csv.DictReader(io.StringIO(reply.text, newline="")))

    rows = table("old", {"accept": "text/csv"}, **RECENT)
    seconds = {row["user"]: row["seconds"] for row in rows}
    assert seconds == {"": "1.001", f"'{FORMULA}": "19.707", "Zoë": "0", "ada": "0.3"}
    rows = table("many", format="csv", **{"from": days_ago(60)})
    assert sorted(row["user"] for row in rows) == sorted(f"user-{n}" for n in range(1100))


def test_a_tenant_with_no_usage_gets_a_row_of_zeros(here):
    usage = here.read("idle", "/usage")
    assert (usage["rows"], usage["budget"], usage["next"]) == ([NOTHING], None, None)
    assert usage["from"] == days_ago(0)[:8] + "01"
    assert (datetime.fromisoformat(usage["to"]) + timedelta(days=1)).day == 1
    assert here.read("idle", "/usage", by="day")["rows"] == []
    everything = {"from": "0001-01-01", "to": "9999-12-31"}
    assert here.read("idle", "/usage", **everything)["rows"] == [NOTHING]
    assert here.read("old", "/usage", **everything)["rows"][0]["sessions"] == 5


def test_a_budget_counts_live_sessions_until_their_figure_is_known(here, there):
    session = there.open("capped")
    wait_until(lambda: here.read("capped", "/usage")["budget"]["used"] > 0)
    assert here.read("capped", "/usage")["rows"] == [NOTHING]
    assert there.http.delete(session.path, headers=session.headers).is_success
    budget = {"seconds": 1000, "per": "day", "used": 2.5, "resets_at": f"{days_ago(-1)}T00:00:00Z"}
    wait_until(lambda: here.read("capped", "/usage")["budget"] == budget)
    assert here.read("capped", "/usage")["rows"] == [
        NOTHING | {"sessions": 1, "seconds": 2.5, "credits": 2.5}
    ]
    assert here.admin.get("/usage?tenant=capped").json()["budget"] == budget
    tenants, _ = every_page(
        lambda **q: here.admin.get("/tenants", params=q).json(), "tenants", limit=3
    )
    assert [one["tenant"] for one in tenants] == sorted(TENANTS)
    assert [one["budget"] for one in tenants if one["budget"]] == [budget]


def test_polling_is_limited_and_starves_neither_sessions_nor_ending(here, there):
    session = there.open("poller")
    replies = [replica.ask("poller", "GET", "/sessions") for replica in [here, there] * 3]
    assert [reply.status_code for reply in replies] == [200] * 5 + [429]
    assert int(replies[-1].headers["retry-after"]) > 0
    assert there.http.get(session.path, headers=session.headers).status_code == 200
    assert here.ask("poller", "DELETE", f"/sessions/{session.fingerprint}").status_code == 200
    assert here.ask("idle", "GET", "/sessions").headers["ratelimit-limit"] == "600"


@pytest.mark.parametrize(("method", "path"), ROUTES)
def test_each_api_takes_only_its_own_kind_of_key_on_its_own_port(here, method, path):
    def status(url, credential):
        headers = {"authorization": f"Bearer {credential}"} if credential else {}
        return here.http.request(method, url + path, headers=headers).status_code

    tokens = [here.token("idle"), here.token("idle", user="ada"), signed("ada")]
    assert {status("/v1/tenant", token) for token in tokens} == {403}
    assert {status("/v1/tenant", key) for key in (None, "wrong", key_of("operator"))} == {401}
    assert {status(f"{here.admin_url}/v1/admin", k) for k in (None, key_of("idle"), *tokens)} == {
        401
    }
    assert status("/v1/admin", key_of("operator")) == 404
    assert status(f"{here.admin_url}/v1/tenant", key_of("idle")) == 404


def test_a_disabled_tenant_may_only_end_sessions(here):
    assert [here.ask("suspended", *route).status_code for route in ROUTES] == [403, 404, 403, 403]


def test_bad_input_is_named(here):
    def refusal(method, path, **options):
        reply = here.ask("idle", method, path, **options)
        assert reply.headers["cache-control"] == "no-store, no-transform"
        assert reply.json()["status"] == reply.status_code
        return f"{reply.status_code} {reply.json()['detail']}"

    for path, expected in {
        "/usage?from=2026-02-30": "400 from must be a UTC day",
        "/usage?to=20261201": "400 to must be a UTC day",
        "/usage?from=2026-12-02&to=2026-12-01": "400 from (2026-12-02) is later than to",
        "/usage?by=upstream": "400 by must be day, user, model or tier",
        "/usage?format=csv&format=json": "400 format is given twice",
        "/usage?tenant=old": "400 The query has an unknown 'tenant'",
        "/usage?format=csv&limit=5": "400 CSV is not paged",
        "/sessions?limit=0": "400 limit must be a whole number from 1 to 1000",
        f"/sessions?limit={'9' * 5000}": "400 limit must be",
        "/sessions?user=": "400 user must be",
        "/sessions?user=%ff": "400 The query is not UTF-8",
        "/sessions?cursor=%C3%A9": "400 cursor must be",
        "/status": "404 There is no such route",
        "/revocations": "405 This path does not allow",
    }.items():
        assert refusal("GET", path).startswith(expected)
    for body, expected in {
        "": '400 Send exactly one of "user" and "token"',
        '{"user": "a", "token": "b"}': "400 Send exactly one",
        '{"user": 7}': "400 user must be",
        '{"user": "\\ud800"}': "400 The body is not valid JSON",
        '{"user": "a", "tenant": "old"}': "400 The body has an unknown 'tenant'",
        json.dumps({"token": key_of("idle")}): "400 token: expected a browser token or JWT",
        "[]": "400 The body is not a JSON object",
        " " * 50_000: "413 The body is larger",
    }.items():
        assert refusal("POST", "/revocations", content=body).startswith(expected)
