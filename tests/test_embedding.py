"""The proxy mounted in a FastAPI app, on uvicorn, in this process."""

import asyncio
import logging
import signal
import subprocess
import sys
from contextlib import asynccontextmanager
from importlib import resources

import httpx
import pytest
import structlog
import uvicorn
import yaml
from aiohttp import web
from fastapi import FastAPI, HTTPException
from websockets.asyncio.client import connect

from proxy import Identity, create_app, load_config
from proxy.server.listener import listen
from tests.support.proxies import auth, configuration, key_of, upstream
from tests.support.receivers import Receiver
from tests.support.scripted import CREATE, SESSIONS
from tests.support.waiting import eventually

LISTED = "https://app.acme.example"
TENANTS = {
    "acme": {"origins": [LISTED, "*"]},
    "thrifty": {"limits": {"budget": {"seconds": 60, "per": "month"}}},
}
LOGINS = {
    "ada": Identity("acme", "ada"),
    "bob": Identity("acme", "bob"),
    "backend": Identity("acme"),
    "thrifty": Identity("thrifty", "eve"),
    "stranger": Identity("nobody", "ada"),
    "number": Identity("acme", 7),
    "blank": Identity("acme", ""),
    "text": "ada",
    "unpaid": HTTPException(402, "Top up first."),
    "hasty": HTTPException(429, "Slow down.", {"Retry-After": "7"}),
    "redirected": HTTPException(307, headers={"location": "/login"}),
    "broken": KeyError("MARKED"),
}


async def authenticate(request):
    name = request.cookies.get("login")
    if name == "reader":
        await request.body()
    if isinstance(answer := LOGINS.get(name), Exception):
        raise answer
    return answer


def cookie(name):
    return {"cookie": f"login={name}"}


class Host(uvicorn.Server):
    @asynccontextmanager
    async def running(self):
        listener = listen("127.0.0.1", 0)
        serving = asyncio.create_task(self.serve([listener]))
        await eventually(lambda: self.started or serving.done())
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            self.should_exit = True
            await serving


@pytest.fixture
def mounted(provider, tmp_path):
    """Gives a client whose base URL is the mount."""

    @asynccontextmanager
    async def run(*, with_lifespan=True, mount="/rtc", **settings):
        config = configuration(
            {"video": upstream("decart", provider, follow=True)}, TENANTS, **settings
        )
        (tmp_path / "proxy.yaml").write_text(yaml.safe_dump(config))
        rtc = create_app(load_config(str(tmp_path / "proxy.yaml")), authenticate=authenticate)

        @asynccontextmanager
        async def lifespan(_):
            async with rtc.router.lifespan_context(rtc):
                yield

        app = FastAPI(lifespan=lifespan if with_lifespan else None)
        app.mount(mount, rtc)

        @app.middleware("http")
        async def ordinary_middleware(request, call_next):
            return await call_next(request)

        host = Host(uvicorn.Config(app, log_config=None, access_log=False))
        async with (
            host.running() as url,
            httpx.AsyncClient(base_url=url + mount, timeout=20) as http,
        ):
            yield http
            if not with_lifespan:
                async with lifespan(app):
                    pass

    return run


async def create(http, headers):
    return await http.post(SESSIONS, json=CREATE, headers=headers)


def test_three_names_are_exported_and_cost_nothing_until_used():
    code = "import sys, proxy; print(proxy.__all__, 'pydantic' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert output == "['Identity', 'create_app', 'load_config'] False\n"
    assert resources.files("proxy").joinpath("py.typed").is_file()


async def test_it_starts_on_first_use_and_takes_its_prefix_from_the_mount(mounted, provider):
    provider.emit(b"data: hello\n\n", close=True)
    async with mounted(with_lifespan=False, mount="/api/rtc") as http:
        replies = await asyncio.gather(*(create(http, cookie("ada")) for _ in range(5)))
        assert [reply.status_code for reply in replies] == [201] * 5
        body = replies[0].json()
        url = f"{str(http.base_url).rstrip('/')}{SESSIONS}/{body['session_id']}"
        assert replies[0].headers["location"] == url and "/api/rtc/v1/" in url
        events = await http.get(
            body["events"]["url"], params={"event_token": body["events"]["event_token"]}
        )
        assert "data: hello" in events.text
        assert (await http.get("/client.js")).status_code == 200
        # The host's server has taken the scheme from its gateway.
        secure = await create(http, cookie("ada") | {"x-forwarded-proto": "https"})
        assert secure.headers["location"].startswith("https://127.0.0.1:")


async def test_the_login_names_the_caller_and_none_falls_through(mounted):
    async with mounted() as http:
        url = (await create(http, cookie("ada"))).headers["location"]
        minted = await http.post(
            "/v1/client/tokens", json={"user": "ada"}, headers=cookie("backend")
        )
        token = {"x-api-key": minted.json()["token"]}
        callers = [cookie("ada"), cookie("bob"), cookie("backend"), token, auth("acme"), {}]
        statuses = [(await http.get(url, headers=caller)).status_code for caller in callers]
        assert statuses == [200, 404, 200, 200, 200, 401]
        for method, path in (("POST", "/v1/client/tokens"), ("GET", "/v1/tenant/sessions")):
            assert (await http.request(method, path, headers=cookie("ada"))).status_code == 403
        listed = await http.get("/v1/tenant/sessions", headers=cookie("backend"))
        assert [session["user"] for session in listed.json()["sessions"]] == ["ada"]


