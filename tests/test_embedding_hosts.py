"""The proxy under what host applications put around it: middleware, test clients and gunicorn."""

import asyncio
import json
import re
from contextlib import asynccontextmanager

import httpx
import pytest
import uvicorn
from fastapi import FastAPI

from proxy import create_app, load_config
from proxy.relay.headers import EXPOSED
from tests.support.processes import ROOT
from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS
from tests.support.waiting import eventually
from tests.test_embedding import Host

ORIGIN = "https://app.example.com"


@pytest.fixture
def app(provider, tmp_path):
    config = configuration({"video": upstream("decart", provider)}, {"acme": {"origins": [ORIGIN]}})
    (path := tmp_path / "proxy.yaml").write_text(json.dumps(config))
    rtc = create_app(load_config(path))
    host = FastAPI(lifespan=lambda _: rtc.router.lifespan_context(rtc))
    host.mount("/rtc", rtc)
    return host


@asynccontextmanager
async def serving(app):
    async with (
        Host(uvicorn.Config(app, log_config=None, access_log=False)).running() as url,
        httpx.AsyncClient(base_url=url, headers=auth("acme"), timeout=20) as http,
    ):
        yield http


async def pass_through(request, call_next):
    return await call_next(request)


@pytest.mark.parametrize("layers", [0, 1, 4])
async def test_a_client_that_leaves_during_a_create_has_its_session_ended(app, provider, layers):
    wait, release = provider.gate()

    async def slow(request):
        await wait()
        return await provider.create(request)

    for _ in range(layers):
        app.middleware("http")(pass_through)
    host = Host(uvicorn.Config(app, log_config=None, access_log=False))
    async with host.running() as url:
        async with httpx.AsyncClient(base_url=url, headers=auth("acme")) as http:
            assert (await http.post(f"/rtc{SESSIONS}", json=CREATE)).status_code == 201
            kept, provider.script["create"] = set(provider.live), slow
            creating = asyncio.create_task(http.post(f"/rtc{SESSIONS}", json=CREATE))
            await eventually(lambda: len(provider.saw("create")) == 2)
            creating.cancel()
        await eventually(lambda: not host.server_state.connections)
        release()
        await eventually(lambda: provider.saw("delete") and provider.live == kept, 5)


@pytest.mark.parametrize(
    ("sent", "changes", "shown"),
    [
        ("/api/rtc", {"path": "/rtc"}, "/api/rtc"),
        ("/rtc/rtc", {"path": "/rtc"}, "/rtc/rtc"),
        ("/caf%C3%A9/rtc", {"path": "/rtc"}, "/caf%C3%A9/rtc"),
        ("/api/rtc", {"path": "/rtc", "root_path": "/api"}, "/api/rtc"),
        ("/api/rtc", {"root_path": "/api"}, "/api/rtc"),
        ("/rtc", {"root_path": "/api"}, "/api/rtc"),
        ("/video", {"path": "/rtc"}, "/rtc"),
    ],
)
async def test_a_host_may_change_the_path(app, sent, changes, shown):
    @app.middleware("http")
    async def rewrite(request, call_next):
        request.scope.update(changes)
        if "path" in changes:
            request.scope["path"] += request.scope["raw_path"].decode().removeprefix(sent)
        return await call_next(request)

    async with serving(app) as http:
        reply = await http.post(sent + SESSIONS, json=CREATE)
        assert reply.status_code == 201
        session = f"{SESSIONS}/{reply.json()['session_id']}"
        assert reply.headers["location"] == f"{http.base_url}{shown}{session}"
        for path in (session, "/v1/tenant/sessions", "/readyz"):
            assert (await http.get(sent + path)).status_code == 200, path


async def test_the_documented_cors_settings_let_a_page_use_every_call(app):
    page = (ROOT / "docs/embedding.md").read_text()
    exec(re.search(r"```python\n([^`]*CORSMiddleware[^`]*)```", page)[1], {"app": app})
    async with serving(app) as http:
        reply = await http.post(f"/rtc{SESSIONS}", json=CREATE, headers={"origin": ORIGIN})
        assert reply.headers.get_list("access-control-allow-origin") == [ORIGIN]
        exposed = reply.headers.get_list("access-control-expose-headers", split_commas=True)
        assert set(exposed) == set(EXPOSED.split(", "))
        for method in ("GET", "POST", "PATCH", "DELETE"):
            asked = {
                "origin": ORIGIN,
                "access-control-request-method": method,
                "access-control-request-headers": "x-api-key, authorization, if-match",
            }
            assert (await http.options(reply.headers["location"], headers=asked)).status_code == 200
