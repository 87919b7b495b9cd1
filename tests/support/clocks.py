"""A `serve` process whose wall clock a test can step."""

from tests.support.proxies import Proxy

_SHIFTED = """
import pathlib, runpy, sys, time
shift, real = pathlib.Path(sys.argv.pop(1)), time.time
time.time = lambda: real() + float(shift.read_text())
runpy.run_module("proxy", run_name="__main__")
"""


class SteppingProxy(Proxy):
    def __init__(self, config):
        super().__init__(config)
        self._shift = self.config_path.with_name("shift")
        self.command[1:3] = ["-c", _SHIFTED, str(self._shift)]
        self.set_clock(0)

    def set_clock(self, seconds_ahead):
        draft = self._shift.with_suffix(".new")
        draft.write_text(str(seconds_ahead))
        draft.replace(self._shift)
