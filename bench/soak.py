"""Three deployments at once, each of two replicas on Redis. Prints what it counted.

`calm` has only bad clients. `kills` kills a replica and a Redis with AOF together. `storm`
adds a faulty provider and a flood of short sessions, and its Redis forgets everything. In each, the
`steady` replica lives throughout, so its sockets, tasks and memory can be compared.
"""

import argparse
import asyncio
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench.soak_deployment import FAILURES, RECORDED, Phase, Soak

SECONDS = 150
LEAST_RECORDED = 99  # In `kills`. A shorter run has sessions too short to be held to it.


def phases(seconds: float) -> dict[str, Phase]:
    """A short run has short sessions, and still a kill and a restart."""
    longest = min(90, seconds / 2)
    return {
        "calm": Phase(4, (2, min(20, longest))),
        "kills": Phase(8, (longest / 3, longest), kill_every=min(40, seconds)),
        "storm": Phase(2, (2, min(20, longest)), min(20, seconds), False, 0.08, pests=12),
    }


def soak(seconds: float, chosen: dict[str, Phase], logs: Path) -> dict[str, Counter[str]]:
    def run(name: str) -> Counter[str]:
        (logs / name).mkdir(parents=True, exist_ok=True)
        with Soak(chosen[name], logs / name) as one:
            one.start()
            asyncio.run(one.run(seconds))
            return one.counts

    with ThreadPoolExecutor() as threads:
        return dict(zip(chosen, threads.map(run, chosen), strict=True))


def main() -> bool:
    parser = argparse.ArgumentParser(prog="python -m bench.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=SECONDS)
    parser.add_argument("--only", choices=list(phases(SECONDS)))
    parser.add_argument("--logs", type=Path, metavar="FOLDER", help="keep the replicas' logs there")
    options = parser.parse_args()
    chosen = {
        name: p for name, p in phases(options.seconds).items() if options.only in (None, name)
    }
    with tempfile.TemporaryDirectory() as folder:
        results = soak(options.seconds, chosen, options.logs or Path(folder))

    rows = {
        "": list(chosen),
        "---": ["---"] * len(chosen),
        "seconds of video": ["{:g} to {:g}".format(*p.video_seconds) for p in chosen.values()],
        "seconds between kills": [f"{p.kill_every or '-'}" for p in chosen.values()],
    }
    for name in dict.fromkeys([*FAILURES, *sorted(set().union(*results.values()))]):
        rows[name] = [f"{counts[name]:,}" for counts in results.values()]
    for name, cells in rows.items():
        print("|", " | ".join([name, *cells]), "|")
    is_judged = "kills" in results and options.seconds >= SECONDS
    is_short = is_judged and results["kills"][RECORDED] < LEAST_RECORDED
    return is_short or any(counts[name] for counts in results.values() for name in FAILURES)


if __name__ == "__main__":
    sys.exit(main())
