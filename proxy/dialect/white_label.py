"""Takes the provider out of text and JSON."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

HIDDEN = "[hidden]"
# Pairs of a private value and what stands in for it.
Swaps = Sequence[tuple[str, str]]

_WORD = re.compile(r"[^\s\"'<>(){},;]+")
_ICE_HOST = re.compile(r"^((?:stun|turn)s?:)([^:?]+)", re.IGNORECASE)
# A shorter value would turn up inside unrelated text, so it is swapped only where it stands alone.
_DISTINCT_LENGTH = 6


class WhiteLabel:
    def __init__(self, telltales: str, hosts: Iterable[str], verbatim: frozenset[str]) -> None:
        patterns = [telltales, *map(_host_pattern, hosts)]
        self._telltale = re.compile("|".join(filter(None, patterns)) or "(?!)", re.IGNORECASE)
        self._verbatim = verbatim

    def text(self, text: str, swaps: Swaps) -> str:
        for position, (private, public) in enumerate(swaps):
            if text == private:
                return public
            if len(private) >= _DISTINCT_LENGTH and private in text:
                # Each piece alone, so that nothing rewrites a stand-in.
                rest = swaps[position + 1 :]
                return public.join(self.text(piece, rest) for piece in text.split(private))
        return _WORD.sub(self._word, text) if self._telltale.search(text) else text

    def json(self, value: Any, swaps: Swaps) -> Any:
        if isinstance(value, str):
            return self.text(value, swaps)
        if isinstance(value, list):
            return [self.json(item, swaps) for item in value]
        if isinstance(value, dict):
            return {
                self.text(key, swaps): item if key in self._verbatim else self.json(item, swaps)
                for key, item in value.items()
                if not self._telltale.search(key)
            }
        return value

    def _word(self, found: re.Match[str]) -> str:
        word = found[0].rstrip(".:!?")
        if not self._telltale.search(word):
            return found[0]
        is_name = word.isalpha() and self._telltale.fullmatch(word)
        return ("Service" if is_name else HIDDEN) + found[0][len(word) :]


def _host_pattern(host: str) -> str:
    # A name inside a cluster, such as `video`, is also a plain word.
    name = re.escape(host)
    return name if "." in host or ":" in host else rf"//{name}\b|\b{name}:\d"


def map_ice_host(uri: str, hosts: dict[str, str]) -> str:
    return _ICE_HOST.sub(lambda found: found[1] + hosts.get(found[2].lower(), found[2]), uri)
