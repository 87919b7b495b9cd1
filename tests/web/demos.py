"""`signaling-proxy demo` as a real process."""

import re

from tests.support.processes import COMMAND, Server, free_port
from tests.support.waiting import wait_until


class Demo(Server):
    """Entering it waits for the invitation, unless `invited` is false."""

    def __init__(self, *arguments, command=COMMAND, invited=True):
        port = free_port()
        super().__init__([*command, "demo", "--port", port, *arguments], port)
        self._awaited = "Serving until Ctrl-C" if invited else "Sending video"

    def start(self):
        super().start()
        try:
            wait_until(lambda: self._awaited in self.output or self.process.poll() is not None, 60)
            assert self._awaited in self.output, self.output
        except BaseException:
            self.kill()
            raise
        return self

    @property
    def key(self):
        return self.printed("Tenant key")

    def printed(self, label):
        return re.search(rf"^{label} +(\S+)", self.output, re.MULTILINE)[1]
