"""Prepaid credit, on real replicas with Redis and the Decart simulator."""

import asyncio
import json
import signal
from collections import Counter
from datetime import datetime
from decimal import Decimal

import httpx
import pytest
import yaml
from redis import Redis as Client

from tests.admin.deployments import Replica
from tests.support.customers import OFFERED, Customer, all_of, heard_of
from tests.support.processes import run_command
from tests.support.proxies import auth, configuration, upstream
from tests.support.receivers import Receiver
from tests.support.redis_servers import Redis
from tests.support.scripted import SESSIONS
from tests.support.stores import snapshot
from tests.support.waiting import eventually, wait_until

USERS = {"limits": {"per_user": {"prepaid": True}}}
TENANTS = {"shop": USERS, "rival": USERS, "crowd": {"limits": {"prepaid": True}}, "acme": {}}


def deployment(decart, storage, price=3, **settings):
    upstreams = {
        "video": upstream("decart", decart, pricing={"models": {"lucy-2.5": price}}),
        "rounded": upstream("decart", decart, mount="/rounded", pricing={"round_up_seconds": 6}),
    }
    return configuration(upstreams, TENANTS, storage=storage, storage_timeout_seconds=5, **settings)


@pytest.fixture(scope="module")
def hooks():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture(scope="module")
def server():
    with Redis() as redis:
        yield redis


@pytest.fixture(scope="module")
def pair(decart, server, hooks):
    config = deployment(decart, server.url, webhooks=[hooks.section()])
    with Replica(config) as one, Replica(config) as two:
        yield one, two


@pytest.fixture
async def http():
    async with httpx.AsyncClient(verify=False, timeout=30) as client:
        yield client


def top_up(replica, user, credits, name=None, tenant="shop"):
    body = {"user": user, "credits": credits, "id": name or f"{user} {credits}"}
    return replica.ask(tenant, "POST", "/credits", json=body)


def figures(replica, user):
    return replica.read("shop", "/credits", user=user)


def login(replica, user, **terms):
    return {"x-api-key": replica.token("shop", user=user, **terms)}


def create(replica, headers):
    return replica.http.post(SESSIONS, json=OFFERED, headers=headers)


def lasted(end):
    ended, started = (datetime.fromisoformat(end[name]) for name in ("ended", "started"))
    return (ended - started).total_seconds()


def exact(number):
    return Decimal(str(number))


def test_bad_input_names_its_cause_and_changes_nothing(pair):
    one, two = pair
    assert top_up(one, "ida", 0.07, "first").json() == {"balance": 0.07}
    good = {"user": "ida", "credits": 5, "id": "second"}
    amounts = (0, -0.0, 10**9 + 1, -(10**20), 1e308, 0.0001, "5", True, [5])
    for change, status, words in (
        *(({"credits": amount}, 400, "credits must be a number") for amount in amounts),
        ({"credits": None}, 400, "Give credits"),
        ({"id": None}, 400, "Give id"),
        ({"id": "x" * 129}, 400, "id must be"),
        ({"user": ""}, 400, "user must be"),
        ({"credit": 5}, 400, "unknown 'credit'"),
        ({"usr": None}, 400, "unknown 'usr'"),
        ({"tenant": "rival"}, 400, "unknown 'tenant'"),
        ({"id": "first"}, 409, "id_reused"),
        ({"id": "first", "credits": 0.07, "user": "bob"}, 409, "id_reused"),
        ({"user": None}, 403, "Only the operator"),
    ):
        reply = two.ask("shop", "POST", "/credits", json=good | change)
        assert (reply.status_code, words in reply.text) == (status, True), (change, reply.text)
    for word in ("NaN", "Infinity", "1e999", '1, "credits": 500'):
        body = f'{{"user": "ida", "id": "second", "credits": {word}}}'
        assert one.ask("shop", "POST", "/credits", content=body).status_code == 400
    for tenant, status, words in (("nobody", 404, "no such tenant"), ("acme", 409, "not_prepaid")):
        for reply in (
            one.admin.post("/credits", json=good | {"tenant": tenant}),
            one.admin.post("/credits", json=good | {"tenant": tenant, "user": None}),
            one.admin.get("/credits", params={"tenant": tenant}),
        ):
            assert (reply.status_code, words in reply.text) == (status, True)
    assert "Give tenant" in one.admin.post("/credits", json=good).text
    assert one.ask("shop", "POST", "/credits", login(one, "ida"), json=good).status_code == 403
    assert one.ask("crowd", "POST", "/credits", json={"credits": 5, "id": "a"}).status_code == 403
    assert one.ask("rival", "GET", "/credits?tenant=shop&user=ida").status_code == 400
    assert top_up(one, "ida", 9, "first", tenant="rival").json() == {"balance": 9}
    assert figures(one, "ida") == {"balance": 0.07, "granted": 0.07, "spent": 0}
    long = one.http.post("/v1/client/tokens", json={"reference": "x" * 129}, headers=auth("shop"))
    assert (long.status_code, "reference" in long.text) == (400, True)


