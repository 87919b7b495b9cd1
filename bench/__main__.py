"""Measures the proxy beside nginx and Envoy, with a TLS provider, and prints the tables.

A whole run also writes them into the docs.
"""

import argparse
import sys
import time
from pathlib import Path

import uvloop

from bench import report
from bench.measures import MEASURES


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, help="run these measures alone")
    parser.add_argument("--scale", type=float, default=1, help="below 1 for a shorter run")
    parser.add_argument("--plot", type=Path, help="by default, a whole run draws the manual's")
    arguments = parser.parse_args()
    figures = {}
    for name in arguments.only or MEASURES:
        start = time.monotonic()
        figures |= uvloop.run(MEASURES[name](arguments.scale))
        print(f"Measured {name} in {time.monotonic() - start:.0f} s", file=sys.stderr)
    print(*report.tables(figures), sep="\n\n")
    is_whole = not arguments.only and arguments.scale == 1
    if is_whole:
        for page in ("docs/performance.md", "docs/contributing/benchmarks.md"):
            report.publish(figures, Path(page))
    if is_whole or (arguments.plot and {"proxy ms", "proxy KiB"} <= figures.keys()):
        report.plot(figures, arguments.plot or Path("docs/performance.png"))


if __name__ == "__main__":
    main()
