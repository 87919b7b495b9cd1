"""FFmpeg's own WHIP muxer publishes through the proxy, and a viewer sees its picture."""

import subprocess

import pytest

from tests.support.processes import Simulator, program
from tests.support.proxies import configuration, key_of, upstream
from tests.support.waiting import eventually
from tests.support.whip_peers import BLUE, Viewer

# What its muxer takes: H.264 with no B-frames, and stereo Opus.
ENCODING = "-c:v libx264 -profile:v baseline -tune zerolatency -g 15 -c:a libopus -ar 48000 -ac 2"


@pytest.fixture(scope="module")
def sim():
    with Simulator("whip") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def config(sim):
    acme = {"streams": {"publish": ["*"], "play": ["*"]}}
    return configuration({"live": upstream("whip", sim)}, {"acme": acme})


def publish(url, token):
    picture = f"color=0x{bytes(BLUE).hex()}:size=320x240:rate=15"
    inputs = f"-re -f lavfi -i {picture} -f lavfi -i sine -t 60"
    output = f"-f whip -handshake_timeout 20000 -authorization {token} {url}"
    command = [program("ffmpeg"), *f"-loglevel error {inputs} {ENCODING} {output}".split()]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.parametrize("credential", ["key", "token"])
async def test_ffmpeg_publishes_and_hangs_up(proxy, sim, credential):
    token = proxy.token("acme") if credential == "token" else key_of("acme")
    url = f"{proxy.url}/{credential}"

    def arrives():
        assert ffmpeg.poll() is None, ffmpeg.stderr.read()
        return any(one["frames"] for one in sim.control("GET", "/sessions"))

    with publish(f"{url}/whip", token) as ffmpeg:
        try:
            await eventually(arrives, 40)
            async with Viewer(f"{url}/whep", token) as viewer:
                await viewer.sees(BLUE)
        finally:
            _, errors = ffmpeg.communicate("q", timeout=70)
    assert ffmpeg.returncode == 0, errors
    assert sim.control("GET", "/sessions") == []
    assert await eventually(
        lambda: proxy.logs("usage", phase="ended", model=f"publish:{credential}")
    )


def test_a_wrong_key_is_refused_before_the_server_is_called(proxy, sim):
    sim.forget()
    with publish(f"{proxy.url}/any/whip", "wrong") as ffmpeg:
        assert "401" in ffmpeg.communicate(timeout=30)[1]
    assert sim.requests() == []
