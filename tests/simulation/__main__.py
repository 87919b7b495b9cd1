"""python -m tests.simulation: runs many seeds, or shows one."""

import argparse
import gc
import multiprocessing
import os
import sys
import time
from collections import Counter, defaultdict

from tests.simulation import machine
from tests.simulation.defects import DEFECTS, put_back

_STORIES = 3


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=10_000, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="how many at once")
    parser.add_argument("--seed", type=int, help="run this one, and print all that happens")
    parser.add_argument("--digests", action="store_true", help="print a hash of each run")
    parser.add_argument("--defect", choices=DEFECTS, help="put one back, and stop at a failure")
    arguments = parser.parse_args()
    if os.environ.get("PYTHONHASHSEED") != "0":  # It decides the order of a set of strings.
        command = [sys.executable, "-m", "tests.simulation", *sys.argv[1:]]
        os.execve(sys.executable, command, os.environ | {"PYTHONHASHSEED": "0"})
    if arguments.defect:
        put_back(arguments.defect)
    _prepare()
    if arguments.seed is not None:
        return _show(arguments.seed)
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    if arguments.defect:
        return _hunt(seeds, DEFECTS[arguments.defect])
    if arguments.jobs == 1:
        return _report(map(_run, seeds), arguments.digests)
    with multiprocessing.get_context("fork").Pool(arguments.jobs) as pool:
        return _report(pool.imap(_run, seeds, chunksize=10), arguments.digests)


def _prepare():
    global run_seed
    machine.install()
    from tests.simulation import seams
    from tests.simulation.run import run_seed

    seams.install()
    gc.freeze()
    gc.disable()  # A finalizer must not run at a moment that the seed has not chosen.


def _run(seed):
    start = time.process_time()
    result = run_seed(seed)
    gc.collect()
    return result, time.process_time() - start


def _show(seed):
    result = run_seed(seed, with_story=True)
    print(result.story)
    for name in result.exemptions:
        print(f"Exempt: {name}")
    for failure in result.failures:
        print(f"FAILED {failure.checker}: {failure.text}")
    return int(bool(result.failures))


def _hunt(seeds, defect):
    from tests.simulation.plan import plan_for

    checker, needs = defect.checker, set(defect.needs.split())
    for seed in (seed for seed in seeds if needs <= plan_for(seed).ingredients):
        for failure in _run(seed)[0].failures:
            if failure.checker == checker:
                print(f"FAILED seed {seed}, {failure.checker}: {failure.text}")
                return 1
    print(f"{checker} has passed")
    return 0


def _report(results, with_digests):
    count, failed, seconds = 0, 0, 0
    exemptions, coverage, seeds_of = Counter(), Counter(), defaultdict(list)
    for result, spent in results:
        count, failed, seconds = count + 1, failed + bool(result.failures), seconds + spent
        exemptions += result.exemptions
        coverage += result.coverage
        if with_digests:
            print(f"seed {result.seed}: {result.digest}")
        for position, failure in enumerate(result.failures):
            seeds_of[failure.checker].append(result.seed)
            print(f"FAILED seed {result.seed}, {failure.checker}: {failure.text}", flush=True)
            if failed <= _STORIES and not position:
                print(failure.story, end="\n\n")
    for title, counts in (("Covered", coverage), ("Exempt", exemptions)):
        print(f"{title}:", *(f"{n:>8}  {name}" for name, n in sorted(counts.items())), sep="\n")
    for checker, seeds in seeds_of.items():
        print(f"{checker} fails on {len(seeds)}: {' '.join(map(str, seeds[:20]))}")
    print(f"{count} seeds, {failed} failed, {seconds / max(count, 1):.3f} s of CPU for each")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