async def test_a_login_that_refuses_or_is_misused_gets_a_clear_answer(mounted, provider, capsys):
    expected = {
        "stranger": (403, "not in the configuration"),
        "number": (500, "user that is not text"),
        "blank": (500, "1 to 256"),
        "text": (500, "returned a str"),
        "reader": (500, "must not read"),
        "unpaid": (402, "Top up first."),
        "hasty": (429, "Slow down."),
        "redirected": (401, "Log in"),
        "broken": (500, "X-Request-Id"),
    }
    async with mounted() as http:
        replies = {name: await create(http, cookie(name)) for name in expected}
    for name, (status, says) in expected.items():
        assert replies[name].status_code == status and says in replies[name].text, name
    assert replies["hasty"].headers["retry-after"] == "7"
    assert not provider.saw("create")
    output = capsys.readouterr().out
    assert "KeyError at" in output and "MARKED" not in output


async def test_another_site_cannot_spend_a_users_cookie(mounted):
    async with mounted() as http:
        own, evil = str(http.base_url).partition("/rtc")[0], {"origin": "https://evil.example"}
        for headers, status in [
            ({"origin": own}, 201),
            ({"origin": LISTED}, 201),
            ({"sec-fetch-site": "same-origin"}, 201),
            (evil, 403),
            ({"origin": "null"}, 403),
            ({"sec-fetch-site": "cross-site"}, 403),
        ]:
            reply = await create(http, cookie("ada") | headers)
            assert reply.status_code == status, headers
            assert "access-control-allow-credentials" not in reply.headers
        revocation = {"json": {"user": "ada"}, "headers": cookie("backend") | evil}
        assert (await http.post("/v1/tenant/revocations", **revocation)).status_code == 403
        assert (await create(http, auth("acme") | evil)).status_code == 201


async def test_a_socket_takes_the_login_or_a_key_in_its_query(mounted, provider):
    async def greet(request):
        socket = web.WebSocketResponse()
        await socket.prepare(request)
        await socket.send_json({"type": "generation_started"})
        await socket.receive()
        return socket

    async def first_message(query="", **headers):
        url = f"{http.base_url.copy_with(scheme='ws')}v1/stream?model=lucy-2.5{query}"
        async with connect(url, additional_headers=headers) as socket:
            return await asyncio.wait_for(socket.recv(), 20)

    provider.script["get"] = greet
    async with mounted() as http:
        own = str(http.base_url).partition("/rtc")[0]
        assert "generation_started" in await first_message(**cookie("ada"), origin=own)
        assert "generation_started" in await first_message(f"&api_key={key_of('acme')}")
        assert "origin_refused" in await first_message(**cookie("ada"), origin="https://a.example")
        assert "unauthorized" in await first_message()


async def test_following_budgets_and_webhooks_work(mounted, provider):
    provider.emit(b'event: generation_ended\ndata: {"seconds": 60.5, "reason": "timeout"}\n\n')
    with Receiver() as receiver:
        async with mounted(with_lifespan=False, webhooks=[receiver.section()]) as http:
            assert (await create(http, cookie("thrifty"))).status_code == 201
            (ended,) = await eventually(lambda: receiver.data_of("session.ended"), 30)
            refusal = await create(http, cookie("thrifty"))
    assert (ended["user"], ended["seconds"], ended["basis"]) == ("eve", 60.5, "provider")
    assert refusal.status_code == 403 and "budget" in refusal.text


async def test_a_spent_budget_ends_a_live_session_that_nobody_listens_to(mounted, provider):
    with Receiver() as receiver:
        async with mounted(with_lifespan=False, webhooks=[receiver.section()]) as http:
            await create(http, cookie("thrifty"))
            costly = (await create(http, cookie("thrifty"))).headers["location"]
            provider.answer("delete", 200, {"billed_seconds": 60})
            await http.delete(costly, headers=cookie("thrifty"))
            await eventually(lambda: len(receiver.data_of("session.ended")) == 2, 30)
    assert "budget_exhausted" in [one["reason"] for one in receiver.data_of("session.ended")]
    assert len({seen.path for seen in provider.saw("delete")}) == 2


async def test_it_stops_cleanly_and_leaves_the_host_alone(mounted, caplog):
    def settings():
        root = logging.getLogger()
        signals = map(signal.getsignal, (signal.SIGHUP, signal.SIGTERM, signal.SIGINT))
        return [*root.handlers, root.level, structlog.is_configured(), *signals]

    caplog.set_level(logging.DEBUG)
    before, tasks = settings(), asyncio.all_tasks()
    for _ in range(2):  # The file is free again.
        async with mounted(storage="sqlite:///books.db") as http:
            assert signal.getsignal(signal.SIGHUP) == before[-3]
            url = (await create(http, cookie("ada"))).headers["location"]
            assert (await http.get(url, headers=cookie("ada"))).status_code == 200
            listed = await http.get("/v1/tenant/sessions", headers=auth("acme"))
    assert len(listed.json()["sessions"]) == 2
    assert settings() == before and asyncio.all_tasks() == tasks
    # The provider's stand-in logs in this process too.
    assert not [r for r in caplog.records if "MARKED" in r.getMessage() and "aiohttp" not in r.name]
