"""Redis that stops, hangs, refuses and fails over."""

import signal
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.certificates import self_signed
from tests.support.processes import free_port
from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.redis_servers import Redis
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.waiting import wait_until

PASSWORD = "p@ss/MARKED"


def proxy_on(storage, provider, **settings):
    tenants = {
        "acme": {"limits": {"concurrent_sessions": 1}},
        "rated": {"limits": {"create": "2/hour"}},
    }
    return Proxy(
        configuration({"video": upstream("decart", provider)}, tenants, storage=storage, **settings)
    )


def create(proxy, tenant="acme"):
    return proxy.http.post(SESSIONS, json=CREATE, headers=auth(tenant))


def on_redis(proxy):
    wait_until(lambda: proxy.metric("storage_degraded") == 0, 40, "Redis to be in use")


@contextmanager
def stopped(redis):
    redis.kill()
    yield
    redis.start()


@contextmanager
def hanging(redis):
    redis.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        redis.process.send_signal(signal.SIGCONT)


@contextmanager
def refusing(redis):
    login = ("--no-auth-warning", "-a")
    redis.cli(*login, PASSWORD, "config", "set", "requirepass", "changed")
    redis.cli(*login, "changed", "client", "kill", "type", "normal")
    yield
    redis.cli(*login, "changed", "config", "set", "requirepass", PASSWORD)


@pytest.mark.parametrize("outage", [stopped, hanging, refusing])
def test_each_policy_holds_through_an_outage_and_recovers(provider, outage):
    with Redis("--requirepass", PASSWORD) as redis:
        url = f"redis://:p%40ss%2FMARKED@127.0.0.1:{redis.port}/3"
        with (
            proxy_on(url, provider) as local,
            proxy_on(url, provider, storage_failure="refuse") as strict,
        ):
            session = Session(local.http, auth("acme"))
            with outage(redis):
                assert [create(local, "rated").status_code for _ in range(3)] == [201, 201, 429]
                refused = create(strict, "rated")
                assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
                assert strict.http.get("/readyz").status_code == 200
                assert strict.http.delete(session.path, headers=auth("acme")).status_code == 200
                during = Session(local.http, auth("acme"))
                assert local.metric("storage_degraded") == 1
            for proxy in (local, strict):
                on_redis(proxy)
                assert proxy.logs("redis_unavailable") and proxy.logs("redis_recovered")
                assert "MARKED" not in proxy.output
            # Redis has been told of the session that began while it was away, and of the end.
            assert (
                wait_until(
                    lambda: (reply := create(strict)).status_code != 503 and reply
                ).status_code
                == 429
            )
            local.http.delete(during.path, headers=auth("acme"))
            wait_until(lambda: create(strict).status_code == 201)


def test_it_starts_without_redis(provider):
    with proxy_on(f"redis://127.0.0.1:{free_port()}", provider) as proxy:
        assert [create(proxy).status_code for _ in range(2)] == [201, 429]
        assert proxy.logs("redis_unavailable")


def shares_limits(url, provider):
    with (
        proxy_on(url, provider, storage_timeout_seconds=3) as one,
        proxy_on(url, provider, storage_timeout_seconds=3) as two,
    ):
        on_redis(one)
        on_redis(two)
        assert [create(proxy).status_code for proxy in (one, two)] == [201, 429]
        assert [create(proxy, "rated").status_code for proxy in (one, two, one)] == [201, 201, 429]


def test_tls_is_verified(provider, tmp_path):
    certificate, key = self_signed(tmp_path)
    port = free_port()
    tls = f"tls-port {port}\ntls-cert-file {certificate}\ntls-key-file {key}\ntls-auth-clients no\n"
    with Redis(config=tls):
        shares_limits(f"rediss://127.0.0.1:{port}?ssl_ca_certs={certificate}", provider)
        with proxy_on(f"rediss://127.0.0.1:{port}", provider) as untrusting:
            assert untrusting.logs("redis_unavailable")


def test_cluster(provider):
    with ExitStack() as servers:
        nodes = [
            servers.enter_context(
                Redis(config=f"cluster-enabled yes\ncluster-port {free_port()}\n")
            )
            for _ in range(3)
        ]
        addresses = [f"127.0.0.1:{node.port}" for node in nodes]
        nodes[0].cli("--cluster", "create", *addresses, "--cluster-yes")
        wait_until(lambda: all("cluster_state:ok" in node.cli("cluster", "info") for node in nodes))
        shares_limits(f"redis+cluster://{','.join(addresses)}", provider)


def test_sentinel_failover_keeps_the_leases(provider):
    with (
        Redis("--repl-diskless-sync-delay", "0") as master,
        Redis("--replicaof", "127.0.0.1", master.port) as standby,
    ):
        wait_until(lambda: "master_link_status:up" in standby.cli("info", "replication"))
        watch = f"sentinel monitor main 127.0.0.1 {master.port} 1\n"
        watch += "sentinel down-after-milliseconds main 1000\n"
        with (
            Redis("--sentinel", config=watch) as sentinel,
            proxy_on(
                f"redis+sentinel://127.0.0.1:{sentinel.port}/main",
                provider,
                storage_failure="refuse",
                storage_timeout_seconds=3,
            ) as proxy,
        ):
            wait_until(
                lambda: "master-link-status\nok" in sentinel.cli("sentinel", "replicas", "main")
            )
            assert create(proxy).status_code == 201
            wait_until(lambda: standby.cli("keys", "*:checks"))
            master.kill()
            assert create(proxy).status_code == 503
            on_redis(proxy)
            assert create(proxy).status_code == 429
