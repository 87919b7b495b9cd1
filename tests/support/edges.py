"""nginx as a provider's TLS and HTTP/2 edge, and a network path that can fail."""

import asyncio
import signal
import subprocess
from contextlib import suppress
from typing import NamedTuple

from tests.support.processes import Server, free_port, program

_CONFIG = """
daemon off;
pid nginx.pid;
worker_shutdown_timeout 60s;
worker_rlimit_nofile {files};
events {{ worker_connections {files}; }}
http {{
    {temp_paths}
    log_format brief '$request_method $server_protocol $connection';
    access_log access.log brief;
    upstream origin {{ server 127.0.0.1:{origin}; keepalive 64; }}
    server {{
        listen 127.0.0.1:{port} ssl {http2} backlog=4096;
        ssl_protocols TLSv1.2 TLSv1.3;
        ssl_certificate {certificate};
        ssl_certificate_key {key};
        http2_max_concurrent_streams {streams};
        client_max_body_size 32m;
        location / {{
            proxy_pass http://origin;
            proxy_read_timeout 1h;
            proxy_http_version 1.1;
            proxy_buffering off;
            proxy_redirect off;
            proxy_request_buffering off;
            proxy_buffer_size 128k;
            proxy_buffers 4 128k;
            proxy_set_header Host $http_host;
            proxy_set_header Upgrade $http_upgrade;
            proxy_set_header Connection $http_connection;
            proxy_set_header X-Forwarded-Proto https;
            proxy_set_header X-Edge-Protocol $server_protocol;
            proxy_set_header X-Edge-Connection $connection;
        }}
    }}
}}
"""


def server_certificate(folder):
    """Paths of a self-signed certificate that is no authority, and of its key."""
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=edge"
    command += " -addext subjectAltName=IP:127.0.0.1,DNS:edge.test"
    command += " -addext basicConstraints=critical,CA:FALSE -out edge.crt -keyout edge.key"
    subprocess.run(
        [program("openssl"), *command.split()], cwd=folder, check=True, capture_output=True
    )
    return folder / "edge.crt", folder / "edge.key"


class Logged(NamedTuple):
    method: str
    protocol: str
    connection: str


class Edge(Server):
    """Stands in front of `origin`, and tells it each request's protocol and connection."""

    def __init__(self, origin, folder, streams=100, http2=True, files=1024):
        port, kinds = free_port(), ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        self.certificate, key = server_certificate(folder)
        self._log = folder / "access.log"
        self.api_key = origin.api_key
        self.egress = {"ca_file": str(self.certificate)}
        config = _CONFIG.format(
            temp_paths=" ".join(f"{kind}_temp_path {kind};" for kind in kinds),
            port=port,
            http2="http2" if http2 else "",
            certificate=self.certificate,
            key=key,
            streams=streams,
            origin=origin.port,
            files=files,
        )
        (folder / "nginx.conf").write_text(config)
        super().__init__([program("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"], port)
        self.url = f"https://127.0.0.1:{port}"

    def requests(self, method=None):
        """Those that are over."""
        logged = [Logged(*line.split()) for line in self._log.read_text().splitlines()]
        return [one for one in logged if method in (None, one.method)]

    def reload(self):
        """The old worker sends GOAWAY, and finishes the streams that it has."""
        self.process.send_signal(signal.SIGHUP)


class Wire:
    """Carries TCP connections to a port. Use it as an async context manager."""

    def __init__(self, far_port):
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.held = 0
        self.links = set()  # The near and the far transport of each open connection.
        self._far_port = far_port
        self._silent = set()
        self._allowance = float("inf")
        self._going = asyncio.Event()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._carry, "127.0.0.1", self.port)
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.cut()

    def cut(self):
        for link in self.links:
            for transport in link:
                transport.abort()

    def silence(self):
        """The open connections lose every byte from now on. New ones work."""
        self._silent |= self.links

    def hold_after(self, size):
        """A connection that has carried this many bytes one way stops until `let_go`."""
        self._allowance = size

    def let_go(self):
        self._going.set()

    async def _carry(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._far_port)
        link = (writer.transport, far_writer.transport)
        self.links.add(link)

        async def copy(source, sink):
            carried = 0
            with suppress(ConnectionError):
                while data := await source.read(65536):
                    if (carried := carried + len(data)) > self._allowance:
                        self.held += 1
                        await self._going.wait()
                    if link not in self._silent:
                        sink.write(data)
                        await sink.drain()
            if sink is far_writer or link not in self._silent:
                sink.close()

        await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
        self.links.discard(link)
