"""Text in a provider's answers that must neither break a session nor reach the client."""

import json
import re

import pytest

from proxy.relay.messages import parse_json
from tests.providers.mocked import SESSION_CALLS

WORDS = "Your plan allows 73519 concurrent sessions."
LIMITED = {
    "decart": {"title": "Too many sessions", "detail": WORDS, "limit": 73519},
    "luxxon": {"code": "RATE_LIMITED", "message": WORDS, "details": {"limit": 73519}},
    "protoface": {"error": {"code": "concurrent_sessions", "message": WORDS}},
}


@pytest.mark.parametrize("name", LIMITED)
def test_a_providers_429_does_not_give_the_accounts_limit(mocked, name):
    url, (method, tail) = mocked.open(name), SESSION_CALLS[name][0]
    mocked.says(name, method, 429, LIMITED[name], {"retry-after": "7"})
    reply = mocked.call(method, url + tail)
    assert (reply.status_code, reply.headers["retry-after"]) == (429, "7")
    assert not re.search(r"\b(plan|73519)\b", reply.text)


def test_half_an_emoji_in_an_answer_is_no_fault(mocked):
    url = mocked.open("decart")
    summary = {"billed_seconds": 41, "prompt": "cat \ud83d"}
    mocked.says("decart", "DELETE", 200, json.dumps(summary).encode())
    assert mocked.call("DELETE", url).json()["prompt"] == "cat \ufffd"
    assert [end["seconds"] for end in mocked.ends()] == [41]


@pytest.mark.parametrize(
    "text", ["\ud83d", "\ude00\ud83d", "\ud83d😀\ude00", "\\ud83d\ude00", "\\\ud83d\\", "\0\udbff"]
)
def test_only_the_halves_are_replaced(text):
    expected = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    assert parse_json(json.dumps(text)) == expected
    with pytest.raises(ValueError, match="not valid JSON"):
        parse_json(json.dumps(text), exact=True)
