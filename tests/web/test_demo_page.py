"""The demo page in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.web.demos import Demo
from tests.web.tabs import wait_for_colour

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def demo():
    with Demo() as demo:
        yield demo


def test_a_session_by_keyboard(page, demo):
    requests = []
    page.on("request", lambda request: requests.append(request))
    page.goto(demo.url)
    expect(page.locator("header")).to_contain_text("is a simulator")
    page.keyboard.press("Tab")
    expect(page.get_by_role("button", name="Start")).to_be_focused()
    page.keyboard.press("Enter")
    wait_for_colour(page, "blue")
    expect(page.locator("#source")).to_have_text("Camera")
    expect(page.locator("#state")).to_have_text("Connected")
    expect(page.locator("#first-frame")).to_have_text(re.compile(r"^\d+ ms$"))
    expect(page.locator("#seconds")).to_have_text(re.compile(r"^\d+\.\d$"))

    expect(page.get_by_role("button", name="Stop")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.type("All in red\n")
    wait_for_colour(page, "red")
    image = {"name": "coat.png", "mimeType": "image/png", "buffer": b"picture"}
    page.get_by_label("Reference image").set_input_files(image)
    expect(page.locator("#timeline")).to_contain_text("Image changed")

    page.keyboard.press("Shift+Tab")
    page.keyboard.press("Space")
    expect(page.locator("#state")).to_have_text("Ended")
    expect(page.locator("#timeline")).to_contain_text("DELETE · 200")
    expect(page.get_by_role("button", name="Start")).to_be_focused()
    assert all(request.url.startswith(f"{demo.url}/") for request in requests)
    credentials = {request.headers.get("x-api-key", "")[:3] for request in requests}
    assert credentials == {"", "ek_"}


def test_a_phone_with_no_camera_is_refused_and_tries_again(page, demo):
    page.set_viewport_size({"width": 320, "height": 640})
    page.add_init_script(
        "navigator.mediaDevices.getUserMedia = () =>"
        " Promise.reject(new DOMException('', 'NotAllowedError'))"
    )
    page.goto(demo.url)
    for prompt, problem in (("", "Enter a prompt"), ("forbidden", "moderation")):
        page.get_by_label("Prompt").fill(prompt)
        page.get_by_role("button", name="Start").click()
        expect(page.get_by_role("alert")).to_contain_text(problem)
    page.get_by_role("button", name="Red alert").click()
    page.get_by_role("button", name="Start").click()
    page.locator("video#remote").scroll_into_view_if_needed()  # Off screen, it does not autoplay.
    wait_for_colour(page, "red")
    expect(page.locator("#source")).to_have_text("Test pattern")
    expect(page.get_by_role("alert")).to_be_empty()
    assert page.evaluate("document.documentElement.scrollWidth") == 320


def test_stop_works_while_the_browser_asks_for_the_camera(page, demo):
    page.goto(demo.url)
    page.evaluate(
        """async () => {
          window.camera = await navigator.mediaDevices.getUserMedia({ video: true });
          navigator.mediaDevices.getUserMedia = () =>
            new Promise((resolve) => (window.allow = () => resolve(camera)));
        }"""
    )
    page.get_by_role("button", name="Start").click()
    page.get_by_role("button", name="Stop").click()
    page.evaluate("allow()")
    page.wait_for_function("!camera.active")
    expect(page.locator("#state")).to_have_text("Ended")
    expect(page.locator("#timeline")).to_be_empty()


def test_the_operators_own_upstream(page, video_proxy, video_simulator):
    with Demo("--config", video_proxy.config_path) as demo:
        page.goto(demo.url)
        assert "simulat" not in page.content().lower()
        page.get_by_label("Prompt").fill("green")
        page.get_by_role("button", name="Start").click()
        wait_for_colour(page, "green")
        [session] = video_simulator.control("GET", "/sessions")
        assert (session["model"], session["max_seconds"]) == ("lucy-2.5", 300)
