"""Real video is published to MediaMTX and played from it, through the proxy."""

import json

import httpx
import pytest

from tests.interop.networks import private_network
from tests.support.processes import Server, free_port, program
from tests.support.proxies import configuration, key_of
from tests.support.waiting import eventually
from tests.support.whip_peers import BLUE, Colour, Publisher, Viewer


@pytest.fixture(scope="module")
def mediamtx(tmp_path_factory):
    port, api = free_port(), free_port()
    actions = [{"action": "publish"}, {"action": "read"}]
    settings = dict.fromkeys(["rtsp", "rtmp", "hls", "srt"], False) | {
        "api": True,
        "apiAddress": f"127.0.0.1:{api}",
        "webrtcAddress": f"127.0.0.1:{port}",
        "webrtcLocalUDPAddress": f"127.0.0.1:{free_port()}",
        "webrtcIPsFromInterfaces": False,
        "webrtcAdditionalHosts": ["127.0.0.1"],
        "webrtcICEServers2": [],
        "authInternalUsers": [
            {"user": "proxy", "pass": "MARKED", "permissions": actions},
            {"user": "any", "permissions": [{"action": "api"}]},
        ],
        "paths": {"all_others": {}},
    }
    path = tmp_path_factory.mktemp("mediamtx") / "mediamtx.yml"
    path.write_text(json.dumps(settings))
    with private_network(address=None), Server([program("mediamtx"), path], port) as server:
        url = f"http://127.0.0.1:{api}/v3/webrtcsessions/list"
        server.streams = lambda: [one["path"] for one in httpx.get(url).json()["items"]]
        yield server


@pytest.fixture(scope="module")
def config(mediamtx):
    live = {"provider": "whip", "base_url": mediamtx.url, "api_key": "proxy:MARKED"}
    streams = {"streams": {"publish": ["*"], "play": ["*"]}}
    tenants = {
        "acme": streams,
        "single": streams | {"limits": {"concurrent_sessions": 1}},
        "brief": streams | {"limits": {"max_session_seconds": 10}},
    }
    return configuration({"live": live}, tenants)


def publisher(proxy, tenant, stream, **options):
    return Publisher(f"{proxy.url}/{stream}/whip", key_of(tenant), Colour(BLUE), **options)


async def ended(proxy, model):
    records = await eventually(lambda: proxy.logs("usage", phase="ended", model=model), 90)
    assert len(records) == 1
    return records[0]


@pytest.mark.parametrize("trickle", [False, True])
async def test_a_viewer_sees_what_is_published(proxy, mediamtx, trickle):
    stream = f"trickle-{trickle}"
    async with publisher(proxy, "acme", stream, trickle=trickle):
        await eventually(lambda: f"[path acme/{stream}] stream is available" in mediamtx.output)
        url, token = f"{proxy.url}/{stream}/whep", proxy.token("acme")
        async with Viewer(url, token, trickle=trickle) as viewer:
            await viewer.sees(BLUE)
            assert viewer.location.startswith(f"{proxy.url}/sessions/")
            assert "mediamtx" not in str(viewer.response.headers).lower()
            assert mediamtx.streams() == [f"acme/{stream}"] * 2
    await eventually(lambda: not mediamtx.streams())
    for role in ("publish", "play"):
        assert (await ended(proxy, f"{role}:{stream}"))["seconds"] > 0


async def test_a_stream_is_ended_at_its_cap(proxy, mediamtx):
    async with publisher(proxy, "brief", "capped"):
        assert mediamtx.streams() == ["brief/capped"]
        record = await ended(proxy, "publish:capped")
        await eventually(lambda: not mediamtx.streams())
    assert (record["reason"], record["seconds"]) == ("timeout", pytest.approx(10, abs=2))


async def test_a_client_that_leaves_with_no_delete_frees_its_slot(proxy, mediamtx):
    async def status_of_another():
        another = publisher(proxy, "single", "another")
        reply = await another.post()
        await another.close()
        return reply.status_code

    async with publisher(proxy, "single", "left") as leaving:
        await eventually(lambda: "[path single/left] stream is available" in mediamtx.output)
        assert await status_of_another() == 429
        leaving.location = None
    record = await ended(proxy, "publish:left")
    assert record["basis"] == "clock" and record["seconds"] > 0
    assert await status_of_another() == 201
