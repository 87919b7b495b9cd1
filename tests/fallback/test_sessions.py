"""A session on the second account: on any replica, and with nothing to tell it by."""

import json
import signal
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from proxy.identity.seals import Sealer
from proxy.identity.sessions import unseal_session, unseal_ticket
from tests.admin.deployments import Replica
from tests.fallback.accounts import over_http
from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import Session
from tests.support.waiting import wait_until

SAMPLE = json.loads((Path(__file__).parents[1] / "samples/3/fallback.json").read_text())


@pytest.fixture
def replicas(first, second, redis, request):
    video = upstream("decart", first, models={"studio": "lucy-2.5"}, fallbacks=["a-longer-name"])
    spare = upstream("decart", second, follow=True, limits={"concurrent_sessions": 1})
    config = configuration(
        {"video": video, "a-longer-name": spare},
        {"acme": {"upstreams": ["video"]}},
        storage=redis.url,
        storage_prefix=request.node.name[-20:].strip("_"),
    )
    with ExitStack() as stack:
        pair = [stack.enter_context(Replica(config)) for _ in range(2)]
        yield pair
        assert not any("MARKED" in one.output or one.logs(status=500) for one in pair)


def states(replica):
    rows = replica.admin.get("/status").json()["upstreams"]
    return {row["upstream"]: (row["state"], row["since"]) for row in rows}


def reload(replica, change):
    document = yaml.safe_load(replica.config_path.read_text())
    change(document["upstreams"])
    replica.config_path.write_text(yaml.safe_dump(document))
    replica.process.send_signal(signal.SIGHUP)
    wait_until(lambda: replica.logs("reloaded"))


def test_it_looks_the_same_and_outlives_its_replica_and_a_reload(replicas, first, second):
    one, two = replicas
    usual = Session(one.http, auth("acme"), model="studio")
    first.fault = "empty"
    session = Session(one.http, auth("acme"), model="studio")
    assert [made.model for made in second.made] == ["lucy-2.5"]
    assert len(session.id) == len(usual.id) and len(session.token) == len(usual.token)
    assert session.reply.headers.keys() == usual.reply.headers.keys()
    assert session.reply.headers["content-length"] == usual.reply.headers["content-length"]
    assert "longer" not in one.ask("acme", "GET", "/sessions").text

    wait_until(lambda: states(two)["video"][0] == "account_empty")
    assert states(one)["video"] == states(two)["video"]
    assert not over_http(two)  # The first is skipped here too, and the second's one slot is taken.
    assert (first.tried, second.tried, states(two)["a-longer-name"][0]) == (2, 1, "full")

    leak = {"title": "No", "detail": f"{first.api_key} {second.api_key} lucy-2.5 {second.url}"}
    second.answer("prompt", 422, leak)
    refused = two.http.post(f"{session.path}/prompt", json={"prompt": "x"}, headers=auth("acme"))
    assert refused.json()["detail"] == "[hidden] [hidden] studio [hidden]"
    del second.script["prompt"]

    one.stop()
    wait_until(lambda: two.metric("sessions_adopted_total", upstream="a-longer-name"))

    def part(upstreams):
        del upstreams["video"]["fallbacks"]
        upstreams["a-longer-name"]["mount"] = "/own"

    reload(two, part)
    with two.http.stream("GET", session.events) as events:
        assert events.status_code == 200
    for method, path, body in session.routes():
        assert two.http.request(method, "/own" + path, json=body).status_code == 401
        two.http.request(method, path, json=body, headers=auth("acme")).raise_for_status()
    assert {seen.headers.get("x-api-key") for seen in second.seen} == {second.api_key, None}
    [record] = wait_until(lambda: two.logs("usage", phase="billed", upstream="a-longer-name"))
    assert (record["model"], record["seconds"]) == ("studio", 2.5)


def test_if_all_are_failing_the_first_is_tried_and_a_new_key_starts_afresh(replicas, first, second):
    one, _ = replicas
    first.fault = second.fault = "key"
    assert not over_http(one) and not over_http(one)
    assert (first.tried, second.tried) == (2, 1)
    assert {state for state, _ in states(one).values()} == {"key_refused"}
    second.fault, second.api_key = None, "another-key-MARKED"
    reload(one, lambda upstreams: upstreams["a-longer-name"].update(api_key=second.api_key))
    assert over_http(one)
    assert (first.tried, len(second.made)) == (2, 1)


def test_the_sample_of_its_sealed_id_opens():
    sealer = Sealer([SAMPLE["secret"]], ["video", "spare"])
    session = unseal_session(sealer, SAMPLE["session"])
    assert (session.upstream, session.fallback, session.id) == ("video", "spare", "raw-1")
    assert session.fingerprint == SAMPLE["fingerprint"]
    assert unseal_ticket(sealer, "events", SAMPLE["ticket"])[0].fallback == "spare"