def test_a_prepaid_user_needs_a_name(pair):
    one, _ = pair
    refused = create(one, {"x-api-key": one.token("shop")})
    assert (refused.status_code, refused.json()["type"]) == (403, "credit_exhausted")
    assert "must name a user" in refused.text
    with_key = create(one, auth("shop"))
    assert with_key.status_code == 201
    one.http.delete(with_key.headers["location"], headers=auth("shop")).raise_for_status()


async def test_a_top_up_on_both_replicas_at_once_counts_once(pair, http):
    async def race(name, amounts):
        replies = await asyncio.gather(
            *(
                http.post(
                    f"{replica.url}/v1/tenant/credits",
                    json={"user": name, "credits": amount, "id": name},
                    headers=auth("shop"),
                )
                for replica, amount in zip(pair * 5, amounts, strict=True)
            )
        )
        return Counter(reply.status_code for reply in replies)

    assert await race("twin", [7.5] * 10) == {200: 10}
    assert figures(pair[0], "twin")["granted"] == 7.5
    assert await race("racer", range(1, 11)) == {200: 1, 409: 9}
    (line,) = [one for replica in pair for one in replica.logs("credit_granted", user="racer")]
    assert figures(pair[1], "racer")["granted"] == line["credits"]


async def test_balances_hold(pair, decart, hooks, http):
    one, two = pair
    decart.control("DELETE", "/settings")

    def ends(**whose):
        return [end for end in hooks.data_of("session.ended") if whose.items() <= end.items()]

    async def twenty(path, headers):
        calls = (http.post(r.url + path, json=OFFERED, headers=headers) for r in [one, two] * 10)
        return Counter(reply.status_code for reply in await asyncio.gather(*calls))

    async def twenty_silent_clients_at_once():
        grant = {"tenant": "crowd", "credits": 360, "id": "invoice 1"}
        assert one.admin.post("/credits", json=grant).json() == {"balance": 360}
        assert await twenty(SESSIONS, auth("crowd")) == {201: 20}
        ours = [s["id"] for s in decart.control("GET", "/sessions") if (s["max_seconds"] or 0) > 30]
        await asyncio.gather(*(http.post(f"{decart.url}/_sim/sessions/{s}/meter") for s in ours))
        await eventually(lambda: len(ends(tenant="crowd")) == 20, 40)
        assert {end["reason"] for end in ends(tenant="crowd")} == {"credit_exhausted"}
        truth = sum(
            exact(s["seconds"]) for s in decart.control("GET", "/sessions") if s["id"] in ours
        )
        assert 0 < truth <= 120 + 20 * 5
        spent = exact(two.read("crowd", "/credits")["spent"])
        assert spent == 3 * truth == sum(exact(end["credits"]) for end in ends(tenant="crowd"))
        assert exact(one.read("crowd", "/usage")["rows"][0]["credits"]) == spent
        logged = run_command("usage", "-", "--tenant=crowd", "--csv", input=one.output + two.output)
        assert exact(logged.stdout.split(",")[-1]) == spent

    async def a_step_is_charged_at_once():
        top_up(one, "rod", 12)
        statuses = await twenty(f"/rounded{SESSIONS}", login(one, "rod"))
        assert statuses.keys() == {201, 403} and statuses[201] <= 2
        await eventually(lambda: len(ends(user="rod")) == statuses[201], 30)
        assert {end["reason"] for end in ends(user="rod")} == {"credit_exhausted"}
        assert figures(two, "rod")["balance"] >= 0

    async def one_user_runs_out(customer):
        async with customer.listening(two) as heard:
            await eventually(lambda: 0 < figures(two, "ada")["spent"] < 18)
            (end,) = await heard_of(heard, "generation_ended")
        record = await customer.assert_billed_exactly(one, two)
        assert end["reason"] == record["reason"] == "credit_exhausted"
        assert record["seconds"] <= 6 + 5 and record["reference"] == "order é"
        (told,) = await eventually(lambda: ends(user="ada"))
        assert (told["credits"], told["reference"]) == (record["credits"], "order é")
        assert exact(figures(one, "ada")["balance"]) == 18 - 3 * exact(record["seconds"])
        refused = create(one, customer.headers)
        assert (refused.status_code, refused.json()["type"]) == (403, "credit_exhausted")

    async def a_top_up_runs_on_to_the_providers_cap(customer):
        assert (await customer.at_provider())["max_seconds"] == 10
        record = await customer.assert_billed_exactly(one, two)
        assert (record["reason"], lasted(record) > 9) == ("timeout", True)

    async def taking_credit_back_ends_it(customer):
        await eventually(lambda: one.logs("usage", session=customer.fingerprint, phase="running"))
        assert top_up(two, "cy", -9000).json()["balance"] < 0
        assert (await customer.closing(one, two))["reason"] == "credit_exhausted"

    for user, credits in (("ada", 18), ("bob", 21), ("cy", 9000)):
        top_up(one, user, credits)
    topped = Customer(http, decart, one, login(one, "bob"))
    top_up(two, "bob", 600)
    cases = {
        "top-up": a_top_up_runs_on_to_the_providers_cap(topped),
        "user": one_user_runs_out(
            Customer(http, decart, one, login(one, "ada", reference="order é"))
        ),
        "taken back": taking_credit_back_ends_it(
            Customer(
                http,
                decart,
                one,
                login(one, "cy", constraints={"realtime": {"maxSessionDuration": 30}}),
            )
        ),
        "rounded": a_step_is_charged_at_once(),
        "crowd": twenty_silent_clients_at_once(),
    }
    await all_of(cases)


