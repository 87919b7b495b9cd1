"""The system's Firefox, with none of its ICE settings changed."""

import json
import tempfile
from contextlib import contextmanager

from marionette_driver import By
from marionette_driver.marionette import Marionette

from tests.support.processes import free_port, program

# Marionette's own profile turns off updates, telemetry and the other background requests.
PREFERENCES = {"media.navigator.streams.fake": True, "network.proxy.type": 0}
_EVALUATE = """
const [expression, done] = arguments;
Promise.resolve(expression).then(window.eval).then(
  (value) => done({ value: JSON.stringify(value ?? null) }),
  (error) => done({ error: String(error) }),
);
"""


class Page:
    """As much of Playwright's page as `Tab` needs."""

    def __init__(self, marionette):
        self._marionette = marionette
        self.goto = marionette.navigate

    def evaluate(self, expression, argument=None):
        if "=>" in expression:
            expression = f"({expression})({json.dumps(argument)})"
        result = self._marionette.execute_async_script(_EVALUATE, [expression], sandbox=None)
        assert "error" not in result, result["error"]
        return json.loads(result["value"])

    def click(self, element_id):
        self._marionette.find_element(By.ID, element_id).click()

    def text(self, element_id):
        return self._marionette.find_element(By.ID, element_id).text

    def answer_camera_prompts(self, allow):
        self._marionette.set_pref("media.navigator.permission.disabled", allow)
        self._marionette.set_pref("permissions.default.camera", 1 if allow else 2)


@contextmanager
def firefox():
    with tempfile.TemporaryDirectory() as folder:
        marionette = Marionette(
            bin=program("firefox-esr"),
            port=free_port(),
            headless=True,
            prefs=PREFERENCES,
            workspace=folder,
            gecko_log=f"{folder}/firefox.log",
            app_args=["--remote-allow-system-access"],
        )
        try:
            marionette.start_session()
            marionette.timeout.script = 60
            yield Page(marionette)
        finally:
            marionette.cleanup()
