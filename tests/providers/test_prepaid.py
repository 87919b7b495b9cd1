"""Prepaid credit on the providers that send no events."""

import pytest

from tests.providers.mocked import Mocked
from tests.support.proxies import auth
from tests.support.waiting import wait_until

PRICED = {"follow": True, "pricing": {"default": 2}}
NAMES = ("protoface", "luxxon", "mirrorstage", "whip")


@pytest.fixture
def proxy():
    mocked = Mocked(**dict.fromkeys(NAMES, PRICED))
    mocked._config["tenants"]["acme"]["limits"] = {"per_user": {"prepaid": True}}
    with mocked:
        yield mocked


def top_up(proxy, credits):
    body = {"user": "ada", "credits": credits, "id": str(credits)}
    proxy.http.post("/v1/tenant/credits", json=body, headers=auth("acme")).raise_for_status()
    return {"x-api-key": proxy.token("acme", user="ada")}


def spent(proxy):
    return proxy.http.get("/v1/tenant/credits?user=ada", headers=auth("acme")).json()["spent"]


def test_spent_credit_refuses_to_extend_a_mirrorstage_session(proxy):
    ada = top_up(proxy, 100)
    proxy.will_create("mirrorstage")
    url = proxy.create("mirrorstage", headers=ada).headers["location"]
    proxy.says("mirrorstage", "GET", 200, {"status": "active"})
    calls = proxy.says("mirrorstage", "POST", 200, {"total_remaining_seconds": 60}).calls
    paid = ada | {"payment-signature": "e30="}
    assert proxy.http.post(f"{url}/extend", json={}, headers=paid).status_code == 200
    top_up(proxy, -100)
    sent, refused = len(calls), proxy.http.post(f"{url}/extend", json={}, headers=paid)
    assert (refused.status_code, len(calls)) == (403, sent)
    assert "credit is spent" in refused.text


@pytest.mark.parametrize(
    ("first_frame", "figure"),
    [
        ("2026-01-01T00:00:01.100Z", (0.85, "clock", 1.7)),
        ("2026-01-01T00:00:00Z", (1, "clock", 2)),
        (None, (0, "provider", 0)),
    ],
)
def test_protoface_video_that_is_billed_as_0_seconds_is_not_free(proxy, first_frame, figure):
    ada = top_up(proxy, 100)
    proxy.will_create("protoface")
    url = f"/protoface/v1/sessions/{proxy.create('protoface', headers=ada).json()['id']}/end"
    ended = {"status": "ended", "usage": {"billable_seconds": 0}}
    times = {"first_frame_at": first_frame, "ended_at": "2026-01-01T00:00:01.950Z"}
    proxy.says("protoface", "POST", 200, ended | times)
    for _ in range(2):
        proxy.http.post(url, headers=ada).raise_for_status()
    assert [(end["seconds"], end["basis"], end["credits"]) for end in proxy.ends()] == [figure]
    assert spent(proxy) == figure[2]


@pytest.mark.parametrize(("second", "credits"), [("01.600", 1), ("31.600", 0)])
def test_a_luxxon_feed_is_free_only_if_it_was_not_rounded_down(proxy, second, credits):
    ada = top_up(proxy, 100)
    proxy.will_create("luxxon")
    session = proxy.create("luxxon", headers=ada).json()["data"]["id"]
    times = {"startedAt": "2026-01-01T00:00:01.100Z", "endedAt": f"2026-01-01T00:00:{second}Z"}
    proxy.says("luxxon", "POST", 200, {"data": {"state": "ENDED", "cleanSeconds": 0} | times})
    settled = {"state": "CONFIRMED", "payload": {"chargeableSeconds": 0}}
    proxy.says("luxxon", "GET", 200, {"data": settled})
    proxy.http.post(f"/luxxon/sessions/{session}/end", headers=ada).raise_for_status()
    proxy.http.get(f"/luxxon/settlements/{session}", headers=ada).raise_for_status()
    assert spent(proxy) == proxy.ends()[-1]["credits"] == credits


ENDED = {
    "protoface": ("POST", {"status": "ended", "usage": {"billable_seconds": 3}}),
    "luxxon": ("DELETE", {"data": {"state": "ENDED", "cleanSeconds": 3}}),
    "whip": ("DELETE", None),
}


@pytest.mark.parametrize("name", ENDED)
def test_spent_credit_ends_a_session_and_refuses_the_next(proxy, name):
    ada = top_up(proxy, 100)
    proxy.says(name, "GET", 503)
    proxy.will_create(name)
    assert proxy.create(name, headers=ada).status_code == 201
    proxy.says(name, ENDED[name][0], 200, ENDED[name][1])
    top_up(proxy, -100)
    (end,) = wait_until(proxy.ends)
    assert end["reason"] == "credit_exhausted"
    wait_until(lambda: spent(proxy) == end["credits"] == 2 * end["seconds"] > 0)
    assert proxy.create(name, headers=ada).status_code == 403
