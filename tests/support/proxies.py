"""`signaling-proxy serve` as a real process, and configurations for it."""

import hashlib
import json
import tempfile
from pathlib import Path

import httpx
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.processes import COMMAND, Server, free_port
from tests.support.waiting import wait_until

# Every secret in the tests holds MARKED, so that one search finds any leak.
SECRET = "sealing-secret-MARKED-0123456789abcdef"


def key_of(name):
    return f"{name}-key-MARKED"


def auth(name):
    return {"x-api-key": key_of(name)}


def tenant(name, **settings):
    digest = hashlib.sha256(key_of(name).encode()).hexdigest()
    return {"api_keys": [f"sha256:{digest}"], **settings}


def upstream(provider, server, **settings):
    """A section for a simulator, or for anything else with `url` and `api_key`."""
    section = {"provider": provider, "base_url": server.url, "api_key": server.api_key}
    # A scripted provider's tests count its requests, so the proxy makes none of its own.
    return section | ({"follow": False} if hasattr(server, "script") else {}) | settings


def configuration(upstreams, tenants=None, **settings):
    """`tenants` maps names to their settings. Each has the key `key_of(name)`."""
    tenants = {"acme": {}, "other": {}} if tenants is None else tenants
    return {
        "secrets": [SECRET],
        "shutdown_delay_seconds": 0,
        "shutdown_grace_seconds": 3,
        "log": {"level": "debug"},
        "upstreams": upstreams,
        "tenants": {name: tenant(name, **own) for name, own in tenants.items()},
        **settings,
    }


class Proxy(Server):
    """Use it as a context manager. `http` is a client for it with no credential."""

    _lines = ()

    def __init__(self, config, port=None, env=None):
        port, self.metrics_port = port or free_port(), free_port()
        self._folder = tempfile.TemporaryDirectory()
        self.config_path = Path(self._folder.name, "proxy.yaml")
        self.config_path.write_text(yaml.safe_dump({"metrics_port": self.metrics_port} | config))
        command = [*COMMAND, "serve", "--config", self.config_path, "--port", port]
        super().__init__(command, port, env)
        self.http = httpx.Client(base_url=self.url, verify=False, timeout=20)

    def __exit__(self, *error):
        self.http.close()
        super().__exit__(*error)
        self._folder.cleanup()

    def start(self):
        self._earlier_starts = self.output.count('"event":"listening"')
        return super().start()

    def is_up(self):
        return self.output.count('"event":"listening"') > self._earlier_starts

    def client(self, name=None):
        """An async client, with the key of the tenant `name`."""
        return httpx.AsyncClient(
            base_url=self.url,
            headers=auth(name) if name else {},
            verify=False,
            timeout=20,
            limits=httpx.Limits(max_connections=None),
        )

    def token(self, name, **terms):
        """A browser token of the tenant `name`."""
        reply = self.http.post("/v1/client/tokens", json=terms, headers=auth(name))
        return reply.raise_for_status().json()["token"]

    def logs(self, event=None, **fields):
        """The log lines that have these values. Anything but JSON in the output fails."""
        known = self._lines  # Tests ask many times a second, so each line is parsed once.
        new = self.output.split("\n")[len(known) : -1]
        self._lines = lines = [*known, *map(json.loads, new)]
        wanted = fields | ({"event": event} if event else {})
        return [dict(line) for line in lines if all(line.get(k) == v for k, v in wanted.items())]

    def log_of(self, reply):
        request_id = reply.headers["x-request-id"]
        return wait_until(lambda: self.logs("request", request_id=request_id), 10, "a log line")[0]

    def metric(self, name, **labels):
        """The sum of the samples of `signaling_proxy_NAME` (or NAME) with these labels."""
        text = self.http.get(f"http://127.0.0.1:{self.metrics_port}/metrics").text
        text = "\n".join(line for line in text.split("\n") if name in line and line[0] != "#")
        return sum(
            sample.value
            for family in text_string_to_metric_families(text)
            for sample in family.samples
            if sample.name in (name, f"signaling_proxy_{name}")
            and labels.items() <= sample.labels.items()
        )
