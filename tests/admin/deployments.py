"""Replicas with an admin port, in front of the scripted provider."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta

import httpx

from tests.support.processes import free_port, run_command
from tests.support.proxies import Proxy, auth, key_of
from tests.support.scripted import Session

UPSTREAM = "wholesale"
WEBHOOK_SECRET = f"whsec_MARKED{'0' * 26}"
MARKUP = "<img src=x onerror=alert(1)>"


def hash_of(name):
    return f"sha256:{hashlib.sha256(key_of(name).encode()).hexdigest()}"


def days_ago(days):
    return (datetime.now(UTC) - timedelta(days=days)).date().isoformat()


class Replica(Proxy):
    """`admin` is a client for the operator's API, with the key `key_of("operator")`."""

    def __init__(self, config):
        port = free_port()
        super().__init__({"admin_port": port, "admin_keys": [hash_of("operator")]} | config)
        self.admin_url = f"http://127.0.0.1:{port}"
        self.admin = httpx.Client(
            base_url=f"{self.admin_url}/v1/admin",
            headers=auth("operator"),
            verify=False,
            timeout=20,
        )

    def __exit__(self, *error):
        self.admin.close()
        super().__exit__(*error)

    def ask(self, tenant, method, path, headers=None, **options):
        headers = auth(tenant) | (headers or {})
        return self.http.request(method, f"/v1/tenant{path}", headers=headers, **options)

    def read(self, tenant, path, **query):
        return self.ask(tenant, "GET", path, params=query).raise_for_status().json()

    def open(self, tenant, user=None, credential=None, **fields):
        """A live session, with its `fingerprint` and the `headers` that made it."""
        credential = credential or (self.token(tenant, user=user) if user else key_of(tenant))
        session = Session(self.http, {"x-api-key": credential}, **fields)
        session.headers = {"x-api-key": credential}
        session.fingerprint = self.log_of(session.reply)["session"]
        return session


@contextmanager
def replicas_of(config, count=1, history=None):
    """Their store begins with the sessions of the log `history`."""
    replicas = [Replica(config) for _ in range(count)]
    if history:
        loaded = run_command("load-usage", history, "--config", replicas[0].config_path)
        assert loaded.returncode == 0, loaded.stderr
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        list(pool.map(stack.enter_context, replicas))
        yield replicas
        for replica in replicas:
            assert "MARKED" not in replica.output
            assert not replica.logs(status=500)


def write_history(path, sessions):
    """A log of ended sessions, each `(tenant, user, model, day, seconds)`.

    `seconds` is a figure, or the two bounds of an estimate.
    """
    with path.open("w") as log:
        for number, (tenant, user, model, day, seconds) in enumerate(sessions):
            record = {
                "time": f"{day}T00:10:00.000000Z",
                "event": "usage",
                "v": 1,
                "phase": "billed",
                "tenant": tenant,
                "user": user,
                "upstream": UPSTREAM,
                "model": model,
                "session": f"{number:020x}",
                "started": f"{day}T00:00:00Z",
                "ended": f"{day}T00:10:00.000Z",
                "seconds": seconds,
                "source": "delete",
                "max_seconds": None,
                "basis": "provider",
                "reason": "disconnect",
            }
            if isinstance(seconds, tuple):
                record |= {"phase": "ended", "basis": "estimate", "seconds": None}
                record["min_seconds"], record["max_seconds"] = seconds
            print(json.dumps(record), file=log)
    return path