async def test_a_short_session_is_not_free(pair, decart, http):
    one, two = pair
    top_up(one, "eve", 1000)
    customer = Customer(http, decart, one, login(one, "eve"), tick_seconds=26)
    await eventually(lambda: one.logs("usage", session=customer.fingerprint, phase="running"), 4)
    await customer.at_provider("end", {"reason": "disconnect"})
    record = await customer.assert_billed_exactly(one, two)
    await eventually(lambda: figures(two, "eve")["spent"] == record["credits"] > 0)


async def test_a_price_is_kept_through_a_reload_and_a_kill(decart, http, tmp_path):
    storage = f"sqlite:///{tmp_path}/books.db"
    with Replica(deployment(decart, storage)) as alone:
        top_up(alone, "ada", 1000)
        customer = Customer(http, decart, alone, login(alone, "ada", reference="order 7"))
        before = Customer(http, decart, alone, auth("acme"))
        config = yaml.safe_load(alone.config_path.read_text())
        config["upstreams"]["video"]["pricing"]["models"]["lucy-2.5"] = 5
        config["tenants"]["acme"]["limits"] = {"prepaid": True}
        alone.config_path.write_text(yaml.safe_dump(config))
        alone.process.send_signal(signal.SIGHUP)
        await eventually(lambda: alone.ask("acme", "GET", "/credits").is_success)
        alone.kill()
        await asyncio.to_thread(alone.start)
        for one in (customer, before):
            summary = (await one.call("DELETE", alone)).json()
            record = await one.closing(alone)
            assert exact(record["credits"]) == 3 * exact(summary["billed_seconds"])
            assert record["reason"] == "disconnect"
        record = await customer.closing(alone)
        assert (record["reference"], figures(alone, "ada")["spent"]) == (
            "order 7",
            record["credits"],
        )
        assert alone.read("acme", "/credits")["spent"] == 0


def test_a_living_replica_writes_grants_back(pair, server):
    one, two = pair
    with Client(port=server.port, host="127.0.0.1", db=0) as client:
        go_back = snapshot(client)
        top_up(one, "gil", 40, "lost")
        go_back()
    assert top_up(one, "gil", 41, "lost").status_code == 409
    wait_until(lambda: figures(two, "gil")["granted"] == 40)
    assert top_up(two, "gil", 40, "lost").json() == {"balance": 40}


def test_the_logs_restore_balances_whatever_their_age(pair, decart, tmp_path):
    one, two = pair
    top_up(one, "hal", 100)
    created = create(one, headers := login(one, "hal"))
    raw_id = decart.control("GET", "/sessions")[-1]["id"]
    decart.control("POST", f"/sessions/{raw_id}/tick", {"seconds": 2.5})
    two.http.delete(created.headers["location"].replace(one.url, two.url), headers=headers)
    expected = {"balance": 92.5, "granted": 100, "spent": 7.5}
    assert figures(one, "hal") == expected
    lines = [line for replica in pair for line in replica.logs(user="hal")]
    old = [
        line | {"started": "2020-01-01T00:00:00Z"} if "started" in line else line for line in lines
    ]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, old)))
    empty = Replica(deployment(decart, f"sqlite:///{tmp_path}/books.db"))
    for replica, added in ((empty, 1), (empty, 0), (one, 0)):
        loaded = run_command("load-usage", tmp_path / "log", "--config", replica.config_path)
        assert loaded.stdout.endswith(f"Grants in the logs: 1\n  Added: {added}\n"), loaded
    with empty:
        assert figures(empty, "hal") == figures(one, "hal") == expected
        assert top_up(empty, "hal", 101, "hal 100").status_code == 409


def test_while_the_store_is_down(decart):
    with Redis() as redis:
        config = deployment(decart, redis.url)
        with Replica(config) as local, Replica(config | {"storage_failure": "refuse"}) as strict:
            top_up(local, "ada", 150)
            ada, bob = login(local, "ada"), login(local, "bob")
            figures(strict, "ada")
            redis.kill()
            assert create(strict, ada).status_code == create(local, bob).status_code == 503
            assert top_up(local, "ada", 1).status_code == 503
            assert local.ask("shop", "GET", "/credits?user=ada").status_code == 503
            assert create(local, ada).status_code == 201
            assert decart.control("GET", "/sessions")[-1]["max_seconds"] == 50
            assert len(local.logs("credit_granted")) == 1
