"""Replays, leases and usage on two replicas that share Redis, halfway through a rotation."""

from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.providers.in_process import Threaded
from tests.providers.replicas import start_afresh
from tests.providers.test_protoface import (
    BODY,
    SESSIONS,
    as_user,
    create,
    created,
    newest,
    reset,
    serving,
)
from tests.support.proxies import SECRET, auth
from tests.support.redis_servers import Redis
from tests.support.waiting import wait_until

NEW_SECRET = "rotated-secret-MARKED-0123456789abcdef"
TENANTS = {
    "acme": {},
    "other": {},
    "single": {"limits": {"concurrent_sessions": 1}},
    "pair": {"limits": {"concurrent_sessions": 2, "per_user": {"concurrent_sessions": 1}}},
    "slow": {"limits": {"create": "2/hour", "control": "1/hour"}},
}


@pytest.fixture(scope="module")
def servers():
    with Threaded("protoface") as simulator, Redis() as redis:
        shared = {"storage": redis.url, "storage_timeout_seconds": 10, "follow": True}
        with (
            serving(simulator, TENANTS, secrets=[SECRET, NEW_SECRET], **shared) as old,
            serving(simulator, TENANTS, secrets=[NEW_SECRET, SECRET], **shared) as new,
        ):
            yield simulator, redis, (old, new)
            assert "MARKED" not in old.output + new.output


@pytest.fixture
def simulator(servers):
    return servers[0]


@pytest.fixture
def replicas(servers):
    simulator, redis, replicas = servers
    for session in simulator.control("GET", "/sessions"):
        simulator.control("PATCH", f"/sessions/{session['id']}", {"status": "ended"})
    start_afresh(redis, replicas[0], TENANTS)
    reset(simulator)
    return replicas


def usage(replicas, reply):
    """The usage records of a reply's session, from both replicas."""
    request_id = reply.headers["x-request-id"]
    [line] = wait_until(lambda: [x for one in replicas for x in one.logs(request_id=request_id)])
    records = [x for one in replicas for x in one.logs("usage", session=line["session"])]
    return sorted(records, key=lambda record: record["time"])


def end(proxy, headers, public_id):
    return proxy.http.post(f"{SESSIONS}/{public_id}/end", headers=headers).raise_for_status()


def test_a_replay_has_the_same_id_and_takes_no_slot_or_record(replicas, simulator):
    old, new = replicas
    headers = auth("single") | {"idempotency-key": "order-1"}
    first = create(old, headers)
    for proxy in replicas:
        again = create(proxy, headers)
        assert (again.status_code, again.json()) == (201, first.json())
    assert len(simulator.control("GET", "/sessions")) == 1
    assert [record["phase"] for record in usage(replicas, again)] == ["started"]
    assert create(new, auth("single")).status_code == 429

    end(new, headers, first.json()["id"])
    assert created(new, headers)["id"] == first.json()["id"]
    assert create(old, auth("single")).status_code == 201


def test_simultaneous_replays_make_one_session(replicas):
    headers = auth("pair") | {"idempotency-key": "order-2"}
    with ThreadPoolExecutor(6) as pool:
        replies = list(pool.map(lambda proxy: create(proxy, headers), replicas * 3))
    assert len({reply.json()["id"] for reply in replies}) == 1
    assert len(usage(replicas, replies[0])) == 1
    assert [create(proxy, auth("pair")).status_code for proxy in replicas] == [201, 429]


def test_another_body_under_the_same_key_is_a_conflict(replicas, simulator):
    headers = auth("single") | {"idempotency-key": "order-3"}
    created(replicas[0], headers)
    for proxy in replicas:
        reply = create(proxy, headers, quality="pro")
        assert (reply.status_code, reply.json()["error"]["type"]) == (409, "conflict")
        assert "'order-3'" in reply.json()["error"]["message"]
    assert len(simulator.control("GET", "/sessions")) == 1
    assert create(replicas[0], auth("single")).status_code == 429


def test_a_key_is_scoped_to_the_caller_and_outlives_its_token(replicas, simulator):
    old, key = replicas[0], {"idempotency-key": "shared-name"}
    callers = [auth("acme"), auth("other"), *(as_user(old, "acme", one) for one in ("bob", "ann"))]
    ids = [created(old, headers | key)["id"] for headers in callers]
    assert len(set(ids)) == 4
    assert created(old, as_user(old, "acme", "ann") | key)["id"] == ids[-1]
    assert "shared-name" not in str(simulator.requests())
    assert create(old, auth("acme") | {"idempotency-key": "k" * 256}).status_code == 422


