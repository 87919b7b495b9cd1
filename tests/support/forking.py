"""Starts `signaling-proxy` by forking a process that has imported it.

The tests start hundreds of servers, and importing takes nearly all of a start. Each is still a
process of its own, with its own sockets, signals and exit status.
"""

import multiprocessing
import os
import subprocess
import sys
import threading
import time

_SIMULATORS = ("decart", "luxxon", "mirrorstage", "protoface", "whip")
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [
        *("proxy.cli.serve", "proxy.cli.simulate", "proxy.store.redis"),
        *(f"proxy.devkit.simulators.{name}" for name in _SIMULATORS),
    ]
)
_lock = threading.Lock()  # A process's exit status can be read only once.


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, words, output_path, env):
        self._process = _context.Process(target=_run, args=(words, output_path, env), daemon=True)
        with _lock:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _lock:
            return self._process.exitcode

    def wait(self, timeout=60):
        deadline = time.monotonic() + timeout
        while (status := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("signaling-proxy", timeout)
            time.sleep(0.01)
        return status

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self._process.terminate()

    def kill(self):
        self._process.kill()


def _run(words, output_path, env):
    from proxy.cli import main
    from proxy.telemetry import logs

    output = os.open(output_path, os.O_WRONLY | os.O_APPEND)
    os.dup2(output, 1)
    os.dup2(output, 2)
    os.close(output)
    os.environ.clear()
    os.environ.update(env)
    try:
        sys.exit(main(words))
    finally:
        logs._sink.flush()  # A forked process runs no `atexit` functions.
