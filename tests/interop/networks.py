"""A network of the test's own, which has no way out."""

import ctypes
import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from tests.support.processes import Server, program

ADDRESS = "198.51.100.1"
_CLONE_NEWNET = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def ip(command):
    subprocess.run([program("ip"), *command.split()], check=True)


@contextmanager
def private_network(address=ADDRESS):
    """Moves this thread, and so each socket and process that it makes, into a new namespace.

    It has loopback, and `address` on a cable that leads back to itself.
    """
    with Path("/proc/thread-self/ns/net").open() as home:
        if _libc.unshare(_CLONE_NEWNET):
            cause = os.strerror(ctypes.get_errno())
            raise AssertionError(f"no network namespace ({cause}): run this test as root")
        try:
            ip("link set lo up")
            if address:
                ip("link add near type veth peer name far")
                ip(f"address add {address}/24 dev near")
                ip("link set far up")
                ip("link set near up")
                ip("route add default dev near")
            # A forked server would be in the namespace in which the first one was started.
            with patch.object(Server, "may_fork", new=False):
                yield
        finally:
            assert _libc.setns(home.fileno(), _CLONE_NEWNET) == 0
