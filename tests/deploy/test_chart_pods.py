"""Rendered pods, run as local processes. Only addresses and mount paths are changed."""

import base64
import hashlib
import os
import re
import subprocess
import sys
from contextlib import ExitStack

import httpx
import pytest

from tests.deploy.chart import Release, containers, example
from tests.support.processes import COMMAND, Server, free_port
from tests.support.proxies import SECRET
from tests.support.redis_servers import Redis
from tests.support.sessions import CREATE, SESSIONS


class Node:
    """Does a kubelet's part for one pod."""

    def __init__(self, release, pod, folder, existing_secrets=None):
        self.ports = {port: free_port() for port in (8080, 9000, 9090)}
        self._secrets = (existing_secrets or {}) | {
            secret["metadata"]["name"]: {
                key: base64.b64decode(text).decode() for key, text in secret["data"].items()
            }
            for secret in release.all("Secret")
        }
        self._mounts = {}
        for volume in pod["spec"].get("volumes", []):
            self._mounts[volume["name"]] = str(folder)
            for name, text in release.one("ConfigMap", volume["configMap"]["name"])["data"].items():
                (folder / name).write_text(self._local(text))

    def _local(self, text):
        text = re.sub(r"\b(8080|9000|9090)\b", lambda found: str(self.ports[int(found[0])]), text)
        text = text.replace("rtc-signaling-proxy:80", f"127.0.0.1:{self.ports[8080]}")
        return "127.0.0.1" if text == "0.0.0.0" else text

    def _process(self, container):
        words = [*container.get("command", []), *container.get("args", [])]
        for mount in container.get("volumeMounts", []):
            words = [w.replace(mount["mountPath"], self._mounts[mount["name"]]) for w in words]
        words = [self._local(word) for word in words]
        references = {
            one["name"]: one["valueFrom"]["secretKeyRef"] for one in container.get("env", [])
        }
        env = {name: self._secrets[one["name"]][one["key"]] for name, one in references.items()}
        return [sys.executable, *words[1:]] if words[0] == "python" else [*COMMAND, *words], env

    def server(self, container):
        command, env = self._process(container)
        return Server(command, int(command[-1]), env)

    def run(self, container):
        command, env = self._process(container)
        return subprocess.run(
            command, env=os.environ | env, capture_output=True, text=True, timeout=90
        )

    def passes(self, container, probe):
        if "exec" in probe:
            return self.run(probe["exec"]).returncode == 0
        named = {port["name"]: port["containerPort"] for port in container["ports"]}
        port, path = probe["httpGet"]["port"], probe["httpGet"]["path"]
        url = f"http://127.0.0.1:{self.ports[named.get(port, port)]}{path}"
        return httpx.get(url, verify=False, timeout=20).status_code == 200


@pytest.fixture
def running():
    with ExitStack() as stack:
        yield stack.enter_context


def test_the_sandbox_passes_its_helm_test(tmp_path, running):
    release = Release(example("sandbox", config={"shutdown_delay_seconds": 0}))
    pod = release.one("Pod", "-probe")
    node = Node(release, pod, tmp_path)
    *sidecars, probe = containers(pod)
    assert not node.passes(sidecars[0], sidecars[0]["startupProbe"])
    for sidecar, deployed in zip(sidecars, containers(release.template), strict=True):
        assert sidecar.pop("restartPolicy") == "Always"
        assert sidecar.items() <= deployed.items()
        running(node.server(sidecar))
        assert node.passes(sidecar, sidecar["startupProbe"])
    result = node.run(probe)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "video went out and came back" in result.stdout


def test_the_production_example_serves_a_session(decart, tmp_path, running):
    config = {"upstreams": {"video": {"base_url": decart.url}}, "shutdown_delay_seconds": 0}
    release, redis = Release(example("production", config=config)), running(Redis())
    keys = {
        "PROXY_SECRET": SECRET,
        "DECART_API_KEY": decart.api_key,
        "REDIS_URL": redis.url,
        "ACME_KEY_HASH": "sha256:" + hashlib.sha256(b"acme-key").hexdigest(),
    }
    node = Node(release, release.template, tmp_path, {"signaling-proxy-keys": keys})
    (container,), (ready,) = containers(release.template), containers(release.one("Pod", "-ready"))
    assert node.run(ready).returncode != 0
    proxy = running(node.server(container))
    for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert node.passes(container, container[kind])
    assert node.passes(container, {"httpGet": {"port": "metrics", "path": "/metrics"}})
    assert node.run(ready).returncode == 0

    headers = {"x-api-key": "acme-key"}
    http = running(httpx.Client(base_url=proxy.url, headers=headers, verify=False, timeout=20))
    created = http.post(f"/ai{SESSIONS}", json=CREATE | {"model": "studio"})
    assert created.status_code == 201, created.text
    assert int(redis.cli("dbsize")) > 0
    origin, _, path = created.headers["location"].partition("/ai/")
    assert origin == "https://rtc.example.com"
    assert http.delete(f"/ai/{path}").status_code == 200
    assert [session["ended"] for session in decart.control("GET", "/sessions")] == [True]