@pytest.mark.parametrize("replayable", [True, False])
def test_a_create_whose_client_left_is_ended_unless_replayable(replicas, simulator, replayable):
    old, request_id = replicas[0], f"left-{replayable}"
    headers = auth("single") | ({"idempotency-key": "order-4"} if replayable else {})
    simulator.fault(method="POST", delay=0.6)
    with pytest.raises(httpx.ReadTimeout):
        impatient = httpx.Timeout(10, read=0.2)
        named = headers | {"x-request-id": request_id}
        old.http.post(SESSIONS, json=BODY, headers=named, timeout=impatient)
    wait_until(lambda: old.logs("request", request_id=request_id, status=499))
    assert newest(simulator)["end_calls"] == (0 if replayable else 1)
    created(old, headers)
    assert len(simulator.control("GET", "/sessions")) == (1 if replayable else 2)


def test_a_cap_holds_across_replicas(replicas, simulator):
    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(lambda proxy: create(proxy, auth("pair")), replicas * 10))
    assert sorted(reply.status_code for reply in replies) == [201] * 2 + [429] * 18
    assert len(simulator.control("GET", "/sessions")) == 2
    error = next(reply for reply in replies if reply.status_code == 429).json()["error"]
    assert (error["type"], error["code"]) == ("quota_exceeded", "concurrent_sessions")


def test_a_slot_is_freed_by_a_failure_an_end_or_the_provider(replicas, simulator):
    old, new = replicas
    ann = as_user(old, "pair", "ann")
    assert create(old, ann, avatar_id="av_missing").status_code == 400
    first = created(new, ann)
    assert create(old, ann).status_code == 429
    end(old, auth("pair"), first["id"])
    created(new, ann)
    simulator.control("PATCH", f"/sessions/{newest(simulator)['id']}", {"status": "failed"})
    assert create(old, ann).status_code == 201


def test_rates_are_shared_and_never_refuse_an_end(replicas):
    old, new = replicas
    public_id = [created(proxy, auth("slow"))["id"] for proxy in replicas][-1]
    refused = create(old, auth("slow"))
    assert (refused.status_code, refused.json()["error"]["type"]) == (429, "rate_limit")
    reads = [proxy.http.get(SESSIONS, headers=auth("slow")).status_code for proxy in replicas]
    assert reads == [200, 429]
    assert end(new, auth("slow"), public_id).status_code == 200


def test_usage_records_carry_the_providers_seconds(replicas, simulator):
    old, new = replicas
    ann = as_user(old, "acme", "ann")
    public_id = created(old, ann, max_duration_seconds=90)["id"]
    for status, seconds in [("running", 5), ("ending", 11), ("ended", 12)]:
        change = {"status": status, "billable_seconds": seconds}
        simulator.control("PATCH", f"/sessions/{newest(simulator)['id']}", change)
        reply = new.http.get(f"{SESSIONS}/{public_id}", headers=ann)
    records = usage(replicas, reply)
    # The follower's own poll may repeat a figure.
    figures = list(dict.fromkeys((record["phase"], record["seconds"]) for record in records))
    assert figures == [("started", None), ("running", 5), ("running", 11), ("billed", 12)]
    facts = {"tenant": "acme", "user": "ann", "model": "av_demo", "max_seconds": 90}
    assert all(facts.items() <= record.items() for record in records)


def test_ids_and_cursors_are_the_same_under_either_secret(replicas):
    acme = auth("acme")
    ids = [created(proxy, acme)["id"] for proxy in replicas][::-1]
    for one, another in (replicas, replicas[::-1]):
        first = one.http.get(SESSIONS, params={"limit": 1}, headers=acme).json()
        query = {"starting_after": first["next_cursor"]}
        rest = another.http.get(SESSIONS, params=query, headers=acme).json()
        assert [session["id"] for session in first["data"] + rest["data"]] == ids
        assert [one.http.get(f"{SESSIONS}/{id_}", headers=acme).json()["id"] for id_ in ids] == ids
