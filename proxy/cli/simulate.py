import argparse
import importlib

import uvicorn

from proxy.devkit.simulators import DEFAULT_API_KEY
from proxy.devkit.simulators.control import Controlled
from proxy.providers import PROVIDERS
from proxy.server.listener import listen


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("provider", choices=list(PROVIDERS), help="the provider to simulate")
    parser.add_argument(
        "--port", type=int, required=True, help="the port on 127.0.0.1, or 0 for any free one"
    )
    parser.add_argument(
        "--api-key",
        metavar="KEY",
        default=DEFAULT_API_KEY,
        help="the key it accepts (default: %(default)s)",
    )


def run(arguments: argparse.Namespace) -> int:
    simulator = importlib.import_module(f"proxy.devkit.simulators.{arguments.provider}")
    listener = listen("127.0.0.1", arguments.port)
    config = uvicorn.Config(
        Controlled(simulator.create_app(arguments.api_key)),
        log_level="warning",
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=1,
    )
    url = f"http://127.0.0.1:{listener.getsockname()[1]}"
    print(f"Simulating {arguments.provider} at {url}", flush=True)
    uvicorn.Server(config).run([listener])
    return 0
