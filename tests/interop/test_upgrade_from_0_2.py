"""Release 0.2.0 itself, beside this one and before it."""

import asyncio
import json
import subprocess

import httpx
import pytest
from aiohttp import web

from tests.deploy.gateways import nginx
from tests.interop.releases import installed
from tests.support.customers import OFFERED, Customer, all_of, heard_of
from tests.support.processes import COMMAND, Simulator, free_port, run_command
from tests.support.proxies import Proxy, auth, configuration, key_of, upstream
from tests.support.receivers import Receiver
from tests.support.redis_servers import Redis
from tests.support.scripted import SESSIONS
from tests.support.waiting import eventually

VIDEO_SECONDS = 30
pytestmark = pytest.mark.timeout(400)


@pytest.fixture(scope="module")
def old_command(tmp_path_factory):
    return installed("e6b2b3e", tmp_path_factory.mktemp("release"))


@pytest.fixture
def decart():
    with Simulator("decart") as simulator:
        yield simulator


@pytest.fixture
async def http():
    async with httpx.AsyncClient(verify=False, timeout=30) as client:
        yield client


def old(config, command):
    replica = Proxy(config, env={"PYTHONPATH": ""})
    replica.command[: len(COMMAND)] = command
    return replica


async def upgrade(replica):
    assert await asyncio.to_thread(replica.stop) == 0
    replica.command[:1] = COMMAND
    await asyncio.to_thread(replica.start)


def revoke_a_user(replica):
    token = {"x-api-key": replica.token("acme", user="eve", expiresIn=600)}
    replica.http.post("/v1/tenant/revocations", json={"user": "eve"}, headers=auth("acme"))
    return token


def recorded(replica, tenant):
    rows = replica.http.get("/v1/tenant/usage", headers=auth(tenant)).json()["rows"]
    return sum(row["seconds"] for row in rows)


async def test_a_pair_on_redis_is_upgraded_under_live_video(http, decart, old_command, tmp_path):
    port = free_port()
    url = f"https://127.0.0.1:{port}/ai"
    tenants = {"acme": {"limits": {"budget": {"seconds": 9000, "per": "month"}}}, "viewer": {}}
    with Redis() as redis, Receiver() as receiver:
        settings = {"storage": redis.url, "storage_timeout_seconds": 5, "public_url": url}
        settings |= {"shutdown_delay_seconds": 1, "webhooks": [receiver.section()]}
        config = configuration({"video": upstream("decart", decart)}, tenants, **settings)
        one, two = replicas = [old(config, old_command) for _ in range(2)]
        with one, two, nginx(tmp_path, port, replicas):
            probe = await asyncio.create_subprocess_exec(
                *(*COMMAND, "probe", url, "--api-key", key_of("viewer"), "--json"),
                *("--seconds", str(VIDEO_SECONDS)),
                env=one.env | {"SSL_CERT_FILE": str(tmp_path / "127.0.0.1.crt")},
                stdout=subprocess.PIPE,
            )
            await eventually(
                lambda: any(s["frames"] for s in decart.control("GET", "/sessions")), 60
            )
            revoked = revoke_a_user(one)
            customers = [Customer(http, decart, replica) for replica in replicas]
            for replica in replicas:
                await upgrade(replica)
                customers += [Customer(http, decart, either) for either in replicas]
                assert replica.http.post(SESSIONS, json=OFFERED, headers=revoked).status_code == 401
            assert probe.returncode is None, "the video ended before the upgrade did"
            for customer in customers:
                await customer.until("streams", 1)
                await customer.at_provider("end", {"reason": "timeout"})
                await customer.assert_billed_exactly(one, two)
            report = json.loads((await probe.communicate())[0])
            assert probe.returncode == 0, report

            sessions = decart.control("GET", "/sessions")
            truth = pytest.approx(sum(session["seconds"] for session in sessions))
            await eventually(lambda: len(receiver.data_of("session.ended")) >= len(sessions))
            ends = {end["session"]: end["seconds"] for end in receiver.data_of("session.ended")}
            logged = run_command("usage", "-", "--json", input=one.output + two.output)
            assert sum(ends.values()) == recorded(one, "acme") + recorded(two, "viewer") == truth
            assert sum(row["seconds"] for row in json.loads(logged.stdout)) == truth
    (watched,) = [session for session in sessions if session["frames"] > 1]
    assert watched["frames"] > VIDEO_SECONDS * 10  # Of 20 a second.


@pytest.mark.parametrize("killed", ["old", "new"])
async def test_each_release_adopts_the_sessions_of_the_other(http, decart, old_command, killed):
    async def lives(customer):
        await customer.until("streams", 1)
        await customer.at_provider("end")
        await customer.assert_billed_exactly(survivor)

    async def ends(customer):
        truth, closing = await customer.at_provider("end"), await customer.closing(survivor)
        assert closing["min_seconds"] <= truth["seconds"] <= closing["max_seconds"]
        assert closing["min_seconds"] > 1 or killed == "new"  # 0.2.0 cannot read our totals.

    with Redis() as redis:
        settings = {"storage": redis.url, "storage_timeout_seconds": 5}
        config = configuration({"video": upstream("decart", decart)}, **settings)
        with old(config, old_command) as before, Proxy(config) as after:
            victim, survivor = (before, after) if killed == "old" else (after, before)
            first, second = (Customer(http, decart, victim) for _ in range(2))
            async with first.listening(victim), second.listening(victim) as heard:
                await eventually(lambda: any(data.get("seconds", 0) > 4 for _, data, _ in heard))
                victim.kill()
            await all_of({"lives": lives(first), "ends": ends(second)})
            assert survivor.metric("sessions_adopted_total") == 2


async def test_a_file_opens_with_its_sessions_webhooks_and_revocations(
    http, decart, old_command, tmp_path
):
    with Receiver() as receiver:
        settings = {"storage": f"sqlite:///{tmp_path}/usage.db", "webhooks": [receiver.section()]}
        config = configuration({"video": upstream("decart", decart)}, **settings)
        receiver.answers += [web.Response(status=500) for _ in range(3)]
        with old(config, old_command) as replica:
            revoked = revoke_a_user(replica)
            done, live = (Customer(http, decart, replica) for _ in range(2))
            async with done.listening(replica) as heard:
                await heard_of(heard, "generation_tick")
                await done.call("DELETE", replica)
            await eventually(lambda: len(receiver.received) == 3)
            refused = {one.id for one in receiver.received}
            await upgrade(replica)
            del receiver.received[:3]

            assert replica.http.post(SESSIONS, json=OFFERED, headers=revoked).status_code == 401
            await live.until("streams", 1)
            await live.at_provider("end")
            ends = [await one.assert_billed_exactly(replica) for one in (done, live)]
            await eventually(lambda: refused <= {one.id for one in receiver.received}, 40)
            assert recorded(replica, "acme") == pytest.approx(sum(end["seconds"] for end in ends))
