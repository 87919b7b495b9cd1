"""The polled providers' sessions are closed whatever their clients do.

The stories are told at the same time, each by a tenant of its own, as all of them wait for polls.
"""

import asyncio
import hashlib
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from proxy.devkit.simulators.luxxon.workspaces import OPERATOR
from tests.providers.in_process import Threaded
from tests.providers.luxxon_rig import ORDER
from tests.providers.test_mirrorstage import SESSIONS as GPU
from tests.providers.test_mirrorstage import buy, holder, post
from tests.providers.test_protoface import BODY, create, created
from tests.providers.test_protoface import SESSIONS as AVATARS
from tests.providers.whip_rig import bearer, directly
from tests.support.offers import OFFER
from tests.support.processes import free_port
from tests.support.proxies import Proxy, auth, configuration, key_of, upstream
from tests.support.waiting import eventually, wait_until
from tests.support.whip_peers import RED, SDP, Colour, Publisher, Viewer

STORIES = {}
TEN_SECONDS = {"seconds": 10, "per": "month"}


def story(**limits):
    def register(tell):
        STORIES[tell.__name__] = tell, limits
        return tell

    return register


class Stage:
    """What one story sees: its tenant's share of the proxy, and the simulators."""

    def __init__(self, tenant, proxy, admin_url, simulators):
        self.tenant, self.proxy, self._admin_url = tenant, proxy, admin_url
        self.key, self.sims = auth(tenant), simulators

    def call(self, method, path, body=None):
        return self.proxy.http.request(method, path, json=body, headers=self.key)

    def ends(self):
        return [one for one in self.proxy.logs("usage", tenant=self.tenant) if "basis" in one]

    def closed(self, count=1):
        while len(self.ends()) < count:  # The deadline is the test's.
            assert self.proxy.process.poll() is None
            time.sleep(0.25)
        return self.ends()

    def end_as_operator(self):
        session = self.proxy.logs("usage", tenant=self.tenant)[-1]["session"]
        url = f"{self._admin_url}/v1/admin/sessions/{session}"
        self.proxy.http.delete(url, headers=bearer("admin")).raise_for_status()

    def at_provider(self, name):
        """The session that carries this tenant's name, as the simulator has it."""
        [own] = [one for one in self.sims[name].control("GET", "/sessions") if self._marks(one)]
        return own

    def _marks(self, session):
        request = session["request"]
        marks = (request.get("metadata") or {}).get("by"), request.get("by")
        return self.tenant in marks or str(request.get("output_url")).endswith(f"/{self.tenant}")

    def start_avatar(self, headers=None, **fields):
        session = created(
            self.proxy, self.key | (headers or {}), metadata={"by": self.tenant}, **fields
        )
        wait_until(lambda: self.at_provider("protoface")["status"] == "running")
        return session

    def change(self, name, **change):
        session = self.at_provider(name)
        path = f"/sessions/{session.get('id') or session['session_id']}"
        self.sims[name].control("PATCH", path, change)

    def buy_gpu(self):
        return asyncio.run(buy(self.proxy, self.key, output_url=f"rtmp://a.example/{self.tenant}"))

    def offer(self, path):
        return self.proxy.http.post(path, content=OFFER, headers=self.key | {"content-type": SDP})


def figure(record):
    return record["basis"], record["seconds"], record["reason"]


@story()
def an_avatar_runs_out_with_no_client(stage):
    stage.start_avatar(max_duration_seconds=2, quality="pro")
    [end] = stage.closed()
    seconds = stage.at_provider("protoface")["usage"]["billable_seconds"]
    assert (*figure(end), end["tier"]) == ("provider", seconds, "ended", "pro") and seconds >= 2


@story(concurrent_sessions=1)
def an_avatars_figure_lags_its_end(stage):
    session = stage.start_avatar()
    stage.change("protoface", status="ending", billable_seconds=0)
    assert stage.call("POST", f"{AVATARS}/{session['id']}/end").json()["status"] == "ending"
    assert create(stage.proxy, stage.key).status_code == 201
    assert stage.ends() == []
    stage.change("protoface", status="ended", billable_seconds=9)
    assert [figure(end) for end in stage.closed()] == [("provider", 9, "ended")]


@story()
def the_operator_ends_an_avatar(stage):
    stage.start_avatar()
    stage.end_as_operator()
    [end], seen = stage.closed(), stage.at_provider("protoface")
    assert figure(end) == ("provider", seen["usage"]["billable_seconds"], "operator")


