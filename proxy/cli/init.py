import argparse
import os
import secrets
import shlex

from proxy.cli import add_config_argument
from proxy.devkit.simulators import DEFAULT_API_KEY
from proxy.errors import UsageError
from proxy.identity.keys import hash_key, new_key

_TEMPLATE = """\
# Keep this file private: its secret seals session ids and tokens.
version: 1
secrets: ["{secret}"]
storage: sqlite:///books.db  # Beside this file. Several replicas need redis://HOST instead.

upstreams:
  video:
    provider: decart
    # The simulator. For the real service, remove base_url and set api_key: ${{DECART_API_KEY}}
    base_url: http://127.0.0.1:9000
    api_key: {simulator_key}

tenants:
  first:
    api_keys: ["{key_hash}"]
    origins: []  # Pages that may call the proxy, such as https://app.example.com
    limits:
      concurrent_sessions: 5
      max_session_seconds: 600
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    path, key = arguments.config, new_key()
    text = _TEMPLATE.format(
        secret=secrets.token_hex(32), simulator_key=DEFAULT_API_KEY, key_hash=hash_key(key)
    )
    try:
        with open(path, "x", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(text)
    except FileExistsError:
        raise UsageError(f"{path} exists; name another file with --config") from None
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    try:
        print(
            f"Wrote {path}. The tenant key is shown only now:\n\n  {key}\n\n"
            "Next, in two terminals:\n\n"
            "  signaling-proxy simulate decart --port 9000\n"
            f"  signaling-proxy serve --config {shlex.quote(str(path))}",
            flush=True,
        )
    except OSError:
        path.unlink()  # Nobody has seen its key.
        raise
    return 0
