"""Takes the provider out of text and JSON."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

HIDDEN = "[hidden]"
# Pairs of a private value and what stands in for it.
Swaps = Sequence[tuple[str, str]]

_WORD = re.compile(r"[^\s\"'<>(){},;]+")
# A name in prose is not part of a URL, an address or an id.
_NAME = r"(?<![^\s\"'“‘(])({})(?: (?:AI|service))*(?=[.:!?]*(?:[\s\"'”’),;]|$))"  # noqa: RUF001
_SENTENCE_START = re.compile(r"(?:^|[.!?]\s+|\n)$")
# Where "the" would be wrong: after a determiner, or before a noun that the name describes.
_DETERMINER = re.compile(r"\b(?:an?|the|this|your|our|its|no|any|each|every|model) $", re.I)
_NOUN = re.compile(
    r" (?:(?-i:[A-Z])|(?:account|api|backend|credit|error|key|model|moderation|plan|polic(?:y|ie)"
    r"|request|server|session|stream|support|token)s?\b)",
    re.IGNORECASE,
)
_ICE_HOST = re.compile(r"^((?:stun|turn)s?:)([^:?]+)", re.IGNORECASE)
# A shorter value would turn up inside unrelated text, so it is swapped only where it stands alone.
_DISTINCT_LENGTH = 6


class WhiteLabel:
    def __init__(self, brand_pattern: str, hosts: Iterable[str], verbatim: frozenset[str]) -> None:
        patterns = [brand_pattern, *map(_host_pattern, hosts)]
        self._brand = re.compile("|".join(filter(None, patterns)) or "(?!)", re.IGNORECASE)
        self._name = re.compile(_NAME.format(brand_pattern or "(?!)"), re.IGNORECASE)
        self._verbatim = verbatim

    def text(self, text: str, swaps: Swaps) -> str:
        for position, (private, public) in enumerate(swaps):
            if private not in text:
                continue
            if text == private:
                return public
            if len(private) >= _DISTINCT_LENGTH:
                # Each piece alone, so that nothing rewrites a stand-in.
                rest = swaps[position + 1 :]
                return public.join(self.text(piece, rest) for piece in text.split(private))
        if not self._brand.search(text):
            return text
        return _WORD.sub(self._word, self._name.sub(_neutral_name, text))

    def json(self, value: Any, swaps: Swaps) -> Any:
        if isinstance(value, str):
            return self.text(value, swaps)
        if isinstance(value, list):
            return [self.json(item, swaps) for item in value]
        if isinstance(value, dict):
            return {
                self.text(key, swaps): item if key in self._verbatim else self.json(item, swaps)
                for key, item in value.items()
                if not self._brand.search(key)
            }
        return value

    def _word(self, found: re.Match[str]) -> str:
        word = found[0].rstrip(".:!?")
        return HIDDEN + found[0][len(word) :] if self._brand.search(word) else found[0]


def _neutral_name(found: re.Match[str]) -> str:
    """The provider's name becomes "the service", in the form that its place in a sentence needs."""
    if not found[1].replace(" ", "").isalpha():
        return found[0]  # An id or a model, which is hidden as a word.
    text, (start, end) = found.string, found.span()
    before, after = text[max(0, start - 8) : start], text[end : end + 16]
    is_first = _SENTENCE_START.search(before)
    is_label = is_first and after[:1] in ("", ":", ",", ".")
    is_bare = is_label or _DETERMINER.search(before) or _NOUN.match(after)
    name = "service" if is_bare else "the service"
    return name.capitalize() if is_first else name


def _host_pattern(host: str) -> str:
    # A name inside a cluster, such as `video`, is also a plain word.
    name = re.escape(host)
    return name if "." in host or ":" in host else rf"//{name}\b|\b{name}:\d"


def map_ice_host(uri: str, hosts: dict[str, str]) -> str:
    return _ICE_HOST.sub(lambda found: found[1] + hosts.get(found[2].lower(), found[2]), uri)
