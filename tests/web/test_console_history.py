"""The console's History and its upstreams, on a real proxy."""

import csv
import io
import re

import pytest
from playwright.sync_api import expect

from tests.admin.deployments import MARKUP, UPSTREAM, days_ago, replicas_of, write_history
from tests.support.proxies import auth, configuration, key_of, upstream
from tests.support.scripted import CREATE, SESSIONS
from tests.web.test_console import console, sign_in  # noqa: F401

NAMES = {
    '=HYPERLINK("x"),\r\n2': '\'=HYPERLINK("x"),\r\n2',
    " @cmd": "' @cmd",
    "Zoë 🎥": "Zoë 🎥",
    "007": "'007",
    "1234567890123456789": "'1234567890123456789",
    "1-2": "'1-2",
    "42": "42",
    "w" * 256: "w" * 256,
}
HISTORY = [
    *(("many", f"user-{n}", "studio", days_ago(9), 1.001) for n in range(1000)),
    *(("acme", name, "studio", days_ago(2), 90.5) for name in NAMES),
    ("acme", None, None, days_ago(3), (30, 45)),
    ("acme", "ada", "studio", days_ago(40), 7),
]


@pytest.fixture(scope="module")
def replica(scripted, tmp_path_factory):
    history = write_history(tmp_path_factory.mktemp("history") / "proxy.log", HISTORY)
    upstreams = {
        "other": upstream("decart", scripted, mount="/other"),
        UPSTREAM: upstream("decart", scripted, follow=True),
    }
    config = configuration(upstreams, {"acme": {}}, storage="sqlite:///books.db")
    with replicas_of(config, 1, history) as [only]:
        yield only


@pytest.fixture
def history(console):  # noqa: F811
    sign_in(console)
    console.get_by_role("link", name="History").click()
    expect(console.locator("#ended tr")).to_have_count(50)
    return console


def tab_to(page, target):
    for _ in range(20):
        page.keyboard.press("Tab")
        if target.evaluate("element => element === document.activeElement"):
            return
    raise AssertionError(f"Tab does not reach {target}")


def test_why_a_users_session_stopped_is_found_by_keyboard(console, replica, provider):  # noqa: F811
    session = replica.open("acme", MARKUP)
    provider.answer("patch", 503, {"title": "Encoder overheated"})
    replica.http.patch(session.path, json={}, headers=session.headers)
    replica.http.delete(session.path, headers=session.headers)
    keys = console.keyboard
    keys.type(key_of("operator"))
    keys.press("Enter")
    expect(console.get_by_role("link", name="Overview")).to_be_focused()
    tab_to(console, console.get_by_role("link", name="History"))
    keys.press("Enter")
    tab_to(console, console.get_by_label("User's exact name"))
    keys.type(MARKUP)
    keys.press("Enter")
    expect(console.locator("#ended .user")).to_have_text([MARKUP])
    button = console.get_by_role("button", name="Details of")
    tab_to(console, button)
    keys.press("Enter")
    facts = ["disconnect", "503: Encoder overheated", MARKUP, "acme", UPSTREAM, session.fingerprint]
    expect(console.locator("#facts dd")).to_contain_text(facts)
    expect(console.locator("main img, dialog img")).to_have_count(0)
    keys.press("Escape")
    expect(button).to_be_focused()


def test_days_and_pages_are_chosen_at_a_phones_width(history):
    history.set_viewport_size({"width": 320, "height": 640})
    history.get_by_role("button", name="Show older").click()
    expect(history.locator("#ended tr")).to_have_count(100)
    assert history.evaluate("document.documentElement.scrollWidth") == 320
    history.get_by_label("From").fill(days_ago(50))
    history.get_by_label("To", exact=True).fill(days_ago(60))
    history.get_by_role("button", name="Search").click()
    expect(history.locator("#problem")).to_contain_text("is later than to")
    history.get_by_label("To", exact=True).fill(days_ago(30))
    history.get_by_role("button", name="Search").click()
    expect(history.locator("#ended .user")).to_have_text(["ada"])
    button = history.get_by_role("button", name="Details of")
    assert button.bounding_box()["height"] >= 44
    button.click()
    assert history.get_by_role("dialog").bounding_box()["width"] <= 320


def test_the_csv_has_every_page_in_the_form_that_excel_reads(history):
    history.get_by_label("To", exact=True).fill(days_ago(1))
    with history.expect_download() as download:
        history.get_by_role("button", name="Download CSV").click()
    assert download.value.suggested_filename == f"sessions-{days_ago(29)}-{days_ago(1)}.csv"
    text = download.value.path().read_bytes().decode()
    assert text.startswith("\ufeff") and text.endswith("\r\n") and not re.search("[^\r]\n", text)
    rows = list(csv.DictReader(io.StringIO(text[1:], newline="")))
    assert len({row["session"] for row in rows}) == len(rows) == len(HISTORY) - 1
    assert {row["user"] for row in rows if row["tenant"] == "acme"} == {*NAMES.values(), ""}
    assert f',{days_ago(3)} 00:00:00,{days_ago(3)} 00:10:00,30,45,"estimate",' in text


def test_a_range_beyond_the_bound_is_not_saved_in_part(history):
    history.evaluate("""() => {
        const sessions = Array(1000).fill({ started: 0, ended: 0 });
        const [page, real] = [{ sessions, next: "more" }, fetch];
        window.fetch = async (url, init) =>
            url.includes("limit=1000") ? { ok: true, json: async () => page } : real(url, init);
    }""")
    history.get_by_role("button", name="Download CSV").click()
    expect(history.locator("#history-notice")).to_contain_text("Nothing was saved. There are over")


def test_a_failing_upstream_comes_first_in_words(history, replica, provider):
    states = history.locator("#upstreams li")
    expect(states.locator(".words")).to_have_text(["OK", "OK"])
    provider.answer("create", 401, {"title": "Unauthorized"})
    replica.http.post(SESSIONS, json=CREATE, headers=auth("acme"))
    expect(states.first).to_contain_text(re.compile(rf"{UPSTREAM}Key refusedSince .* UTC"))
    expect(history).to_have_title(re.compile(rf"^\(!\) {UPSTREAM} "))
    assert states.first.bounding_box()["y"] < history.locator("#history-view").bounding_box()["y"]
