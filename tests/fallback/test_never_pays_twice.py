"""Every failure of docs/fallback.md, on HTTP/1.1, HTTP/2 and the socket."""

import asyncio
import itertools

import pytest

from tests.fallback.accounts import (
    JOIN,
    PROMPT,
    ROOM,
    heard_on_socket,
    over_http,
    over_socket,
    problem,
)
from tests.support.edges import Edge
from tests.support.processes import free_port
from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS
from tests.support.waiting import wait_until

WAYS = ("http1", "http2", "socket")
ONE = {"concurrent_sessions": 1}
SPECIAL = {
    "closed": {"base_url": f"http://127.0.0.1:{free_port()}"},
    "one": {"limits": ONE},
    "slow": {"limits": {"create": "1/hour"}},
}
PAIRS = 36  # For each way, so that no test meets the state that another has left.


@pytest.fixture(scope="module")
def edge(accounts, tmp_path_factory):
    with Edge(accounts[0], tmp_path_factory.mktemp("edge")) as server:
        yield server


@pytest.fixture(scope="module")
def config(accounts, edge):
    upstreams = {"spare": upstream("decart", accounts[1], models={"studio": "lucy-2.6"})}
    for way, kind in itertools.product(WAYS, [*range(PAIRS), *SPECIAL]):
        section = upstream("decart", accounts[0], mount=f"/{way}-{kind}", fallbacks=["spare"])
        section |= {"models": {"studio": "lucy-2.5"}, "create_timeout_seconds": 1}
        if way == "http2":
            section |= {"base_url": edge.url, "egress": edge.egress}
        upstreams[f"{way}-{kind}"] = section | SPECIAL.get(kind, {})
    limits = {"acme": {}, "other": {}, "capped": {"max_session_seconds": 60}, "single": ONE}
    return configuration(upstreams, {name: {"limits": own} for name, own in limits.items()})


class Pair:
    unused = {way: itertools.count() for way in WAYS}  # noqa: RUF012

    def __init__(self, proxy, way, kind=None):
        self.proxy, self.name = proxy, f"{way}-{kind or next(self.unused[way])}"
        self.mount, self._create = f"/{self.name}", over_socket if way == "socket" else over_http

    def create(self, tenant="acme"):
        return self._create(self.proxy, tenant, self.mount)

    @property
    def state(self):
        states = ("ok", "key_refused", "account_empty", "full", "failing")
        read = self.proxy.metric
        return next(one for one in states if read("upstream_state", upstream=self.name, state=one))


@pytest.fixture(params=WAYS)
def way(request, first, second):
    return request.param


@pytest.mark.parametrize("tenant", ["acme", "capped"])
@pytest.mark.parametrize("fault", ["key", "empty", "capacity", "concurrency"])
def test_it_moves_on_when_the_account_refuses(proxy, way, first, second, fault, tenant):
    pair, first.fault = Pair(proxy, way), fault
    assert pair.create(tenant)
    assert (len(first.made), [made.model for made in second.made]) == (0, ["lucy-2.6"])
    assert first.tried == (0 if (fault, tenant) == ("key", "capped") else 1)
    state = {"key": "key_refused", "empty": "account_empty"}.get(fault, "full")
    assert proxy.logs("upstream_state", upstream=pair.name, state=state)
    if way == "http2":
        assert {seen.headers["x-edge-protocol"] for seen in first.seen} == {"HTTP/2.0"}


@pytest.mark.parametrize(
    "fault", ["timeout", "reset", "500", "502", "503", "moderation", "mistake", "plan"]
)
def test_it_never_moves_on_when_a_session_may_exist_or_the_caller_erred(
    proxy, way, first, second, fault
):
    pair, first.fault = Pair(proxy, way), fault
    assert not pair.create()
    if fault == "timeout" and way != "socket":  # The late session is taken back.
        wait_until(lambda: first.saw("delete"))
    assert (first.tried, second.seen) == (1, [])
    assert not proxy.logs("upstream_state", upstream=pair.name)


def test_no_connection(proxy, way, second):
    pair = Pair(proxy, way, "closed")
    assert pair.create()
    assert (len(second.made), pair.state) == (1, "failing")


