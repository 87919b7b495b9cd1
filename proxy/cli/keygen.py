import argparse
import json

from proxy.identity.keys import hash_key, key_id, new_key


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--json", action="store_true", help="print the key, its hash and its id as JSON"
    )


def run(arguments: argparse.Namespace) -> int:
    key_hash = hash_key(key := new_key())
    if arguments.json:
        print(json.dumps({"key": key, "hash": key_hash, "id": key_id(key_hash)}))
    else:
        print(f"key:  {key}\nhash: {key_hash}")
    return 0