@story(budget={"seconds": 100, "per": "month"})
def an_avatars_create_is_repeated_as_the_budget_shrinks(stage):
    key = {"idempotency-key": "order"}
    first = stage.start_avatar(key)
    wait_until(lambda: stage.call("GET", "/v1/tenant/usage").json()["budget"]["used"] > 2)
    assert stage.start_avatar(key) == first and first["max_duration_seconds"] == 100
    stage.change("protoface", status="ended", billable_seconds=100)
    stage.call("GET", f"{AVATARS}/{first['id']}")
    assert stage.call("POST", AVATARS, BODY).json()["error"]["code"] == "budget_exhausted"
    assert created(stage.proxy, stage.key | key, metadata={"by": stage.tenant}) == first


@story()
def paid_time_runs_out_with_no_client(stage):
    stage.buy_gpu()
    stage.change("mirrorstage", remaining_seconds=2)
    [end] = stage.closed()
    assert figure(end) == (
        "provider",
        stage.at_provider("mirrorstage")["gpu_seconds_used"],
        "ended",
    )


@story(budget=TEN_SECONDS, max_session_seconds=10)
def paid_time_outlasts_every_limit_but_not_the_operator(stage):
    session = stage.buy_gpu()
    while stage.call("GET", "/v1/tenant/usage").json()["budget"]["used"] < 11.5:
        time.sleep(0.25)
    assert stage.at_provider("mirrorstage")["end_calls"] == 0
    extended = stage.proxy.http.post(
        f"{GPU}/{session['session_id']}/extend", headers=holder(session)
    )
    assert (post(stage.proxy, stage.key).status_code, extended.status_code) == (403, 403)
    stage.end_as_operator()
    [end], seen = stage.closed(), stage.at_provider("mirrorstage")
    assert figure(end) == ("provider", seen["gpu_seconds_used"], "operator")


@story()
def a_publisher_and_its_viewer_vanish(stage):
    async def watch():
        key, url = key_of(stage.tenant), f"{stage.proxy.url}/live/cam"
        publisher, viewer = Publisher(f"{url}/whip", key, Colour(RED)), Viewer(f"{url}/whep", key)
        async with publisher, viewer:
            await viewer.sees(RED)
            publisher.location = viewer.location = None  # Neither says goodbye.

    begun = time.monotonic()
    asyncio.run(watch())
    ends = stage.closed(2)
    assert {(end["model"], end["basis"]) for end in ends} == {
        ("publish:cam", "clock"),
        ("play:cam", "clock"),
    }
    assert all(0 < end["seconds"] < time.monotonic() - begun for end in ends)


@story(max_session_seconds=10)
def a_publisher_is_stopped_at_its_limit(stage):
    assert stage.offer("/live/cam/whip").status_code == 201
    [end] = stage.closed()
    assert (end["basis"], end["reason"]) == ("clock", "timeout") and 10 <= end["seconds"] < 15
    assert directly(stage.sims["whip"], "DELETE", f"/{stage.tenant}/cam/whip").status_code == 404


@story(budget=TEN_SECONDS)
def a_publisher_is_stopped_by_its_budget(stage):
    assert stage.offer("/mute/cam/whip").status_code == 201
    [end] = stage.closed()
    assert (end["basis"], end["reason"]) == ("clock", "budget_exhausted")
    assert 10 <= end["seconds"] < 15


@story(concurrent_sessions=1)
def a_server_with_no_liveness_check_gives_an_estimate(stage):
    assert stage.offer("/brief/a/whip").status_code == 201
    assert stage.offer("/brief/b/whip").status_code == 429
    [end] = stage.closed()
    assert (end["basis"], end["seconds"]) == ("estimate", None)
    assert end["max_seconds"] - end["min_seconds"] > 3.9
    assert stage.offer("/brief/b/whip").status_code == 201


def publish(stage, operator, mount, until):
    """Takes the story's feed as an operator, and sends video. Gives the operator's path to it."""

    def call(method, path):
        reply = stage.proxy.http.request(method, path, json={}, headers=auth(operator))
        return reply.raise_for_status().json()["data"]

    async def send(url):
        async with Publisher(url, track=Colour(RED)):
            await eventually(lambda: call("GET", path)["state"] != "ASSIGNED")
            await asyncio.to_thread(until)

    stamp = stage.at_provider("luxxon")["requestedLat"]
    [job] = [one for one in call("GET", f"{mount}/sessions") if one["requestedLat"] == stamp]
    path = f"{mount}/sessions/{job['id']}"
    call("POST", f"{path}/accept")
    asyncio.run(send(call("POST", f"{path}/start")["whipUrl"]))
    return path


