import asyncio
import re
import signal
import socket
import time

import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from tests.support.payments import Wallet, session_form
from tests.support.processes import Simulator, accepts
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.sessions import CREATE, SESSIONS, events_url
from tests.support.waiting import eventually, wait_until


@pytest.fixture
def start(decart):
    decart.forget()
    return lambda upstreams={}, **settings: Proxy(
        configuration({"video": upstream("decart", decart), **upstreams}, **settings)
    )


async def slow_create(decart, client, seconds):
    """A create that has reached the provider, which answers after `seconds`."""
    decart.forget()
    decart.fault(method="POST", delay=seconds)
    task = asyncio.create_task(client.post(SESSIONS, json=CREATE))
    await eventually(lambda: decart.requests("POST"))
    return task


async def test_sigterm_finishes_calls_hands_streams_on_and_ends_no_session(decart, start):
    decart.control("PATCH", "/settings", {"tick_seconds": 0.05})
    with Simulator("mirrorstage") as stage:
        stage.control("PATCH", "/settings", {"warmup_seconds": 0})
        upstreams = {"stage": {"provider": "mirrorstage", "base_url": stage.url, "mount": "/stage"}}
        with start(upstreams, shutdown_grace_seconds=None, heartbeat_seconds=0.02) as proxy:
            async with (
                proxy.client("acme") as client,
                Wallet().client(proxy.url, headers=auth("acme")) as payer,
            ):
                paid = await payer.post("/stage/v1/sessions", **session_form())
                audio = await connect(paid.raise_for_status().json()["websocket_url"])
                await audio.send(b"sound")
                assert "chunk_done" in await audio.recv()
                sessions = [await client.post(SESSIONS, json=CREATE) for _ in range(20)]
                streams = [asyncio.create_task(client.get(events_url(one))) for one in sessions]
                await eventually(lambda: proxy.metric("open_streams") == 21)
                await eventually(
                    lambda: all(one["streams"] for one in decart.control("GET", "/sessions")[-20:])
                )
                create = await slow_create(decart, client, 1.5)

                proxy.process.terminate()
                texts = [reply.text for reply in await asyncio.gather(*streams)]
                with pytest.raises(ConnectionClosed) as closed:
                    await audio.recv()
                assert (await create).status_code == 201
                assert await asyncio.to_thread(proxy.process.wait, 20) == 0

            hints = [re.search(r"(?:^|\n\n)retry: (\d+)\n\n\Z", text) for text in texts]
            assert all(hints)
            assert len({hint[1] for hint in hints}) > 10
            assert closed.value.rcvd.code == 1012  # Service restart.
            assert proxy.logs()[-1]["event"] == "stopped"
            assert proxy.logs(level="error") == proxy.logs(level="warning") == []
        assert decart.requests("DELETE") == stage.requests("DELETE") == []
        assert not any(one["ended"] for one in decart.control("GET", "/sessions")[-21:])
        (session,) = stage.control("GET", "/sessions")
        assert session["status"] == "active"


def test_readiness_fails_while_requests_are_still_served_until_ctrl_c(start):
    with start(shutdown_delay_seconds=600) as proxy:
        assert proxy.http.get("/readyz").status_code == 200
        proxy.process.terminate()
        wait_until(lambda: proxy.http.get("/readyz").status_code == 503)
        assert proxy.http.get("/healthz").status_code == 200
        created = proxy.http.post(SESSIONS, json=CREATE, headers=auth("acme"))
        assert (created.status_code, created.headers["connection"]) == (201, "close")
        proxy.process.send_signal(signal.SIGINT)
        assert proxy.process.wait(20) == 0


def test_a_connection_made_before_the_listener_closed_is_served(start):
    with start() as proxy, socket.create_connection(("127.0.0.1", proxy.port), 20) as early:
        proxy.process.terminate()
        wait_until(lambda: not accepts(proxy.port))
        early.sendall(b"GET /healthz HTTP/1.1\r\nhost: proxy\r\n\r\n")
        assert early.recv(1000).startswith(b"HTTP/1.1 200")
        assert proxy.process.wait(20) == 0


async def test_a_call_that_outlasts_the_grace_gets_503(decart, start):
    with start(shutdown_grace_seconds=1) as proxy:
        async with proxy.client("acme") as client:
            create = await slow_create(decart, client, 60)
            signalled = time.monotonic()
            proxy.process.terminate()
            reply = await create
        assert time.monotonic() - signalled >= 1
        assert (reply.status_code, reply.json()["type"]) == (503, "shutting_down")
        assert proxy.process.wait(20) == 0
        assert proxy.logs("request", route="create", error="shutting_down")
