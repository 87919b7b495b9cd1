"""From a method and a path to an upstream and one of its listed routes."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from proxy.dialect.routes import Route
from proxy.dialect.upstream import Upstream
from proxy.pipeline.tokens import ROOT, TOKENS

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
# Sealed values are checked by unsealing. Any other part goes into a provider's URL as it is, so
# it can hold no separator, escape or dot segment.
_SEALED = "[^/]+"
NAME_PATTERN = "[A-Za-z0-9_][A-Za-z0-9_.-]{0,127}"


class Match(NamedTuple):
    upstream: Upstream
    route: Route
    params: dict[str, str]


def routes_of(upstream: Upstream) -> list[Route]:
    return [*upstream.provider.routes, TOKENS]


def with_root(upstreams: Iterable[Upstream]) -> list[Upstream]:
    """Longest mount first, ending with whatever stands at the root."""
    mounted = (upstream for upstream in upstreams if upstream.has_urls)
    ordered = sorted(mounted, key=lambda upstream: -len(upstream.config.mount))
    return ordered if ordered and not ordered[-1].config.mount else [*ordered, ROOT]


def _compile(path: str) -> re.Pattern[str]:
    def group(found: re.Match[str]) -> str:
        return f"(?P<{found[1]}>{_SEALED if found[1] in ('id', 'ticket') else NAME_PATTERN})"

    return re.compile(re.sub(r"\\\{(\w+)\\\}", group, re.escape(path)))


def _table(upstream: Upstream) -> dict[str, list[tuple[Route, re.Pattern[str]]]]:
    routes = routes_of(upstream)
    return {m: [(r, _compile(r.path)) for r in routes if r.method == m] for m in _METHODS}


class Router:
    def __init__(self, upstreams: Iterable[Upstream]) -> None:
        self._mounts = [(one, one.config.mount + "/", _table(one)) for one in with_root(upstreams)]

    def match(self, method: str, paths: Sequence[str]) -> Match | None:
        for inner in paths:
            for upstream, mount, by_method in self._mounts:
                if inner.startswith(mount):
                    for route, pattern in by_method.get(method, ()):
                        if found := pattern.fullmatch(inner, len(mount) - 1):
                            return Match(upstream, route, found.groupdict())
        return None

    def routes_at(self, paths: Sequence[str]) -> list[Match]:
        """The routes that a path has, whatever their method."""
        return [found for method in _METHODS if (found := self.match(method, paths))]

    def nearest(self, paths: Sequence[str]) -> Upstream:
        """The upstream in whose dialect an unknown path is refused."""
        inner = paths[0] + "/"
        return next((u for u, mount, _ in self._mounts if inner.startswith(mount)), ROOT)
