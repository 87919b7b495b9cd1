from hypothesis import given
from hypothesis import strategies as st

from proxy.relay.events import Event
from proxy.sessions.streams.backlog import Backlog, Received


def heard(number, *, is_total=False, has_id=True, data=None):
    event = Event("event", data or str(number), str(number) if has_id else None)
    return Received(100 + number / 100, event, is_total)


def filled(events):
    backlog = Backlog()
    for one in events:
        backlog.add(one)
    return backlog


def taken(backlog):
    return [int(backlog.take().data) for _ in range(len(backlog.waiting))]


@given(
    st.integers(0, 5), st.lists(st.sampled_from(["old", "new", "both"]), max_size=20), st.booleans()
)
def test_two_streams_merge_in_order_and_once(before, overlap, has_id):
    """However the provider has dealt the events out while both were open."""
    dealt = [(heard(n, has_id=has_id), to) for n, to in enumerate(["old"] * before + overlap)]
    old = filled(event for event, to in dealt if to != "new")
    new = filled(event for event, to in dealt if to != "old")
    new.merge(Backlog.load(old.dump()), opened=100 + before / 100, now=101)
    assert taken(new) == list(range(len(dealt)))


def test_a_copy_that_comes_after_the_merge_is_dropped():
    new = Backlog()
    new.merge(filled([heard(1)]), opened=100, now=100)
    new.add(heard(1))
    new.add(heard(2))
    assert taken(new) == [1, 2]


def test_a_provider_that_replays_repeats_nothing():
    backlog = filled([heard(1), heard(2)])
    backlog.take()
    backlog.expect_replay(100)
    for number in (1, 2, 3):
        backlog.add(heard(number))
    assert taken(backlog) == [2, 3]


def test_of_running_totals_the_last_is_enough():
    assert taken(filled(heard(n, is_total=n % 2) for n in range(6))) == [0, 2, 4, 5]


def test_it_is_bounded_in_count_and_size():
    assert taken(filled(map(heard, range(1000)))) == list(range(744, 1000))
    assert len(filled(heard(n, data="x" * 60_000) for n in range(10)).waiting) == 2
