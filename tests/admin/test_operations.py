"""Slow providers, outages, reloads, bounds and webhooks."""

import json
import signal
import time

import httpx
import pytest
import yaml

from proxy import create_app
from proxy.admin import usage
from proxy.admin.revocations import MOST_REVOCATIONS
from proxy.providers import load_config
from proxy.store import open_store
from proxy.store.records import Revocation
from proxy.store.revocations import record_of
from proxy.telemetry.metrics import Metrics
from tests.admin.deployments import UPSTREAM, WEBHOOK_SECRET, days_ago, hash_of, replicas_of
from tests.support.proxies import auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import SESSIONS, Scripted
from tests.support.stores import closed
from tests.support.waiting import eventually, wait_until


@pytest.fixture(scope="module")
def store():
    with Redis() as redis:
        yield redis


@pytest.fixture(scope="module")
def receiver():
    with Scripted() as server:
        yield server


@pytest.fixture(scope="module")
def replica(scripted, store, receiver):
    config = configuration(
        {UPSTREAM: upstream("decart", scripted, follow=True)},
        {"acme": {}, "other": {}, "hoarder": {}, "hooked": {}},
        storage=store.url,
        storage_timeout_seconds=2,
        storage_failure="refuse",
        failed_auth="20/hour",
        public_url="https://api.example/rtc",
        webhooks=[{"url": receiver.url, "secret": WEBHOOK_SECRET, "events": ["session.ended"]}],
    )
    with replicas_of(config) as [only]:
        yield only


def test_the_tenants_api_is_under_the_public_prefix_too(replica):
    assert replica.http.get("/rtc/v1/tenant/usage", headers=auth("acme")).status_code == 200


def test_a_slow_provider_gives_202_and_a_repeat_the_figure(replica, provider):
    wait, release = provider.gate()

    async def slowly(request):
        await wait()
        return await provider.delete(request)

    provider.script["delete"] = slowly
    path = f"/sessions/{replica.open('acme').fingerprint}"
    reply = replica.ask("acme", "DELETE", path)
    assert (reply.status_code, reply.json()["ending"]) == (202, True)
    assert [one["ending"] for one in replica.read("acme", "/sessions")["sessions"]] == [True]
    release()
    reply = replica.ask("acme", "DELETE", path)
    assert (reply.status_code, reply.json()["seconds"]) == (200, 2.5)
    assert len(provider.saw("delete")) == 1


def test_the_outbox_is_shown_and_a_days_webhooks_are_sent_again(replica, provider, receiver):
    def outbox():
        [only] = replica.admin.get("/status").json()["webhooks"]
        return only

    def delivered():
        return [
            (seen.headers["webhook-id"], seen.body)
            for seen in receiver.seen
            if json.loads(seen.body)["data"]["tenant"] == "hooked"
        ]

    wait, release = receiver.gate()

    async def slowly(request):
        await wait()
        return await receiver.prompt(request)

    receiver.script["create"] = slowly
    replica.admin.delete(f"/sessions/{replica.open('hooked').fingerprint}").raise_for_status()
    [first] = wait_until(delivered)
    assert outbox()["waiting"] >= 1
    assert outbox()["oldest"][:10] >= days_ago(1)
    release()
    wait_until(lambda: outbox()["waiting"] == 0)

    def resend(**body):
        return replica.admin.post("/webhooks/resend", json=body).json()

    assert resend(tenant="hooked")["detail"] == "Give from and to."
    days = {"from": days_ago(1), "to": days_ago(0)}
    assert resend(**days, tenant="other") == {"queued": 0}
    assert resend(**days, tenant="hooked") == {"queued": 1}
    wait_until(lambda: delivered() == [first, first])


async def test_a_tenants_revocations_are_bounded(replica):
    store = open_store(load_config(replica.config_path), Metrics())
    token = {"x-api-key": replica.token("hoarder", user="1")}
    await store.start()
    earlier = [Revocation("hoarder", f"user:{n}", time.time()) for n in range(1, MOST_REVOCATIONS)]
    while earlier:
        batch, earlier = earlier[-200:], earlier[:-200]
        await store.write_records("revocation", [record_of(one) for one in batch[::-1]])
    await store.stop()

    def revoke(tenant, user):
        return replica.ask(tenant, "POST", "/revocations", json={"user": user})

    # The replica learns of them at its next heartbeat.
    await eventually(lambda: replica.http.post(SESSIONS, headers=token).status_code == 401)
    assert revoke("hoarder", "last").status_code == 200
    refused = revoke("hoarder", "one more")
    assert (refused.status_code, refused.json()["type"]) == (429, "too_many_revocations")
    assert revoke("hoarder", "last").status_code == 200
    assert revoke("other", "one more").status_code == 200
    assert replica.admin.post("/revocations?tenant=hoarder", json={"user": "one more"}).is_success


async def test_a_csv_past_its_bound_is_refused_and_not_cut(replica, monkeypatch):
    app = create_app(load_config(replica.config_path).model_copy(update={"storage": None}))
    http = httpx.AsyncClient(transport=httpx.ASGITransport(app), headers=auth("acme"))
    url = "http://proxy/v1/tenant/usage?format=csv&by=user"
    async with app.router.lifespan_context(app), http:
        for user in ("ada", "bob"):
            await app.state.service.store.close(closed(user, 1, user=user, started=time.time()))
        whole = (await http.get(url)).content
        assert whole.count(b"\n") == 3
        monkeypatch.setattr(usage, "MAX_CSV_BYTES", len(whole))
        assert (await http.get(url)).content == whole
        monkeypatch.setattr(usage, "MAX_CSV_BYTES", len(whole) - 1)
        assert (await http.get(url)).json()["detail"].startswith("The CSV would be over")


def test_admin_keys_reload_and_guesses_are_limited(replica):
    def status(name):
        return replica.admin.get("/status", headers=auth(name)).status_code

    def use_keys(*names):
        config = yaml.safe_load(replica.config_path.read_text())
        config["admin_keys"] = [hash_of(name) for name in names]
        replica.config_path.write_text(yaml.safe_dump(config))
        replica.process.send_signal(signal.SIGHUP)
        wait_until(lambda: status(names[0]) == 200)

    use_keys("successor")
    assert status("operator") in (401, 429)
    assert [status("guess") for _ in range(21)][-1] == 429
    assert status("successor") == 200
    use_keys("operator")


def test_an_outage_of_the_store_is_told_and_never_shown_as_no_usage(replica, store):
    def status():
        return replica.admin.get("/status").raise_for_status().json()

    assert status()["store"] == {"kind": "redis", "up": True}
    store.kill()
    wait_until(lambda: not status()["store"]["up"])
    assert status()["webhooks"] is None
    for reply in (
        replica.ask("acme", "GET", "/sessions"),
        replica.ask("acme", "GET", "/usage?format=csv"),
        replica.ask("acme", "DELETE", f"/sessions/{'a' * 20}"),
        replica.ask("acme", "POST", "/revocations", json={"user": "ada"}),
    ):
        assert (reply.status_code, reply.json()["type"]) == (503, "storage_unavailable")
    store.start()
    wait_until(lambda: status()["store"]["up"])
