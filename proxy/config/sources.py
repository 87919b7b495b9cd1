"""The files that a configuration is read from, and whether they have changed since."""

import codecs
import hashlib
import stat
from pathlib import Path

from proxy.errors import UsageError

_MAX_FILE_BYTES = 32 * 1024 * 1024
_PIECE_BYTES = 64 * 1024

# A hash of each file's content, or None if it cannot be read.
Digests = dict[Path, bytes | None]


class Sources:
    """What one reading has opened, or has tried to, and what it found odd."""

    def __init__(self) -> None:
        self.digests: Digests = {}
        self.warnings: dict[str, str] = {}  # By key.

    def read(self, path: Path) -> str:
        self.digests[path.absolute()] = None
        content = _content(path)
        self.digests[path.absolute()] = hashlib.sha256(content).digest()
        try:
            return content.decode(encoding_of(content))
        except UnicodeDecodeError as error:
            line = content.count(b"\n", 0, error.start) + 1
            message = f"line {line} is not UTF-8; save the file as UTF-8 or UTF-16"
            raise UsageError(message) from None

    def note(self, path: Path) -> None:
        """A file that something else reads."""
        self.digests[path.absolute()] = _digest(path)

    def now(self) -> Digests:
        """Hashes of the contents. Modification times would miss a swapped link or some copies."""
        return {
            path: then if is_pipe(path) else _digest(path) for path, then in self.digests.items()
        }


def is_pipe(path: Path) -> bool:
    """Such a file can be read once, and opening it again may wait for ever."""
    try:
        return stat.S_IFMT(path.stat().st_mode) in (stat.S_IFIFO, stat.S_IFCHR, stat.S_IFSOCK)
    except (OSError, ValueError):
        return False


def encoding_of(start: bytes) -> str:
    """The encoding of a text file that begins so, whichever editor or shell saved it."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in start[:2] and start[:2] != b"\0\0":
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _content(path: Path) -> bytes:
    content = bytearray()
    try:
        # In pieces, as one read would first set aside memory for all that it may get.
        with path.open("rb", buffering=0) as file:
            while len(content) <= _MAX_FILE_BYTES and (piece := file.read(_PIECE_BYTES)):
                content += piece
    except (OSError, ValueError) as error:
        raise UsageError(getattr(error, "strerror", None) or "cannot be opened") from None
    if len(content) > _MAX_FILE_BYTES:
        raise UsageError("is larger than 32 MiB")
    return bytes(content)


def _digest(path: Path) -> bytes | None:
    try:
        return hashlib.sha256(_content(path)).digest()
    except UsageError:
        return None
