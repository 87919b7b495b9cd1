"""The gateways of config/, each in front of two replicas. Only addresses and paths are changed."""

import re
import ssl
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx

from tests.support.certificates import self_signed
from tests.support.processes import ROOT, Server, accepts, free_port, program
from tests.support.proxies import Proxy, auth


def _write(example, folder, replicas, changes):
    text = (ROOT / "config" / example).read_text()
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, str(new))
    ports = {"8081": replicas[0].port, "8082": replicas[1].port}
    (folder / example).write_text(re.sub(r"\b808[12]\b", lambda old: str(ports[old[0]]), text))
    return folder / example


def _tls_files(folder):
    certificate, key = self_signed(folder)
    return {
        "/etc/ssl/certs/rtc.example.com.pem": certificate,
        "/etc/ssl/private/rtc.example.com.key": key,
    }


def nginx(folder, port, replicas):
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    changes = _tls_files(folder) | {
        "user www-data;": "daemon off;",
        "/run/nginx.pid": "nginx.pid",
        "/var/log/nginx/signaling-proxy.log": "/dev/stdout",
        "\nhttp {": "\nhttp {" + "".join(f"{kind}_temp_path {kind};" for kind in kinds),
        "listen 443": f"listen 127.0.0.1:{port}",
    }
    path = _write("nginx.conf", folder, replicas, changes)
    return Server([program("nginx"), "-p", folder, "-c", path, "-e", "stderr"], port)


def envoy(folder, port, replicas):
    changes = _tls_files(folder) | {"0.0.0.0, port_value: 443": f"127.0.0.1, port_value: {port}"}
    path = _write("envoy.yaml", folder, replicas, changes)
    flags = "--concurrency 1 --disable-hot-restart --file-flush-interval-msec 100"
    return Server([program("envoy"), "-c", path, *flags.split()], port)


def caddy(folder, port, replicas):
    changes = _tls_files(folder) | {
        "https://rtc.example.com {": f"https://127.0.0.1:{port} {{\n\tbind 127.0.0.1"
    }
    path = _write("Caddyfile", folder, replicas, changes)
    homes = {"XDG_CONFIG_HOME": str(folder), "XDG_DATA_HOME": str(folder)}
    return Server([program("caddy"), "run", "--config", path], port, homes)


def haproxy(folder, port, replicas):
    """It also listens with no TLS, at `plain_url`, as it would behind a load balancer."""
    plain_port = free_port()
    (both := folder / "both.pem").write_text(
        "".join(one.read_text() for one in self_signed(folder))
    )
    changes = {
        "/etc/ssl/private/rtc.example.com.pem": both,
        "bind :443": f"bind 127.0.0.1:{plain_port}\n    bind 127.0.0.1:{port}",
        "    user haproxy\n": "",
    }
    path = _write("haproxy.cfg", folder, replicas, changes)
    server = Server([program("haproxy"), "-db", "-f", path], port)
    server.plain_url = f"http://127.0.0.1:{plain_port}/ai"
    return server


def traefik(folder, port, replicas):
    changes = _tls_files(folder) | {
        '":443"': f'"127.0.0.1:{port}"',
        "/etc/traefik/": f"{folder}/",
    }
    path = _write("traefik.yaml", folder, replicas, changes)
    server = Server([program("traefik"), "--configfile", path], port)
    # It listens before it has read its routes.
    server.is_up = lambda: accepts(port) and _serves(f"https://127.0.0.1:{port}/ai/client.js")
    return server


def _serves(url):
    with suppress(httpx.TransportError):
        return httpx.get(url, verify=False).is_success


@dataclass
class Site:
    url: str
    certificate: Path
    gateway: Server
    replicas: list[Proxy]

    def __post_init__(self):
        self.tls = ssl.create_default_context(cafile=self.certificate)
        self.options = {
            "base_url": self.url,
            "headers": auth("acme"),
            "verify": self.tls,
            "timeout": 30,
        }
        self.http = httpx.Client(**self.options)


@contextmanager
def behind(gateway, folder, config):
    """Two replicas with `config`, which `gateway` serves under /ai."""
    port = free_port()
    url = f"https://127.0.0.1:{port}/ai"
    config = config | {"public_url": url, "trusted_proxies": ["127.0.0.1"]}
    with ExitStack() as stack:
        replicas = [stack.enter_context(Proxy(config)) for _ in range(2)]
        server = stack.enter_context(gateway(folder, port, replicas))
        site = Site(url, folder / "127.0.0.1.crt", server, replicas)
        with site.http:
            yield site
        for replica in replicas:
            replica.kill()
