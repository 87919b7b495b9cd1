"""Sessions that the proxy can no longer see: they close, and can still be ended."""

import asyncio
import time
from unittest import mock

import httpx
import pytest

from proxy.sessions.unended import Unended
from proxy.store.records import Order
from tests.admin.deployments import days_ago, write_history
from tests.providers.in_process import InProcess
from tests.providers.mocked import SDP
from tests.support.processes import run_command
from tests.support.proxies import auth, configuration
from tests.support.waiting import wait_until

SERVER = "https://media.test"


def deployment(tmp_path, **section):
    live = {"provider": "whip", "base_url": SERVER, "lease_seconds": 0.2, **section}
    tenants = {"acme": {"streams": {"publish": ["*"]}}}
    return configuration({"live": live}, tenants, storage=f"sqlite:///{tmp_path}/usage.db")


def publish(proxy, user):
    proxy.answer("POST", SERVER, 201, b"v=0", SDP | {"location": f"/sessions/{user}"})
    token = {"x-api-key": proxy.token("acme", user=user)}
    reply = proxy.http.post("/cam/whip", content=b"v=0", headers=token | SDP)
    return proxy.log_of(reply)["session"]


def ends(proxy, session):
    return proxy.logs("usage", session=session, phase="ended")


def answer_deletes(proxy, *statuses):
    return proxy.answer("DELETE", SERVER, 200).mock(side_effect=map(httpx.Response, statuses))


def clock_ahead(seconds):
    return mock.patch("time.time", lambda real=time.time: real() + seconds)


@pytest.mark.parametrize("status", [401, 403])
def test_a_server_that_refuses_every_call_keeps_no_session_open(tmp_path, status):
    with InProcess(deployment(tmp_path)) as proxy:
        for method in ("GET", "PATCH", "DELETE"):
            proxy.answer(method, SERVER, status)
        session = publish(proxy, "ada")
        (end,) = wait_until(lambda: ends(proxy, session))
        assert end["basis"] == "estimate" and not proxy.logs("internal_error")


def test_past_its_lease_and_a_restart_a_stream_is_still_ended(tmp_path):
    config = deployment(tmp_path, trickle=False)
    with InProcess(config) as proxy:
        ada, bob, cy = (publish(proxy, user) for user in ("ada", "bob", "cy"))
        wait_until(lambda: all(ends(proxy, session) for session in (ada, bob, cy)))
    with InProcess(config) as proxy:
        deletes = answer_deletes(proxy, 200, 404, 503, 200, 404)
        reply = proxy.http.delete(f"/v1/tenant/sessions/{ada}", headers=auth("acme"))
        assert (reply.status_code, reply.json()["basis"]) == (200, "clock")

        proxy.http.post("/v1/tenant/revocations", json={"user": "bob"}, headers=auth("acme"))
        wait_until(lambda: proxy.logs("end_refused", session=bob, reason="revoked"))
        assert proxy.metric("ends_refused_total") == 1
        assert proxy.http.delete(f"/v1/tenant/sessions/{bob}", headers=auth("acme")).is_success
        assert [end["reason"] for end in ends(proxy, bob)] == ["revoked"]
        paths = [call.request.url.path for call in deletes.calls]
        assert paths == ["/sessions/ada"] * 2 + ["/sessions/bob"] * 3


@pytest.mark.parametrize("repeat", [200, 429, 503])
def test_a_200_that_the_server_may_give_for_any_session_corrects_no_estimate(tmp_path, repeat):
    with InProcess(deployment(tmp_path, trickle=False)) as proxy:
        deletes, ada = answer_deletes(proxy, 200, repeat), publish(proxy, "ada")
        (estimate,) = wait_until(lambda: ends(proxy, ada))
        reply = proxy.http.delete(f"/v1/tenant/sessions/{ada}", headers=auth("acme"))
        assert (reply.status_code, reply.json()["basis"]) == (200, "estimate")
        assert (ends(proxy, ada), deletes.call_count) == ([estimate], 2)


@pytest.mark.parametrize(("repeat", "is_longer"), [(200, False), (404, True), (400, True)])
def test_time_past_a_cap_counts_only_if_the_server_refuses_a_second_delete(
    tmp_path, repeat, is_longer
):
    config = deployment(tmp_path, trickle=False, lease_seconds=3600)
    config["tenants"]["acme"]["limits"] = {"max_session_seconds": 10}
    with InProcess(config) as proxy:
        ada = publish(proxy, "ada")
    with clock_ahead(600), InProcess(config) as proxy:
        answer_deletes(proxy, 200, repeat)
        proxy.token("acme")  # The first request starts it.
        (end,) = wait_until(lambda: ends(proxy, ada))
        assert end["basis"] == "clock"
        assert end["seconds"] > 600 if is_longer else end["seconds"] == 10


@pytest.mark.parametrize("step", [3600, -3600])
def test_a_step_of_the_clock_after_its_lease_changes_no_figure(tmp_path, step):
    with InProcess(deployment(tmp_path, trickle=False)) as proxy:
        start, ada = time.monotonic(), publish(proxy, "ada")
        (estimate,) = wait_until(lambda: ends(proxy, ada))
        answer_deletes(proxy, 200, 404)
        with clock_ahead(step):
            end = proxy.http.delete(f"/v1/tenant/sessions/{ada}", headers=auth("acme")).json()
        assert estimate["max_seconds"] < end["seconds"] < time.monotonic() - start


