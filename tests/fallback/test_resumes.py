"""A prepaid session on the second account, cut by a restart and resumed with its expired token."""

import json
import time

import pytest
from websockets.sync.client import connect

from tests.fallback.accounts import JOIN, ROOM
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.waiting import wait_until

LIFE_SECONDS = 3


def dial(proxy, token):
    return connect(f"{proxy.url.replace('http', 'ws')}/v1/stream?api_key={token}&model=studio")


def joined(socket):
    socket.send(json.dumps(JOIN))
    return json.loads(socket.recv(10))["type"] == ROOM["type"]


def refusal(proxy, token):
    with dial(proxy, token) as socket:
        return json.loads(socket.recv(10))["error"]


def grant(proxy, credits):
    body = {"credits": credits, "id": str(credits)}
    proxy.http.post("/v1/tenant/credits", json=body | {"user": "ada"}, headers=auth("shop"))


@pytest.mark.parametrize("fault", ["empty", None])
def test_it_is_resumed_once_on_either_account_within_its_credit(first, second, tmp_path, fault):
    pricing = {"models": {"studio": 2}, "round_up_seconds": 10}
    video = upstream("decart", first, models={"studio": "lucy-2.5"}, pricing=pricing)
    upstreams = {"video": video | {"fallbacks": ["spare"]}, "spare": upstream("decart", second)}
    limits = {"concurrent_sessions": 1, "per_user": {"prepaid": True}}
    storage = f"sqlite:///{tmp_path}/store.db"
    with Proxy(configuration(upstreams, {"shop": {"limits": limits}}, storage=storage)) as proxy:
        grant(proxy, 100)
        first.fault, expiry = "capacity", time.time() + LIFE_SECONDS + 1
        token = proxy.token("shop", user="ada", expiresIn=LIFE_SECONDS)
        with dial(proxy, token) as socket:
            assert joined(socket)
            proxy.stop()
        proxy.start()
        wait_until(lambda: time.time() > expiry)

        first.fault = second.fault = "capacity"
        with dial(proxy, token) as socket:
            assert not joined(socket)
        first.fault, second.fault = fault, None
        with dial(proxy, token) as socket:
            assert joined(socket)
            assert "expired" in refusal(proxy, token)
        assert "expired" in refusal(proxy, token)
    assert (len(first.made), len(second.made)) == ((0, 2) if fault else (1, 1))
    caps = [one.minted[made.key].cap for one in (first, second) for made in one.made]
    assert caps == [50, 50]  # The first never generated, so it cost nothing.
