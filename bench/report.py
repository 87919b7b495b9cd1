"""The figures as tables and a plot. A row whose measure was not run is left out."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bench.measures import Figures

_SERVERS = {"proxy": "signaling-proxy", "bare": "Its libraries alone", "envoy": "Envoy"}
_SERVERS |= {"http1": "signaling-proxy, HTTP/1.1", "nginx": "nginx, HTTP/1.1"}


class Target(NamedTuple):
    measure: str
    value: Callable[[Figures], float]
    form: str
    floor: float
    target: float

    def row(self, figures: Figures) -> str:
        value, sign = self.value(figures), 1 if self.target > self.floor else -1
        if sign * value >= sign * self.target:
            verdict = "Target met"
        elif sign * value >= sign * self.floor:
            verdict = "Floor met, target missed"
        else:
            verdict = "Floor missed"
        shown = " | ".join(map(self.form.format, (value, self.floor, self.target)))
        return f"| {self.measure} | {shown} | {verdict} |"


def _ratio(ours: str, theirs: str) -> Callable[[Figures], float]:
    return lambda figures: figures[ours] / figures[theirs]


def _slowest_create(figures: Figures) -> float:
    return max(
        figures[f"{kind} {way} create"] / figures[f"{kind} direct create"]
        for kind in ("http", "socket")
        for way in ("cap", "budget")
    )


_TARGETS = [
    Target(
        "CPU per whole session, against nginx", _ratio("proxy ms", "nginx ms"), "{:.2f}x", 1.3, 0.8
    ),
    Target(
        "Memory per live session, against Envoy",
        _ratio("proxy KiB", "envoy KiB"),
        "{:.2f}x",
        0.9,
        0.5,
    ),
    Target(
        "The same, with an HTTP/1.1 provider, against nginx",
        _ratio("http1 KiB", "nginx KiB"),
        "{:.2f}x",
        1,
        0.7,
    ),
    Target(
        "PATCH rate against the plain pass-through", _ratio("proxy/s", "plain/s"), "{:.1f}x", 5, 10
    ),
    Target(
        "Live sessions held with 20,000 open files",
        lambda f: f["http2 held"],
        "{:,.0f}",
        9000,
        15_000,
    ),
    Target(
        "A tenant's PATCH while 50 clients of another upload, p99",
        lambda f: f["busy p99"],
        "{:.0f} ms",
        60,
        20,
    ),
    Target("The slowest usual create, against a direct one", _slowest_create, "{:.2f}x", 2, 1.1),
]
_DETAILS = [
    ("CPU per session", "{proxy ms:.2f} ms; an identical second proxy {twin ms:.2f} ms"),
    (
        "The same for others",
        "nginx {nginx ms:.2f} ms, Envoy {envoy ms:.2f} ms, our libraries alone {bare ms:.2f} ms",
    ),
    ("The same when it is not pinned to one core", "{spread ms:.2f} ms"),
    ("The same with an HTTP/1.1 provider", "{http1 ms:.2f} ms"),
    ("The same with the books in a file, or in Redis", "{file ms:.2f} ms, {redis ms:.2f} ms"),
    ("The same with every request traced", "{traced ms:.2f} ms"),
    ("Memory with no session", "{proxy idle MiB:.0f} MiB"),
    (
        "Memory per live session",
        "{proxy KiB:.1f} KiB; followed with no client {followed KiB:.1f} KiB",
    ),
    ("The same for others", "Envoy {envoy KiB:.1f} KiB, our libraries alone {bare KiB:.1f} KiB"),
    ("The same with an HTTP/1.1 provider", "{http1 KiB:.1f} KiB"),
    ("The same for others", "nginx {nginx KiB:.1f} KiB, our libraries alone {bare1 KiB:.1f} KiB"),
    ("PATCH requests a second", "{proxy/s:,.0f}; on Redis {redis/s:,.0f}"),
    ("The same with browser tokens, or JWTs", "{token/s:,.0f}, {jwt/s:,.0f}"),
    ("The same for others", "plain pass-through {plain/s:,.0f}, our libraries alone {bare/s:,.0f}"),
    (
        "{http2 held:,} sessions on HTTP/2",
        "{http2 MiB:.0f} MiB, {http2 busy:.0%} of a core, {http2 faults} errors",
    ),
    ("Their events' delay", "p99 {http2 event p99:.0f} ms"),
    (
        "{http1 held:,} sessions on HTTP/1.1",
        "{http1 MiB:.0f} MiB, {http1 busy:.0%} of a core, {http1 faults} errors",
    ),
    ("Their events' delay", "p99 {http1 event p99:.0f} ms"),
    (
        "Redis with {few sessions:,} sessions",
        "{few commands:,.0f} commands a second, {few redis:.1%} of a core",
    ),
    (
        "Redis with {many sessions:,} sessions",
        "{many commands:,.0f} commands a second, {many redis:.1%} of a core",
    ),
    ("Its memory with each", "{few redis MiB:.1f} MiB, {many redis MiB:.1f} MiB"),
    ("The proxy with each", "{few proxy:.1%} of a core, {many proxy:.1%}"),
    ("A tenant's PATCH, median", "{quiet p50:.1f} ms alone, {busy p50:.1f} ms beside the uploads"),
    ("Its p99 alone, which is the noise", "{quiet p99:.1f} ms"),
    ("Those uploads, a second", "{uploads:.0f} passed, {uploads refused:.0f} got 503"),
    ("Peak memory that they added", "{upload MiB:.0f} MiB, with `buffered_bytes` at 256 MiB"),
    *(
        (
            f"{title}, 100 ms from the provider: direct, with a cap, with a budget",
            ", ".join(f"{{{kind} {way} {moment}:.0f}} ms" for way in ("direct", "cap", "budget")),
        )
        for title, kind, moment in (
            ("A create over HTTP", "http", "create"),
            ("Its first frame", "http", "frame"),
            ("A room on the socket", "socket", "create"),
            ("Its first frame", "socket", "frame"),
        )
    ),
]


def tables(figures: Figures) -> str:
    lines = ["| Measure | Result | Floor | Target | |", "|---|---|---|---|---|"]
    for target in _TARGETS:
        with suppress(KeyError):
            lines.append(target.row(figures))
    lines += ["", "| Measure | Result |", "|---|---|"]
    for name, result in _DETAILS:
        with suppress(KeyError):
            lines.append(f"| {name} | {result} |".format_map(figures))
    return "\n".join(lines)


def plot(figures: Figures, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 2.8), layout="constrained")
    colours = ["#2563eb" if name in ("proxy", "http1") else "#94a3b8" for name in _SERVERS]
    titles = {"ms": "CPU ms per whole session", "KiB": "KiB per live session"}
    for axes, unit in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        values = [figures[f"{name} {unit}"] for name in _SERVERS]
        axes.bar_label(
            axes.barh(list(_SERVERS.values()), values, color=colours), fmt="%.1f", padding=3
        )
        axes.set(xlabel=titles[unit], ylim=(len(values) - 0.5, -0.5))
        axes.margins(x=0.15)
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
