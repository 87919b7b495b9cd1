from bench.soak import FAILURES, phases, soak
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