def test_a_client_that_hangs_up_after_its_lease_pays_for_no_step_of_the_clock(tmp_path):
    with InProcess(deployment(tmp_path, trickle=False)) as proxy:
        proxy.answer("POST", SERVER, 201, b"v=0", SDP | {"location": "/sessions/1"})
        start = time.monotonic()
        reply = proxy.http.post("/cam/whip", content=b"v=0", headers=auth("acme") | SDP)
        wait_until(lambda: ends(proxy, proxy.log_of(reply)["session"]))
        answer_deletes(proxy, 200)
        with clock_ahead(3600):
            proxy.http.delete(reply.headers["location"], headers=auth("acme"))
        (end,) = proxy.logs("usage", basis="clock")
        assert 0.2 < end["seconds"] < time.monotonic() - start


def test_within_its_lease_one_delete_gives_the_figure(tmp_path):
    with InProcess(deployment(tmp_path, trickle=False, lease_seconds=60)) as proxy:
        deletes, ada = answer_deletes(proxy, 200), publish(proxy, "ada")
        reply = proxy.http.delete(f"/v1/tenant/sessions/{ada}", headers=auth("acme"))
        assert (reply.json()["basis"], deletes.call_count) == ("clock", 1)


@pytest.fixture
def unaware(tmp_path):
    """A session that was given up, and a replica whose heartbeat has yet to show that."""
    config = deployment(tmp_path, trickle=False)
    with InProcess(config) as proxy:
        ada = publish(proxy, "ada")
        wait_until(lambda: ends(proxy, ada))
    with mock.patch.object(Unended, "sync"), InProcess(config) as proxy:
        answer_deletes(proxy, 200, 404)
        yield ada, proxy


def test_a_replica_whose_heartbeat_has_yet_to_show_it_ends_it_too(unaware):
    ada, proxy = unaware
    reply = proxy.http.delete(f"/v1/tenant/sessions/{ada}", headers=auth("acme"))
    assert (reply.status_code, reply.json()["basis"]) == (200, "clock")


def test_a_slow_store_does_not_make_the_answer_an_estimate_that_has_been_replaced(unaware):
    async def slowly(unended, catch_up=Unended.catch_up):
        await catch_up(unended)
        await asyncio.sleep(0.3)  # The store's round trip.

    ada, proxy = unaware
    with mock.patch.object(Unended, "catch_up", slowly):
        reply = proxy.http.delete(f"/v1/tenant/sessions/{ada}", headers=auth("acme"))
    assert (reply.status_code, reply.json()["basis"]) == (200, "clock")


def test_an_order_for_a_session_that_is_given_up_before_it_reaches_the_store(unaware):
    ada, proxy = unaware
    proxy.token("acme")  # The first request starts it.
    proxy.on_its_loop(lambda service: service.sessions.order_end(ada, "tenant"))
    (end,) = wait_until(lambda: ends(proxy, ada))
    assert (end["basis"], end["reason"]) == ("clock", "tenant")


def test_an_order_that_reaches_the_owner_after_it_has_given_the_session_up(tmp_path):
    def order(service):
        return service.store.tell(Order("end", ada, "tenant"), service.sessions.registry.replica)

    with InProcess(deployment(tmp_path, trickle=False)) as proxy:
        answer_deletes(proxy, 200, 404)
        ada = publish(proxy, "ada")
        wait_until(lambda: ends(proxy, ada))
        proxy.on_its_loop(order)
        (end,) = wait_until(lambda: ends(proxy, ada)[1:])
        assert (end["basis"], end["reason"]) == ("clock", "tenant")


def test_past_its_lease_a_stream_is_ended_once_its_budget_is_spent(tmp_path):
    config = deployment(tmp_path, trickle=False)
    config["tenants"]["acme"]["limits"] = {"per_user": {"budget": {"seconds": 100, "per": "month"}}}
    with InProcess(config) as proxy:
        ada, bob = (publish(proxy, user) for user in ("ada", "bob"))
        wait_until(lambda: ends(proxy, ada) and ends(proxy, bob))
        log = write_history(tmp_path / "log", [("acme", "ada", "m", days_ago(0), 100)])
        (tmp_path / "proxy.yaml").write_text(proxy.config_path.read_text())
    assert run_command("load-usage", log, "--config", tmp_path / "proxy.yaml").returncode == 0
    with InProcess(config) as proxy:
        deletes = answer_deletes(proxy, 200, 404)
        proxy.token("acme")  # The first request starts it.
        (end,) = wait_until(lambda: ends(proxy, ada))
        assert (end["basis"], end["reason"]) == ("clock", "budget_exhausted")
        assert [call.request.url.path for call in deletes.calls] == ["/sessions/ada"] * 2


def test_past_its_lease_a_stream_is_ended_once_its_credit_is_spent(tmp_path):
    config = deployment(tmp_path, trickle=False)
    config["tenants"]["acme"]["limits"] = {"per_user": {"prepaid": True}}

    def top_up(user, credits):
        body = {"user": user, "credits": credits, "id": f"{user} {credits}"}
        reply = proxy.http.post("/v1/tenant/credits", json=body, headers=auth("acme"))
        return reply.json()["balance"]

    with InProcess(config) as proxy:
        assert top_up("ada", 100) == top_up("bob", 100) == 100
        ada, bob = (publish(proxy, user) for user in ("ada", "bob"))
        wait_until(lambda: ends(proxy, ada) and ends(proxy, bob))
        top_up("ada", -100)
    with InProcess(config) as proxy:
        deletes = answer_deletes(proxy, 200, 404)
        proxy.token("acme")  # The first request starts it.
        (end,) = wait_until(lambda: ends(proxy, ada))
        assert (end["basis"], end["reason"]) == ("clock", "credit_exhausted")
        assert [call.request.url.path for call in deletes.calls] == ["/sessions/ada"] * 2
        wait_until(lambda: top_up("ada", -100) == -end["credits"] < 0)
