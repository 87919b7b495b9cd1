"""A replica serves a tenant that another has just created, before any heartbeat tells of it."""

import secrets
from contextlib import AsyncExitStack

import httpx
import pytest

from proxy import Identity, create_app
from proxy.admin.apps import operator_app
from proxy.config.schema import Config
from proxy.identity.tenants.registry import Tenants
from proxy.providers import SECTIONS
from tests.support.proxies import auth, configuration, tenant
from tests.support.redis_servers import Redis

PAID = {"payment-signature": "e30="}


def provider(request):
    raw = f"raw-{secrets.token_hex(8)}"
    return httpx.Response(200, json={"session_id": raw, "token": "sk_1", "status": "active"})


async def login(request):
    name = request.headers.get("x-login")
    return Identity(name, "ada") if name else None


def client_of(app, headers=None):
    transport = httpx.ASGITransport(app)
    return httpx.AsyncClient(transport=transport, base_url="http://proxy.test", headers=headers)


@pytest.fixture(scope="module")
def redis():
    with Redis() as server:
        yield server


@pytest.fixture
async def replicas(redis, monkeypatch):
    """The first one's admin API, and both of them."""
    gpu = {"provider": "mirrorstage", "base_url": "https://gpu.test", "follow": False}
    settings = {"storage": redis.url, "storage_timeout_seconds": 5}
    document = configuration({"gpu": gpu}, {}, admin_keys=tenant("admin")["api_keys"], **settings)
    config, transport = (
        Config.model_validate(document, context=SECTIONS),
        httpx.MockTransport(provider),
    )
    apps = [create_app(config, authenticate=login, transport=transport) for _ in range(2)]
    async with AsyncExitStack() as stack:
        for app in apps:
            await app.state.service.start()
            stack.push_async_callback(app.state.service.stop)
        monkeypatch.setattr(Tenants, "notice", lambda *_: None)
        yield client_of(operator_app(apps[0].state.service), auth("admin")), *map(client_of, apps)


async def test_by_the_hosts_login(replicas):
    admin, _, two = replicas
    headers = PAID | {"x-login": "hosted"}
    assert (await two.post("/v1/sessions", json={}, headers=headers)).status_code == 403
    await admin.put("/v1/admin/tenants/hosted", json={})
    assert (await two.post("/v1/sessions", json={}, headers=headers)).status_code == 200


async def test_by_a_ticket(replicas):
    admin, one, two = replicas
    await admin.put("/v1/admin/tenants/new", json=tenant("new"))
    created = await one.post("/v1/sessions", json={}, headers=PAID | auth("new"))
    ticket = {"authorization": f"Bearer {created.json()['token']}"}
    assert (await two.get(created.headers["location"], headers=ticket)).status_code == 200


async def test_its_warnings_are_those_of_check(replicas):
    reply = await replicas[0].put("/v1/admin/tenants/paid", json={"limits": {"prepaid": True}})
    assert "on upstream gpu: prepaid cannot be enforced" in reply.json()["warnings"][0]


async def test_an_extension_goes_by_the_terms_of_the_create(replicas):
    admin, one, two = replicas
    await admin.put("/v1/admin/tenants/shop", json=tenant("shop"))
    created = await one.post("/v1/sessions", json={}, headers=PAID | auth("shop"))
    await admin.put("/v1/admin/tenants/shop", json={"limits": {"prepaid": True}})
    url = f"{created.headers['location']}/extend"
    assert (await two.post(url, json={}, headers=PAID | auth("shop"))).status_code == 200
    assert (await two.post("/v1/sessions", json={}, headers=PAID | auth("shop"))).status_code == 403
