"""config/one-server, checked by its tools and run as local processes, with no Docker or systemd.

The test has its own network, so the ports stay as they are. Paths and host names are changed.
"""

import hashlib
import json
import os
import re
import shlex
import shutil
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest

from tests.interop.commands import run
from tests.interop.networks import private_network
from tests.support.processes import ROOT, Server, Simulator, program
from tests.support.proxies import SECRET, auth, key_of
from tests.support.sessions import CREATE, SESSIONS, events_url
from tests.support.waiting import wait_until

SECRETS = {
    "PROXY_SECRET": SECRET,
    "DECART_API_KEY": "provider-key-MARKED",
    "ACME_KEY_HASH": "sha256:" + hashlib.sha256(key_of("acme").encode()).hexdigest(),
}


def replace(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new, 1))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "config/one-server", tmp_path / "config/one-server")
    (folder / "proxy.env").write_text("".join(f"{k}={v}\n" for k, v in SECRETS.items()))
    for name in ("XDG_CONFIG_HOME", "XDG_DATA_HOME"):
        monkeypatch.setenv(name, str(tmp_path))
    with private_network(address=None), Simulator("decart") as decart:
        run("caddy", "validate", "--config", folder / "Caddyfile")
        # For localhost Caddy signs its own certificate, which this machine must not come to trust.
        replace(folder / "Caddyfile", "{\n", "{\n\tskip_install_trust\n")
        replace(folder / "Caddyfile", "rtc.example.com", "localhost")
        replace(folder / "proxy.yaml", "rtc.example.com", "localhost")
        replace(folder / "proxy.yaml", "decart\n", f"decart\n    base_url: {decart.url}\n")
        yield folder


def serves_video_and_keeps_usage(proxy, caddy):
    authority = Path(os.environ["XDG_DATA_HOME"], "caddy/pki/authorities/local/root.crt")
    wait_until(lambda: "certificate obtained successfully" in caddy.output)
    probe = ["probe", "https://localhost", "--api-key", key_of("acme"), "--model", "studio"]
    trusting = os.environ | {"SSL_CERT_FILE": str(authority)}
    assert "video went out and came back" in run("signaling-proxy", *probe, env=trusting)

    tls = ssl.create_default_context(cafile=authority)
    options = {"base_url": "https://localhost", "headers": auth("acme"), "timeout": 60}
    with httpx.Client(**options, verify=tls) as http, ThreadPoolExecutor(1) as pool:
        assert proxy.stop() == 0
        waiting = pool.submit(http.post, SESSIONS, json=CREATE | {"model": "studio"})
        proxy.start()
        created = waiting.result().raise_for_status()
        assert http.get("/v1/tenant/usage").json()["rows"][0]["sessions"] == 1

        with pytest.raises(httpx.TransportError), http.stream("GET", events_url(created)) as events:
            proxy.kill()
            events.read()
    wait_until(lambda: '"request":' in caddy.output)
    assert not re.search("MARKED|/v1/", caddy.output)


def test_the_compose_file(folder, tmp_path):
    compose = run("docker-compose", "--file", folder / "compose.yaml", "config", "--format", "json")
    services = json.loads(compose)["services"]
    assert services["proxy"]["build"]["context"] == str(tmp_path)
    assert "ports" not in services["proxy"]

    def container(name, port, entrypoint=()):
        def local(text):
            for mount in services[name]["volumes"]:
                source = tmp_path / mount["source"]
                if mount["type"] == "volume":
                    source.mkdir(exist_ok=True)
                text = re.sub(rf"(^|(?<=///)){mount['target']}", str(source), text)
            return text.replace("proxy:8080", "127.0.0.1:8080")

        environment = {key: local(text) for key, text in services[name]["environment"].items()}
        return Server([*entrypoint, *map(local, services[name]["command"])], port, environment)

    kind, *health = services["proxy"]["healthcheck"]["test"]
    assert kind == "CMD" and subprocess.run(health, capture_output=True).returncode
    with container("proxy", 8080, ["signaling-proxy"]) as proxy, container("caddy", 443) as caddy:
        run(*health)
        serves_video_and_keeps_usage(proxy, caddy)
    assert (tmp_path / "data/books.db").exists()


def test_the_systemd_unit(folder, tmp_path):
    unit = folder / "signaling-proxy.service"
    text = unit.read_text().replace("/opt/signaling-proxy", sys.prefix)
    text = text.replace("/etc/signaling-proxy", str(folder)).replace("/var/lib", str(tmp_path))
    unit.write_text(text)
    # A misspelt setting is only a warning, so any output fails the test.
    verified = subprocess.run([program("systemd-analyze"), "verify", unit], capture_output=True)
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, b"")

    def setting(name):
        return re.findall(rf"^{name}=(.*)", text, re.MULTILINE)

    state = tmp_path / setting("StateDirectory")[0]
    state.mkdir()
    pairs = setting("Environment") + Path(*setting("EnvironmentFile")).read_text().split()
    environment = dict(pair.split("=", 1) for pair in pairs)
    with (
        Server(shlex.split(*setting("ExecStart")), 8080, environment) as proxy,
        Server(["caddy", "run", "--config", folder / "Caddyfile"], 443) as caddy,
    ):
        wait_until(lambda: '"event":"listening"' in proxy.output)
        for command in setting("ExecReload"):
            run(*command.replace("$MAINPID", str(proxy.process.pid)).split(), env=proxy.env)
        wait_until(lambda: '"event":"reloaded"' in proxy.output)
        serves_video_and_keeps_usage(proxy, caddy)
    assert (state / "books.db").exists()
