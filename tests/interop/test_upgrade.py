"""Two replicas of release 0.1.0 on Redis are replaced one at a time, under live sessions."""

import asyncio
import json
import signal
import subprocess

import httpx
import pytest
import yaml

from tests.deploy.gateways import nginx
from tests.interop.releases import installed
from tests.support.customers import OFFERED, Customer, heard_of
from tests.support.processes import COMMAND, free_port, run_command
from tests.support.proxies import Proxy, auth, configuration, key_of, upstream
from tests.support.scripted import SESSIONS
from tests.support.waiting import eventually

VIDEO_SECONDS = 30
pytestmark = pytest.mark.timeout(400)


@pytest.fixture
def old_command(tmp_path):
    return installed("68f1957", tmp_path)


def set_follow(replica, follow):
    config = yaml.safe_load(replica.config_path.read_text())
    config["upstreams"]["video"]["follow"] = follow
    replica.config_path.write_text(yaml.safe_dump(config))


async def upgrade(replica, old_command):
    assert await asyncio.to_thread(replica.stop) == 0
    replica.command[: len(old_command)] = COMMAND
    set_follow(replica, False)
    await asyncio.to_thread(replica.start)


async def test_no_video_stops_and_no_slot_rate_or_second_is_lost(
    decart, redis, old_command, tmp_path
):
    port = free_port()
    url = f"https://127.0.0.1:{port}/ai"
    tenants = {
        "acme": {"limits": {"concurrent_sessions": 3, "max_session_seconds": 600}},
        "rated": {"limits": {"create": "3/hour"}},
        "viewer": {},
    }
    config = configuration(
        {"video": upstream("decart", decart)},
        tenants,
        storage=redis.url,
        storage_timeout_seconds=5,
        public_url=url,
        shutdown_delay_seconds=1,
    )
    one, two = replicas = [Proxy(config, env={"PYTHONPATH": ""}) for _ in range(2)]
    for replica in replicas:
        replica.command[: len(COMMAND)] = old_command

    def status_of_create(replica, tenant):
        return replica.http.post(SESSIONS, json=OFFERED, headers=auth(tenant)).status_code

    with one, two, nginx(tmp_path, port, replicas):
        probe = await asyncio.create_subprocess_exec(
            *COMMAND,
            *("probe", url, "--api-key", key_of("viewer"), "--json"),
            *("--seconds", str(VIDEO_SECONDS)),
            env=one.env | {"SSL_CERT_FILE": str(tmp_path / "127.0.0.1.crt")},
            stdout=subprocess.PIPE,
        )
        await eventually(lambda: any(s["frames"] for s in decart.control("GET", "/sessions")), 60)
        async with httpx.AsyncClient(verify=False, timeout=30) as http:
            token = {"x-api-key": one.token("acme", user="ada", expiresIn=600)}
            listening, silent = Customer(http, decart, one, token), Customer(http, decart, two)
            rated = [Customer(http, decart, replica, auth("rated")) for replica in replicas]

            await upgrade(one, old_command)
            mixed = Customer(http, decart, one, {"x-api-key": one.token("acme", user="bob")})
            rated.append(Customer(http, decart, one, auth("rated")))
            for replica in replicas:
                assert status_of_create(replica, "acme") == 429
                assert status_of_create(replica, "rated") == 429
            # The old release opens a new replica's token and id, and frees its slot.
            assert (await mixed.call("DELETE", two)).status_code == 200
            later = Customer(http, decart, one)

            await upgrade(two, old_command)
            assert status_of_create(two, "acme") == status_of_create(two, "rated") == 429
            for replica in replicas:
                set_follow(replica, True)
                replica.process.send_signal(signal.SIGHUP)
            assert probe.returncode is None, "the video ended before the upgrade did"

            assert (await silent.call("GET", one)).status_code == 200
            async with listening.listening(two) as heard:
                await heard_of(heard, "generation_tick")
                for customer in (silent, later, listening):
                    await customer.until("streams", 1)
                    await customer.at_provider("end", {"reason": "timeout"})
                    await customer.assert_billed_exactly(one, two)
            for customer in rated:
                await customer.call("DELETE", two)
        report = json.loads((await probe.communicate())[0])
        assert probe.returncode == 0 and report["billing"]["billed_seconds"] > VIDEO_SECONDS, report
        await eventually(lambda: one.metric("sessions_followed") == 0)
        assert redis.cli("zcard", "{signaling-proxy}:1:sessions:tenant:acme:leases") == "0"
        added_up = run_command("usage", "-", "--json", input=one.output + two.output)

    rows, sessions = json.loads(added_up.stdout), decart.control("GET", "/sessions")
    assert sum(row["sessions"] for row in rows) == len(sessions) == 8
    assert round(sum(row["seconds"] for row in rows) - sum(s["seconds"] for s in sessions), 3) == 0
    (watched,) = [session for session in sessions if session["frames"] > 1]
    assert watched["frames"] > VIDEO_SECONDS * 10  # Of 20 a second.
