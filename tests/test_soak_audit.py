import pytest

from bench import soak_audit
from bench.chaos import ProviderRecord
from bench.soak_audit import Audit, Figure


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
