"""The browser client in Chromium, when a budget, the tenant or the operator ends its session."""

import signal
from datetime import UTC, datetime

import pytest
import yaml

from tests.support.processes import free_port
from tests.support.proxies import Proxy, auth, tenant
from tests.web.tabs import deployment

ADMIN_PORT = free_port()


@pytest.fixture(scope="module")
def video_proxy(video_simulator, tenant_app):
    admin = {"admin_port": ADMIN_PORT, "admin_keys": tenant("admin")["api_keys"]}
    config = deployment(video_simulator, tenant_app, **admin)
    config["tenants"]["small"]["limits"] = {"budget": {"seconds": 5, "per": "month"}}
    config["tenants"]["leaving"] = tenant("leaving", origins=[tenant_app])
    prepaid = {"per_user": {"prepaid": True}}
    config["tenants"]["shop"] = tenant("shop", origins=[tenant_app], limits=prepaid)
    with Proxy(config) as proxy:
        yield proxy


def assert_it_ends_for_good(tab, reason, kind):
    summary = tab.run("summary(session.ended)")
    assert summary == {"reason": reason, "billedSeconds": tab.session()["seconds"]}
    error = tab.run("failure(session.setPrompt('blue'))")
    assert (error["kind"], error["code"]) == (kind, reason)
    assert_it_asks_no_more(tab)
    assert tab.statuses("POST /sessions") == [201]


def assert_it_asks_no_more(tab):
    signals = tab.run("seen.signals")
    tab.page.wait_for_timeout(600)  # Longer than the first backoff.
    assert tab.run("seen.signals") == signals
    assert (tab.run("session.state"), len(tab.tokens)) == ("closed", 1)


def end_the_session(proxy, root, name):
    [live] = proxy.http.get(f"{root}/sessions", headers=auth(name)).json()["sessions"]
    proxy.http.delete(f"{root}/sessions/{live['session']}", headers=auth(name)).raise_for_status()


def test_a_spent_budget_ends_one_session_and_refuses_the_next(tab):
    tab.mint = lambda: tab.proxy.token("small")
    tab.play()
    assert_it_ends_for_good(tab, "budget_exhausted", "limit")

    tab.tokens.clear()
    tab.start()
    summary = tab.run("summary(session.ended)")
    error = summary["error"]
    assert summary["reason"] == error["code"] == "budget_exhausted"
    assert (error["kind"], error["status"]) == ("limit", 403)
    wait = datetime.fromisoformat(error["resetsAt"]) - datetime.now(UTC)
    assert error["retryAfter"] == pytest.approx(wait.total_seconds(), abs=30)
    assert_it_asks_no_more(tab)
    assert tab.statuses("POST /sessions") == [201, 403]


def test_spent_credit_ends_one_session_and_refuses_the_next(tab):
    def grant(credits):
        body = {"user": "ada", "credits": credits, "id": str(credits)}
        tab.proxy.http.post(
            "/v1/tenant/credits", json=body, headers=auth("shop")
        ).raise_for_status()

    grant(600)
    tab.mint = lambda: tab.proxy.token("shop", user="ada")
    tab.play()
    grant(-600)
    assert_it_ends_for_good(tab, "credit_exhausted", "limit")

    tab.tokens.clear()
    tab.start()
    summary = tab.run("summary(session.ended)")
    assert (summary["reason"], summary["error"]["kind"]) == ("credit_exhausted", "limit")
    assert_it_asks_no_more(tab)
    assert tab.statuses("POST /sessions") == [201, 403]


def test_the_tenant_ends_it(tab):
    tab.play()
    end_the_session(tab.proxy, "/v1/tenant", "acme")
    assert_it_ends_for_good(tab, "tenant", "ended")


def test_the_operator_ends_it(tab):
    tab.play()
    end_the_session(tab.proxy, f"http://127.0.0.1:{ADMIN_PORT}/v1/admin", "admin")
    assert_it_ends_for_good(tab, "operator", "ended")


def test_its_user_is_revoked(tab):
    tab.mint = lambda: tab.proxy.token("acme", user="ada")
    tab.play()
    request = {"json": {"user": "ada"}, "headers": auth("acme")}
    tab.proxy.http.post("/v1/tenant/revocations", **request).raise_for_status()
    assert_it_ends_for_good(tab, "revoked", "auth")


def test_its_tenant_is_disabled(tab):
    tab.mint = lambda: tab.proxy.token("leaving")
    tab.play()
    config = yaml.safe_load(tab.proxy.config_path.read_text())
    config["tenants"]["leaving"]["disabled"] = True
    tab.proxy.config_path.write_text(yaml.safe_dump(config))
    tab.proxy.process.send_signal(signal.SIGHUP)
    assert_it_ends_for_good(tab, "tenant_disabled", "auth")
