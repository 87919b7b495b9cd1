"""What is left of a provider's text."""

import base64
import html
import json
from urllib.parse import quote, quote_plus

import pytest

from proxy.telemetry.redaction import plain_opening, plain_title, redact

PROMPT = 'Zoë\'s "purple" dragon,\nwearing 7 hats 紫色的龙 🐉'
PARTS = ["Zo", "purp", "drag", "wear", "hats", "7", "紫", "龙", "🐉", "7d2b", "E7", "ud83"]
KEY = "dct_live_Zq81LmNoPq7RsTuv"


@pytest.mark.parametrize(
    "quoted",
    [
        PROMPT,
        PROMPT.upper(),
        PROMPT[:17] + "...",
        "…" + PROMPT[9:],
        json.dumps(PROMPT),
        json.dumps(json.dumps(PROMPT))[3:-3],
        json.dumps(PROMPT)[1:40],
        ascii(PROMPT)[1:-1],
        repr(PROMPT.encode()),
        quote(PROMPT),
        quote_plus(PROMPT),
        html.escape(PROMPT),
        PROMPT.encode().decode("latin-1"),
        base64.b64encode(PROMPT.encode()).decode(),
        "'a violet wyvern, as the provider has enhanced it'",
    ],
)
def test_a_prompt_is_hidden_however_it_is_quoted(quoted):
    shown = redact(f"Moderation refused {quoted} (rule B)", [], [PROMPT])
    assert shown.startswith("Moderation refused") and "[hidden]" in shown
    rest = shown.replace("[hidden]", "").lower()
    assert [part for part in [*PARTS, "wyvern"] if part.lower() in rest] == []


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        (f"Key {KEY} is revoked", "Key [hidden] is revoked"),
        ("Key dct_live_Zq...sTuv is revoked", "Key [hidden] is revoked"),
        ("The key ending in sTuv is revoked", "The key ending in [hidden] is revoked"),
        ("Bad token eyJhbGciOiJIUzI1NiJ9.eyJhIjoxfQ.c2lnbg", "Bad token [hidden]"),
        ("Got Bearer abc and token=def", "Got Bearer [hidden] and token=[hidden]"),
        ("No sess_81f2 in org_7Kq2pX", "No [hidden] in [hidden]"),
        ("No 550e8400-e29b-41d4-a716-446655440000", "No [hidden]"),
        ("Cannot reach rtmp://host.test/live/name now", "Cannot reach [hidden] now"),
        ("No route /s/abc?k=1 here", "No route [hidden] here"),
        ("Bad SDP: v=0\r\na=ice-pwd:short\r\n", "Bad SDP: [hidden]"),
        ("Bad line a=ice-ufrag:abcd", "Bad line [hidden]"),
        ("ICE failed for 192.0.2.7 and 2001:db8:0:1::7", "ICE failed for [hidden] and [hidden]"),
        ("Bad image data:image/png;base64,iVBOR", "Bad image [hidden]"),
        ("Bad image iVBORw0KGgoAAAANSUhEUg", "Bad image [hidden]"),
        ("word " * 399 + KEY, "word " * 399 + "[hidden]"),
        ("Half of \\ud83d\n\tan emoji", "Half of ? an emoji"),
    ],
)
def test_credentials_ids_and_media_are_hidden(text, shown):
    assert redact(text, [KEY]) == shown


@pytest.mark.parametrize(
    "text",
    [
        "INSUFFICIENT_CREDIT: only 300000 are free",
        "maxDurationSeconds can't be over 3600; see 'max_duration_seconds'",
        "RuntimeError: CUDA out-of-memory on an H100 at 12:30:05, in region eu-west",
    ],
)
def test_other_text_is_left_as_it_is(text):
    assert redact(text, [KEY]) == text


@pytest.mark.parametrize(
    ("read", "text", "shown"),
    [
        (plain_opening, "GPU worker crashed. Try again.", "GPU worker crashed. Try again."),
        (plain_opening, "Prompt rejected: the video", "Prompt rejected [hidden]"),
        (plain_opening, "Moderation failed. A dragon is not valid", "Moderation failed. [hidden]"),
        (plain_opening, "龙 is not allowed", "[hidden]"),
        (plain_title, "Render farm on fire", "Render farm on fire"),
        (plain_title, "Blocked 'a dragon'", "Blocked [hidden]"),
        (plain_title, "Prompt dragon was refused", "[hidden]"),
    ],
)
def test_where_the_prompt_is_unknown_only_words_that_quote_nobody_stay(read, text, shown):
    assert read(text) == shown
