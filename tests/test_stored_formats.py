"""What a release has stored still opens. The samples never change; a new format adds a folder."""

import json
import re
import subprocess

import pytest

from tests.support.processes import ROOT, program, run_command
from tests.support.proxies import Proxy
from tests.support.scripted import CREATE, SESSIONS

SAMPLES = ROOT / "tests/samples/1"
SEALED = json.loads((SAMPLES / "sealed.json").read_text())
KEY = {"x-api-key": "sample-key"}


@pytest.fixture(scope="module")
def proxy(scripted, redis):
    server = Proxy({}, env={"REDIS_URL": redis.url, "PROVIDER_URL": scripted.url})
    server.config_path.write_bytes((SAMPLES / "proxy.yaml").read_bytes())
    with server:
        yield server


@pytest.mark.parametrize(
    ("request_line", "credential", "reaches"),
    [
        ("GET /v1/realtime/sessions/{video}", "sample-key", "/raw-video .* session-key"),
        ("GET /v1/realtime/sessions/{video}", "{browser_token}", "/raw-video "),
        (
            "GET /v1/realtime/sessions/{video}/events?event_token={event_token}",
            "",
            "=raw-event-token ",
        ),
        ("GET /avatars/v1/sessions/{avatar}", "sample-key", "/sess_raw "),
        ("GET /avatars/v1/sessions?starting_after={cursor}", "sample-key", "=sess_after "),
        ("GET /stage/v1/sessions/{stage}", "{stage_token}", "/raw-stage .* stage-token"),
        ("DELETE /live/sessions/{live}", "sample-key", "/acme/cam/whip/raw "),
        ("GET /feeds/sessions/{feed}", "sample-key", "/raw-feed "),
        ("DELETE /feeds/whip/{whip_ticket}", "", "/publish "),
        ("DELETE /feeds/media/{media_ticket}", "", "/connection "),
        ("GET /feeds/whep/{whep_ticket}", "", "/play "),
    ],
)
def test_sealed_values(proxy, provider, request_line, credential, reaches):
    provider.emit(close=True)
    method, path = request_line.format_map(SEALED).split()
    proxy.http.request(method, path, headers={"x-api-key": credential.format_map(SEALED)})
    (seen,) = provider.seen
    assert re.search(reaches, " ".join([seen.path, *seen.headers.values()]))


def test_a_sealed_quote(proxy, provider, redis):
    redis.cli("flushall")
    provider.answer("create", 503, {})
    body = {"maxDurationSeconds": 60, "quoteId": SEALED["quote"]}
    proxy.http.post("/feeds/sessions", json=body, headers=KEY)
    assert json.loads(provider.seen[0].body)["quoteId"] == "raw-quote"


def test_an_owner_stamp_yields_the_id_that_the_create_gave(proxy, provider):
    stored = {
        "id": "sess_raw",
        "avatar_id": "av_demo",
        "created_at": "2026-12-21T08:00:00Z",
        "max_duration_seconds": 600,
        "metadata": {"_owner": SEALED["owner_stamp"]},
    }
    provider.answer("get", 200, {"data": [stored], "has_more": False})
    (listed,) = proxy.http.get("/avatars/v1/sessions", headers=KEY).json()["data"]
    assert listed["id"] == SEALED["avatar"]


def test_redis_entries(proxy, provider, redis):
    redis.cli("flushall")
    with (SAMPLES / "redis.txt").open() as commands:
        subprocess.run([program("redis-cli"), "-p", str(redis.port)], stdin=commands, check=True)
    provider.live.add("raw-video")
    reply = proxy.http.post(SESSIONS, json=CREATE | {"model": "studio"}, headers=KEY)
    assert reply.json()["type"] == "concurrent_sessions"
    assert reply.headers["ratelimit-remaining"] == "22"
    assert provider.saw("get")[0].path.endswith("/raw-video")


def test_a_usage_log():
    result = run_command("usage", SAMPLES / "usage.log", "--json")
    (ours,), (stored,) = (
        json.loads(result.stdout),
        json.loads((SAMPLES / "usage-totals.json").read_text()),
    )
    assert ours.items() >= stored.items() and not result.stderr
