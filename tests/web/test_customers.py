"""The console's Customers view, on a real proxy."""

import re

import pytest
from playwright.sync_api import expect

from tests.admin.deployments import MARKUP, UPSTREAM, replicas_of
from tests.support.proxies import configuration, key_of, upstream

expect.set_options(timeout=20_000)


@pytest.fixture(scope="module")
def replica(scripted, tmp_path_factory):
    config = configuration(
        {UPSTREAM: upstream("decart", scripted)},
        {"filed": {"limits": {"concurrent_sessions": 7}}},
        storage=f"sqlite:///{tmp_path_factory.mktemp('store')}/store.db",
    )
    with replicas_of(config) as [only]:
        for number in range(60):
            only.admin.put(f"/tenants/shop-{number:02}", json={}).raise_for_status()
        yield only


@pytest.fixture
def console(page, replica):
    mishaps = []
    page.on("pageerror", lambda error: mishaps.append(error))
    page.on("console", lambda line: "Failed to load" in line.text or mishaps.append(line.text))
    page.goto(f"{replica.admin_url}/#customers")
    page.get_by_label("Admin key").fill(key_of("operator"))
    page.keyboard.press("Enter")
    expect(page.locator("#customer-list li")).to_have_count(50)
    yield page
    assert mishaps == []


def tab_to(page, target):
    for _ in range(60):
        if target.evaluate("element => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab does not reach {target}")


def press(page, name):
    tab_to(page, page.get_by_role("button", name=name).last)
    page.keyboard.press("Enter")


def open_customer(page, name):
    page.get_by_label("Search customers").fill(name)
    expect(page.locator("#customer-list .name")).to_have_text([name])
    page.locator("#customer-list button").click()
    expect(page.get_by_role("dialog", name=name)).to_be_visible()


def status_of(replica, key):
    return replica.http.post("/v1/client/tokens", json={}, headers={"x-api-key": key}).status_code


def test_a_customer_is_added_limited_and_suspended_by_keyboard(console, replica):
    keys = console.keyboard
    tab_to(console, console.get_by_label("Search customers"))
    keys.type("ZED")
    expect(console.get_by_text("No customer's name contains that.")).to_be_visible()
    for _ in range(2):
        keys.press("Shift+Tab")
    keys.type("zed\n")
    expect(console.get_by_role("dialog", name="zed")).to_be_visible()

    press(console, "Issue a key")
    expect(field := console.get_by_label("Copy the new key")).to_be_focused()
    assert status_of(replica, key := field.input_value()) == 200

    replica.admin.put("/tenants/zed", json={"models": ["kept"], "limits": {"create": "5/minute"}})
    tab_to(console, console.get_by_label("Sessions at once"))
    for text in ("3", "", "600"):
        keys.type(text)
        keys.press("Tab")
    press(console, "Save limits")
    expect(console.locator("#limits output")).to_have_text("Saved.")
    budget = {"seconds": 600, "per": "month"}
    assert replica.admin.get("/tenants/zed").json()["settings"] == {
        "models": ["kept"],
        "limits": {"create": "5/minute", "concurrent_sessions": 3, "budget": budget},
    }

    for answer, state, status in (
        (["Escape"], "Active", 200),
        (["Tab", "Enter"], "Suspended", 403),
    ):
        tab_to(console, console.locator("#suspend"))
        for name in ("Enter", *answer):
            keys.press(name)
        expect(console.locator("#standing")).not_to_have_attribute("aria-busy", "true")
        expect(console.locator("#customer-state")).to_have_text(state)
        assert status_of(replica, key) == status
    press(console, "Resume")
    expect(console.locator("#customer-state")).to_have_text("Active")

    press(console, "Remove the key")
    press(console, "Remove key")
    expect(console.locator("#key-list li")).to_have_count(0)
    expect(console.locator("#issue")).to_be_focused()
    assert status_of(replica, key) == 401 and field.input_value() == ""
    keys.press("Escape")
    expect(console.locator("#customer-list li")).to_contain_text(["0 min of 10 min a month"])


def test_a_top_up_is_granted_once_however_often_it_is_sent(console, replica):
    def granted():
        return replica.admin.get("/credits?tenant=shop-07").json()["granted"]

    open_customer(console, "shop-07")
    expect(amount := console.get_by_label("Credits to add")).to_be_hidden()
    console.get_by_label("Prepaid").check()
    console.get_by_role("button", name="Save limits").click()
    amount.fill("12.5")
    (button := console.get_by_role("button", name="Top up")).dblclick()
    expect(console.locator("#balance")).to_have_text("12.5 left of 12.5")

    console.route(
        re.compile(r"/credits\??$"), lambda route: (route.fetch(), route.abort()), times=1
    )
    amount.fill("12.5")
    button.click()
    expect(console.locator("#top-up output")).to_have_text("The proxy does not answer.")
    assert granted() == 25
    button.click()
    expect(console.locator("#top-up output")).to_have_text("Added 12.5.")
    assert granted() == 25


def test_the_list_is_paged_and_the_files_customers_are_read_only(console):
    console.get_by_role("button", name="Show more").click()
    expect(console.get_by_role("button", name="shop-59")).to_be_visible()
    open_customer(console, "filed")
    expect(console.get_by_label("Sessions at once")).to_have_value("7")
    expect(console.get_by_label("Sessions at once")).to_be_disabled()
    expect(console.get_by_role("dialog").get_by_role("button")).to_have_text(
        ["Close", "Show usage"]
    )
    console.get_by_role("button", name="Show usage").click()
    expect(console.get_by_role("combobox", name="Tenant")).to_have_value("filed")


def test_mistakes_are_named_on_a_phone_and_text_stays_text(console, replica):
    console.set_viewport_size({"width": 320, "height": 640})
    name = "w" * 64
    settings = {"jwt": {"issuer": MARKUP, "audience": "a", "jwks_url": "https://id.example/keys"}}
    replica.admin.put(f"/tenants/{name}", json=settings).raise_for_status()
    console.get_by_label("Name", exact=True).fill(name)
    console.get_by_role("button", name="Add").click()
    expect(console.locator("#add-customer output")).to_contain_text("already a customer")
    open_customer(console, name)
    console.get_by_label("Origins").fill(MARKUP)
    console.get_by_role("button", name="Save limits").click()
    expect(console.locator("#limits output")).to_contain_text("origins.0: expected")
    assert replica.admin.get(f"/tenants/{name}").json()["settings"] == settings

    console.get_by_role("button", name="Issue a key").dblclick()
    expect(console.locator("#keys")).not_to_have_attribute("aria-busy", "true")
    assert len(replica.admin.get(f"/tenants/{name}").json()["keys"]) == 1
    expect(console.locator("main img, dialog img")).to_have_count(0)
    assert console.evaluate("document.documentElement.scrollWidth") == 320
    assert console.evaluate("customer.scrollWidth <= customer.clientWidth")
    for button in console.get_by_role("dialog").get_by_role("button").all():
        assert button.bounding_box()["height"] >= 44
