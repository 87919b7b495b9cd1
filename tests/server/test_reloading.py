"""A running `serve` whose configuration changes."""

import asyncio
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from tests.support.proxies import Proxy, auth, configuration, tenant, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.waiting import eventually, wait_until


@pytest.fixture(scope="module")
def config(scripted):
    tenants = {name: {} for name in ("acme", "removed", "disabled")}
    tenants["counted"] = {"limits": {"create": "2/hour"}}
    tenants["capped"] = {"limits": {"concurrent_sessions": 1}}
    return configuration({"video": upstream("decart", scripted)}, tenants)


def attempts(proxy):
    return proxy.logs("reloaded") + proxy.logs("reload_failed")


def hang_up(proxy):
    before = len(attempts(proxy))
    proxy.process.send_signal(signal.SIGHUP)
    wait_until(lambda: len(attempts(proxy)) > before, what="a reload")


def reload(proxy, tenants=None, **settings):
    """Changes these keys of the running configuration. A tenant of None is removed."""
    document = yaml.safe_load(proxy.config_path.read_text()) | settings
    merged = document["tenants"] | (tenants or {})
    document["tenants"] = {name: own for name, own in merged.items() if own is not None}
    proxy.config_path.write_text(yaml.safe_dump(document))
    hang_up(proxy)


def create(proxy, name):
    return proxy.http.post(SESSIONS, json=CREATE, headers=auth(name)).status_code


def test_a_tenant_is_onboarded_and_counts_carry_on(proxy, provider):
    names = ("counted", "counted", "capped", "new")
    assert [create(proxy, name) for name in names] == [201, 201, 201, 401]
    assert proxy.metric("config_reload_ok") == 1
    requests, reloads = (
        proxy.metric("requests_total"),
        proxy.metric("config_reloads_total", result="ok"),
    )
    reload(proxy, {"new": tenant("new")})
    assert [create(proxy, name) for name in names] == [429, 429, 429, 201]
    assert proxy.logs("reloaded")[-1]["changed"] == ["tenants"]
    assert not proxy.logs("restart_needed")
    assert proxy.metric("config_reloads_total", result="ok") == reloads + 1
    assert proxy.metric("requests_total") > requests > 0


def test_failed_logins_stay_counted(proxy):
    reload(proxy, failed_auth="2/hour")
    assert [create(proxy, "nobody") for _ in range(2)] == [401, 401]
    hang_up(proxy)
    assert create(proxy, "nobody") == 429
    reload(proxy, failed_auth="300/minute")


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "expected keys"), ("a: [MARKED", "not valid YAML"), (None, "No such file")],
)
def test_a_bad_file_changes_nothing(proxy, provider, content, cause):
    good = proxy.config_path.read_text()
    failures = proxy.metric("config_reloads_total", result="failed")
    if content is None:
        proxy.config_path.unlink()
    else:
        proxy.config_path.write_text(content)
    hang_up(proxy)
    assert cause in proxy.logs("reload_failed")[-1]["cause"]
    assert proxy.metric("config_reloads_total", result="failed") == failures + 1
    assert proxy.metric("config_reload_ok") == 0
    assert create(proxy, "acme") == 201
    proxy.config_path.write_text(good)
    hang_up(proxy)
    assert proxy.metric("config_reload_ok") == 1


def test_keys_that_need_a_restart_are_named_and_the_rest_applies(proxy, provider):
    before = proxy.config_path.read_text()
    reload(proxy, {"later": tenant("later")}, storage="sqlite:///other.db", keep_alive_seconds=5)
    (warning,) = wait_until(lambda: proxy.logs("restart_needed"))
    assert warning["keys"] == ["storage", "keep_alive_seconds"]
    assert create(proxy, "later") == 201
    assert not proxy.config_path.with_name("other.db").exists()
    proxy.config_path.write_text(before)
    hang_up(proxy)


def test_a_create_in_flight_is_answered(proxy, provider):
    wait, release = provider.gate()

    async def slow(request):
        await wait()
        return await provider.create(request)

    provider.script["create"] = slow
    with ThreadPoolExecutor(1) as threads:
        creating = threads.submit(Session, proxy.http, auth("acme"))
        wait_until(lambda: provider.saw("create"))
        hang_up(proxy)
        release()
        session = creating.result()
    assert proxy.http.delete(session.path, headers=auth("acme")).status_code == 200


