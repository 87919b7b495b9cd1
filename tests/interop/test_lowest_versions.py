"""The main job and the examples, on the lowest versions that pyproject.toml allows."""

import json
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import httpx
import pytest

from tests.interop.commands import run
from tests.interop.networks import private_network
from tests.support.processes import ROOT, Server, free_port
from tests.support.receivers import SECRET
from tests.support.scripted import Scripted
from tests.support.sessions import CREATE, SESSIONS
from tests.support.waiting import wait_until


def install(folder, extra):
    """Each extra has its own environment, as together they rule out each other's minimums."""
    run("uv", "venv", "--python", sys.executable, folder)
    uv = ["uv", "pip", "install", "--python", folder]
    run(*uv, "--resolution", "lowest-direct", "-r", ROOT / "pyproject.toml", "--extra", extra)
    run(*uv, "--no-deps", ROOT)
    return folder / "bin"


@pytest.fixture(scope="module")
def media(tmp_path_factory):
    return install(tmp_path_factory.mktemp("media"), "media")


@pytest.fixture(scope="module")
def otel(tmp_path_factory):
    """With the FastAPI example's packages too, which may not move any of the others."""
    programs = install(tmp_path_factory.mktemp("otel"), "otel")
    python, lowest = ["--python", programs.parent], programs.with_name("lowest.txt")
    lowest.write_text(run("uv", "pip", "freeze", *python))
    run("uv", "pip", "install", *python, "--constraints", lowest, "fastapi", "itsdangerous")
    return programs


@pytest.fixture
def simulator(media, otel):
    """In a network with no way out, in case an old library has a default STUN server."""
    port = free_port()
    command = [media / "signaling-proxy", "simulate", "decart", "--port", port]
    with private_network(), Server(command, port) as server:
        yield server


@pytest.fixture
def collector(simulator):
    with Scripted() as server:
        yield server


@pytest.fixture(autouse=True)
def outside_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)


def test_every_dependency_has_a_minimum():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for requirements in (project["dependencies"], *project["optional-dependencies"].values()):
        assert [one for one in requirements if ">=" not in one.partition(";")[0]] == []


def test_a_session_with_video_is_traced_and_counted(media, otel, simulator, collector):
    command, port, config = otel / "signaling-proxy", free_port(), Path("proxy.yaml")
    key = re.search(r"sk_\w+", run(command, "init"))[0]
    config.write_text(config.read_text().replace("http://127.0.0.1:9000", simulator.url))
    traces = {"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, "OTEL_BSP_SCHEDULE_DELAY": "100"}
    with Server([command, "serve", "--config", config, "--port", port], port, traces) as proxy:
        probe = [media / "signaling-proxy", "probe", proxy.url, "--api-key", key]
        assert "video went out and came back" in run(*probe)
        assert "video went out and came back" in run(*probe, "--sdk")
        wait_until(lambda: proxy.output.count('"phase":"ended"') >= 2)
        wait_until(lambda: "/v1/traces" in [request.path for request in collector.seen])
        assert proxy.stop() == 0
        (row,) = json.loads(run(command, "usage", "--json", "-", stdin=proxy.output))
    assert (row["tenant"], row["sessions"]) == ("first", 2)
    assert row["seconds"] > 0


def example(programs, folder, app, settings):
    port = free_port()
    return Server([programs / "uvicorn", "--app-dir", folder, app, "--port", port], port, settings)


def test_the_stripe_example_starts_and_checks_signatures(otel, provider):
    settings = {
        "WEBHOOK_SECRET": SECRET,
        "STRIPE_API_KEY": "rk_test",
        "STRIPE_CUSTOMERS": "{}",
        "STRIPE_URL": provider.url,
    }
    with example(otel, ROOT / "config/examples", "stripe_receiver:app", settings) as receiver:
        assert httpx.post(f"{receiver.url}/hooks", json={}).status_code == 401


def test_the_fastapi_example_creates_a_session(otel, simulator):
    folder = shutil.copytree(ROOT / "config/examples/fastapi", "app")
    settings = dict.fromkeys(
        ["APP_PASSWORD", "COOKIE_SECRET", "PROXY_SECRET"], os.urandom(16).hex()
    )
    settings |= {"DECART_URL": simulator.url, "DECART_API_KEY": "simulator-key"}
    with (
        example(otel, folder, "app:app", settings) as app,
        httpx.Client(base_url=app.url, timeout=20) as http,
    ):
        http.post("/login", json={"user": "ada", "password": settings["APP_PASSWORD"]})
        assert http.post(f"/rtc{SESSIONS}", json=CREATE | {"model": "studio"}).status_code == 201
