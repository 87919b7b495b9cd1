import pytest

from bench import soak_audit
from bench.chaos import ProviderRecord
from bench.soak import FAILURES, phases, soak
from bench.soak_audit import Audit, Figure
from bench.soak_clients import HABITS


def test_a_short_soak_breaks_no_promise(tmp_path):
    results = soak(12, phases(12), tmp_path)
    broken = {
        (phase, name): counts[name]
        for phase, counts in results.items()
        for name in FAILURES
        if counts[name]
    }
    assert broken == {}
    happened = {
        "calm": [f"viewers who {habit}" for habit in HABITS],
        "kills": [
            "replica kills",
            "Redis restarts",
            "sessions adopted by the two last replicas",
        ],
        "storm": [
            "replica kills",
            "provider faults",
            "rude clients",
            "sessions taken back by the living replica",
            "sessions that load-usage restored",
        ],
    }
    for phase, names in happened.items():
        assert [name for name in names if not results[phase][name]] == [], phase


@pytest.mark.parametrize(
    ("figure", "broken"),
    [
        (Figure("provider", 5, 5), []),
        (Figure("estimate", 4, 6), []),
        (None, [soak_audit.MISSING]),
        (Figure("provider", 5.001, 5.001), [soak_audit.DIFFERENT]),
        (Figure("estimate", 0, 4.999), [soak_audit.OUT_OF_BOUNDS]),
    ],
)
def test_the_audit_finds_a_wrong_figure(figure, broken):
    audit = Audit([ProviderRecord("id", {}, cap=60, first_frame=1, last_frame=6)], "video")
    audit.read_logs([])
    audit.check("the store", dict.fromkeys(audit.records, figure) if figure else {})
    assert list(audit.findings) == broken
