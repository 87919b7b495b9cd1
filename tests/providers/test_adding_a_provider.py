"""The adapter in docs/contributing/adding-a-provider.md, run as the page has it."""

import json
import re

import pytest

from proxy.providers import PROVIDERS, SECTIONS
from tests.providers.in_process import InProcess
from tests.support.processes import ROOT
from tests.support.proxies import auth, configuration
from tests.support.waiting import wait_until

CALLS = "https://api.voicebox.example/v1/calls"
LIVE = {"id": "call_12345", "state": "live", "seconds": 0, "note": "By Voicebox"}
ACME = auth("acme")


@pytest.fixture
def proxy(monkeypatch):
    page = (ROOT / "docs/contributing/adding-a-provider.md").read_text()
    module = {"__name__": "voicebox"}
    [source] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(source, module)
    monkeypatch.setitem(PROVIDERS, "voicebox", module["PROVIDER"])
    monkeypatch.setitem(SECTIONS, "voicebox", module["PROVIDER"].section)
    upstreams = {"calls": {"provider": "voicebox", "api_key": "provider-key-MARKED"}}
    limits = {"concurrent_sessions": 1, "max_session_seconds": 60}
    with InProcess(configuration(upstreams, {"acme": {"limits": limits}, "other": {}})) as app:
        yield app


def create(proxy, voice="alto"):
    return proxy.http.post("/v1/calls", json={"voice": voice}, headers=ACME)


def test_a_call_is_sealed_limited_ended_and_recorded(proxy):
    created = proxy.answer("POST", CALLS, 201, LIVE)
    proxy.answer("GET", f"{CALLS}/call_12345", 200, LIVE)
    proxy.answer("DELETE", f"{CALLS}/call_12345", 200, LIVE | {"state": "ended", "seconds": 4.5})
    reply = create(proxy)
    sent, path = created.calls.last.request, f"/v1/calls/{reply.json()['id']}"
    assert json.loads(sent.content) == {"voice": "alto", "max_seconds": 60}
    assert sent.headers["authorization"] == "Bearer provider-key-MARKED"
    assert "call_12345" not in reply.text and "Voicebox" not in reply.text
    assert create(proxy).status_code == 429
    assert proxy.http.get(path, headers=auth("other")).status_code == 404

    session = proxy.log_of(reply)["session"]
    proxy.http.delete(f"/v1/tenant/sessions/{session}", headers=ACME).raise_for_status()
    [billed] = wait_until(lambda: proxy.logs("usage", phase="billed"))
    assert (billed["model"], billed["seconds"], billed["basis"]) == ("alto", 4.5, "provider")
    assert create(proxy).status_code == 201


def test_refusals_reach_whoever_can_act_on_them(proxy):
    assert create(proxy, voice=7).status_code == 400
    for status, public, logged in [
        (401, 502, "key_refused"),
        (403, 403, "refused"),
        (422, 422, None),
    ]:
        proxy.answer("POST", CALLS, status, {"detail": "Voicebox says no"})
        reply = create(proxy)
        assert (reply.status_code, proxy.log_of(reply).get("error")) == (public, logged)
        assert "Voicebox" not in reply.text