async def test_no_stream_or_request_is_dropped_under_load(proxy, provider):
    wait, release = provider.gate()
    provider.emit(b"data: before\n\n", wait, b"data: after\n\n")
    sessions = [Session(proxy.http, auth("acme")) for _ in range(20)]
    open_streams, statuses, reloaded = [], [], asyncio.Event()

    async def listen(http, session):
        async with http.stream("GET", session.events) as stream:
            async for line in stream.aiter_lines():
                if line == "data: before":
                    open_streams.append(session)
                if line == "data: after":
                    return True
        return False

    async def call(http, session):
        while not reloaded.is_set():
            statuses.append((await http.patch(session.path, json={})).status_code)

    async with proxy.client("acme") as http, asyncio.TaskGroup() as tasks:
        streams = [tasks.create_task(listen(http, session)) for session in sessions]
        await eventually(lambda: len(open_streams) == len(sessions))
        for session in sessions[:8]:
            tasks.create_task(call(http, session))
        for turn in range(6):
            # A change to the upstream replaces the connections that these are using.
            video = upstream("decart", provider, timeout_seconds=20 + turn, http2=bool(turn % 2))
            await asyncio.to_thread(reload, proxy, upstreams={"video": video})
            enough = len(statuses) + 8
            await eventually(lambda enough=enough: len(statuses) > enough)
        reloaded.set()
        release()
    assert all(stream.result() for stream in streams)
    assert set(statuses) == {204}


@pytest.mark.parametrize(
    ("name", "section", "refusal"),
    [("removed", None, 401), ("disabled", tenant("disabled", disabled=True), 403)],
)
def test_a_tenant_that_goes_has_its_session_ended_and_settled(
    proxy, provider, name, section, refusal
):
    others = set(provider.live)
    session = Session(proxy.http, auth(name))
    reload(proxy, {name: section})
    (record,) = wait_until(lambda: proxy.logs(tenant=name, basis="provider"))
    assert record["seconds"] == 2.5 and provider.live == others
    assert create(proxy, name) == refusal
    assert proxy.http.get(session.path, headers=auth(name)).status_code == refusal
    ending = proxy.http.delete(session.path, headers=auth(name))
    assert ending.status_code == (200 if section else 401)


def test_files_are_followed_as_kubernetes_swaps_them_and_as_editors_write_them(config, provider):
    proxy = Proxy({})
    volume = proxy.config_path.parent
    text = yaml.safe_dump(config | {"tenants": {"acme": {"api_keys": ["${file:hash}"]}}})

    def publish(version, holder):
        (volume / version).mkdir()
        for name, content in {"proxy.yaml": text, "hash": tenant(holder)["api_keys"][0]}.items():
            (volume / version / name).write_text(content)
            os.utime(volume / version / name, (0, 0))
        (volume / "..data_tmp").symlink_to(version)
        (volume / "..data_tmp").replace(volume / "..data")

    publish("..1", "acme")
    proxy.config_path.unlink()
    for name in ("proxy.yaml", "hash"):
        (volume / name).symlink_to(f"..data/{name}")
    with proxy:
        publish("..2", "rotated")
        wait_until(lambda: attempts(proxy), what="the swap to be seen")
        assert [create(proxy, name) for name in ("acme", "rotated")] == [401, 201]

        # Its first part is a valid file with no tenants.
        start, _, rest = yaml.safe_dump(config, sort_keys=False).partition("tenants:")
        with proxy.config_path.open("w", buffering=1) as file:
            file.write(start + "tenants:\n")
            for _ in range(7):
                file.write("# More is coming.\n")
                assert create(proxy, "rotated") == 201
                time.sleep(0.1)
            file.write(rest)
        wait_until(lambda: len(attempts(proxy)) == 2, what="the whole file to be seen")
        assert [line["tenants"] for line in attempts(proxy)] == [1, len(config["tenants"])]
