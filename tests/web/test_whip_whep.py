"""An independent client, npm's whip-whep, publishes and plays through the proxy in Chromium."""

import sys
from pathlib import Path

import pytest

from tests.support.processes import Server, Simulator, free_port
from tests.support.proxies import Proxy, configuration, upstream

LIBRARY = Path(__file__).parent / "node_modules" / "whip-whep"
BROADCAST = """async ({url, publishToken, playToken, codec}) => {
  const {WHIPClient} = await import("/whip.js");
  const {WHEPClient} = await import("/whep.js");
  const brush = document.createElement("canvas").getContext("2d");
  const screen = document.createElement("canvas").getContext("2d", {willReadFrequently: true});
  const video = Object.assign(document.createElement("video"), {muted: true, autoplay: true});
  document.body.append(video);
  setInterval(() => brush.fillRect(0, 0, 300, 150), 50);

  const [sending, receiving] = [new RTCPeerConnection(), new RTCPeerConnection()];
  const {codecs} = RTCRtpReceiver.getCapabilities("video");
  sending
    .addTransceiver(brush.canvas.captureStream().getTracks()[0], {direction: "sendonly"})
    .setCodecPreferences(codecs.filter(({mimeType}) => mimeType === codec));
  const {receiver} = receiving.addTransceiver("video", {direction: "recvonly"});
  video.srcObject = new MediaStream([receiver.track]);

  window.paint = (rgb) => void (brush.fillStyle = `rgb(${rgb})`);
  window.shows = (rgb) => {
    screen.drawImage(video, 0, 0, 1, 1);
    const pixel = screen.getImageData(0, 0, 1, 1).data;
    return rgb.every((value, channel) => Math.abs(value - pixel[channel]) < 40);
  };
  // The library would go on trickling after its DELETE, and throw at the 404.
  const [requests, send] = [[], fetch];
  window.fetch = (...request) => requests[requests.push(send(...request)) - 1];
  window.stopTrickling = async () => {
    sending.onicecandidate = receiving.onicecandidate = null;
    await new Promise((resolve) => setTimeout(resolve));  // For a PATCH that it has scheduled.
    await Promise.all(requests);
  };
  [window.whip, window.whep] = [new WHIPClient(), new WHEPClient()];
  await whip.publish(sending, `${url}/whip`, publishToken);
  await whep.view(receiving, `${url}/whep`, playToken);
}"""


@pytest.fixture(scope="module")
def sim():
    with Simulator("whip") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def site():
    """Serves the library from an origin of its own, so that CORS is in play."""
    assert LIBRARY.is_dir(), "whip-whep is not installed: run `npm ci` in tests/web"
    port = free_port()
    command = [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", LIBRARY, port]
    with Server(command, port) as server:
        yield server


@pytest.fixture(scope="module")
def proxy(sim, site):
    acme = {"origins": [site.url], "streams": {"publish": ["*"], "play": ["*"]}}
    with Proxy(configuration({"live": upstream("whip", sim)}, {"acme": acme})) as running:
        yield running


def paint_and_see(page, rgb):
    page.evaluate("rgb => paint(rgb)", rgb)
    page.wait_for_function("rgb => shows(rgb)", arg=rgb, polling=50)


@pytest.mark.parametrize("codec", ["VP8", "H264"])
def test_publish_play_restart_ice_and_stop(page, site, proxy, sim, codec):
    page.goto(site.url)
    tokens = {
        f"{direction}Token": proxy.token("acme", allowedStreams={direction: [codec]})
        for direction in ("publish", "play")
    }
    page.evaluate(BROADCAST, {"url": f"{proxy.url}/{codec}", "codec": f"video/{codec}"} | tokens)
    paint_and_see(page, [220, 30, 30])

    page.evaluate("async () => { await whip.restart(); await whep.restart(); }")
    paint_and_see(page, [30, 30, 220])
    sessions = sim.control("GET", "/sessions")
    assert [(one["stream"], one["role"], one["restarts"]) for one in sessions] == [
        (f"acme/{codec}", role, 1) for role in ("publish", "play")
    ]
    assert all(one["trickled"] for one in sessions)
    assert f"{codec}/90000" in sessions[0]["local_sdp"]

    page.evaluate("async () => { await stopTrickling(); await whep.stop(); await whip.stop(); }")
    assert sim.control("GET", "/sessions") == []
    assert len(proxy.logs("usage", phase="ended", model=f"publish:{codec}")) == 1
