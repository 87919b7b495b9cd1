import argparse
import asyncio
import sys
from collections import Counter
from pathlib import Path

from proxy.backup.contents import Result, merge_all
from proxy.backup.file import Reader
from proxy.backup.stores import opened, require_lasting_store
from proxy.cli import add_config_argument
from proxy.cli.progress import KINDS, progress
from proxy.config.schema import Config
from proxy.errors import UsageError
from proxy.providers import load_config
from proxy.telemetry import logs

_RESULTS: dict[Result, str] = {
    "added": "added",
    "corrected": "corrected",
    "merged": "merged",
    "known": "already in the store",
    "expired": "too old to keep",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="IN", help="a file that `backup` wrote")
    add_config_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    logs.configure("error", sys.stderr.buffer)
    made, counts = asyncio.run(restore(config, arguments.file))
    print(f"Restored {arguments.file}, which was made at {made}")
    del counts["charge", "known"]  # Most have just come back with their sessions.
    for kind, meaning in KINDS.items():
        parts = [f"{counts[kind, one]} {_RESULTS[one]}" for one in _RESULTS if counts[kind, one]]
        if parts or kind == "closed":
            print(f"  {meaning}: {', '.join(parts) or 0}")
    return 0


async def restore(config: Config, path: Path) -> tuple[str, Counter[tuple[str, Result]]]:
    """Gives when the backup was made, and what became of each kind of item."""
    require_lasting_store(config)
    counts: Counter[tuple[str, Result]] = Counter()
    try:
        if path.exists() and not path.is_file():
            raise UsageError(f"{path} is not a regular file; save the backup to a file first")
        with path.open("rb") as file:
            total = await _verify(backup := Reader(file, str(path)))
            async with opened(config, "What has been restored stays; run this again") as store:
                with progress("Restoring", total) as advance:
                    async for outcome in merge_all(store, backup):
                        counts[outcome] += 1
                        advance()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    return backup.made, counts


async def _verify(backup: Reader) -> int:
    total = 0
    try:
        with progress("Checking") as advance:
            for total, _ in enumerate(backup.verify(), 1):
                advance()
                if total % 1000 == 0:
                    await asyncio.sleep(0)  # Ctrl-C needs a turn.
    except UsageError as error:
        raise UsageError(f"{error}. Nothing was restored") from None
    return total