def order(stage, **terms):
    place = {"lat": list(STORIES).index(stage.tenant), "by": stage.tenant}
    return ORDER | place | terms


@story()
def a_feed_runs_out_and_its_operator_pays_nothing(stage):
    stage.call("POST", "/feeds/sessions", order(stage, maxDurationSeconds=2)).raise_for_status()
    job = publish(stage, "crew", "/crew", until=stage.closed)
    assert [figure(end) for end in stage.ends()] == [("provider", 2, "EXPIRED")]
    for path in (job, job.replace("sessions", "settlements")):
        assert stage.proxy.http.get(path, headers=auth("crew")).status_code == 200
    assert stage.proxy.logs("usage", tenant="crew") == []
    assert (
        stage.proxy.http.get("/v1/tenant/usage", headers=auth("crew")).json()["budget"]["used"] == 0
    )


@story(concurrent_sessions=2)
def a_tenant_on_both_sides_of_a_feed_pays_once(stage):
    def request_another():
        another = stage.call("POST", "/feeds/sessions", ORDER | {"lat": -1})
        assert another.status_code == 200
        wait_until(lambda: stage.at_provider("luxxon")["state"] == "EXPIRED")

    reply = stage.call("POST", "/feeds/sessions", order(stage, maxDurationSeconds=2))
    job = publish(stage, stage.tenant, "/both", until=request_another)
    for path in (job, f"/feeds/sessions/{reply.json()['data']['id']}", job):
        assert stage.call("GET", path).json()["data"]["cleanSeconds"] == 2
    assert {(end["upstream"], end["seconds"]) for end in stage.ends()} == {("feeds", 2)}
    assert stage.call("GET", "/v1/tenant/usage").json()["rows"][0]["seconds"] == 2


@story()
def the_operator_ends_a_live_feed(stage):
    def end():
        stage.end_as_operator()
        stage.closed()

    stage.call("POST", "/feeds/sessions", order(stage)).raise_for_status()
    publish(stage, "crew", "/crew", until=end)
    [end], seen = stage.ends(), stage.at_provider("luxxon")
    assert (seen["state"], *figure(end)) == ("ENDED", "provider", seen["cleanSeconds"], "operator")


def upstreams_of(sims):
    def luxxon(**settings):
        base_url = f"{sims['luxxon'].url}/api/v1"
        return upstream("luxxon", sims["luxxon"], base_url=base_url, allowed_hosts=[], **settings)

    operator = {"api_key": f"{sims['luxxon'].api_key}-operator", "dedicated": True}
    sections = {
        "avatars": upstream("protoface", sims["protoface"]),
        "gpu": {"provider": "mirrorstage", "base_url": sims["mirrorstage"].url},
        "live": upstream("whip", sims["whip"]),
        "mute": upstream("whip", sims["whip"], trickle=False),
        "brief": upstream("whip", sims["whip"], trickle=False, lease_seconds=4),
        "feeds": luxxon(),
        "crew": luxxon(workspace_id=OPERATOR.id, **operator),
        "both": luxxon(**operator),
    }
    return {name: section | {"mount": f"/{name}"} for name, section in sections.items()}


@pytest.fixture(scope="module")
def told():
    names = ("protoface", "mirrorstage", "whip", "luxxon")
    with ThreadPoolExecutor(len(STORIES)) as pool, ExitStack() as servers:
        sims = {name: servers.enter_context(Threaded(name)) for name in names}
        upstreams = upstreams_of(sims)
        shared = [name for name, section in upstreams.items() if not section.get("dedicated")]
        grants = {"upstreams": shared, "streams": {"publish": ["*"], "play": ["*"]}}
        tenants = {name: grants | {"limits": limits} for name, (_, limits) in STORIES.items()}
        tenants["a_tenant_on_both_sides_of_a_feed_pays_once"]["upstreams"] = ["feeds", "both"]
        tenants["crew"] = {"upstreams": ["crew"], "limits": {"budget": TEN_SECONDS}}
        digest, port = hashlib.sha256(key_of("admin").encode()).hexdigest(), free_port()
        config = configuration(upstreams, tenants, admin_port=port, admin_keys=[f"sha256:{digest}"])
        proxy = servers.enter_context(Proxy(config))
        yield {
            name: pool.submit(tell, Stage(name, proxy, f"http://127.0.0.1:{port}", sims))
            for name, (tell, _) in STORIES.items()
        }
        assert not proxy.logs("internal_error") and "MARKED" not in proxy.output


@pytest.mark.parametrize("name", STORIES)
def test_a_session_is_closed(told, name):
    told[name].result(timeout=45)
