import re
import resource
from contextlib import AsyncExitStack

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.processes import ROOT, free_port
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.sessions import CREATE, SESSIONS, events_url
from tests.support.waiting import eventually, wait_until

TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


@pytest.fixture(scope="module")
def proxy(decart, redis):
    upstreams = {
        "video": upstream("decart", decart),
        "idle": upstream("decart", decart, mount="/i"),
    }
    webhook = {"url": f"http://127.0.0.1:{free_port()}", "secret": "whsec_" + "A" * 32}
    config = configuration(
        upstreams, storage=redis.url, storage_timeout_seconds=5, webhooks=[webhook]
    )
    with Proxy(config) as server:
        yield server


def families(proxy):
    text = proxy.http.get(f"http://127.0.0.1:{proxy.metrics_port}/metrics").text
    return list(text_string_to_metric_families(text))


def samples(proxy):
    return [sample for family in families(proxy) for sample in family.samples]


def create(proxy):
    return proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme"))


def test_a_session_is_counted_once(proxy, decart):
    created = create(proxy)
    raw_id = decart.control("GET", "/sessions")[-1]["id"]
    with proxy.http.stream("GET", events_url(created)) as stream:
        assert proxy.metric("open_streams") == 1
        decart.control("POST", f"/sessions/{raw_id}/tick", {"seconds": 42})
        summary = proxy.http.delete(created.headers["location"], headers=auth("acme")).json()
        assert b"generation_ended" in stream.read()
    wait_until(lambda: proxy.metric("open_streams") == 0)
    assert proxy.metric("sessions_started_total", upstream="video") == 1
    assert proxy.metric("sessions_ended_total", upstream="video") == 1
    assert proxy.metric("generated_seconds_total") == summary["billed_seconds"] >= 42
    assert proxy.metric("requests_total", upstream="video", route="create", status="201") == 1


def test_the_providers_time_is_not_the_proxys(proxy, decart):
    url = create(proxy).headers["location"]
    decart.fault(method="GET", delay=0.5)
    line = proxy.log_of(proxy.http.get(url, headers=auth("acme")))
    waited = proxy.metric("upstream_seconds_sum", route="get")
    assert waited >= 0.5
    assert 0 < proxy.metric("own_seconds_sum", route="get") + waited <= line["duration_ms"] / 999


def test_refusals_and_faults_are_counted_by_cause(proxy, decart):
    proxy.log_of(proxy.http.post(SESSIONS, json=CREATE))
    decart.fault(method="POST", status=401)
    proxy.log_of(create(proxy))
    assert proxy.metric("refusals_total", upstream="video", cause="unauthorized") == 1
    assert proxy.metric("upstream_faults_total", upstream="video", kind="key_refused") == 1


def test_no_request_chooses_a_label(proxy):
    def vary(number):
        proxy.http.get(f"/path-{number}", headers={"x-api-key": f"key-{number}"})
        proxy.http.delete(f"{SESSIONS}/id-{number}", headers=auth("acme"))
        proxy.log_of(proxy.http.post(SESSIONS, json={f"{number}": 1}, headers=auth("other")))
        return len(samples(proxy))

    assert len({vary(number) for number in range(5)}) == 1
    assert proxy.http.get("/metrics").status_code == 404


def test_alerts_and_docs_match_the_metrics(proxy):
    proxy.log_of(create(proxy))
    found, manual = samples(proxy), (ROOT / "docs/operations.md").read_text()
    for rule in yaml.safe_load((ROOT / "helm/alerts.yaml").read_text())["groups"][0]["rules"]:
        assert f"`{rule['alert']}`" in manual
        for name, selector in re.findall(r"(signaling_proxy_\w+)\{(.*?)\}", rule["expr"]):
            named = [sample for sample in found if sample.name == name]
            assert named, name
            # An alert on a first event needs the series to exist before it.
            idle = [one.labels for one in named if one.labels.get("upstream", "idle") == "idle"]
            assert idle or "increase" not in rule["expr"]
            for label, values in re.findall(r'(\w+)=~"(.*?)"', selector):
                assert set(values.split("|")) <= {labels[label] for labels in idle}
    ours = {
        family.name.removeprefix("signaling_proxy_") + "_total" * (family.type == "counter")
        for family in families(proxy)
        if not family.name.startswith("process_")
    }
    assert ours == set(re.findall(r"^\| `(\w+)` \| (?:counter|gauge|histogram)", manual, re.M))


def test_a_request_id_and_traceparent_reach_the_log(proxy):
    headers = {"x-request-id": "gateway-7", "traceparent": TRACEPARENT}
    reply = proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme") | headers)
    assert reply.headers["x-request-id"] == "gateway-7"
    assert proxy.log_of(reply)["traceparent"] == TRACEPARENT


@pytest.mark.parametrize("text", ['a" "b', "x" * 129, f"00-{'0' * 32}-b7ad6b7169203331-01 x"])
def test_malformed_ones_do_not(proxy, text):
    reply = proxy.http.get("/nowhere", headers={"x-request-id": text, "traceparent": text})
    assert re.fullmatch("[0-9a-f]{24}", reply.headers["x-request-id"])
    assert "traceparent" not in proxy.log_of(reply)


def test_a_redis_outage_shows(proxy, redis):
    assert proxy.metric("storage_degraded") == proxy.metric("storage_fallbacks_total") == 0
    redis.stop()
    assert create(proxy).status_code == 201
    assert proxy.metric("storage_degraded") == 1
    assert proxy.metric("storage_fallbacks_total") > 0
    redis.start()
    wait_until(lambda: proxy.metric("storage_degraded") == 0)


async def test_the_file_limit_is_raised_and_streams_fit_within_it(decart):
    proxy = Proxy(configuration({"video": upstream("decart", decart)}, {"acme": {}}))
    limits = 'ulimit -S -n 64 && ulimit -H -n 160 && exec "$@"'
    proxy.command = ["sh", "-c", limits, "sh", *proxy.command]
    with proxy:
        assert resource.prlimit(proxy.process.pid, resource.RLIMIT_NOFILE) == (160, 160)
        assert 64 < proxy.metric("stream_capacity") < 160
        async with proxy.client("acme") as client, AsyncExitStack() as streams:
            sessions, statuses = [create(proxy) for _ in range(22)], []
            for session in sessions * 5:
                reply = await streams.enter_async_context(client.stream("GET", events_url(session)))
                statuses.append(reply.status_code)
                if reply.is_error:
                    break
            assert len(statuses) > 44 and statuses[-1] == 503
            assert proxy.metric("open_streams") > 0.8 * proxy.metric("stream_capacity")
            await reply.aread()
            assert (await client.delete(sessions[0].headers["location"])).status_code == 200
        await eventually(lambda: proxy.metric("open_streams") == 0)
