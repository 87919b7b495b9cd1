from tests.admin.deployments import Replica
from tests.support.processes import run_command
from tests.support.proxies import auth, configuration, upstream
from tests.support.receivers import Receiver
from tests.support.redis_servers import Redis
from tests.support.scripted import Session
from tests.support.waiting import wait_until


def test_the_documented_recovery_after_a_kill_and_a_rollback_bills_once(provider):
    with Receiver() as receiver, Redis() as redis:
        config = configuration(
            {"video": upstream("decart", provider)},
            storage=redis.url,
            storage_timeout_seconds=5,
            webhooks=[receiver.section()],
        )
        with Replica(config) as proxy:
            session = Session(proxy.http, auth("acme"))
            wait_until(lambda: receiver.data_of("session.started"))
            redis.cli("save")
            assert proxy.http.delete(session.path, headers=auth("acme")).status_code == 200
            wait_until(lambda: proxy.logs("webhook_delivered", basis="provider"))
            for server in (proxy, redis):
                server.kill()
            for server in (redis, proxy):
                server.start()

            def is_closed_again():
                proxy.http.get(session.path, headers=auth("acme"))
                return proxy.logs("webhook_delivered", basis="estimate")

            wait_until(is_closed_again, 60)
            loaded = run_command(
                "load-usage", "-", "--config", proxy.config_path, input=proxy.output
            )
            assert (loaded.returncode, "Corrected: 1" in loaded.stdout) == (0, True)
            day = receiver.data_of("session.started")[0]["started"][:10]
            proxy.admin.post("/webhooks/resend", json={"from": day, "to": day}).raise_for_status()
            wait_until(lambda: not proxy.admin.get("/status").json()["webhooks"][0]["waiting"])

    ends = [data["seconds"] for data in receiver.data_of("session.ended")]
    assert ends[0] == ends[-1] == 2.5 and not receiver.data_of("session.corrected")
