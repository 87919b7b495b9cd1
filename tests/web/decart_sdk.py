"""Decart's official JavaScript SDK, unchanged, in a tab that may reach only this machine."""

import re
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

HERE = Path(__file__).parent

_CONNECT = """async ({url, apiKey, model, imageBytes}) => {
  window.seen = {states: [], errors: [], ticks: []};
  const client = Decart.createDecartClient({
    apiKey, baseUrl: url, realtimeBaseUrl: url.replace("http", "ws"), telemetry: false,
  });
  const camera = await navigator.mediaDevices.getUserMedia({video: {width: 320, height: 240}});
  const image = imageBytes ? new Blob([new Uint8Array(imageBytes)]) : undefined;
  window.call = await client.realtime.connect(camera, {
    model: {...Decart.models.realtime("lucy-latest"), name: model},
    initialState: {prompt: {text: "red"}, image},
    onRemoteStream: (stream) => { document.querySelector("video#remote").srcObject = stream; },
    onConnectionChange: (state) => seen.states.push(state),
  });
  call.on("error", (error) => seen.errors.push(error.message));
  call.on("generationTick", (tick) => seen.ticks.push(tick.seconds));
}"""

# STUN and TURN are not requests, so no route would see them.
_WATCH_ICE_SERVERS = """
window.iceServers = [];
window.RTCPeerConnection = class extends RTCPeerConnection {
  constructor(configuration) {
    iceServers.push(...(configuration?.iceServers ?? []));
    super({...configuration, iceServers: []});
  }
};
"""


def bundle():
    """The SDK as one script, as a customer's bundler would make it."""
    esbuild = HERE / "node_modules/esbuild/bin/esbuild"
    assert esbuild.exists(), "run `npm ci --prefix tests/web`"
    command = [esbuild, "@decartai/sdk", "--bundle", "--global-name=Decart", "--log-level=error"]
    return subprocess.run(command, cwd=HERE, stdout=subprocess.PIPE, text=True, check=True).stdout


class SdkTab:
    def __init__(self, page, origin, script):
        self.page, self.run = page, page.evaluate
        self.dials = 0
        self._outside = []
        page.route(_is_outside, self._block)
        page.on("websocket", self._note_socket)
        page.add_init_script(_WATCH_ICE_SERVERS)
        page.goto(origin)
        page.add_script_tag(content=script)

    def connect(self, url, key, model, image_bytes=0):
        self.run(_CONNECT, {"url": url, "apiKey": key, "model": model, "imageBytes": image_bytes})

    def run_example(self, example, mint):
        """`mint` plays the backend. It is called only while the test is calling Playwright."""
        self.page.route("**/my/token", lambda route: route.fulfill(body=mint()))
        code = re.sub(r'import (.*) from "@decartai/sdk"', r"const \1 = Decart", example)
        self.run(f"async () => {{{code}\nwindow.example = {{camera, hangUp, call: () => call}}}}")

    def outside_contacts(self):
        return self._outside + self.run("iceServers")

    def _block(self, route):
        self._outside.append(route.request.url)
        route.abort()

    def _note_socket(self, socket):
        self.dials += urlsplit(socket.url).path.endswith("/v1/stream")
        if _is_outside(socket.url):  # The browser's flags have kept its name from resolving.
            self._outside.append(socket.url)


def _is_outside(url):
    return urlsplit(url).hostname not in ("127.0.0.1", "localhost")
