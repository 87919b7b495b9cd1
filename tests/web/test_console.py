"""The operator's console, on a real proxy."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from tests.admin.deployments import (
    MARKUP,
    UPSTREAM,
    WEBHOOK_SECRET,
    days_ago,
    replicas_of,
    write_history,
)
from tests.support.proxies import auth, configuration, key_of, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import Scripted, Session

expect.set_options(timeout=20_000)

HISTORY = [
    ("acme", "ada", "studio", days_ago(3), 3600),
    ("acme", "ada", "studio", days_ago(2), 5400),
    ("other", "bob", "studio", days_ago(2), 1800),
    ("other", "bob", "studio", days_ago(2), (30, 45)),
    ("capped", "cy", "studio", days_ago(0), 900),
]
TENANTS = {
    "acme": {},
    "other": {},
    "capped": {"limits": {"budget": {"seconds": 1000, "per": "month"}}},
}


@pytest.fixture(scope="module")
def store():
    with Redis() as redis:
        yield redis


@pytest.fixture(scope="module")
def replica(scripted, store, tmp_path_factory):
    history = write_history(tmp_path_factory.mktemp("history") / "proxy.log", HISTORY)
    with Scripted() as receiver:
        receiver.answer("create", 500)
        config = configuration(
            {UPSTREAM: upstream("decart", scripted, follow=True)},
            TENANTS,
            storage=store.url,
            storage_timeout_seconds=2,
            webhooks=[{"url": receiver.url, "secret": WEBHOOK_SECRET}],
        )
        with replicas_of(config, 1, history) as [only]:
            yield only


@pytest.fixture
def console(page, replica, provider):
    """Whatever a test does, the page may raise no dialog, break no policy and call nobody else."""
    urls, mishaps = [], []
    page.on("request", lambda request: urls.append(request.url))
    page.on("dialog", lambda dialog: (mishaps.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Failed to load" in line.text or mishaps.append(line.text))
    page.goto(replica.admin_url)
    yield page
    left = replica.admin.get("/sessions?limit=1000").json()["sessions"]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(replica.admin.delete, [f"/sessions/{one['session']}" for one in left]))
    assert mishaps == []
    assert all(url.startswith(f"{replica.admin_url}/") and "MARKED" not in url for url in urls)


def sign_in(page):
    page.get_by_label("Admin key").fill(key_of("operator"))
    page.get_by_role("button", name="Open").click()
    expect(page.locator("#days li")).to_have_count(30)


def tab_to(page, target):
    for _ in range(12):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError(f"Tab does not reach {target}")


def test_the_key_is_asked_for_and_kept_nowhere(console):
    field = console.get_by_label("Admin key")
    expect(field).to_have_attribute("type", "password")
    for wrong in (key_of("acme"), "ключ"):
        field.fill(wrong)
        field.press("Enter")
        expect(console.get_by_role("alert")).to_have_text("The admin key is not valid.")
        expect(console.locator("#board")).to_be_hidden()
    sign_in(console)
    expect(console.locator("#problem")).to_be_empty()
    kept = "[localStorage.length, sessionStorage.length, document.cookie, key.value]"
    assert console.evaluate(kept) == [0, 0, "", ""]
    console.get_by_role("button", name="Sign out").click()
    expect(field).to_be_visible()
    expect(console.locator("#days li")).to_have_count(0)


def test_usage_and_budgets_are_drawn_to_scale(console):
    sign_in(console)
    days = console.locator("#days li")

    def shares(selector, side):
        # In one step, as a refresh replaces the bars.
        measure = f"bar => bar.offset{side} / bar.parentNode.offset{side}"
        return console.evaluate(f"[...document.querySelectorAll('{selector}')].map({measure})")

    def bars(days_ago):
        return shares(f"#days li:nth-last-child({days_ago + 1}) i", "Height")

    expect(console.locator("#scale span")).to_have_text(["0 h", "1 h", "2 h"])
    assert bars(3) == pytest.approx([0.5], abs=0.01)
    assert bars(2) == pytest.approx([0.75, 0.25], abs=0.01)
    assert bars(1) == []
    days.nth(27).hover()
    reading = "2 h in 2 sessions, and 1 estimated at 30 s to 45 s"
    expect(console.locator("#reading")).to_contain_text(reading)

    meter = console.get_by_role("meter", name="The budget of capped")
    expect(meter).to_have_attribute("aria-valuenow", "90")
    assert shares("[role=meter] i", "Width") == pytest.approx([0.9], abs=0.01)

    console.get_by_label("Tenant", exact=True).select_option("other")
    expect(console.locator("#legend li")).to_have_text(["other"])
    expect(meter).to_have_count(0)


def test_a_name_stays_text_and_its_session_is_ended_by_keyboard(console, replica, provider):
    replica.open("acme", "ada")
    doomed = replica.open("acme", MARKUP, model=f"<b>{MARKUP}")
    keys = console.keyboard
    expect(console.get_by_label("Admin key")).to_be_focused()
    keys.type(key_of("operator"))
    keys.press("Enter")
    expect(console.locator("#sessions tr")).to_have_count(2)

    tab_to(console, console.locator("#days"))
    for _ in range(3):
        keys.press("ArrowLeft")
    expect(console.locator("#reading")).to_contain_text("60 min in 1 session")

    tab_to(console, console.get_by_role("searchbox"))
    keys.type(MARKUP)
    keys.press("Enter")
    expect(console.locator("#sessions .user")).to_have_text([MARKUP])
    button = console.get_by_role("button", name=f"End the session of {MARKUP}")
    tab_to(console, button)
    with console.expect_response(re.compile("/v1/admin/sessions")):
        keys.press("Enter")
    expect(console.get_by_role("dialog")).to_contain_text(MARKUP)
    expect(console.locator("main img, dialog img, #sessions b")).to_have_count(0)
    keys.press("Escape")
    expect(button).to_be_focused()
    assert provider.saw("delete") == []

    for key in ("Enter", "Tab", "Enter"):
        keys.press(key)
    expect(console.get_by_role("status")).to_have_text(f"{doomed.fingerprint} ended after 2.5 s.")
    expect(console.get_by_text("No session is live.")).to_be_visible()
    expect(console.locator("#sessions-title")).to_be_focused()
    assert len(provider.saw("delete")) == 1


def test_it_fits_a_phone(console, replica, provider):
    console.set_viewport_size({"width": 320, "height": 640})
    replica.open("acme", "w" * 256)
    sign_in(console)
    button = console.get_by_role("button", name="End the session of w")
    assert button.bounding_box()["height"] >= 44
    assert console.evaluate("document.documentElement.scrollWidth") == 320
    button.click()
    console.get_by_role("button", name="End session", exact=True).click()
    expect(console.get_by_text("No session is live.")).to_be_visible()
    assert len(provider.saw("delete")) == 1


def test_a_long_list_comes_a_page_at_a_time(console, replica):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: Session(replica.http, auth("other")), range(101)))
    sign_in(console)
    expect(console.locator("#live")).to_have_text("100+")
    console.get_by_role("button", name="Show more").click()
    expect(console.locator("#sessions tr")).to_have_count(101)
    expect(console.get_by_role("button", name="Show more")).to_be_hidden()


def test_the_policy_lets_no_text_become_markup(page, replica):
    page.goto(replica.admin_url)
    with pytest.raises(Exception, match="TrustedHTML"):
        page.evaluate("text => document.body.innerHTML = text", MARKUP)


def test_the_outbox_and_an_outage_of_the_store_are_shown(console, replica, store):
    replica.open("acme")
    sign_in(console)
    expect(console.locator("#outbox")).to_have_text(re.compile(r"\d+ waiting"))
    expect(console.locator("#receivers")).to_contain_text("waiting, the oldest for")
    expect(console.locator("#store")).to_have_text("Up")
    store.kill()
    expect(console.locator("#store")).to_have_text("Down")
    expect(console.get_by_role("alert")).to_contain_text("The store is down.")
    store.start()
    expect(console.locator("#store")).to_have_text("Up")
    expect(console.locator("#problem")).to_be_empty()
