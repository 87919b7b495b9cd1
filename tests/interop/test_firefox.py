"""The demo and the browser client in stock Firefox, which will not use loopback for video."""

import time
from contextlib import ExitStack

import pytest

from tests.interop.firefox import firefox
from tests.interop.networks import ADDRESS, private_network
from tests.support.processes import Simulator
from tests.support.proxies import Proxy
from tests.support.turn_servers import turn_server
from tests.support.waiting import wait_until
from tests.web.demos import Demo
from tests.web.tabs import Tab, deployment, serving_app, wait_for_colour


class TestWithAnAddress:
    @pytest.fixture(scope="class")
    @staticmethod
    def page():
        with private_network(), firefox() as page:
            yield page

    @pytest.fixture(scope="class")
    @staticmethod
    def site(page):
        with ExitStack() as stack:
            app = stack.enter_context(serving_app())
            simulator = stack.enter_context(Simulator("decart"))
            yield app, stack.enter_context(Proxy(deployment(simulator, app))), simulator

    @pytest.fixture
    def tab(self, page, site):
        app, proxy, simulator = site
        page.answer_camera_prompts(allow=True)
        page.goto(app)
        tab = Tab(page, proxy, simulator)
        tab.play(token=proxy.token("acme"), timeoutSeconds=10)
        yield tab
        tab.run("summary(session.close())")

    def test_the_demo_shows_video_with_a_camera_and_without(self, page):
        with Demo() as demo:
            for allow, source in ((False, "Test pattern"), (True, "Camera")):
                page.answer_camera_prompts(allow)
                page.goto(demo.url)
                page.click("start")
                wait_for_colour(page, "blue")
                assert (page.text("source"), page.text("problem")) == (source, "")
                page.click("stop")
                wait_until(lambda: "DELETE · 200" in page.text("timeline"))

    def test_video_follows_the_prompt_and_is_billed(self, tab):
        tab.steer("blue")
        summary = tab.run("session.close()")
        assert 0 < summary["billedSeconds"] == tab.session()["seconds"]
        assert tab.run("seen.states") == ["connecting", "connected", "closing", "closed"]
        assert tab.run("seen.errors") == []

    @pytest.mark.parametrize("cut", [False, True])
    def test_video_resumes_after_an_ice_restart(self, tab, tmp_path, cut):
        earlier = tab.run("selectedCandidate()")["port"]
        with turn_server(tmp_path, ADDRESS) as servers:
            tab.cause("ice-restart", cut=cut, ice_servers=servers)
            wait_until(lambda: tab.run("selectedCandidate()").get("port", earlier) != earlier)
            tab.steer("blue")
            tab.steer("green")
            assert (tab.run("selectedCandidate()")["candidateType"] == "relay") == cut
            assert tab.run("[session.state, seen.errors]") == ["connected", []]

    def test_a_source_that_sends_nothing_is_no_stall(self, tab):
        tab.run("() => Promise.all(session.peer.getSenders().map(one => one.replaceTrack(null)))")
        time.sleep(8)  # A stall is reported after 5.
        assert tab.run("[session.state, seen.errors]") == ["connected", []]

    def test_stalled_video_ends_the_session(self, tab):
        tab.cause("stall")
        assert tab.wait_for("seen.errors[0]")["code"] == "stalled"
        assert tab.run("session.state") == "reconnecting"
        assert tab.run("summary(session.ended)")["error"]["code"] == "stalled"
        assert tab.session()["reason"] == "disconnect"


def test_with_loopback_alone_the_demo_names_the_cause_at_once():
    with private_network(address=None), Demo() as demo, firefox() as page:
        page.answer_camera_prompts(allow=True)
        page.goto(demo.url)
        page.click("start")
        started = time.monotonic()
        assert "no network address" in wait_until(lambda: page.text("problem"), 60)
        assert time.monotonic() - started < 20  # The deadline for media is 45.
        wait_until(lambda: page.text("state") == "Ended")
