"""Rendered pods, run as local processes. Only addresses and mount paths are changed."""

import asyncio
import base64
import hashlib
import json
import os
import re
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest

from tests.deploy.chart import Release, containers, example
from tests.devkit.simulators.decart_client import dial
from tests.support.processes import COMMAND, Server, accepts, free_port
from tests.support.proxies import SECRET, auth, tenant
from tests.support.redis_servers import Redis
from tests.support.sessions import CREATE, SESSIONS
from tests.support.waiting import eventually, wait_until


class Node:
    """Does a kubelet's part for one pod."""

    def __init__(self, release, pod, folder, existing_secrets=None):
        self.ports = {port: free_port() for port in (8080, 9000, 9090, 9091)}
        self._secrets = (existing_secrets or {}) | {
            secret["metadata"]["name"]: {
                key: base64.b64decode(text).decode() for key, text in secret["data"].items()
            }
            for secret in release.all("Secret")
        }
        self._folder = folder
        self._mounts = {
            mount["mountPath"]: folder / mount["name"]
            for container in containers(pod)
            for mount in container.get("volumeMounts", [])
        }
        for path in self._mounts.values():
            path.mkdir()
        self.apply(release)

    def apply(self, release):
        """Updates the ConfigMap's volume, by swapping a link to a new folder."""
        volume = self._folder / "config"
        version = Path(tempfile.mkdtemp(prefix="..", dir=volume))
        for name, text in release.one("ConfigMap")["data"].items():
            (version / name).write_text(self._local(text))
            if not (volume / name).is_symlink():
                (volume / name).symlink_to(f"..data/{name}")
        (volume / "..new").symlink_to(version.name)
        (volume / "..new").replace(volume / "..data")

    def _local(self, text):
        text = re.sub(
            r"\b(8080|9000|9090|9091)\b", lambda found: str(self.ports[int(found[0])]), text
        )
        text = text.replace("rtc-signaling-proxy:80", f"127.0.0.1:{self.ports[8080]}")
        for inside, outside in self._mounts.items():
            text = text.replace(f"{inside}/", f"{outside}/")
        return "127.0.0.1" if text == "0.0.0.0" else text

    def _process(self, container):
        words = [*container.get("command", []), *container.get("args", [])]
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


@pytest.mark.parametrize("storage", ["memory://", "sqlite:////data/books.db"])
async def test_a_stopping_pod_waits_for_an_sdk_only_if_another_pod_serves(
    decart, tmp_path, storage
):
    config = {"storage": storage, "shutdown_delay_seconds": 0}
    release = Release(example("sandbox", config=config, secrets={"SIMULATOR_KEY": decart.api_key}))
    node = Node(release, release.template, tmp_path)
    node.ports[9000] = decart.port
    node.apply(release)
    with node.server(containers(release.template)[-1]) as pod:
        async with dial(pod.url, "sandbox-key", model="studio") as sdk:
            await sdk.join()
            pod.process.terminate()
            if release.one("Deployment")["spec"]["strategy"].get("type") == "Recreate":
                assert await sdk.closed() == 1012
            else:
                await eventually(lambda: not accepts(pod.port))
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(sdk.connection.wait_closed(), 1.5)
                await sdk.connection.send(json.dumps({"type": "prompt", "prompt": "red"}))
                assert (await sdk.next("prompt_ack"))["prompt"] == "red"
        assert await asyncio.to_thread(pod.process.wait, 30) == 0


def test_one_replica_reloads_an_upgrade_and_keeps_its_store_on_the_volume(decart, tmp_path):
    config = {
        "secrets": ["${PROXY_SECRET}"],
        "storage": "sqlite:////data/books.db",
        "shutdown_delay_seconds": 0,
        "admin_port": 9091,
        "admin_keys": tenant("admin")["api_keys"],
        "upstreams": {"video": {"provider": "decart", "base_url": decart.url, "api_key": "${KEY}"}},
    }

    def release(*names):
        tenants = {name: tenant(name) for name in names}
        secrets = {"PROXY_SECRET": SECRET, "KEY": decart.api_key}
        return Release({"config": config | {"tenants": tenants}, "secrets": secrets})

    first, upgraded = release("acme"), release("acme", "new")
    assert upgraded.template == first.template
    node = Node(first, first.template, tmp_path)
    with node.server(*containers(first.template)) as proxy, httpx.Client(timeout=20) as http:
        node.apply(upgraded)
        wait_until(lambda: '"event":"reloaded"' in proxy.output)
        created = http.post(proxy.url + SESSIONS, json=CREATE, headers=auth("new"))
        assert http.delete(created.headers["location"], headers=auth("new")).status_code == 200
        assert proxy.stop() == 0
        assert (tmp_path / "books/books.db").exists()

        proxy.start()
        wait_until(lambda: accepts(node.ports[9091]))
        url = f"http://127.0.0.1:{node.ports[9091]}/v1/admin/usage?tenant=new"
        assert http.get(url, headers=auth("admin")).json()["rows"][0]["sessions"] == 1
