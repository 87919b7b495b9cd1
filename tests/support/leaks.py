"""Searching logs and replies for text that must not be there."""

import re

# Sealed values and the names of anonymous tokens are random base64url. By chance, one name in
# 26,000 holds `ek_`, and one sealed id in a few thousand holds `lucy` in some mix of cases.
_RANDOM = re.compile(r"token:[\w-]{12}(?![\w-])|[\w-]{40,}", re.ASCII)
_TOO_LONG_FOR_CHANCE = 6


def assert_absent(markers, text, *, ignore_case=False):
    """A failure names the marker and the line. A short marker may lie inside a random value."""
    for marker in markers:
        for found in re.finditer(re.escape(marker), text, re.IGNORECASE if ignore_case else 0):
            start, end = found.span()
            is_chance = len(marker) < _TOO_LONG_FOR_CHANCE and any(
                value.start() < start and end <= value.end() for value in _RANDOM.finditer(text)
            )
            number = text.count("\n", 0, start)
            line = text.split("\n")[number]
            assert is_chance, f"{marker!r} is in line {number + 1}: {line}"
