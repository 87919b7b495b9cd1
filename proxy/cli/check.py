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
        place = f"at {upstream.mount or '/'}" if config.has_urls(name) else "with no URLs"
        others = ", ".join(config.fallbacks_of(name))
        print(f"  {name}: {upstream.provider} {place}{others and f', falling back to {others}'}")
    for caveat in caveats(config):
        print(f"warning: {caveat}")
    return 0
