"""The simulation replaces the interpreter's clocks, so it runs in a process of its own."""

import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.simulation.defects import DEFECTS

SPARES = ("decart-spare", "sdk-spare")
ROOT = Path(__file__).parents[2]


def simulate(*arguments):
    command = [sys.executable, "-m", "tests.simulation", "--jobs", "1", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def digests(run):
    return [line for line in run.stdout.splitlines() if line.startswith("seed ")]


@pytest.fixture(scope="module")
def fixed_seeds():
    return simulate("--seeds", 120, "--digests")


def test_the_rules_hold(fixed_seeds):
    assert fixed_seeds.returncode == 0, fixed_seeds.stdout + fixed_seeds.stderr
    assert "120 seeds, 0 failed" in fixed_seeds.stdout


def test_the_seeds_reach_every_provider_fault_and_kind_of_figure(fixed_seeds):
    expected = {
        "session": [
            "decart",
            "sdk",
            "whip",
            "blind",
            "protoface",
            "luxxon",
            "mirrorstage",
            *SPARES,
        ],
        "fault": ["kill", "drain", "pause", "downtime", "clock step", "store down", "store lost"],
        "figure": ["provider", "clock", "estimate"],
        "webhook": ["session.ended", "session.corrected", "budget.threshold"],
    }
    for subject, kinds in expected.items():
        for kind in kinds:
            assert f"{subject}: {kind}\n" in fixed_seeds.stdout


def test_a_seed_replays_exactly_whatever_ran_before_it(fixed_seeds):
    again = digests(simulate("--first", 110, "--seeds", 10, "--digests"))
    assert len(set(again)) == 10
    assert again == digests(fixed_seeds)[110:]


@pytest.mark.parametrize("name", DEFECTS)
def test_each_defect_can_still_be_put_back(name):
    assert DEFECTS[name].right in Path(find_spec(DEFECTS[name].module).origin).read_text()


def test_a_defect_is_caught_and_its_seed_tells_the_story():
    defect = "queued-socket-counts"
    found = simulate("--defect", defect, "--seeds", 120)
    assert found.stdout.startswith("FAILED seed "), found.stdout + found.stderr

    replay = simulate("--defect", defect, "--seed", found.stdout.split()[2].rstrip(","))
    assert replay.returncode == 1
    assert f"FAILED {DEFECTS[defect].checker}" in replay.stdout
    assert "the session is created by replica-" in replay.stdout
