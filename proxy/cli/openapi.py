import argparse
import json

from proxy.admin.openapi import document, operator_document
from proxy.cli import add_config_argument
from proxy.providers import load_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--admin", action="store_true", help="print the operator's API, which needs no --config"
    )


def run(arguments: argparse.Namespace) -> int:
    chosen = operator_document() if arguments.admin else document(load_config(arguments.config))
    print(json.dumps(chosen, indent=2))
    return 0
