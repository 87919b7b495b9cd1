"""Limits and prepaid sessions on two replicas that share Redis, halfway through a rotation."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from websockets.asyncio.client import connect

from tests.providers.in_process import Threaded
from tests.providers.replicas import start_afresh
from tests.providers.test_mirrorstage import (
    SESSIONS,
    assert_clean_log,
    buy,
    holder,
    newest,
    post,
    reset,
    section,
    signed,
)
from tests.support.payments import session_form
from tests.support.proxies import SECRET, Proxy, auth, configuration
from tests.support.redis_servers import Redis
from tests.support.waiting import eventually

TENANTS = {
    "acme": {},
    "single": {"limits": {"concurrent_sessions": 1}},
    "slow": {"limits": {"create": "1/hour", "control": "1/hour"}},
}
SECRETS = [SECRET, "rotated-secret-MARKED-0123456789abcdef"]
PUBLIC_URL = "https://rtc.example/ai"


@pytest.fixture(scope="module")
def servers():
    with Threaded("mirrorstage") as simulator, Redis() as redis:
        upstreams = {
            "gpu": section(simulator),
            "hasty": section(simulator, mount="/hasty", create_timeout_seconds=0.2),
        }
        config = configuration(
            upstreams, TENANTS, storage=redis.url, storage_timeout_seconds=10, public_url=PUBLIC_URL
        )
        with (
            Proxy(config | {"secrets": SECRETS}) as old,
            Proxy(config | {"secrets": SECRETS[::-1]}) as new,
        ):
            yield simulator, redis, old, new
            assert_clean_log(old)
            assert_clean_log(new)


@pytest.fixture
def cluster(servers):
    simulator, redis, old, new = servers
    start_afresh(redis, old, TENANTS)
    reset(simulator)
    return simulator, old, new


def path_of(session):
    return f"{SESSIONS}/{session['session_id']}"


async def test_a_paid_retry_passes_the_rate_that_its_unpaid_call_used_up(cluster):
    _, old, new = cluster
    payment = await signed(post(old, auth("slow")))
    assert post(new, auth("slow")).status_code == 429
    session = post(new, auth("slow") | payment).raise_for_status().json()

    extend, token = f"{path_of(session)}/extend", holder(session)
    payment = await signed(old.http.post(extend, headers=token))
    assert new.http.post(extend, headers=token).status_code == 429
    assert new.http.post(extend, headers=token | payment).status_code == 200
    assert old.http.delete(path_of(session), headers=token).status_code == 200


def test_a_payment_header_is_no_way_around_the_rate(cluster):
    headers = auth("slow") | {"payment-signature": "e30="}
    assert [post(cluster[1], headers).status_code for _ in range(3)] == [402, 402, 429]


async def test_an_unpaid_call_holds_no_slot_even_in_flight(cluster):
    simulator, old, new = cluster
    simulator.fault(method="POST", delay=1)
    with ThreadPoolExecutor(1) as pool:
        unpaid = pool.submit(post, old, auth("single"))
        await eventually(simulator.requests)
        await buy(new, auth("single"))
        assert unpaid.result().status_code == 402


async def test_a_full_cap_refuses_before_any_money_moves(cluster):
    simulator, old, new = cluster
    payments = [auth("single") | await signed(post(old, auth("single"))) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        replies = list(pool.map(post, [old, new] * 2, payments))
    assert sorted(reply.status_code for reply in replies) == [200, 429, 429, 429]
    assert len(simulator.control("GET", "/payments")) == 1
    assert post(new, auth("single")).status_code == 429
    assert newest(simulator)["end_calls"] == 0


async def test_a_slot_is_freed_by_a_failure_a_delete_or_expiry(cluster):
    simulator, old, new = cluster
    single = auth("single")
    assert post(old, single | await signed(post(old, single)), accept_tos=None).status_code == 400
    session = await buy(new, single)
    old.http.delete(path_of(session), headers=holder(session)).raise_for_status()
    await buy(new, single)
    expiring = f"/sessions/{newest(simulator)['session_id']}"
    simulator.control("PATCH", expiring, {"remaining_seconds": 0})
    await buy(old, single)
    assert any(
        one.logs("usage", tenant="single", phase="ended", source="get") for one in (old, new)
    )


async def test_a_slot_lasts_at_least_as_long_as_the_paid_time(cluster, servers):
    (_, old, new), redis = cluster, servers[1]
    session = await buy(old, auth("single"))
    url, hour = f"{path_of(session)}/extend", {"duration_minutes": 60}
    payment = await signed(new.http.post(url, headers=holder(session), json=hour))
    new.http.post(url, headers=holder(session) | payment, json=hour).raise_for_status()
    assert int(redis.cli("ttl", redis.cli("keys", "*single:leases"))) > 75 * 60
    assert post(new, auth("single")).status_code == 429


async def test_a_delete_with_no_summary_is_still_recorded(cluster):
    simulator, old, _ = cluster
    session = await buy(old, auth("acme"))
    simulator.fault(method="DELETE", status=204)
    reply = old.http.delete(path_of(session), headers=holder(session))
    assert reply.status_code == 204
    fingerprint = old.log_of(reply)["session"]
    await eventually(lambda: old.logs("usage", session=fingerprint, phase="ended"))


@pytest.mark.parametrize("cause", ["client left", "proxy timed out"])
async def test_a_prepaid_session_that_nobody_holds_is_not_ended(cluster, cause):
    simulator, old, _ = cluster
    request_id = cause.replace(" ", "-")
    headers = auth("acme") | await signed(post(old, auth("acme"))) | {"x-request-id": request_id}
    simulator.control("PATCH", "/settings", {"paid_reply_delay_seconds": 0.7})
    if cause == "client left":
        with pytest.raises(httpx.ReadTimeout):
            impatient = httpx.Timeout(10, read=0.2)
            old.http.post(SESSIONS, headers=headers, timeout=impatient, **session_form())
    else:
        reply = old.http.post("/hasty/v1/sessions", headers=headers, **session_form())
        assert reply.status_code == 504
    await eventually(
        lambda: old.logs("session_orphaned", request_id=request_id, cause="it is prepaid")
    )
    assert newest(simulator)["status"] == "active"
    assert [seen["method"] for seen in simulator.requests()] == ["POST", "POST"]


async def test_a_token_works_on_any_replica_under_the_public_url(cluster):
    _, old, new = cluster
    session = await buy(old, auth("acme"))
    assert session["status_url"] == PUBLIC_URL + path_of(session)
    state = new.http.get(f"/ai{path_of(session)}", headers=holder(session)).json()
    assert state["session_id"] == session["session_id"]
    assert session["websocket_url"].startswith("wss://rtc.example/ai/")
    url = session["websocket_url"].replace("wss://rtc.example", f"ws://127.0.0.1:{new.port}")
    async with connect(url) as socket:
        await socket.send(b"\0\0")
        assert "chunk_done" in await socket.recv()
