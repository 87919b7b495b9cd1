from tests.admin.deployments import Replica
from tests.support.processes import run_command
from tests.support.proxies import auth, configuration, upstream
from tests.support.receivers import Receiver
from tests.support.redis_servers import Redis
from tests.support.scripted import CREATE, SESSIONS
from tests.support.waiting import wait_until


def test_a_served_file_moves_to_a_served_redis(provider, tmp_path):
    backup = tmp_path / "out.backup"
    with Receiver() as receiver, Redis() as redis:
        config = configuration(
            {"video": upstream("decart", provider)},
            storage_timeout_seconds=5,
            webhooks=[receiver.section()],
        )
        with Replica(config | {"storage": f"sqlite:///{tmp_path}/books.db"}) as old:
            ended, running = old.open("acme"), old.open("acme")
            old.http.delete(ended.path, headers=auth("acme")).raise_for_status()
            token = {"x-api-key": old.token("acme", user="bob")}
            old.ask("acme", "POST", "/revocations", json={"user": "bob"}).raise_for_status()
            old.admin.put("/tenants/globex", json={}).raise_for_status()
            key = {"x-api-key": old.admin.post("/tenants/globex/keys").json()["key"]}
            wait_until(lambda: receiver.data_of("session.ended"))
            wait_until(lambda: not old.admin.get("/status").json()["webhooks"][0]["waiting"])
            usage = old.read("acme", "/usage")
            saved = run_command("backup", "--config", old.config_path, backup)
            assert "Live sessions: 1" in saved.stdout, saved.stderr
            old.kill()

        with Replica(config | {"storage": redis.url}) as new:
            restored = run_command("restore", "--config", new.config_path, backup)
            assert "Live sessions: 1 added" in restored.stdout, restored.stderr
            assert new.read("acme", "/usage") == usage
            wait_until(lambda: new.metric("sessions_followed") == 1)
            wait_until(lambda: new.http.get("/v1/tenant/usage", headers=key).status_code == 200)
            refusal = new.http.post(SESSIONS, json=CREATE, headers=token)
            assert refusal.status_code == 401 and "revoked" in refusal.text
            new.http.delete(running.path, headers=auth("acme")).raise_for_status()
            wait_until(lambda: len(receiver.data_of("session.ended")) >= 2)

    ends = [data["session"] for data in receiver.data_of("session.ended")]
    assert ends == [ended.fingerprint, running.fingerprint]
    assert len(receiver.data_of("session.started")) == 2
