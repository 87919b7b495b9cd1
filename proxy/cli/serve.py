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
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)"
    )
    parser.add_argument(
        "--port", type=int, default=8080, help="the port to listen on (default: %(default)s)"
    )


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    for key in ("metrics_port", "admin_port"):
        if getattr(config, key) == arguments.port:
            raise UsageError(f"{key}: must differ from --port")
    listener = listen(arguments.host, arguments.port)
    admin = listen(arguments.host, config.admin_port) if config.admin_port else None
    logs.configure(config.log.level)
    for caveat in caveats(config):
        logs.log.warning("configuration", caveat=caveat)
    server = Server(config, arguments.config, admin)
    if config.metrics_port:
        try:
            start_http_server(config.metrics_port, arguments.host, server.service.metrics.registry)
        except OSError as error:
            raise UsageError(f"metrics_port: cannot listen: {error.strerror}") from None
    server.run([listener])
    return 0
