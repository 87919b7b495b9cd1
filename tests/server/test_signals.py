"""Signals that reach `serve` while it starts or stops."""

import signal

import pytest

from tests.support.proxies import Proxy
from tests.support.waiting import wait_until


class Starting(Proxy):
    """It is handed over while it still imports its libraries."""

    def __init__(self, config):
        super().__init__(config, env={"PYTHONPROFILEIMPORTTIME": "1"})

    def is_up(self):
        return "importlib.metadata" in self.output


def test_sighup_never_ends_the_process(config):
    with Starting(config) as proxy:
        proxy.process.send_signal(signal.SIGHUP)
        assert '"listening"' not in proxy.output
        wait_until(lambda: '"reloaded"' in proxy.output or proxy.process.poll())
        assert proxy.http.get("/readyz").status_code == 200

        def has_ended():
            proxy.process.send_signal(signal.SIGHUP)
            return proxy.process.poll() is not None

        proxy.process.terminate()
        wait_until(has_ended)
        assert proxy.process.returncode == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_stop_during_the_start_is_clean(config, number):
    with Starting(config) as proxy:
        proxy.process.send_signal(number)
        assert proxy.process.wait(20) == 0
        assert "Traceback" not in proxy.output and '"listening"' not in proxy.output
