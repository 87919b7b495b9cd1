import re

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from proxy.identity.seals import BrokenSeal, Sealer

OLD, NEW = "o" * 32, "n" * 32
sealer = Sealer([NEW, OLD])
values = st.lists(st.none() | st.integers(0, 2**53) | st.text(), max_size=4)


@given(values)
def test_a_seal_is_url_safe_stable_and_for_one_purpose(value):
    sealed = sealer.seal("session", value)
    assert re.fullmatch(r"[\w-]+", sealed, re.ASCII)
    assert sealed == Sealer([NEW]).seal("session", value)
    assert sealer.unseal("session", sealed) == value
    with pytest.raises(BrokenSeal):
        sealer.unseal("ticket events", sealed)


@given(values, st.integers(0), st.integers(0, 3), st.text("AQgw09-_+/= \né", max_size=3))
def test_any_change_is_refused(value, position, removed, inserted):
    sealed = sealer.seal("session", value)
    position %= len(sealed) + 1
    changed = sealed[:position] + inserted + sealed[position + removed :]
    assume(changed != sealed)
    with pytest.raises(BrokenSeal):
        sealer.unseal("session", changed)


@pytest.mark.parametrize("value", ["a", "ab", "abc"])
def test_the_spare_bits_of_the_last_character_count(value):
    sealed = sealer.seal("session", value)
    for code in set(range(128)) - {ord(sealed[-1])}:
        with pytest.raises(BrokenSeal):
            sealer.unseal("session", sealed[:-1] + chr(code))


def test_all_secrets_unseal_and_no_other():
    sealed = Sealer([OLD]).seal("session", 1)
    assert sealer.unseal_with_secret("session", sealed) == (1, 1)
    with pytest.raises(BrokenSeal):
        Sealer([NEW]).unseal("session", sealed)
