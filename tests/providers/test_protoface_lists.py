"""Lists of sessions, when several tenants and users share one Protoface key."""

import random

import httpx
import pytest

from tests.providers.in_process import Simulated
from tests.providers.test_protoface import BODY, SESSIONS, as_user, created, newest, reset, serving
from tests.support.proxies import auth


@pytest.fixture(scope="module")
def simulator():
    return Simulated("protoface")


@pytest.fixture(scope="module")
def proxy(simulator):
    with serving(simulator, None) as running:
        yield running


@pytest.fixture(autouse=True)
def unstamped(proxy, simulator):
    """Creates sessions on the same key, past the proxy."""
    reset(simulator)
    headers = {"authorization": f"Bearer {simulator.api_key}"}
    with httpx.Client(
        base_url=simulator.url, headers=headers, transport=simulator.transport
    ) as direct:
        yield lambda **fields: direct.post("/v1/sessions", json=BODY | fields).raise_for_status()


def page(proxy, headers, path=SESSIONS, **query):
    return proxy.http.get(path, params=query, headers=headers).raise_for_status().json()


def walk(proxy, headers, path=SESSIONS, **query):
    """The ids on every page, in order."""
    found = page(proxy, headers, path, **query)
    ids = [item["id"] for item in found["data"]]
    assert len(ids) <= query.get("limit", 20)
    assert found["has_more"] == (found["next_cursor"] is not None)
    if found["has_more"]:
        ids += walk(proxy, headers, path, **query | {"starting_after": found["next_cursor"]})
    return ids


def test_each_caller_pages_through_exactly_its_own(proxy):
    callers = {
        "acme": auth("acme"),
        "acme ann": as_user(proxy, "acme", "ann"),
        "acme bob": as_user(proxy, "acme", "bob"),
        "other ann": as_user(proxy, "other", "ann"),
    }
    owners = random.Random(6).choices(list(callers), k=110)
    sessions = [(owner, created(proxy, callers[owner])["id"]) for owner in owners]
    for name, headers in callers.items():
        own = [public_id for owner, public_id in reversed(sessions) if owner.startswith(name)]
        for limit in (7, len(own), 100):
            assert walk(proxy, headers, limit=limit) == own


def test_a_crowded_account_costs_five_calls_a_page_and_loses_nothing(proxy, simulator, unstamped):
    oldest = created(proxy, auth("acme"))["id"]
    for _ in range(499):
        unstamped()
    latest = created(proxy, auth("acme"))["id"]
    simulator.forget()
    first = page(proxy, auth("acme"))
    assert ([one["id"] for one in first["data"]], first["has_more"]) == ([latest], True)
    assert len(simulator.requests()) == 5
    assert walk(proxy, auth("acme"), starting_after=first["next_cursor"]) == [oldest]


def test_changes_between_pages_skip_and_repeat_nothing(proxy):
    acme = auth("acme")
    ids = [created(proxy, acme)["id"] for _ in range(4)][::-1]
    cursor = page(proxy, acme, status="active", limit=2)["next_cursor"]
    created(proxy, acme)
    proxy.http.post(f"{SESSIONS}/{ids[1]}/end", headers=acme).raise_for_status()
    assert walk(proxy, acme, status="active", starting_after=cursor) == ids[2:]


def test_every_filter_reaches_the_provider(proxy, simulator):
    acme, sessions = auth("acme"), []
    for avatar, status in [
        ("av_demo", "failed"),
        ("av_stock_001", "running"),
        ("av_demo", "ended"),
    ]:
        sessions.append(created(proxy, acme, avatar_id=avatar))
        simulator.control("PATCH", f"/sessions/{newest(simulator)['id']}", {"status": status})
    failed, running, ended = (session["id"] for session in sessions)
    middle = sessions[1]["created_at"].replace("Z", "+00:00")
    assert walk(proxy, acme, status="terminal", limit=1) == [ended, failed]
    assert walk(proxy, acme, status=["running", "failed"]) == [running, failed]
    assert walk(proxy, acme, avatar_id="av_stock_001") == [running]
    assert walk(proxy, acme, created_after=middle) == [ended, running]
    assert walk(proxy, acme, created_before=middle) == [failed]
    assert walk(proxy, acme, starting_after=ended) == [running, failed]


def test_avatars_have_pages_and_filters(proxy):
    acme, path = auth("acme"), "/avatars/v1/avatars"
    assert walk(proxy, acme, path, limit=1) == ["av_demo", "av_stock_001"]
    assert walk(proxy, acme, path, starting_after="av_demo") == ["av_stock_001"]
    assert walk(proxy, acme, path, q="stock") == ["av_stock_001"]
    assert walk(proxy, acme, path, scope="org") == []


def test_a_cursor_opens_only_for_its_tenant_and_only_as_a_cursor(proxy, simulator):
    public_id, _ = (created(proxy, auth("acme"))["id"] for _ in range(2))
    cursor, raw_id = page(proxy, auth("acme"), limit=1)["next_cursor"], newest(simulator)["id"]
    simulator.forget()
    for position in (cursor, public_id, raw_id, "é"):
        reply = proxy.http.get(SESSIONS, params={"starting_after": position}, headers=auth("other"))
        assert reply.status_code == 400
    assert proxy.http.get(f"{SESSIONS}/{cursor}", headers=auth("acme")).status_code == 404
    assert simulator.requests() == []


@pytest.mark.parametrize(
    ("query", "status"),
    [("limit=0", 422), ("limit=101", 422), ("limit=²", 422), ("status=asleep", 400)],
)
def test_a_bad_query_is_named(proxy, query, status):
    reply = proxy.http.get(f"{SESSIONS}?{query}", headers=auth("acme"))
    assert reply.status_code == status
    assert query.partition("=")[0] in reply.json()["error"]["message"]


def test_the_stamp_cannot_be_forged(proxy, simulator, unstamped):
    genuine = created(proxy, auth("acme"))["id"]
    stamp = newest(simulator)["metadata"]["_owner"]
    forged = created(proxy, auth("other"), metadata={"_owner": stamp, "note": "mine"})
    unstamped(metadata={"_owner": "acme"})
    assert forged["metadata"] == {"note": "mine"}
    assert walk(proxy, auth("acme")) == [genuine]
    assert walk(proxy, auth("other")) == [forged["id"]]
    assert stamp not in str(page(proxy, auth("acme")))