@pytest.mark.parametrize("fault", [500, 429, "garbage", "hangs"])
def test_a_token_that_cannot_be_minted(proxy, way, first, second, fault):
    first.answer("tokens", 200 if fault == "garbage" else fault, {"title": "No"})
    if fault == "hangs":
        first.script["tokens"] = lambda _: asyncio.sleep(5)
    assert Pair(proxy, way).create("capped")
    assert (first.tried, len(second.made)) == (0, 1)
    assert second.minted[second.made[0].key].cap == 60


def test_our_own_limits_for_the_account(proxy, way, first, second):
    full, slow = Pair(proxy, way, "one"), Pair(proxy, way, "slow")
    body = CREATE | {"model": "studio"}
    proxy.http.post(full.mount + SESSIONS, json=body, headers=auth("other")).raise_for_status()
    assert full.create() and slow.create() and slow.create()
    assert (first.tried, len(second.made), full.state) == (2, 2, "full")


def test_a_session_counts_once_against_its_tenant(proxy, way, first, second):
    pair, first.fault = Pair(proxy, way), "capacity"
    for _ in range(3):
        wait_until(
            lambda: pair.create("single"), 5
        )  # A socket's slot is freed just after its close.
    second.fault = "capacity"
    assert not pair.create("single")
    first.fault = None
    wait_until(lambda: pair.create("single"), 5)
    assert (len(first.made), len(second.made)) == (1, 3)


def test_a_failing_account_is_skipped(proxy, way, first, second):
    pair, first.fault = Pair(proxy, way), "empty"
    assert pair.create() and pair.create()
    assert (first.tried, len(second.made)) == (1, 2)
    assert proxy.metric("fallbacks_total", upstream=pair.name, cause="skipped") == 1
    assert proxy.metric("upstream_faults_total", upstream=pair.name, kind="account_empty") == 1


def test_all_accounts_share_one_deadline(proxy, first, second):
    async def slowly_empty(_):
        await asyncio.sleep(0.7)
        return problem(422, "Insufficient credits")

    async def slowly_created(request):
        await asyncio.sleep(0.7)
        return await second.create(request)

    first.script["create"], second.script["create"] = slowly_empty, slowly_created
    assert not Pair(proxy, "http1").create()
    wait_until(lambda: second.saw("delete"))


@pytest.mark.parametrize(("fault", "said"), [("queue", "queue_position"), ("room", ROOM["type"])])
def test_a_socket_stays_once_the_client_is_bound(proxy, first, second, fault, said):
    first.fault = fault
    assert heard_on_socket(proxy, mount=Pair(proxy, "socket").mount) == [said, "error"]
    assert second.seen == []


def test_the_next_account_gets_all_that_the_client_has_sent(proxy, first, second):
    first.fault, image = "empty", {"type": "set_image", "image_data": "A" * 3_000_000}
    sent = (JOIN, image)
    heard = heard_on_socket(proxy, mount=Pair(proxy, "socket").mount, messages=sent)
    assert heard == [ROOM["type"], "set_image_ack"]
    assert second.made[0].heard == list(sent)
    wait_until(lambda: proxy.metric("buffered_bytes") == 0)


def test_a_provider_that_quotes_a_prompt_does_not_get_its_account_skipped(proxy, first, second):
    pair, first.fault = Pair(proxy, "socket"), "key"
    join = JOIN | {"initial_state": PROMPT | {"prompt": "Invalid API key"}}
    assert heard_on_socket(proxy, mount=pair.mount, messages=(join,)) == ["error"]
    assert (pair.state, second.seen) == ("ok", [])


def test_one_tenants_failures_do_not_count_and_two_tenants_do(proxy, first, second):
    pair, first.fault = Pair(proxy, "http1"), "500"
    assert not any(pair.create() for _ in range(6))
    wait_until(lambda: len(first.checks) == 2)
    assert pair.state == "ok"
    assert not pair.create("other")
    assert pair.state == "failing" and pair.create()


def test_an_account_that_fails_the_proxys_own_request_too(proxy, first, second):
    pair, first.fault = Pair(proxy, "http1"), "500"
    first.answer("tokens", 500, {})
    assert not any(pair.create() for _ in range(3))
    wait_until(lambda: pair.state == "failing")
    assert pair.create()
