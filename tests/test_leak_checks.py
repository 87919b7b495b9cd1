import pytest

from tests.support.leaks import assert_absent

SEALED = "AQ" + "x" * 50


def test_a_short_marker_inside_a_random_value_is_no_leak():
    text = f'{{"user":"token:ek_TaWQer4ct"}}\n{{"id":"{SEALED}LuCy{SEALED}"}}'
    assert_absent(["ek_", "lucy"], text, ignore_case=True)


@pytest.mark.parametrize(
    ("marker", "line"),
    [("ek_", f'"ek_{SEALED}"'), ("ek_", f"token:ek_{SEALED}"), ("MARKED", f"{SEALED}MARKED")],
)
def test_a_leak_is_named_with_its_line(marker, line):
    with pytest.raises(AssertionError, match=f"'{marker}' is in line 2: {line}"):
        assert_absent(["absent", marker], f"first\n{line}\nlast")
