"""Valkey takes Redis's place, through the `redis-server` and `redis-cli` links in its package."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.processes import ROOT, program
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.sessions import CREATE, SESSIONS


@pytest.fixture(autouse=True)
def valkey(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(program("valkey-server")).resolve().parent), os.pathsep)
    with Redis() as server:
        assert "server_name:valkey" in server.cli("info", "server")
        yield server


def test_the_stores_tests_pass(tmp_path):
    options = ["-q", "--basetemp", tmp_path, "-k", "not memory and not file"]
    command = [sys.executable, "-m", "pytest", *options, "tests/store"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-5000:]


def test_two_replicas_share_a_sessions_slot_and_usage(valkey, decart):
    tenants = {"acme": {"limits": {"concurrent_sessions": 1}}}
    config = configuration({"video": upstream("decart", decart)}, tenants, storage=valkey.url)
    with Proxy(config) as one, Proxy(config) as other:
        one.http.headers = other.http.headers = auth("acme")
        created = one.http.post(SESSIONS, json=CREATE).raise_for_status()
        assert other.http.post(SESSIONS, json=CREATE).status_code == 429
        (session,) = decart.control("GET", "/sessions")
        decart.control("POST", f"/sessions/{session['id']}/tick", {"seconds": 41})
        other.http.delete(created.headers["location"].removeprefix(one.url)).raise_for_status()
        (row,) = one.http.get("/v1/tenant/usage").json()["rows"]
        assert (row["sessions"], row["seconds"]) == (1, 41)
        assert other.http.post(SESSIONS, json=CREATE).status_code == 201
