"""Two replicas whose wall clocks step."""

import time

import pytest

from tests.providers.mocked import SDP
from tests.support.clocks import SteppingProxy
from tests.support.proxies import auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import Scripted
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def replicas():
    with Scripted() as server, Redis() as redis:
        server.answer("create", 201, b"v=0", SDP | {"location": "/sessions/1"})
        server.answer("delete", 200)
        config = configuration(
            {"live": upstream("whip", server)},
            {"acme": {"streams": {"publish": ["*"]}}},
            storage=redis.url,
            storage_timeout_seconds=5,
        )
        with SteppingProxy(config) as one, SteppingProxy(config) as two:
            yield one, two


def publish(proxy, headers):
    return proxy.http.post("/cam/whip", content=b"v=0", headers=headers | SDP)


@pytest.mark.parametrize("step", [3600, -3600])
def test_a_stream_that_ends_on_another_clock_has_its_true_length(replicas, step):
    owner, other = replicas
    other.set_clock(0)
    start, reply = time.monotonic(), publish(owner, auth("acme"))
    other.set_clock(step)
    time.sleep(1)  # The length of the stream.
    path = reply.headers["location"].removeprefix(owner.url)
    other.http.delete(path, headers=auth("acme")).raise_for_status()
    session = owner.log_of(reply)["session"]
    (end,) = wait_until(lambda: other.logs("usage", session=session, basis="clock"))
    assert 0 < end["seconds"] < time.monotonic() - start + 1


def test_a_revocation_after_a_step_back_covers_earlier_tokens_and_no_later_one(replicas):
    one, two = replicas

    def revoke():
        one.http.post("/v1/tenant/revocations", json={"user": "ada"}, headers=auth("acme"))

    def statuses(token):
        return {publish(proxy, {"x-api-key": token}).status_code for proxy in replicas}

    two.set_clock(0)
    earlier = two.token("acme", user="ada")
    session = two.log_of(publish(two, {"x-api-key": earlier}))["session"]
    for proxy in replicas:
        proxy.set_clock(-3600)
    revoke()
    wait_until(lambda: two.logs("usage", session=session, reason="revoked"))
    later = two.token("acme", user="ada")
    assert (statuses(earlier), statuses(later)) == ({401}, {201})
    revoke()
    wait_until(lambda: statuses(later) == {401}, 5)
