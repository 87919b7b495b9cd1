"""Opens the database, and never changes a file that is damaged or is not the proxy's."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

from proxy.errors import UsageError
from proxy.store.sqlite.lock import Lock, beside, is_older_than_wal, version_in_file

VERSION = 3
_OLDEST_VERSION = 2
APPLICATION_ID = int.from_bytes(b"SgPx")
_WAL_BYTES = 16 * 1024 * 1024  # It shrinks to this after a long reader has made it grow.
_NOT_OURS = "is not a signaling-proxy store; name another file in `storage`"
_DAMAGED = (
    "is damaged, and has been left as it is; move it away with its -wal file, and then "
    "restore a backup or load the usage logs"
)
_LOCKED = (
    "is in use by another process, probably `signaling-proxy serve`, which holds it while it "
    "runs; stop that first, or use Redis to share a store"
)


class _Database(sqlite3.Connection):
    lock: Lock | None = None

    def close(self) -> None:
        super().close()
        if self.lock:
            self.lock.release()


def open_database(path: Path | None) -> sqlite3.Connection:
    """Without a path it is in memory."""
    if path is None:
        database = _connect(":memory:")
        _upgrade(database, 0)
        return database
    with _explaining(path, "written"), ExitStack() as on_failure:
        _create_privately(path)
        on_failure.callback((lock := Lock(path)).release)
        _check_wal(path)
        lock.note_version(version_in_file(path))
        on_failure.callback((database := _connect(str(path.absolute()))).close)
        _take(database, path)
        _mark_start(database, lock)
        on_failure.pop_all()
    database.lock = lock
    return database


def copy_database(path: Path, copy: Path) -> None:
    """Takes one snapshot of a file that a proxy may be serving, and changes nothing in it."""
    if not path.is_file():
        raise _refusal(path, "does not exist, so there is nothing to back up")
    with _explaining(path, f"copied to {copy.parent.parent}"):
        _check_wal(path)
        _create_privately(copy)
        with (
            closing(_connect(f"{path.absolute().as_uri()}?mode=ro")) as source,
            closing(_connect(str(copy.absolute()))) as target,
        ):
            source.execute("BEGIN")
            _check_format(source, path)
            source.backup(target)
            _check_pages(target, path)


@contextmanager
def _explaining(path: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except BlockingIOError:
        raise _refusal(path, _LOCKED) from None
    except OSError as error:
        raise _refusal(path, f"cannot be {verb}: {error.strerror}") from None
    except UnicodeDecodeError:  # SQLite's complaint has quoted the damage.
        raise _refusal(path, _DAMAGED) from None
    except sqlite3.Error as error:
        problems = {
            sqlite3.SQLITE_BUSY: _LOCKED,
            sqlite3.SQLITE_CORRUPT: _DAMAGED,
            sqlite3.SQLITE_NOTADB: f"is damaged, or {_NOT_OURS}",
        }
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        raise _refusal(path, problems.get(code, f"cannot be {verb}: {error}")) from None


def _connect(name: str) -> _Database:
    # The timeout is the wait for a process that is just letting go of the file.
    database = sqlite3.connect(
        name, timeout=1, isolation_level=None, check_same_thread=False, factory=_Database, uri=True
    )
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


def _check_wal(path: Path) -> None:
    if is_older_than_wal(path):
        raise _refusal(
            path,
            f"is an older copy than {beside(path, 'wal')}, which SQLite would apply to it. To use "
            "the copy, delete that file. If you copied the two back together, delete "
            f"{beside(path, 'lock')} instead",
        )


def _check_format(database: sqlite3.Connection, path: Path) -> int:
    if _ask(database, "application_id") != APPLICATION_ID:
        raise _refusal(path, _NOT_OURS)
    version: int = _ask(database, "user_version")
    if not _OLDEST_VERSION <= version <= VERSION:
        problem = f"has format {version}, from a newer release; this one reads format {VERSION}"
        raise _refusal(path, problem)
    return version


def _check_pages(database: sqlite3.Connection, path: Path) -> None:
    if _ask(database, "quick_check(1)") != "ok":
        raise _refusal(path, _DAMAGED)


def _take(database: sqlite3.Connection, path: Path) -> None:
    _ask(database, "user_version")  # A read rolls back a first start that was killed.
    if not path.stat().st_size:
        _upgrade(database, 0)
    else:
        version = _check_format(database, path)
        _check_pages(database, path)
        if version < VERSION:
            _upgrade(database, version)
    # A commit then outlives the process without waiting for the disk, or for any reader.
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = NORMAL")
    database.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")


def _mark_start(database: sqlite3.Connection, lock: Lock) -> None:
    """Any change of the schema raises its version. A long reader keeps that out of the header."""
    database.executescript("BEGIN; CREATE VIEW start AS SELECT 1; DROP VIEW start; COMMIT;")
    is_busy, frames, copied = database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
    if not is_busy and frames == copied:
        lock.note_version(_ask(database, "schema_version"))


def _ask(database: sqlite3.Connection, pragma: str) -> Any:
    return database.execute(f"PRAGMA {pragma}").fetchone()[0]


def _upgrade(database: sqlite3.Connection, version: int) -> None:
    """In one transaction, so that a kill leaves the file as it was. Version 0 is an empty one."""
    folder, formats = resources.files(__package__), range(_OLDEST_VERSION, VERSION + 1)
    tables = "".join((folder / f"format-{n}.sql").read_text() for n in formats if n > version)
    marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {VERSION};"
    database.executescript(f"BEGIN EXCLUSIVE; {tables} {marks} COMMIT;")


def _refusal(path: Path, problem: str) -> UsageError:
    return UsageError(f"storage: {path} {problem}")
