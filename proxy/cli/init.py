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
"""
_WITH_A_TENANT = """
tenants:
  first:
    api_keys: ["{key_hash}"]
    origins: []  # Pages that may call the proxy, such as https://app.example.com
    limits:
      concurrent_sessions: 5
      max_session_seconds: 600
"""
_WITH_THE_API = """\
    models: {{studio: lucy-2.5}}  # Your customers see only the name on the left.
    pricing: {{models: {{studio: 3}}}}  # Credits a second. A credit may be a cent.

# The operator's API and the console, which add tenants. Keep this port off the internet.
admin_port: {admin_port}
admin_keys: ["{key_hash}"]
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--admin-port",
        type=int,
        metavar="PORT",
        help="set up the admin API on this port, instead of writing a first tenant",
    )


def run(arguments: argparse.Namespace) -> int:
    path, key = arguments.config, new_key()
    if arguments.admin_port is not None and not 1 <= arguments.admin_port <= 65535:
        raise UsageError("--admin-port: expected a port from 1 to 65535")
    owner, rest = ("admin", _WITH_THE_API) if arguments.admin_port else ("tenant", _WITH_A_TENANT)
    text = (_TEMPLATE + rest).format(
        secret=secrets.token_hex(32),
        simulator_key=DEFAULT_API_KEY,
        key_hash=hash_key(key),
        admin_port=arguments.admin_port,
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
            f"Wrote {path}. The {owner} key is shown only now:\n\n  {key}\n\n"
            "Next, in two terminals:\n\n"
            "  signaling-proxy simulate decart --port 9000\n"
            f"  signaling-proxy serve --config {shlex.quote(str(path))}",
            flush=True,
        )
    except OSError:
        path.unlink()  # Nobody has seen its key.
        raise
    return 0
