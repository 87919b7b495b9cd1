"""The app and the simulators in the tests' own process, which saves starting one for each."""

import importlib
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import httpx
import respx
import uvicorn
import yaml
from anyio.from_thread import start_blocking_portal
from respx.handlers import ASGIHandler

from proxy import create_app, load_config
from proxy.devkit.simulators.control import Controlled
from proxy.server.listener import listen
from proxy.telemetry import logs
from tests.support.processes import Simulator
from tests.support.proxies import Proxy
from tests.support.waiting import wait_until


class _Blocking(httpx.BaseTransport):
    """Lets a plain client call an app that lives in another thread's loop."""

    def __init__(self, portal, app):
        self._portal, self._transport = portal, httpx.ASGITransport(app)

    def handle_request(self, request):
        request.read()
        return self._portal.call(self._exchange, request)

    async def _exchange(self, request):
        response = await self._transport.handle_async_request(request)
        body = httpx.ByteStream(await response.aread())
        return httpx.Response(response.status_code, headers=response.headers, stream=body)


class InProcess(Proxy):
    """The app with no sockets: `router`, of respx, answers for the provider."""

    def __init__(self, config, *simulated):
        self.url = "http://proxy.test"
        self.router = respx.Router(assert_all_called=False)
        self._config, self._simulated = config, simulated

    def __enter__(self):
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            self.config_path = folder / "proxy.yaml"
            self.config_path.write_text(yaml.safe_dump(self._config))
            self._output = stack.enter_context((folder / "log").open("ab"))
            stack.enter_context(mock.patch.multiple(logs._sink, file=self._output, level=10))
            transport = httpx.MockTransport(self.router.async_handler)
            app = create_app(load_config(self.config_path), transport=transport)
            portal = stack.enter_context(start_blocking_portal())
            for simulator in self._simulated:
                simulator.attach(self.router, portal)
            self._service, self._portal = app.state.service, portal
            stack.callback(portal.call, self._service.stop)
            self.transport = _Blocking(portal, app)
            self.http = httpx.Client(base_url=self.url, transport=self.transport)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def on_its_loop(self, step):
        """Runs `step(service)`, which gives an awaitable."""
        return self._portal.call(lambda: step(self._service))

    def metric(self, name, **labels):
        return sum(
            sample.value
            for family in self._service.metrics.registry.collect()
            for sample in family.samples
            if sample.name == f"signaling_proxy_{name}" and labels.items() <= sample.labels.items()
        )

    def answer(self, method, url, status, body=None, headers=None):
        """Sets the answer at every URL that starts with `url`. The route records its calls."""
        content = {"json" if isinstance(body, dict | list) else "content": body}
        route = self.router.route(method=method, url__startswith=url)
        return route.respond(status, headers=headers, **content)


class Simulated(Simulator):
    """A simulator as the side effect of a respx route, on the proxy's own loop."""

    def __init__(self, provider, api_key="provider-key-MARKED"):
        self.port, self.api_key = 8100, api_key
        self.url = f"http://127.0.0.1:{self.port}"
        self._app = _simulator_app(provider, api_key)

    def attach(self, router, portal):
        router.route(port=self.port).mock(side_effect=ASGIHandler(self._app))
        self.transport = _Blocking(portal, self._app)
        self.http = httpx.Client(base_url=self.url, transport=self.transport)
        self._client = httpx.Client(base_url=f"{self.url}/_sim", transport=self.transport)


class Threaded(Simulator):
    """A simulator on a real socket, served from a thread."""

    def __init__(self, provider, api_key="provider-key-MARKED"):
        self.api_key = api_key
        config = uvicorn.Config(
            _simulator_app(provider, api_key),
            loop="asyncio",
            log_config=None,
            server_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=1,
        )
        self._server = uvicorn.Server(config)

    def __enter__(self):
        listener = listen("127.0.0.1", 0)
        self.port = listener.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self._client = httpx.Client(base_url=f"{self.url}/_sim", verify=False, timeout=20)
        self._thread = threading.Thread(target=self._server.run, args=([listener],), daemon=True)
        self._thread.start()
        wait_until(lambda: self._server.started)
        return self

    def __exit__(self, *_):
        self._client.close()
        self._server.should_exit = True
        self._thread.join(20)


def _simulator_app(provider, api_key):
    module = importlib.import_module(f"proxy.devkit.simulators.{provider}")
    return Controlled(module.create_app(api_key))
