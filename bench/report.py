"""The figures as tables and a plot. A row whose measure was not run is left out."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bench.measures import Figures

_SERVERS = {
    "proxy": "signaling-proxy, HTTP/2",
    "bare": "Its libraries alone, HTTP/2",
    "envoy": "Envoy, HTTP/2",
    "http1": "signaling-proxy, HTTP/1.1",
    "nginx": "nginx, HTTP/1.1",
}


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


def _against_libraries(what: str, unit: str, floor: float, target: float) -> Target:
    ratio = _ratio(f"proxy {unit}", f"bare {unit}")
    return Target(f"{what}, against its libraries alone", ratio, "{:.2f}x", floor, target)


_TARGETS = [
    _against_libraries("CPU for a whole session", "ms", 1.7, 1.4),
    _against_libraries("CPU to hold 1,000 sessions", "holding", 2, 1.4),
    _against_libraries("Memory for a live session", "KiB", 1.3, 1.15),
    Target(
        "CPU for a whole session on HTTP/2, against nginx, which has only HTTP/1.1",
        _ratio("proxy ms", "nginx ms"),
        "{:.2f}x",
        1.3,
        0.8,
    ),
    Target(
        "Memory for a live session, against Envoy",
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
_SIZING = [
    ("The process", "{proxy idle MiB:.0f} MiB"),
    ("Each live session", "{proxy KiB:.0f} KiB, or {http1 KiB:.0f} KiB with an HTTP/1.1 provider"),
    ("Each live session with no client listening", "{followed KiB:.0f} KiB"),
    ("Each 1,000 live sessions", "{proxy holding:.1%} of a core"),
    ("{many sessions:,} live sessions on Redis", "{many proxy:.0%} of a core"),
    (
        "Each new session",
        "{proxy ms:.1f} ms of CPU if pinned to a core, or else {spread ms:.1f} ms",
    ),
    ("The same, pinned, with a SQLite file or with Redis", "{file ms:.1f} ms, {redis ms:.1f} ms"),
    ("The same, pinned, with every request traced", "{traced ms:.1f} ms"),
]
_COMPARISON = [
    ("HTTP/2", "signaling-proxy", "{proxy ms:.1f} ms", "{proxy KiB:.1f} KiB"),
    ("HTTP/2", "Its libraries alone", "{bare ms:.1f} ms", "{bare KiB:.1f} KiB"),
    ("HTTP/2", "Envoy", "{envoy ms:.1f} ms", "{envoy KiB:.1f} KiB"),
    ("HTTP/1.1", "signaling-proxy", "{http1 ms:.1f} ms", "{http1 KiB:.1f} KiB"),
    ("HTTP/1.1", "Its libraries alone", "Not measured", "{bare1 KiB:.1f} KiB"),
    ("HTTP/1.1", "nginx", "{nginx ms:.1f} ms", "{nginx KiB:.1f} KiB"),
]
_DETAILS = [
    (
        "A whole session on two equal proxies, which shows the noise",
        "{proxy ms:.2f} ms, {twin ms:.2f} ms",
    ),
    ("Holding 1,000 sessions on the libraries alone", "{bare holding:.1%} of a core"),
    ("PATCH requests a second", "{proxy/s:,.0f}; on Redis {redis/s:,.0f}"),
    ("The same with browser tokens, or JWTs", "{token/s:,.0f}, {jwt/s:,.0f}"),
    ("The same for others", "plain pass-through {plain/s:,.0f}, libraries alone {bare/s:,.0f}"),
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


def tables(figures: Figures) -> list[str]:
    """Those of docs/performance.md and docs/contributing/benchmarks.md."""
    targets = []
    for target in _TARGETS:
        with suppress(KeyError):
            targets.append(target.row(figures))
    sections = {
        ("For", "Allow"): _rows(_SIZING, figures),
        ("Provider", "Server", "CPU for a whole session", "Memory for a live session"): _rows(
            _COMPARISON, figures
        ),
        ("Goal", "Result", "Floor", "Target", "Verdict"): targets,
        ("Measure", "Result"): _rows(_DETAILS, figures),
    }
    return [
        "\n".join([_row(heads), "|---" * len(heads) + "|", *rows])
        for heads, rows in sections.items()
        if rows
    ]


def publish(figures: Figures, page: Path) -> None:
    """Replaces each of the page's tables that has the heading row of one of ours."""
    blocks = page.read_text().removesuffix("\n").split("\n\n")
    heads = [block.partition("\n")[0] for block in blocks]
    for table in tables(figures):
        if (head := table.partition("\n")[0]) in heads:
            blocks[heads.index(head)] = table
    page.write_text("\n\n".join(blocks) + "\n")


def _rows(forms: Sequence[tuple[str, ...]], figures: Figures) -> list[str]:
    rows = []
    for cells in forms:
        with suppress(KeyError):
            rows.append(_row(cells).format_map(figures))
    return rows


def _row(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"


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
