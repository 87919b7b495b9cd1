"""A session that the proxy has cut is resumed with its expired token: once, and on its terms."""

import asyncio
import time
from contextlib import AsyncExitStack, suppress

import jwt
import pytest
import yaml
from websockets.exceptions import ConnectionClosed

from tests.devkit.simulators.decart_client import dial
from tests.support.proxies import Proxy, auth, key_of, tenant
from tests.support.sdk_rig import MODEL, act, deployment
from tests.support.waiting import eventually

JWT = {"issuer": "https://id.test/", "audience": "rtc", "secret": "jwt-secret-MARKED-" + "0" * 20}
LIFE_SECONDS = 4  # Of a token: enough to connect with on a busy machine.
ADMITTED, EXPIRED = "admitted", "The token has expired. (unauthorized)"


def configuration(decart, storage):
    acme = {"jwt": JWT, "tiers": ["fast"], "limits": {"create": "1000/minute"}}
    config = deployment(decart, {"acme": acme, "other": {}}, storage=storage)
    config["upstreams"]["video"]["models"]["second"] = "lucy-2.6"
    config["upstreams"]["copy"] = config["upstreams"]["video"] | {"mount": "/copy"}
    return config | {"failed_auth": "1000/minute"}


def credential(proxy, user):
    if user != "jwt":
        return proxy.token("other" if user == "rekeyed" else "acme", **_terms(user))
    claims = {"iss": JWT["issuer"], "aud": "rtc", "sub": user, "exp": time.time() + LIFE_SECONDS}
    return jwt.encode(claims, JWT["secret"])


def _terms(user):
    return {"user": user, "expiresIn": LIFE_SECONDS}


async def outcome(proxy, token, mount="", **query):
    """Connects as an SDK does, and leaves."""
    async with dial(proxy.url + mount, token, **{"model": MODEL} | query) as socket:
        with suppress(ConnectionClosed):
            await socket.join()
            return ADMITTED
        await socket.closed()
    return socket.heard[0]["error"].removeprefix("Not allowed: permission denied. ")


@pytest.mark.parametrize(
    ("store", "how"), [("sqlite", "stop"), ("sqlite", "kill"), ("redis", "stop")]
)
async def test_after_a_restart(decart, redis, tmp_path, store, how):
    config = configuration(decart, redis.url if store == "redis" else f"sqlite:///{tmp_path}/s.db")
    users = ["token", "jwt", "twice", "twice", "revoked", "rekeyed", "ended", "left", "finished"]
    with Proxy(config) as proxy:
        async with AsyncExitStack() as stack:
            tokens, sockets, sessions = {}, {}, {}
            for user in users:
                tokens[user] = tokens.get(user) or credential(proxy, user)
                sockets[user] = await stack.enter_async_context(
                    dial(proxy.url, tokens[user], model=MODEL, user_agent="decart-js-sdk/0.2.0")
                )
                sessions[user] = (await sockets[user].join())["session_id"]
            unused = credential(proxy, "token")
            act(decart, "end", reason="timeout")
            await eventually(lambda: _has_expired(proxy, unused))
            assert await outcome(proxy, tokens["token"]) == EXPIRED  # Its session is not cut yet.
            proxy.http.delete(f"/v1/tenant/sessions/{sessions['ended']}", headers=auth("acme"))
            await sockets["ended"].closed()
            await sockets["left"].connection.close()
            await outcome(proxy, unused)  # By now the proxy has seen that close.
            await asyncio.to_thread(getattr(proxy, how))
        config["tenants"]["other"] = tenant("new")
        proxy.config_path.write_text(yaml.safe_dump(config | {"metrics_port": proxy.metrics_port}))
        proxy.start()
        proxy.http.post("/v1/tenant/revocations", json={"user": "revoked"}, headers=auth("acme"))

        for user in ("ended", "left", "finished"):
            assert (user, await outcome(proxy, tokens[user])) == (user, EXPIRED)
        assert await outcome(proxy, unused) == EXPIRED
        assert "revoked" in await outcome(proxy, tokens["revoked"])
        assert "not valid" in await outcome(proxy, tokens["rekeyed"])
        for terms in ({"model": "second"}, {"model": "?"}, {"speed": "fast"}, {"mount": "/copy"}):
            assert await outcome(proxy, tokens["token"], **terms) == EXPIRED
        create = {"model": MODEL, "sdp": {"type": "offer", "sdp": "v=0"}}
        headers = {"x-api-key": tokens["token"]}
        reply = proxy.http.post("/v1/realtime/sessions", json=create, headers=headers)
        assert reply.status_code == 401

        for failure in ({"full": True}, {"available": False}):
            decart.control("PATCH", "/settings", failure)
            assert "capacity" in await outcome(proxy, tokens["token"])
            decart.control("DELETE", "/settings")
        for user, cut in (("token", 1), ("jwt", 1), ("twice", 2)):
            outcomes = await asyncio.gather(*(outcome(proxy, tokens[user]) for _ in range(4)))
            assert sorted(outcomes) == [EXPIRED] * (4 - cut) + [ADMITTED] * cut
            assert await outcome(proxy, tokens[user]) == EXPIRED


async def _has_expired(proxy, token):
    return await outcome(proxy, token, model="?") == EXPIRED


async def test_a_restart_that_uses_up_a_rate_does_not_stop_the_sdk(decart, tmp_path):
    tenants = {"acme": {"limits": {"create": "2/hour"}}}
    with Proxy(deployment(decart, tenants, storage=f"sqlite:///{tmp_path}/s.db")) as proxy:
        token = proxy.token("acme")
        async with dial(proxy.url, token, model=MODEL) as socket:
            await socket.join()
            await asyncio.to_thread(proxy.stop)
        proxy.start()
        outcomes = [await outcome(proxy, key_of("acme")) for _ in range(3)]
        assert "(rate_limited)" in outcomes[-1]
        assert "(capacity)" in await outcome(proxy, token)
