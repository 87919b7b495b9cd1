"""Opens the database, and leaves alone any file that it cannot vouch for."""

import os
import sqlite3
from importlib import resources
from pathlib import Path
from typing import Any

from proxy.errors import UsageError

VERSION = 3
_OLDEST_VERSION = 2
APPLICATION_ID = int.from_bytes(b"SgPx")
_NOT_OURS = "is not a signaling-proxy store; name another file in `storage`"
_DAMAGED = (
    "is damaged, and has been left as it is; restore a backup, or move it away and load the "
    "usage logs into a new one"
)
_LOCKED = (
    "is in use by another process, probably `signaling-proxy serve`, which holds it while it "
    "runs; stop that first, or use Redis to share a store"
)


def open_database(path: Path | None) -> sqlite3.Connection:
    """Without a path it is in memory."""
    if path is None:
        database = _connect(":memory:")
        _upgrade(database, 0)
        return database
    try:
        _create_privately(path)
        database = _connect(str(path.absolute()))
        try:
            _take(database, path)
        except BaseException:
            database.close()
            raise
    except OSError as error:
        raise _refusal(path, f"cannot be written: {error.strerror}") from None
    except UnicodeDecodeError:  # SQLite's complaint has quoted the damage.
        raise _refusal(path, _DAMAGED) from None
    except sqlite3.Error as error:
        problems = {
            sqlite3.SQLITE_BUSY: _LOCKED,
            sqlite3.SQLITE_CORRUPT: _DAMAGED,
            sqlite3.SQLITE_NOTADB: f"is damaged, or {_NOT_OURS}",
        }
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        raise _refusal(path, problems.get(code, f"cannot be written: {error}")) from None
    return database


def _connect(name: str) -> sqlite3.Connection:
    # The timeout is the wait for a process that is just letting go of the file.
    database = sqlite3.connect(name, timeout=1, isolation_level=None, check_same_thread=False)
    database.execute("PRAGMA temp_store = MEMORY")
    return database


def _create_privately(path: Path) -> None:
    """An existing file is not opened here: closing it would drop this process's lock on it."""
    if not path.exists():
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    elif not path.is_file():
        raise _refusal(path, "is not a file")
    elif not os.access(path, os.R_OK | os.W_OK):
        raise _refusal(path, "cannot be written: Permission denied")


def _take(database: sqlite3.Connection, path: Path) -> None:
    def ask(pragma: str) -> Any:
        return database.execute(f"PRAGMA {pragma}").fetchone()[0]

    database.execute("PRAGMA locking_mode = EXCLUSIVE")  # Locks are kept until it closes.
    application, version = ask("application_id"), ask("user_version")
    if not path.stat().st_size:
        _upgrade(database, 0)
    elif application != APPLICATION_ID:
        raise _refusal(path, _NOT_OURS)
    elif not _OLDEST_VERSION <= version <= VERSION:
        problem = f"has format {version}, from a newer release; this one reads format {VERSION}"
        raise _refusal(path, problem)
    elif ask("quick_check(1)") != "ok":
        raise _refusal(path, _DAMAGED)
    elif version < VERSION:
        _upgrade(database, version)
    # A commit then outlives the process without waiting for the disk.
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = NORMAL")
    database.execute(f"PRAGMA user_version = {VERSION}")  # Any write takes the lock.


def _upgrade(database: sqlite3.Connection, version: int) -> None:
    """In one transaction, so that a kill leaves the file as it was. Version 0 is an empty one."""
    folder, formats = resources.files(__package__), range(_OLDEST_VERSION, VERSION + 1)
    tables = "".join((folder / f"format-{n}.sql").read_text() for n in formats if n > version)
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};"
    database.executescript(f"BEGIN EXCLUSIVE; {tables} {marks} COMMIT;")


def _refusal(path: Path, problem: str) -> UsageError:
    return UsageError(f"storage: {path} {problem}")
