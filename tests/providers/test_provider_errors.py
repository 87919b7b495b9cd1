"""The log says why each provider refused, and repeats nothing private."""

import base64
import json

import pytest

from tests.providers.mocked import PROVIDERS, Mocked, origin
from tests.support.proxies import configuration

TEXT = "Region eu-west is draining for provider-key-MARKED"
SHOWN = "Region eu-west is draining for [hidden]"
REFUSALS = {
    "decart": ({"type": "https://x.test/e/busy", "title": "Busy", "detail": TEXT}, " busy: Busy"),
    "protoface": ({"error": {"type": "api", "code": "busy", "message": TEXT}}, " busy"),
    "luxxon": ({"statusCode": 1, "code": "VIDEO_ERROR", "message": TEXT}, " VIDEO_ERROR"),
    "mirrorstage": ({"detail": [{"msg": SHOWN, "input": "MARKED"}]}, ""),
    "whip": (TEXT.encode(), ""),
}
PROMPT = "MARKED dragon in pyjamas"


def said(app, reply):
    return app.log_of(reply).get("provider_error")


@pytest.mark.parametrize("name", PROVIDERS)
def test_a_refused_create_is_explained(mocked, name):
    body, kind = REFUSALS[name]
    for status in (400, 500, 503):
        mocked.says(name, "POST", status, body)
        assert said(mocked, mocked.create(name)) == f"{status}{kind}: {SHOWN}"
    mocked.will_create(name)
    assert said(mocked, mocked.create(name)) is None


@pytest.mark.parametrize(
    ("body", "shown"),
    [
        (b"<html><title>Origin is down</title>MARKED", "502: Origin is down"),
        (b"", "502"),
        ({"error": [[{"detail": None}], 7], "title": {}, "code": ["MARKED"]}, "502"),
        (b"word " * 20_000, ("502:" + " word" * 99)[:299] + "…"),
    ],
    ids=["page", "empty", "odd", "long"],
)
def test_any_body_gives_a_short_line(mocked, body, shown):
    mocked.says("luxxon", "POST", 502, body)
    assert said(mocked, mocked.create("luxxon")) == shown


def test_a_create_knows_its_prompt_and_the_token_that_was_minted_for_it(mocked):
    mocked.answer("POST", f"{origin('decart')}/v1/client", 200, {"apiKey": "cap-MARKED"})
    mocked.says("decart", "POST", 422, {"detail": f"Classifier saw {PROMPT[:18]}, by cap-MARKED"})
    reply = mocked.create("decart", "capped", prompt=PROMPT)
    assert said(mocked, reply) == "422: Classifier saw [hidden], by [hidden]"


def test_a_later_call_may_quote_an_earlier_prompt_so_only_its_title_is_kept(mocked):
    url = mocked.open("decart")
    mocked.says("decart", "PATCH", 409, {"title": "Still rendering", "detail": f"At {PROMPT}"})
    assert said(mocked, mocked.call("PATCH", url)) == "409: Still rendering: [hidden]"


def test_log_prompts_allows_the_prompt_and_no_credential(monkeypatch):
    def allowing(*arguments):
        return configuration(*arguments, log={"prompts": True})

    monkeypatch.setattr("tests.providers.mocked.configuration", allowing)
    with Mocked() as app:
        url = app.open("decart")
        app.says("decart", "PATCH", 409, {"detail": "At 'a dragon', for provider-key-MARKED"})
        assert said(app, app.call("PATCH", url)) == "409: At 'a dragon', for [hidden]"


def test_a_reason_that_is_no_code_quotes_no_prompt(mocked):
    url = mocked.open("decart")
    mocked.says("decart", "DELETE", 200, {"billed_seconds": 2, "reason": f"Blocked: {PROMPT}"})
    mocked.call("DELETE", url)
    assert [end["reason"] for end in mocked.ends()] == ["Blocked [hidden]"]


@pytest.mark.parametrize(
    ("name", "state", "shown"),
    [
        ("protoface", {"failure": {"code": "room", "message": TEXT}}, f"room: {SHOWN}"),
        ("mirrorstage", {"error": "No face", "gpu_seconds_used": 1}, "failed: No face"),
    ],
)
def test_a_failed_session_is_explained(mocked, name, state, shown):
    url = mocked.open(name)
    mocked.says(name, "GET", 200, {"id": "raw", "status": "failed"} | state)
    assert said(mocked, mocked.call("GET", url)) == shown


def test_a_refused_payment_is_explained_by_its_header(mocked):
    receipt = base64.b64encode(json.dumps({"errorReason": "insufficient_funds"}).encode())
    mocked.says("mirrorstage", "POST", 402, {}, {"payment-response": receipt.decode()})
    assert said(mocked, mocked.create("mirrorstage")) == "402 insufficient_funds"
