"""Which upstreams stand in for which, and the mistakes that `fallbacks` can hold."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from proxy.config.sections import KeyMistake

Lists = Mapping[str, Sequence[str]]  # Each upstream's `fallbacks`.


def in_order(name: str, lists: Lists) -> list[str]:
    """Each fallback once, followed by its own. `name` is among them only in a loop."""
    found: dict[str, None] = {}
    waiting = list(lists.get(name, ()))
    while waiting:
        if (fallback := waiting.pop(0)) in lists and fallback not in found:
            found[fallback] = None
            waiting[:0] = lists[fallback]
    return list(found)


def mistakes(upstreams: dict[str, dict[str, Any]], lists: Lists) -> Iterator[KeyMistake]:
    for name, upstream in upstreams.items():
        key, chain = f"upstreams.{name}.fallbacks", in_order(name, lists)
        for wanted in lists[name]:
            if wanted not in upstreams:
                yield KeyMistake(key, f"no upstream is named {wanted}")
        if name in chain:
            yield KeyMistake(key, f"is a loop: it leads back to {name}")
            continue
        for fallback in chain:
            if mismatch := _mismatch(upstream, upstreams[fallback]):
                yield KeyMistake(key, f"{fallback} {mismatch}")


def _mismatch(upstream: dict[str, Any], fallback: dict[str, Any]) -> str | None:
    if fallback.get("provider") != upstream.get("provider"):
        return "has a different provider; a fallback must use the same provider"
    wanted, offered = upstream.get("models"), fallback.get("models")
    if not isinstance(offered, dict):
        return None
    if not isinstance(wanted, dict):
        return "offers only its listed models, and this upstream offers any; list models in both"
    lacking = ", ".join(str(model) for model in wanted if model not in offered)
    return lacking and f"lacks the model {lacking}"
