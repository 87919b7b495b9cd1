"""Decart's official Python SDK, unchanged, through the proxy."""

import ast
import asyncio
from functools import partial

import pytest
from decart import DecartClient, WebRTCError
from livekit import rtc

from proxy.devkit.probe import Options, run_probe
from proxy.devkit.probe.sdk_client import film
from tests.support.decart_sdk import Call, python_sdk
from tests.support.proxies import Proxy, auth, key_of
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
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def config(decart):
    limits = {"thrifty": {"budget": BUDGET}, "shop": {"per_user": {"prepaid": True}}}
    tenants = {name: {"limits": own} for name, own in limits.items()}
    return deployment(decart, {"acme": {}, "other": {}} | tenants)


def dials(proxy, tenant):
    return sorted(line["status"] for line in proxy.logs("request", route="stream", tenant=tenant))


async def test_video_and_a_prompt_until_the_budget_stops_it(proxy, decart):
    async with DecartClient(key_of("thrifty"), base_url=proxy.url) as backend:
        token = (await backend.tokens.create()).api_key
    async with python_sdk(proxy.url, token, MODEL) as call:
        await call.until_tinted("red")
        await call.client.set_prompt("green")
        await call.until_tinted("green")
        await eventually(lambda: call.ticks)
        spend_the_budget(proxy, decart, "thrifty")
        # It says this once it has given up dialling.
        await eventually(lambda: call.client.get_connection_state() == "disconnected")
        assert "budget_exhausted" in str(call.errors[-1])
    record = closing_record(proxy, call.client.session_id)
    assert (record["reason"], record["basis"]) == ("budget_exhausted", "provider")
    assert record["seconds"] == decart.control("GET", "/sessions")[-2]["seconds"]
    await eventually(lambda: dials(proxy, "thrifty") == [101, 403])


async def test_spent_credit_stops_it(proxy):
    def grant(credits):
        body = {"user": "ada", "credits": credits, "id": str(credits)}
        proxy.http.post("/v1/tenant/credits", json=body, headers=auth("shop")).raise_for_status()

    grant(600)
    async with python_sdk(proxy.url, proxy.token("shop", user="ada"), MODEL) as call:
        await call.until_tinted("red")
        grant(-600)
        await eventually(lambda: call.client.get_connection_state() == "disconnected")
        assert "credit_exhausted" in str(call.errors[-1])
    record = closing_record(proxy, call.client.session_id)
    assert record["reason"] == "credit_exhausted" and record["credits"] > 0
    await eventually(lambda: dials(proxy, "shop") == [101, 403])


async def test_a_session_that_is_ended_for_it_stays_ended(proxy):
    async with python_sdk(proxy.url, key_of("other"), MODEL) as call:
        proxy.http.delete(f"/v1/tenant/sessions/{call.client.session_id}", headers=auth("other"))
        await eventually(lambda: call.client.get_connection_state() == "disconnected")
    await eventually(lambda: dials(proxy, "other") == [101, 403])


async def test_a_refusal_stops_it_at_the_first_dial(proxy):
    with pytest.raises(WebRTCError, match="tier_refused"):
        async with python_sdk(proxy.url, key_of("acme"), MODEL, speed="fast"):
            pass
    await eventually(lambda: dials(proxy, "acme") == [403])


async def test_the_probe_takes_the_same_path(proxy, decart):
    report = await run_probe(proxy.url, key_of("acme"), Options(seconds=1, timeout=30, sdk=True))
    assert (report.failures, report.picture_changed) == ([], True)
    assert report.billing.billed_seconds == newest(decart)["seconds"]
    [failure] = (await run_probe(proxy.url, "wrong-MARKED", Options(sdk=True))).failures
    assert (failure.name, "unauthorized" in failure.cause) == ("dial", True)


async def test_the_documented_example_gets_its_video_and_prompt_back(config, decart, tmp_path):
    seen, source = Call(), rtc.VideoSource(320, 240)
    camera = asyncio.create_task(film(source))
    track = rtc.LocalVideoTrack.create_video_track("camera", source)
    with Proxy(config | {"storage": f"sqlite:///{tmp_path}/store.db"}) as proxy:
        names = {
            "show": seen.tracks.put_nowait,
            "camera_track": track,
            "tenant_key": key_of("acme"),
        }
        example = documented_example("python", proxy)
        await eval(compile(example, "example", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names)
        try:
            at_its_cap = partial(act, decart, "end", reason="timeout")
            for event in (lambda: (proxy.stop(), proxy.start()), at_its_cap):
                await seen.until_tinted("red")
                seen.tracks.get_nowait()
                await asyncio.to_thread(event)
            await seen.until_tinted("red")
        finally:
            await names["call"].disconnect()
            camera.cancel()
            await asyncio.gather(camera, *names["tasks"], return_exceptions=True)
