import argparse

from prometheus_client import start_http_server

from proxy.cli import add_config_argument
from proxy.errors import UsageError
from proxy.providers import load_config
from proxy.providers.caveats import caveats
from proxy.server.listener import listen
from proxy.server.process import Server
from proxy.telemetry import logs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--host", default="127.0.0.1", help="default: %(default)s")
    parser.add_argument("--port", type=int, default=8080, help="default: %(default)s")


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    if config.metrics_port == arguments.port:
        raise UsageError("metrics_port: must not be the public port")
    listener = listen(arguments.host, arguments.port)
    logs.configure(config.log.level)
    for caveat in caveats(config):
        logs.log.warning("configuration", caveat=caveat)
    server = Server(config)
    if config.metrics_port:
        try:
            start_http_server(config.metrics_port, arguments.host, server.app.metrics.registry)
        except OSError as error:
            raise UsageError(f"metrics_port: cannot listen: {error.strerror}") from None
    server.run([listener])
    return 0
