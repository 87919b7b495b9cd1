import argparse
import asyncio
import os
import signal
import sys
from collections import Counter
from pathlib import Path

from proxy.backup.contents import read_all
from proxy.backup.file import is_backup, writing
from proxy.backup.stores import opened_to_read, require_lasting_store
from proxy.cli import add_config_argument
from proxy.cli.progress import KINDS, progress
from proxy.config.schema import Config
from proxy.errors import UsageError
from proxy.providers import load_config
from proxy.store.sqlite.lock import beside
from proxy.telemetry import logs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out", type=Path, metavar="OUT", help="the file to write; an earlier backup is replaced"
    )
    add_config_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    logs.configure("error", sys.stderr.buffer)
    try:
        counts = asyncio.run(_until_terminated(config, arguments.out))
    except asyncio.CancelledError:
        return 128 + signal.SIGTERM
    print(f"Wrote {arguments.out}")
    for kind, meaning in KINDS.items():
        if counts[kind] or kind == "closed":
            print(f"  {meaning}: {counts[kind]}")
    return 0


async def _until_terminated(config: Config, out: Path) -> Counter[str]:
    """SIGTERM then removes the temporary files, as Ctrl-C does."""
    task = asyncio.create_task(back_up(config, out))
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    return await task


async def back_up(config: Config, out: Path) -> Counter[str]:
    require_lasting_store(config)
    counts: Counter[str] = Counter()
    try:
        _check_target(config, out)
        target = Path(os.path.realpath(out))
        with progress("Backing up") as advance, writing(target) as add:
            async with opened_to_read(config, target.parent) as store:
                async for item in read_all(store):
                    counts[add(item)] += 1
                    advance()
    except OSError as error:
        raise UsageError(f"cannot write {out}: {error.strerror}") from None
    return counts


def _check_target(config: Config, out: Path) -> None:
    """Only a backup is ever replaced, which protects the configuration and the files it names."""
    if isinstance(store := config.storage, Path):
        own = [store, *(beside(store, suffix) for suffix in ("wal", "shm", "journal", "lock"))]
        if os.path.realpath(out) in map(os.path.realpath, own):
            raise UsageError(f"{out} is part of the store; name another file")
    if str(out) == "-" or (out.exists() and not out.is_file()):
        raise UsageError(f"{out} is not a regular file; name a file to write")
    if out.exists() and out.stat().st_size and not is_backup(out):
        raise UsageError(f"{out} exists and is not a backup; name another file, or remove it")
