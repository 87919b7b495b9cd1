"""The browser client, packed, installed and built as a TypeScript app does it."""

import json
from pathlib import Path

import pytest

from tests.interop.commands import run
from tests.support.processes import ROOT

TOOLS = Path(__file__).with_name("node_modules") / ".bin"
APP = """
import { connect, SessionError, type State } from "signaling-proxy-client";

const stream = await navigator.mediaDevices.getUserMedia({ video: true });
const onState = (state: State) => (document.title = state);
const session = connect({ url: location.origin, token: "token", model: "studio", stream, onState });
session.connected.catch((error) => error instanceof SessionError && console.log(error.kind));
// @ts-expect-error The model is missing.
export const wrong = () => connect({ url: "", token: "", stream });
"""


@pytest.fixture
def app(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("package.json").write_text('{"private": true, "type": "module"}')
    (packed,) = json.loads(run("npm", "pack", "--json", ROOT / "proxy/web"))
    run("npm", "install", "--offline", "--no-audit", f"./{packed['filename']}")
    return tmp_path


def test_a_strict_typescript_app_builds_with_the_package(app):
    installed = {path.name for path in (app / "node_modules/signaling-proxy-client").iterdir()}
    assert installed == {"package.json", "client.js", "client.d.ts"}
    (app / "main.ts").write_text(APP)
    (app / "index.html").write_text('<script type="module" src="/main.ts"></script>')
    for module, resolution in (("esnext", "bundler"), ("nodenext", "nodenext")):
        flags = (
            f"--strict --noEmit --target es2022 --module {module} --moduleResolution {resolution}"
        )
        run(TOOLS / "tsc", *flags.split(), "main.ts")
    run(TOOLS / "vite", "build", "--target", "es2022")
    (bundle,) = app.glob("dist/assets/*.js")
    assert "RTCPeerConnection" in bundle.read_text()
