"""From a file to a `Config`. Every error names a key or a line, and none quotes a value."""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError
from pydantic_core import ErrorDetails

from proxy.config.references import References
from proxy.config.schema import Config, UpstreamConfig
from proxy.config.sections import KeyMistake
from proxy.config.sources import Sources
from proxy.errors import UsageError

_HINTS = {
    "\t": "indent with spaces, not tabs",
    "\xa0": "the line has a no-break space",
    "```": "remove the Markdown fence",
    "${": 'inside [ ] or { }, write "${NAME}" in quotes',
}
_PLAINER = {
    "missing": "is required",
    "model_type": "expected keys and values",
    "dict_type": "expected keys and values",
    "list_type": "expected a list, such as [a, b]",
    "string_type": "expected a single value",
}


class _Loader(yaml.SafeLoader):
    """Leaves scalars as text, so a tenant named `no` or a key of digits stays what it is."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self.repeats: list[tuple[str, str]] = []

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else []:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    line = key.start_mark.line + 1
                    self.repeats.append((f"line {line}", f"the key {key.value} appears twice"))
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if tag.endswith((":null", ":merge"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}


def read_config(
    path: str | Path, sections: Mapping[str, type[UpstreamConfig]], sources: Sources | None = None
) -> Config:
    """`sections` gives each provider's kind of upstream. `sources` is filled even if this fails."""
    try:
        return _read(Path(path), sections, sources or Sources())
    except RecursionError:
        raise UsageError(f"{path}: nested too deeply") from None
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _read(path: Path, sections: Mapping[str, type[UpstreamConfig]], sources: Sources) -> Config:
    document, mistakes = _parse(sources.read(path))
    if not isinstance(document, dict):
        raise UsageError("expected keys and values; `init` writes a configuration to start from")
    # The last one has been removed, or they all come by the operator's API.
    if document.get("tenants") is None and ("tenants" in document or document.get("admin_keys")):
        document["tenants"] = {}
    references = References(path.parent, sources)
    expanded = references.expand(document)
    mistakes += references.mistakes
    unresolved = {key for key, _ in references.mistakes}
    try:
        config = Config.model_validate(expanded, context=sections)
    except ValidationError as error:
        for key, message in map(explain, error.errors()):
            if key not in unresolved:
                oddity = sources.warnings.get(key)
                mistakes.append((key, f"{message} ({oddity})" if oddity else message))
    if mistakes:
        raise UsageError("\n  ".join(f"{key}: {text}" for key, text in dict.fromkeys(mistakes)))
    return config.read_from(path, sources)


def _parse(text: str) -> tuple[object, list[tuple[str, str]]]:
    """The document, and the keys that it repeats."""
    try:
        loader = _Loader(text)
        return loader.get_single_data(), loader.repeats
    except yaml.MarkedYAMLError as error:
        # The parser's own message quotes the line, which may hold a secret.
        mark = error.problem_mark
        number = mark.line if mark else 0
        # The parser takes such a line for text, and stumbles only at a later one.
        for position, line in enumerate(text.splitlines()[: number + 1], 1):
            if re.match(r" *(-|[\w. -]+:)?\xa0", line):
                raise UsageError(
                    f"line {position}: not valid YAML; it has a no-break space"
                ) from None
        line = "".join(text.splitlines()[max(0, number - 1) : number + 1])  # It may notice late.
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if sign in line), "")
        column = mark.column + 1 if mark else 1
        raise UsageError(f"line {number + 1}, column {column}: not valid YAML{hint}") from None
    except (yaml.YAMLError, ValueError, LookupError, AttributeError):
        raise UsageError("not valid YAML: it holds a control character or a bad tag") from None


def explain(error: ErrorDetails) -> tuple[str, str]:
    path = [str(part) for part in error["loc"] if part != "[key]"]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, KeyMistake):
        path.append(cause.key)
    message = str(cause) if cause else _PLAINER.get(error["type"], error["msg"])
    if error["type"] == "too_short":
        message = "needs at least one entry"
    return ".".join(path), message[0].lower() + message[1:]
