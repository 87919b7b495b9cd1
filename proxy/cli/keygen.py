import argparse

from proxy.identity.keys import hash_key, new_key


def add_arguments(_: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(_: argparse.Namespace) -> int:
    key = new_key()
    print(f"key:  {key}\nhash: {hash_key(key)}")
    return 0
