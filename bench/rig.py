"""The servers under test on one core, and the provider and the clients on another."""

import ctypes
import os
import re
import resource
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import TypeVar

from bench import peers
from tests.support.edges import Edge
from tests.support.processes import Server, free_port
from tests.support.proxies import Proxy, configuration, key_of, upstream

OPEN_FILES = 20_000
JWT_SECRET = "benchmark".ljust(64, "0")
_RATES = {"create": "100000000/minute", "control": "100000000/minute"}

AnyServer = TypeVar("AnyServer", bound=Server)


class Rig(ExitStack):
    """The provider is a trivial server behind nginx: TLS 1.3, and 100 streams a connection."""

    def __init__(self, *, http2: bool = True) -> None:
        super().__init__()
        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._cores = sorted(os.sched_getaffinity(0))
        self._own_cores = self._cores[:1]
        if len(self._cores) < 2 or hard < OPEN_FILES:
            sys.exit("The benchmark needs two cores and a hard limit of 20,000 open files.")
        # The hard limit too, or the proxy would raise its own.
        resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))
        # Envoy is installed beside the interpreter.
        os.environ["PATH"] += os.pathsep + str(Path(sys.executable).parent)
        os.sched_setaffinity(0, self._cores[1:])
        self.callback(os.sched_setaffinity, 0, self._cores)
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        port = free_port()
        self.provider = Server([sys.executable, "-m", "bench.provider", port], port)
        self.provider.api_key = "provider-key"
        self.enter_context(self.provider)
        self.edge = Edge(self.provider, self.folder, http2=http2, files=OPEN_FILES)
        self.enter_context(self.edge)

    def proxy(self, tenants: int = 10, env: dict | None = None, **settings: object) -> Proxy:
        """Tenants are `t0`, `t1` and so on. Every limit is counted, and too high to be reached."""
        limits = _RATES | {"concurrent_sessions": 1_000_000}
        every = {f"t{n}": {"limits": limits | {"per_user": _RATES}} for n in range(tenants)}
        every["t0"]["jwt"] = {"issuer": "bench", "audience": "bench", "secret": JWT_SECRET}
        video = upstream("decart", self.edge, limits=_RATES, egress=self.edge.egress)
        video |= settings.pop("video", {})
        bounds = {"stream_idle_seconds": 3600, "streams": OPEN_FILES}
        settings = {"log": {"level": "info"}, "bounds": bounds} | settings
        return self._run(Proxy(configuration({"video": video}, every, **settings), env=env))

    def spread(self) -> Proxy:
        """A proxy that may use every core, as it does where nobody pins it."""
        pinned, self._own_cores = self._own_cores, self._cores
        try:
            return self.proxy()
        finally:
            self._own_cores = pinned

    def start(self, name: str) -> Server:
        if name == "proxy":
            return self.proxy()
        port = free_port()
        if name in ("nginx", "envoy"):
            command = getattr(peers, name)(self.folder, port, self.edge)
        else:
            command = [sys.executable, "-m", f"bench.{name}", port]
            command += [self.edge.url, self.edge.certificate]
        return self._run(Server(command, port))

    def _run(self, server: AnyServer) -> AnyServer:
        """Starts it on the first core, where all its threads then stay."""
        os.sched_setaffinity(0, self._own_cores)
        try:
            self.enter_context(server)
        finally:
            os.sched_setaffinity(0, self._cores[1:])
        self.callback(server.kill)  # An orderly stop of thousands of sessions takes a while.
        return server


def keys(count: int, tenants: int = 10) -> list[str]:
    return [key_of(f"t{n % tenants}") for n in range(count)]


def kibibytes(server: Server, measure: str = "VmRSS") -> int:
    status = Path(f"/proc/{server.process.pid}/status").read_text()
    return int(re.search(rf"{measure}:\s+(\d+)", status)[1])


def cpu_seconds(server: Server) -> float:
    """User and system time, of every thread. /proc would round it to 10 ms."""
    clock = ctypes.c_int()
    if error := ctypes.CDLL(None).clock_getcpuclockid(server.process.pid, ctypes.byref(clock)):
        raise OSError(error, os.strerror(error))
    return time.clock_gettime(clock.value)
