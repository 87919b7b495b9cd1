"""Decart's official JavaScript SDK, unchanged, in Chromium and through the proxy."""

import time

import pytest
from playwright.sync_api import Error

from tests.support.proxies import Proxy, auth
from tests.support.sdk_rig import (
    BUDGET,
    MODEL,
    act,
    closing_record,
    deployment,
    documented_example,
    newest,
    spend_the_budget,
)
from tests.support.waiting import wait_until
from tests.web.decart_sdk import SdkTab, bundle
from tests.web.tabs import wait_for_colour

TEN_MEGABYTES = "new Blob([new Uint8Array(10 * 1024 * 1024)], {type: 'image/png'})"


@pytest.fixture(scope="module")
def config(decart, tenant_app):
    site = {"origins": [tenant_app]}
    budget = {"limits": {"budget": BUDGET}}
    return deployment(decart, {"acme": site, "thrifty": site | budget, "elsewhere": {}})


@pytest.fixture(scope="module")
def script():
    return bundle()


@pytest.fixture
def sdk(page, tenant_app, script):
    tab = SdkTab(page, tenant_app, script)
    yield tab
    assert tab.outside_contacts() == []


def wait_until_it_gives_up(sdk):
    wait_until(lambda: sdk.run("seen.states.at(-1)") == "disconnected", what="the SDK to give up")


def test_video_and_a_prompt_until_the_budget_stops_it(sdk, proxy, decart):
    sdk.connect(proxy.url, proxy.token("thrifty"), MODEL)
    wait_for_colour(sdk.page, "red")
    sdk.run("call.setPrompt('green')")
    wait_for_colour(sdk.page, "green")
    wait_until(lambda: sdk.run("seen.ticks.length"))
    spend_the_budget(proxy, decart, "thrifty")
    wait_until_it_gives_up(sdk)
    assert "budget_exhausted" in sdk.run("seen.errors.at(-1)")
    assert sdk.dials == 2
    record = closing_record(proxy, sdk.run("call.sessionId"))
    assert (record["reason"], record["basis"]) == ("budget_exhausted", "provider")
    assert record["seconds"] == decart.control("GET", "/sessions")[-2]["seconds"]


def test_a_large_image_and_a_disconnect_with_the_providers_figure(sdk, proxy, decart):
    sdk.connect(proxy.url, proxy.token("acme"), MODEL)
    sdk.run(f"call.setImage({TEN_MEGABYTES})")
    assert newest(decart)["image_bytes"] == 10 * 1024 * 1024
    sdk.run("call.disconnect()")
    record = closing_record(proxy, sdk.run("call.sessionId"))
    assert (record["seconds"], record["basis"]) == (newest(decart)["seconds"], "provider")


@pytest.mark.parametrize("cause", ["tenant", "forbidden"])
def test_a_session_that_is_ended_for_it_stays_ended(sdk, proxy, cause):
    sdk.connect(proxy.url, proxy.token("acme"), MODEL)
    if cause == "tenant":
        proxy.http.delete(f"/v1/tenant/sessions/{sdk.run('call.sessionId')}", headers=auth("acme"))
    else:
        sdk.run("call.setImage('file_of_another_tenant').catch(() => {})")
    wait_until_it_gives_up(sdk)
    assert (sdk.dials, f"({cause})" in sdk.run("seen.errors.at(-1)")) == (2, True)


def test_a_refusal_stops_it_at_the_first_dial_even_while_it_uploads(sdk, proxy):
    with pytest.raises(Error, match="origin_refused"):
        sdk.connect(proxy.url, proxy.token("elsewhere"), MODEL, image_bytes=10 * 1024 * 1024)
    assert sdk.dials == 1


@pytest.mark.parametrize("storage", ["sqlite:///{}/store.db", "memory://"], ids=lambda url: url[:6])
def test_the_documented_example_gets_its_video_back(sdk, config, decart, tmp_path, storage):
    minted = []

    def mint():
        token = proxy.token("acme", expiresIn=3)
        minted.append(time.time())
        return token

    def wait_for_video_after(event):
        wait_until(lambda: time.time() > minted[-1] + 3, what="the token to expire")
        earlier = newest(decart)["id"]
        event()
        wait_until(lambda: sdk.run("true") and newest(decart)["id"] != earlier, 30)
        wait_until(lambda: sdk.run("true") and newest(decart)["frames"] > 5, what="the camera")
        sdk.run("example.call().setPrompt('green')")
        wait_for_colour(sdk.page, "green")
        sdk.run("example.call().setPrompt('red')")
        wait_for_colour(sdk.page, "red")

    with Proxy(config | {"storage": storage.format(tmp_path)}) as proxy:
        sdk.run_example(documented_example("js", proxy), mint)
        wait_for_colour(sdk.page, "red")
        wait_for_video_after(lambda: (proxy.stop(), proxy.start()))
        if storage == "memory://":
            assert len(minted) == 2
            return
        assert len(minted) == 1  # It has resumed.
        wait_for_video_after(lambda: act(decart, "end", reason="timeout"))
        assert len(minted) == 2

        wait_until(lambda: time.time() > minted[-1] + 3)
        session = sdk.run("example.call().sessionId")
        proxy.http.delete(f"/v1/tenant/sessions/{session}", headers=auth("acme"))
        wait_until(lambda: sdk.run("example.call().getConnectionState()") == "disconnected")
        closing_record(proxy, session)
        assert sdk.run("example.hangUp(), example.camera.active") is False
        assert len(minted) == 2
