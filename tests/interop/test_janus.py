"""Viewers play a stream of Janus, through Meetecho's WHEP server and the proxy."""

import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest

from proxy.devkit.media import peer_connection
from tests.interop.networks import private_network
from tests.support import whip_peers
from tests.support.processes import Server, free_port, program
from tests.support.proxies import Proxy, configuration, key_of
from tests.support.waiting import eventually
from tests.support.whip_peers import BLUE, Viewer

KEY = "janus-key-MARKED"
JANUS = {
    "janus": """
        general: {{ plugins_folder = "{here}/plugins"; transports_folder = "{here}/transports" }}
        nat: {{ ignore_mdns = true }}
    """,
    "janus.transport.websockets": "general: {{ ws = true; ws_port = {api} }}",
    "janus.plugin.streaming": """
        stage: {{
            type = "rtp"; id = 1; video = true; videoport = {rtp}; videopt = 96; videocodec = "vp8"
        }}
    """,
}


@pytest.fixture(scope="module")
def proxy(tmp_path_factory):
    """Janus will not use loopback for media, so all of this runs in a network of its own."""
    folder, api, rtp, whep = tmp_path_factory.mktemp("janus"), free_port(), free_port(), free_port()
    for name, text in JANUS.items():
        (folder / f"{name}.jcfg").write_text(text.format(api=api, rtp=rtp, here=folder))
    for module in ("plugins/libjanus_streaming.so", "transports/libjanus_websockets.so"):
        (folder / module).parent.mkdir()
        (folder / module).symlink_to(next(Path("/usr/lib").glob(f"*/janus/{module}")))
    script = Path(__file__).with_name("whep_server.js")
    source = f"-loglevel error -re -f lavfi -i color=0x{bytes(BLUE).hex()}:size=320x240:rate=15"
    output = (
        f"-t 100 -c:v libvpx -deadline realtime -g 8 -payload_type 96 -f rtp rtp://127.0.0.1:{rtp}"
    )
    live = {
        "provider": "whip",
        "base_url": f"http://127.0.0.1:{whep}",
        "api_key": KEY,
        "play_path": "/whep/endpoint/{tenant}~{stream}",
    }
    tenant = {"streams": {"play": ["*"]}, "limits": {"concurrent_sessions": 1}}
    with private_network(), ExitStack() as stack:
        stack.enter_context(Server([program("janus"), "--configs-folder", folder], api))
        stack.enter_context(
            Server([program("node"), script, f"ws://127.0.0.1:{api}", whep, KEY], whep)
        )
        command = [program("ffmpeg"), "-nostdin", *source.split(), *output.split()]
        stack.callback(
            stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill
        )
        yield stack.enter_context(
            Proxy(configuration({"live": live}, {"acme": tenant, "other": tenant}))
        )


@pytest.fixture(autouse=True)
def viewers_use_the_networks_address(proxy, monkeypatch):
    monkeypatch.setattr(
        whip_peers, "peer_connection", lambda **_: peer_connection(loopback_only=False)
    )


@pytest.mark.parametrize("trickle", [False, True])
async def test_a_viewer_sees_the_stream_and_hangs_up(proxy, trickle):
    ended = len(proxy.logs("usage", phase="ended"))
    async with Viewer(f"{proxy.url}/stage/whep", proxy.token("acme"), trickle=trickle) as viewer:
        await viewer.sees(BLUE)
        assert viewer.response.status_code == 406  # A counter-offer.
        assert viewer.location.startswith(f"{proxy.url}/")
        assert "/resource/" not in viewer.location
        assert "x-powered-by" not in viewer.response.headers
        assert (await viewer.close()).status_code == 200
    record = (await eventually(lambda: proxy.logs("usage", phase="ended")[ended:]))[0]
    assert record["basis"] == "clock"
    assert record["seconds"] > 0


async def test_a_live_viewer_keeps_its_slot(proxy):
    url, key = f"{proxy.url}/stage/whep", key_of("acme")
    async with Viewer(url, key) as first:
        second = Viewer(url, key)
        assert (await second.post()).status_code == 429
        await second.close()
        await first.sees(BLUE)


async def test_another_tenant_has_no_such_stream_and_raises_no_alert(proxy):
    viewer = Viewer(f"{proxy.url}/stage/whep", key_of("other"))
    assert (await viewer.post()).status_code == 404
    await viewer.close()
    assert proxy.metric("upstream_faults_total") == 0
