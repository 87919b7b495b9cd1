import argparse
import asyncio
import io
import secrets
import socket
import sys
from pathlib import Path

from proxy.config.schema import Config
from proxy.devkit.demo import configs
from proxy.devkit.demo.configs import Access
from proxy.devkit.demo.site import Site
from proxy.providers import load_config
from proxy.server.listener import listen
from proxy.server.process import Server
from proxy.telemetry import logs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--port",
        type=int,
        default=8080,
        help="the port on 127.0.0.1, or 0 for any free one (default: %(default)s)",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="use this file's Decart upstream instead of a simulator; sessions cost money",
    )


def run(arguments: argparse.Namespace) -> int:
    operators = load_config(arguments.config) if arguments.config else None
    with listen("127.0.0.1", arguments.port) as listener, listen("127.0.0.1", 0) as admin:
        access = Access(admin_port=admin.getsockname()[1])
        if operators:
            return asyncio.run(_paid(listener, admin, access, configs.borrowed(operators, access)))
        return asyncio.run(_simulated(listener, admin, access))


async def _paid(
    listener: socket.socket, admin: socket.socket, access: Access, config: Config
) -> int:
    logs.configure(config.log.level, sys.stderr.buffer)
    server = Server(config, admin=admin)
    models = configs.aliases_of(config)
    server.serve_behind(Site(server.app, access.tenant_key, models, simulated=False))
    serving = asyncio.create_task(server.serve([listener]))
    await asyncio.sleep(0)  # The server takes over the signals before anyone is told it is there.
    [upstream] = config.upstreams
    _say(f"Using the upstream `{upstream}`. Sessions are billed by its provider.")
    _invite(_url(listener), access)
    await serving
    return 0


async def _simulated(listener: socket.socket, admin: socket.socket, access: Access) -> int:
    # Not at the top: these need the `media` extra, and `--config` does not.
    from proxy.devkit.demo.simulator import running_simulator
    from proxy.devkit.probe import Options, render_table, run_probe

    url, provider_key, models = _url(listener), secrets.token_urlsafe(), list(configs.ALIASES)
    key = access.tenant_key
    early_log = io.BytesIO()  # It would bury the result, so it is shown only on failure.
    logs.configure("info", early_log)
    async with running_simulator(provider_key) as simulator_url:
        server = Server(configs.simulated(simulator_url, provider_key, access), admin=admin)
        server.serve_behind(Site(server.app, key, models, simulated=True))
        serving = asyncio.create_task(server.serve([listener]))
        await asyncio.sleep(0)
        _say("Sending video through the proxy to a simulated provider and back...\n")
        probe = asyncio.create_task(run_probe(url, key, Options(models[0])))
        await asyncio.wait([serving, probe], return_when=asyncio.FIRST_COMPLETED)
        if server.should_exit or serving.done():
            probe.cancel()
            await asyncio.wait([probe, serving])
            serving.result()
            return 0
        report = probe.result()
        _say(render_table(report))
        if report.ok:
            _invite(url, access, f"signaling-proxy probe {url} --api-key {key}")
        else:
            sys.stderr.buffer.write(early_log.getvalue())
            server.should_exit = True
        logs.configure("info", sys.stderr.buffer)
        await serving
    return 0 if report.ok else 1


def _url(listener: socket.socket) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}"


def _invite(url: str, access: Access, probe: str | None = None) -> None:
    facts = {
        "Demo page and API": url,
        "Tenant key": access.tenant_key,
        "Console": f"http://127.0.0.1:{access.admin_port}",
        "Admin key": access.admin_key,
        "Probe it again": probe,
    }
    lines = [f"{name:<21}{value}" for name, value in facts.items() if value]
    _say("\n".join(["", *lines, "", "Serving until Ctrl-C."]))


def _say(text: str) -> None:
    print(text, flush=True)
