import os
import resource
import sys
from pathlib import Path

import pytest

# `make interop` installs most programs beside the interpreter.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# Janus can crash as it stops, and would leave a core dump in the checkout.
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def pytest_itemcollected(item):
    """Some of these tests start a dozen servers, which takes minutes on a busy machine."""
    if not item.get_closest_marker("timeout"):
        item.add_marker(pytest.mark.timeout(400))
