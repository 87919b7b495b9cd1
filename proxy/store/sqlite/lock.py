"""FILE-lock, which keeps a second proxy out while other programs read the database.

It also tells when an older copy of the database has been put beside a newer FILE-wal, which SQLite
would apply to it. Each start raises the schema's version in the database's own header, and notes it
here as decimal text. An older copy has a lower one.
"""

import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path

_WAIT_SECONDS = 1  # For a process that is just letting go.
_SCHEMA_VERSION = slice(40, 44)  # In the header: https://www.sqlite.org/fileformat.html


def beside(path: Path, suffix: str) -> Path:
    """SQLite keeps its own files beside a link's target too."""
    return Path(f"{os.path.realpath(path)}-{suffix}")


def version_in_file(path: Path) -> int:
    """Call it before connecting: closing any handle on a file drops SQLite's locks on it."""
    with path.open("rb") as file:
        return int.from_bytes(file.read(_SCHEMA_VERSION.stop)[_SCHEMA_VERSION])


def is_older_than_wal(path: Path) -> bool:
    with suppress(FileNotFoundError, ValueError):
        noted = int(beside(path, "lock").read_bytes())
        return beside(path, "wal").stat().st_size > 0 and 0 < version_in_file(path) < noted
    return False


class Lock:
    """Raises BlockingIOError if it is held. The system frees it when its process dies."""

    def __init__(self, path: Path) -> None:
        descriptor = os.open(beside(path, "lock"), os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW, 0o600)
        self._file = os.fdopen(descriptor, "r+b", buffering=0)
        try:
            self._take()
        except BaseException:
            self.release()
            raise
        with suppress(OSError):  # So that a restore by root does not lock the service out.
            os.fchown(descriptor, path.stat().st_uid, path.stat().st_gid)

    def note_version(self, version: int) -> None:
        os.pwrite(self._file.fileno(), b"%010d\n" % version, 0)
        os.fsync(self._file)

    def release(self) -> None:
        self._file.close()

    def _take(self) -> None:
        deadline = time.monotonic() + _WAIT_SECONDS
        while True:
            try:
                return fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.05)
