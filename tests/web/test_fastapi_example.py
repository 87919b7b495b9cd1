"""The example of an app that mounts the proxy, run as its page in the manual says."""

import json
import shutil
import signal
import sys

import httpx
import pytest
from playwright.sync_api import expect

from tests.support.processes import ROOT, Server, free_port
from tests.support.scripted import CREATE, SESSIONS
from tests.web.tabs import wait_for_colour


@pytest.fixture
def price():
    return 1


@pytest.fixture
def example(tmp_path, video_simulator, price):
    folder = shutil.copytree(
        ROOT / "config/examples/fastapi", tmp_path / "app", ignore=shutil.ignore_patterns("books.*")
    )
    config = folder / "proxy.yaml"
    config.write_text(config.read_text().replace("{default: 1}", f"{{default: {price}}}"))
    port = free_port()
    flags = [
        "--app-dir",
        folder,
        "--port",
        port,
        "--no-access-log",
        "--timeout-graceful-shutdown",
        5,
    ]
    environment = {
        "APP_PASSWORD": "password-MARKED",
        "COOKIE_SECRET": "cookie-MARKED".ljust(32, "0"),
        "PROXY_SECRET": "seal-MARKED".ljust(32, "0"),
        "DECART_URL": video_simulator.url,
        "DECART_API_KEY": video_simulator.api_key,
    }
    with Server([sys.executable, "-m", "uvicorn", "app:app", *flags], port, environment) as server:
        yield server


def test_a_user_logs_in_and_gets_video(page, example, video_simulator):
    assert httpx.post(f"{example.url}/rtc{SESSIONS}", json=CREATE).status_code == 401
    page.goto(example.url)
    page.get_by_label("Name").fill("ada")
    page.get_by_label("Password").fill("wrong")
    page.get_by_role("button", name="Log in").click()
    expect(page.get_by_role("status")).to_contain_text("wrong", timeout=20_000)
    page.get_by_label("Password").fill("password-MARKED")
    page.get_by_role("button", name="Log in").click()

    for colour in ("red", "blue"):
        page.get_by_label("Prompt").fill(colour)
        page.get_by_role("button", name="Apply").click()
        wait_for_colour(page, colour)
    page.get_by_role("button", name="Stop").click()
    expect(page.get_by_role("status")).to_have_text("Ended: disconnect", timeout=20_000)

    # uvicorn raises the signal again once it has stopped.
    assert example.stop() in (0, -signal.SIGTERM)
    assert "shutdown complete" in example.output and "Traceback" not in example.output
    assert "MARKED" not in example.output
    lines = [json.loads(line) for line in example.output.splitlines() if line.startswith("{")]
    *_, record = [line for line in lines if line.get("basis")]
    (session,) = video_simulator.control("GET", "/sessions")
    assert (record["tenant"], record["user"], record["basis"]) == ("app", "ada", "provider")
    assert session["ended"] and record["seconds"] == pytest.approx(session["seconds"], abs=0.01)


@pytest.mark.parametrize("price", [10])  # So that 90 credits last 9 s.
def test_video_stops_when_the_time_that_was_bought_is_spent(page, example, video_simulator):
    def press(button, says=None):
        page.get_by_role("button", name=button).click()
        if says:
            expect(page.get_by_role("status")).to_contain_text(says, timeout=20_000)

    assert httpx.post(f"{example.url}/buy", json={"id": "0" * 32}).status_code == 401
    page.goto(example.url)
    page.get_by_label("Name").fill("ada")
    page.get_by_label("Password").fill("password-MARKED")
    press("Log in")
    press("Apply", "used up")
    press("Buy 60 seconds", "You have 90 seconds")
    press("Apply")
    wait_for_colour(page, "red")
    expect(page.get_by_role("status")).to_contain_text("used up", timeout=30_000)
    page.wait_for_function("remote.srcObject.getTracks().every((one) => one.readyState == 'ended')")
    session = video_simulator.control("GET", "/sessions")[-1]
    assert session["ended"] and 0 < session["seconds"] <= 9 + 5
