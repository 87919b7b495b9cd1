import argparse

from proxy.cli import add_config_argument
from proxy.providers import load_config
from proxy.providers.caveats import caveats


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    print(f"{arguments.config} is valid. Tenants: {len(config.tenants)}. Upstreams:")
    for name, upstream in config.upstreams.items():
        print(f"  {name}: {upstream.provider} at {upstream.mount or '/'}")
    for caveat in caveats(config):
        print(f"warning: {caveat}")
    return 0
