"""Real server processes on loopback, started and stopped by the tests."""

import os
import random
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import httpx

from tests.support.forking import Forked
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "proxy"]
_ports_given = set()


def free_port():
    """A port below the ephemeral range, so that no outgoing connection takes it meanwhile."""
    # Each pytest worker has its own, as a port stays free until its server has started.
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
    while True:
        port = random.SystemRandom().randrange(10000 + worker % 8, 32000, 8)
        # Decart's SDKs stop reconnecting at any error whose text has "401", in its port too.
        if port in _ports_given or "401" in str(port):
            continue
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        _ports_given.add(port)
        return port


def program(name):
    """The path of a system program. A missing one fails the test; it never skips it."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    assert path, f"{name} is not installed: run `scripts/require {name}`"
    return path


def run_command(*arguments, **options):
    """Run `signaling-proxy` to its end."""
    options = {"capture_output": True, "text": True, "timeout": 60} | options
    return subprocess.run([*COMMAND, *map(str, arguments)], **options)


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    """A process that listens on `port`. Use it as a context manager."""

    may_fork = False  # The benchmarks measure processes that start as a user's do.

    def __init__(self, command, port, env=None):
        self.command = [str(word) for word in command]
        self.port = port
        self.url = f"http://127.0.0.1:{port}"
        self.env = os.environ | (env or {})
        self._has_own_env = bool(env)  # Python and the libraries read some of it as they load.
        self._output = tempfile.NamedTemporaryFile("ab")  # noqa: SIM115 (closed in __exit__)

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        self._output.close()

    def start(self):
        self.process = self._launch()
        try:
            wait_until(lambda: self.process.poll() is not None or self.is_up(), 60, "a server")
            assert self.process.poll() is None, f"{self.command} exited:\n{self.output}"
        except BaseException:
            self.kill()
            raise
        return self

    def _launch(self):
        start, words = self.command[: len(COMMAND)], self.command[len(COMMAND) :]
        is_usual = start == COMMAND and words[0] in ("serve", "simulate") and not self._has_own_env
        if self.may_fork and is_usual:
            return Forked(words, self._output.name, self.env)
        return subprocess.Popen(
            self.command,
            stdin=subprocess.DEVNULL,
            stdout=self._output,
            stderr=subprocess.STDOUT,
            env=self.env,
        )

    def is_up(self):
        return accepts(self.port)

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(15)
        except subprocess.TimeoutExpired:
            return self.kill()

    def kill(self):
        self.process.kill()
        return self.process.wait()

    @property
    def output(self):
        return Path(self._output.name).read_text(errors="replace")


class Simulator(Server):
    """`signaling-proxy simulate PROVIDER`, with its `/_sim` controls."""

    def __init__(self, provider, api_key="provider-key-MARKED"):
        port = free_port()
        super().__init__(
            [*COMMAND, "simulate", provider, "--port", port, "--api-key", api_key], port
        )
        self.api_key = api_key
        self._client = httpx.Client(base_url=f"{self.url}/_sim", verify=False, timeout=20)

    def __exit__(self, *error):
        self._client.close()
        super().__exit__(*error)

    def control(self, method, path, body=None):
        reply = self._client.request(method, path, json=body).raise_for_status()
        return reply.json() if reply.content else None

    def requests(self, method=None):
        return [
            seen for seen in self.control("GET", "/requests") if method in (None, seen["method"])
        ]

    def fault(self, **fault):
        self.control("POST", "/faults", fault)

    def forget(self):
        """Empty the journal and drop pending faults."""
        self.control("DELETE", "/requests")
        self.control("DELETE", "/faults")
