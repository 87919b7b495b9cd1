"""Protoface's official SDK, unchanged, through the proxy."""

import protoface_sdk
import pytest

from tests.providers.in_process import Threaded
from tests.providers.test_protoface import ROOM, TELLTALE, TENANTS, newest, reset, serving
from tests.support.proxies import key_of
from tests.support.waiting import wait_until


@pytest.fixture(scope="module")
def simulator():
    with Threaded("protoface") as running:
        yield running


@pytest.fixture(scope="module")
def proxy(simulator):
    with serving(simulator, TENANTS) as running:
        yield running
        assert "MARKED" not in running.output


@pytest.fixture(autouse=True)
def _fresh(simulator):
    reset(simulator)


@pytest.fixture
def sdk(proxy):
    def client(tenant):
        return protoface_sdk.ProtofaceClient(
            key_of(tenant), base_url=f"{proxy.url}/avatars", max_retries=0
        )

    return client


def test_the_sdk_runs_a_whole_session(sdk, simulator):
    with sdk("acme") as client:
        session = client.sessions.create_livekit(avatar_id="av_demo", metadata={"n": 1}, **ROOM)
        running = session.wait_until_running(poll_interval=0.05)
        assert (running.id, running.metadata) == (session.id, {"n": 1})
        assert not TELLTALE.search(running.model_dump_json())
        assert [one.id for one in client.sessions.list(status="active").data] == [session.id]
        assert client.sessions.end(session.id).status.value == "ending"
        wait_until(lambda: client.sessions.get(session.id).ended_at)
        assert client.sessions.end(session.id).status.value == "ended"
        assert [one.id for one in client.avatars.list().data] == ["av_demo", "av_stock_001"]
        assert client.avatars.get("av_demo").name == "Demo"
    assert newest(simulator)["request"]["transport"]["worker_token"] == ROOM["worker_token"]
    for seen in simulator.requests():
        assert seen["headers"]["authorization"] == f"Bearer {simulator.api_key}"
        assert key_of("acme") not in str(seen)


def test_the_sdk_raises_its_typed_errors(sdk, simulator):
    def failure(tenant, **fields):
        with sdk(tenant) as client, pytest.raises(protoface_sdk.ProtofaceError) as caught:
            for quality in ("lite", "pro"):
                client.sessions.create_livekit(
                    **{"avatar_id": "av_demo", "quality": quality} | ROOM | fields
                )
        assert caught.value.request_id
        return type(caught.value).__name__

    assert failure("nobody") == "AuthenticationError"
    assert failure("narrow") == "PermissionError"
    assert failure("slow") == "RateLimitError"
    assert failure("acme", avatar_id="av_missing") == "InvalidRequestError"
    assert failure("acme", idempotency_key="sdk") == "ConflictError"
    assert failure("acme", metadata={"_avatar.x": 1}) == "UnprocessableError"
    simulator.control("PATCH", "/settings", {"at_capacity": True})
    assert failure("acme") == "ServiceUnavailableError"
    with sdk("acme") as client, pytest.raises(protoface_sdk.NotFoundError):
        client.sessions.get("unknown")


def test_the_users_own_text_is_never_altered(proxy, sdk):
    metadata = {"protoface": "Protoface org_123456"}
    room = ROOM | {"room_name": "protoface", "worker_token": "status"}
    with sdk("acme") as client:
        session = client.sessions.create_livekit(avatar_id="av_demo", metadata=metadata, **room)
    assert (session.metadata, session.transport.room_name) == (metadata, "protoface")
