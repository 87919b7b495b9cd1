"""`${NAME}` and `${file:PATH}` in a configuration's values."""

import os
import re
from pathlib import Path

from proxy.config.sources import Sources
from proxy.errors import UsageError

_REFERENCE = re.compile(r"\$(\$?)\{([^}]*)\}")
_NAME = r"[A-Za-z_][A-Za-z0-9_]*"
# How shells, Kubernetes, Windows and templates write a variable.
_OTHER_NOTATION = re.compile(
    rf"^\${_NAME}$|(?<![\w$])\$[A-Z_][A-Z0-9_]+\b|\$\({_NAME}\)|^%{_NAME}%$|\{{\{{.*\}}\}}"
    rf"|\$\{{{_NAME}|\$env:"
)
_QUOTES = "\"'`\u2018\u2019\u201c\u201d\u201e"


class References:
    """Works on the parsed document, so that no secret's content can change its structure."""

    def __init__(self, folder: Path, sources: Sources) -> None:
        self._folder = folder
        self._sources = sources
        self.mistakes: list[tuple[str, str]] = []  # Each with its key.

    def expand(self, value: object, key: str = "") -> object:
        if isinstance(value, dict):
            return {k: self.expand(v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}
        if isinstance(value, list):
            return [self.expand(item, f"{key}.{index}") for index, item in enumerate(value)]
        if not isinstance(value, str):
            return value
        if _OTHER_NOTATION.search(_REFERENCE.sub("", value)):
            self._warn(key, "looks like a variable, but is used as plain text; write ${NAME}")
        elif _is_quoted(value):
            self._warn(key, "the quotes around it count as part of the value")
        text = _REFERENCE.sub(lambda found: self._resolve(found, key), value)
        if key.endswith("egress.ca_file"):
            self._sources.note(Path(text))
        return text

    def _resolve(self, reference: re.Match[str], key: str) -> str:
        escaped, name = reference.groups()
        if escaped:
            return reference[0][1:]
        try:
            text = self._look_up(name)
        except UsageError as error:
            self.mistakes.append((key, str(error)))
            return reference[0]
        if _is_quoted(text):
            self._warn(key, f"the quotes inside {name} count as part of the value")
        elif re.fullmatch(rf"\$({_NAME}|\{{{_NAME}\}}|\({_NAME}\))", text):
            self._warn(key, f"{name} holds the name of another variable, which is not expanded")
        return text

    def _look_up(self, name: str) -> str:
        if name.startswith("file:"):
            path = self._folder / name.removeprefix("file:")
            try:
                text = self._sources.read(path)
            except UsageError as error:
                raise UsageError(f"{path}: {error}") from None
        elif not re.fullmatch(_NAME, name):
            raise UsageError("expected ${NAME} or ${file:PATH}; $${ is a literal ${")
        elif name not in os.environ:
            raise UsageError(f"the environment variable {name} is not set")
        else:
            text = os.environ[name]
        if not text.strip():
            raise UsageError(f"{name} is empty")
        return text.rstrip("\r\n")

    def _warn(self, key: str, warning: str) -> None:
        self._sources.warnings[key] = warning


def _is_quoted(text: str) -> bool:
    text = text.strip()
    return len(text) > 1 and text[0] in _QUOTES and text[-1] in _QUOTES
