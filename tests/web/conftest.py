"""The system's Chromium, with a fake camera, driven by Playwright's synchronous API."""

import asyncio

import pytest
from playwright.sync_api import sync_playwright

from tests.support.processes import Simulator, program
from tests.support.proxies import Proxy
from tests.web.tabs import Tab, deployment, serving_app

FLAGS = [
    "--use-fake-device-for-media-stream=fps=10",
    "--use-fake-ui-for-media-stream",
    "--allow-loopback-in-peer-connection",
    "--disable-features=WebRtcHideLocalIpsWithMdns",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@pytest.fixture(scope="module")
def browser():
    """Per module, as Playwright's loop counts as running until it stops: no async test can run."""
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS)
        yield chromium
        chromium.close()
    with pytest.raises(RuntimeError, match="no running event loop"):
        asyncio.get_running_loop()


@pytest.fixture
def page(browser):
    """A blank tab with a profile of its own. An uncaught error in it fails the test."""
    context = browser.new_context()
    context.set_default_timeout(20_000)
    errors = []
    context.on("weberror", lambda event: errors.append(event.error))
    yield context.new_page()
    context.close()
    assert errors == []


@pytest.fixture(scope="module")
def tenant_app():
    with serving_app() as url:
        yield url


@pytest.fixture(scope="module")
def video_simulator():
    with Simulator("decart") as simulator:
        yield simulator


@pytest.fixture(scope="module")
def video_proxy(video_simulator, tenant_app):
    with Proxy(deployment(video_simulator, tenant_app)) as proxy:
        yield proxy


@pytest.fixture
def tab(page, tenant_app, video_proxy, video_simulator):
    video_simulator.forget()
    video_simulator.control("DELETE", "/settings")
    video_simulator.control("PATCH", "/settings", {"tick_seconds": 0.1})
    page.goto(tenant_app)
    tab = Tab(page, video_proxy, video_simulator)
    page.expose_function("mint", tab.hand_out_token)
    yield tab
    for session in tab.sessions():
        if not session["ended"]:
            video_simulator.control("POST", f"/sessions/{session['id']}/end")
