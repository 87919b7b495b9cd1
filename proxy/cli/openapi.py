import argparse
import json

from proxy.admin.openapi import document
from proxy.cli import add_config_argument
from proxy.providers import load_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    print(json.dumps(document(load_config(arguments.config)), indent=2))
    return 0
