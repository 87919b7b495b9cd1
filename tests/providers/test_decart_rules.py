"""What the Decart adapter sends and refuses."""

import pytest

from tests.providers.in_process import InProcess, Simulated
from tests.providers.test_decart import OFFERED, aliased, newest
from tests.support.proxies import auth
from tests.support.scripted import SESSIONS, Session


@pytest.fixture(scope="module")
def simulated():
    return Simulated("decart")


@pytest.fixture(scope="module")
def proxy(simulated):
    with InProcess(aliased(simulated, follow=False), simulated) as running:
        yield running


@pytest.fixture
def simulator(proxy, simulated):
    simulated.forget()
    simulated.control("DELETE", "/settings")
    return simulated


def test_the_users_own_text_is_never_altered(proxy, simulator):
    session = Session(proxy.http, auth("acme"), **OFFERED)
    prompt = {"prompt": "Lucy from Decart, as lucy-2.5 \u2028 🎥"}
    reply = proxy.http.post(f"{session.path}/prompt", json=prompt, headers=auth("acme"))
    assert reply.json()["prompt"] == newest(simulator)["prompt"] == prompt["prompt"]


@pytest.mark.parametrize(
    ("tenant", "model", "status"),
    [
        ("acme", "lucy-2.5", 422),
        ("basic", "pro", 403),
        ("acme", ["studio"], 400),
        ("acme", None, 400),
    ],
)
def test_a_model_that_is_not_offered_never_reaches_the_provider(
    proxy, simulator, tenant, model, status
):
    reply = proxy.http.post(SESSIONS, json=OFFERED | {"model": model}, headers=auth(tenant))
    assert reply.status_code == status
    assert not simulator.requests()


def test_an_empty_account_is_neutral_to_the_client_and_loud_in_the_log(proxy, simulator):
    simulator.control("PATCH", "/settings", {"credits": False})
    reply = proxy.http.post(SESSIONS, json=OFFERED, headers=auth("acme"))
    assert reply.status_code == 503 and "credit" not in reply.text.lower()
    assert proxy.log_of(reply).items() >= {"level": "error", "error": "account_empty"}.items()
