"""The probe's WHIP mode, through a proxy."""

import asyncio
import json
from contextlib import closing, suppress

import pytest

from proxy.cli import main
from proxy.devkit.probe import Options, run_probe
from proxy.devkit.probe.whip_client import ice_servers
from tests.providers.whip_rig import LINKS
from tests.support.processes import Simulator, free_port
from tests.support.proxies import Proxy, configuration, key_of, upstream
from tests.support.waiting import eventually
from tests.support.whip_peers import RED, Colour, Publisher

KEY = key_of("acme")
DOOR = free_port()


@pytest.fixture(scope="module")
def sim():
    with Simulator("whip") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def proxy(sim):
    srs = upstream("whip", sim, base_url=f"http://127.0.0.1:{DOOR}")
    upstreams = {
        "unset": srs | {"mount": "/unset"},
        "set": srs | {"mount": "/set", "trickle": False},
        "live": upstream("whip", sim),
        "crossed": upstream("whip", sim, mount="/crossed", play_path="/x/{tenant}/{stream}/whep"),
    }
    streams = {"publish": ["cam", "unplayable"], "play": ["cam"]}
    with Proxy(configuration(upstreams, {"acme": {"streams": streams}})) as running:
        yield running


@pytest.fixture(autouse=True)
def leaves_no_session(sim):
    yield
    sim.forget()
    sim.control("DELETE", "/settings")
    assert sim.control("GET", "/sessions") == []


async def probe(url, stream="cam", **options):
    return await run_probe(url, KEY, Options(seconds=0.1, whip=stream, **options))


def test_the_command_publishes_plays_and_ends_both(proxy, sim, capsys):
    flags = ["--api-key", KEY, "--whip", "cam", "--seconds", "0.1", "--json"]
    assert main(["probe", proxy.url, *flags]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["video"]["width"], report["video"]["frames"] > 2) == (320, True)
    # A GET is the proxy's own, as it follows a session.
    methods = [seen["method"] for seen in sim.requests() if seen["method"] != "GET"]
    assert methods == ["POST", "PATCH"] * 2 + ["DELETE"] * 2


async def test_a_late_stream_a_counter_offer_and_a_server_without_trickle(proxy, sim):
    sim.control("PATCH", "/settings", {"counter_offer": True})
    sim.fault(method="PATCH", status=501)
    sim.fault(method="POST", path="whep", status=409)
    sim.fault(method="DELETE", status=503)
    report = await probe(proxy.url)
    assert report.ok, report.failures


async def test_someone_elses_video_fails(proxy, sim):
    # Red like the probe's first band, so that only the change of colour tells them apart.
    async with Publisher(f"{sim.url}/x/acme/cam/whip", sim.api_key, Colour(RED)):
        report = await probe(f"{proxy.url}/crossed", timeout=4)
    assert [step.name for step in report.failures] == ["picture"]


@pytest.mark.parametrize(("stream", "step"), [("other", "publish"), ("unplayable", "play")])
async def test_a_missing_grant_is_named(proxy, stream, step):
    [failure] = (await probe(proxy.url, stream)).failures
    assert failure.name == step
    assert f"may not {step} that stream" in failure.cause


async def test_cancelling_during_the_offer_still_ends_the_session(proxy, sim):
    sim.fault(method="POST", delay=0.3)
    running = asyncio.create_task(probe(proxy.url))
    await eventually(lambda: sim.requests("POST"))
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert proxy.logs("request", error="client_left") == []
    assert len(sim.requests("DELETE")) == 1


def test_ice_servers_are_read_from_link():
    found = ice_servers(", ".join([*LINKS, '<https://a.example>; rel="other"']))
    assert [(server["urls"], server.get("credential")) for server in found] == [
        ("stun:stun.vendor.example:3478", None),
        ("turn:turn.example.net?transport=udp", "a,b;c"),
        ("turns:turn.example.net", "<x>, y"),
    ]


@pytest.fixture
async def like_srs(sim):
    """The simulator behind a door that drops the connection at a PATCH or a GET."""

    async def pipe(reader, writer):
        with closing(writer), suppress(OSError):
            while (data := await reader.read(65536)) and not data.startswith((b"PATCH ", b"GET ")):
                writer.write(data)

    async def relay(reader, writer):
        from_sim, to_sim = await asyncio.open_connection("127.0.0.1", sim.port)
        await asyncio.gather(pipe(reader, to_sim), pipe(from_sim, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", DOOR):
        yield


async def test_a_server_without_trickle_needs_its_setting_and_is_told_so(proxy, like_srs):
    [failure] = (await probe(f"{proxy.url}/unset")).failures
    assert failure.name == "trickle"
    assert "`trickle: false`" in failure.cause
    report = await probe(f"{proxy.url}/set")
    assert report.ok, report.failures
