"""A tab that shows a tenant's app (app/index.html), and a deployment for it to call."""

import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import Server, free_port
from tests.support.proxies import configuration, upstream
from tests.support.waiting import wait_until

JWT = {"issuer": "https://id.test/", "audience": "rtc", "secret": "jwt-secret-MARKED-" + "0" * 20}

_COLOUR = """() => {
  const video = document.querySelector("video#remote");
  if (video.readyState < video.HAVE_CURRENT_DATA) return null;
  const context = new OffscreenCanvas(1, 1).getContext("2d");
  context.drawImage(video, 0, 0, 1, 1);
  const levels = [...context.getImageData(0, 0, 1, 1).data].slice(0, 3);
  const [, second, first] = levels.toSorted((a, b) => a - b);
  return first > second + 40 ? ["red", "green", "blue"][levels.indexOf(first)] : null;
}"""


def wait_for_colour(page, colour):
    wait_until(lambda: page.evaluate(_COLOUR) == colour, what=f"{colour} video")


def deployment(simulator, origin, **settings):
    tenants = {
        "acme": {"origins": [origin], "jwt": JWT, "limits": {"create": "10000/minute"}},
        "small": {"origins": [origin], "limits": {"concurrent_sessions": 1}},
        "elsewhere": {},
    }
    video = upstream("decart", simulator, models={"studio": "lucy-2.5"})
    return configuration({"video": video}, tenants, **settings)


@contextmanager
def serving_app():
    """The URL of the app, on another origin than the proxy."""
    port, folder = free_port(), Path(__file__).with_name("app")
    command = [sys.executable, "-m", "http.server", "-b", "127.0.0.1", "-d", folder, port]
    with Server(command, port) as server:
        yield server.url


class Tab:
    def __init__(self, page, proxy, simulator):
        self.page, self.proxy, self.simulator = page, proxy, simulator
        self.run = page.evaluate
        self._earlier = len(simulator.control("GET", "/sessions"))
        self.tokens = []
        self.mint = lambda: proxy.token("acme")

    def hand_out_token(self):
        self.tokens.append(self.mint())
        return self.tokens[-1]

    def start(self, **options):
        """Returns once the client has a token: it can ask only while Playwright is being called."""
        self.run("options => start(options)", {"url": self.proxy.url} | options)
        wait_until(lambda: self.run("true") and (self.tokens or "token" in options))

    def play(self, **options):
        self.start(**options)
        wait_for_colour(self.page, "red")

    def steer(self, colour):
        self.run("colour => session.setPrompt(colour)", colour)
        wait_for_colour(self.page, colour)

    def wait_for(self, expression):
        return wait_until(lambda: self.run(expression), what=expression)

    def wait_for_ticks(self):
        self.wait_for(f"seen.ticks.length > {self.run('seen.ticks.length') + 1}")

    def signals(self, name):
        return [signal for signal in self.run("seen.signals") if signal["name"] == name]

    def statuses(self, name):
        return [signal.get("status") for signal in self.signals(name)]

    def sessions(self):
        """What the simulator knows of the sessions made since this tab opened."""
        return self.simulator.control("GET", "/sessions")[self._earlier :]

    def session(self):
        [only] = self.sessions()
        return only

    def cause(self, action, **body):
        self.simulator.control("POST", f"/sessions/{self.session()['id']}/{action}", body)
