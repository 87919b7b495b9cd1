"""A mounted proxy that is built once and started several times: in turn, or in forked workers."""

import asyncio
import json
import sys
from contextlib import closing

import httpx
import pytest
from fastapi import FastAPI
from starlette.testclient import TestClient

from proxy import create_app, load_config
from proxy.relay.files import open_files
from tests.support.processes import Server, free_port
from tests.support.proxies import auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.stores import opened
from tests.support.waiting import wait_until

CAPPED = {"acme": {"limits": {"concurrent_sessions": 1}}}


def write_config(folder, provider, **settings):
    config = configuration({"video": upstream("decart", provider, follow=True)}, CAPPED, **settings)
    (path := folder / "proxy.yaml").write_text(json.dumps(config))
    return path


@pytest.mark.parametrize("storage", ["memory://", "sqlite:///usage.db"])
def test_a_second_test_client_works_as_the_first(provider, tmp_path, storage):
    rtc = create_app(load_config(write_config(tmp_path, provider, storage=storage)))
    app = FastAPI(lifespan=lambda _: rtc.router.lifespan_context(rtc))
    app.mount("/rtc", rtc)
    # A TestClient returns a stream only when it is over.
    ended = b'event: generation_ended\ndata: {"seconds": 2, "reason": "timeout"}\n\n'
    provider.emit(b"data: hello\n\n", lambda: asyncio.sleep(0.3), ended, close=True)
    files = open_files.to_providers, open_files.sessions.used
    for _ in range(2):
        with TestClient(app, base_url="http://host.test/rtc", headers=auth("acme")) as http:
            assert http.get("/readyz").status_code == 200
            session = Session(http, {})
            assert "generation_ended" in http.get(session.events).text
        assert (open_files.to_providers, open_files.sessions.used) == files


HOST = """
import os
from fastapi import FastAPI
from proxy import create_app, load_config

rtc = create_app(load_config("proxy.yaml"))
app = FastAPI(lifespan=lambda _: rtc.router.lifespan_context(rtc))
app.get("/worker")(lambda: os.getpid())
app.mount("/rtc", rtc)
"""


def test_workers_that_gunicorn_forks_are_replicas_of_their_own(provider, redis, tmp_path):
    write_config(tmp_path, provider, storage=redis.url)
    (tmp_path / "host.py").write_text(HOST)
    port, workers = free_port(), {}
    flags = f"-w 2 --preload -k uvicorn.workers.UvicornWorker --keep-alive 60 -b 127.0.0.1:{port}"
    command = [sys.executable, "-m", "gunicorn", *flags.split(), "--chdir", tmp_path, "host:app"]

    def has_a_connection_to_each():
        http = httpx.Client(base_url=host.url, headers=auth("acme"), timeout=20)
        if workers.setdefault(http.get("/worker").json(), http) is not http:
            http.close()
        return len(workers) == 2

    async def replicas():
        async with opened(redis.url) as store:
            return (await store.beat("observer", draining=True)).peers

    with Server(command, port, {"HOME": str(tmp_path)}) as host:
        wait_until(has_a_connection_to_each, what="both workers")
        first, second = workers.values()
        with closing(first), closing(second):
            for one, other in [(first, second), (second, first)] * 3:
                created = one.post(f"/rtc{SESSIONS}", json=CREATE)
                assert created.status_code == 201
                assert other.post(f"/rtc{SESSIONS}", json=CREATE).status_code == 429
                assert other.delete(created.headers["location"]).status_code == 200
        assert len(asyncio.run(replicas())) == 2
        assert host.stop() == 0
        lines = [json.loads(line) for line in host.output.splitlines() if line.startswith("{")]
    assert [line for line in lines if line["level"] != "info"] == []
    assert sum(line.get("phase") == "billed" for line in lines) == 6
