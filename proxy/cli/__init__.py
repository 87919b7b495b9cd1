"""The `signaling-proxy` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import errno
import gc
import importlib
import os
import sys
from pathlib import Path
from types import ModuleType

from proxy.errors import UsageError
from proxy.server import signals

COMMANDS = {
    "serve": "run the proxy",
    "init": "write a working configuration file with new secrets",
    "check": "check a configuration file for mistakes",
    "keygen": "print a new tenant or admin key, and its hash",
    "demo": "run a simulator, the proxy and a demo page on this machine",
    "simulate": "run a provider's simulator on this machine",
    "probe": "test a deployment by sending video through it",
    "usage": "add up usage from log files",
    "load-usage": "copy usage and prepaid credit from log files into the store",
    "backup": "copy the store to a file; the proxy can keep running",
    "restore": "merge a backup into the store; with SQLite, stop the proxy first",
    "openapi": "print the public API as OpenAPI 3.1",
}
EXAMPLES = {
    "serve": "--config proxy.yaml --port 8080",
    "init": "--config proxy.yaml",
    "check": "--config proxy.yaml",
    "keygen": "--json",
    "demo": "--port 8080",
    "simulate": "decart --port 9000",
    "probe": "https://rtc.example.com --api-key KEY --model studio",
    "usage": "proxy.log --by user --csv",
    "load-usage": "proxy.log --config proxy.yaml",
    "backup": "--config proxy.yaml monday.backup",
    "restore": "--config proxy.yaml monday.backup",
    "openapi": "--admin",
}
MEDIA_PACKAGES = {"aiortc", "aioice", "av", "eth_account", "httpx_sse", "numpy", "PIL"}


def main(argv: list[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else argv
    if words[:1] == ["serve"]:
        signals.prepare()
    from importlib import metadata  # Slow to import, so it comes after the signals.

    if sys.stdout is None:
        sys.exit("error: standard output is closed")
    parser = argparse.ArgumentParser(
        prog="signaling-proxy", description="A white-label proxy for realtime media APIs."
    )
    parser.add_argument("--version", action="version", version=metadata.version("signaling-proxy"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    try:
        for name, summary in COMMANDS.items():
            subparser = commands.add_parser(
                name,
                help=summary,
                description=summary,
                epilog=f"example:\n  signaling-proxy {name} {EXAMPLES[name]}",
                formatter_class=argparse.RawDescriptionHelpFormatter,
            )
            # Only the chosen command is imported, so that `serve` loads no media library.
            if words[:1] == [name]:
                module = _import_command(name)
                module.add_arguments(subparser)
                subparser.set_defaults(run=module.run)
        arguments = parser.parse_args(words)
        status = int(arguments.run(arguments))
        sys.stdout.flush()  # Here, where a failure can be explained.
        return status
    except UsageError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] not in MEDIA_PACKAGES:
            raise
        print(
            f"error: `{words[0]}` needs the `media` extra. Install it from where you got "
            "signaling-proxy, for example in its checkout: pip install '.[media]'",
            file=sys.stderr,
        )
        return 2
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC):
            raise
        # Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno == errno.EPIPE:  # The reader left, as `| head` does.
            return 141
        print(f"error: cannot write the output: {error.strerror}", file=sys.stderr)
        return 2


def _import_command(name: str) -> ModuleType:
    """Imports leave no garbage, and looking for it would take a fifth of their time."""
    gc.disable()
    try:
        return importlib.import_module(f"proxy.cli.{name.replace('-', '_')}")
    finally:
        gc.freeze()
        gc.enable()


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config",
        type=Path,
        default=Path("proxy.yaml"),
        metavar="FILE",
        help="the configuration file (default: proxy.yaml)",
    )
