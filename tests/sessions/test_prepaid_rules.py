"""What the rules do for a session that draws on a balance."""

from dataclasses import replace

import pytest

from proxy.accounts.allowances import exact, seconds_for
from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions.state import Elsewhere, Unconfirmed
from proxy.store.credits import cost_of
from proxy.store.records import Balance, ClosedSession, LiveSession, Terms
from tests.sessions.machine import FACTS, Machine

TERMS = Terms(3000, prepaid=("tenant",))
PREPAID = replace(FACTS, terms=TERMS)
SUMMARY_OF_0 = on.EndSeen("delete", 0, "disconnect", is_billed=True)


def created(kind):
    machine = Machine(kind, facts=PREPAID)
    machine.send(on.Created("create"))
    return machine


def test_the_proxy_listens_at_once():
    machine = Machine.live("events", facts=PREPAID)
    assert machine.timer == 0 and do.Listen() in machine.fire()


@pytest.mark.parametrize("kind", ["events", "socket"])
def test_a_session_that_generated_goes_by_the_clock_if_its_figure_is_0(kind):
    machine = created(kind)
    machine.send(on.GenerationStarted("events"), at=2)
    machine.send(SUMMARY_OF_0, at=6)
    machine.send(SUMMARY_OF_0, at=9)
    (figure,) = machine.figures
    assert figure.basis == "clock" and cost_of(figure) == pytest.approx(12_000, abs=3)


@pytest.mark.parametrize("saved", [0, 0.001])
def test_the_start_of_generation_is_kept_when_the_stored_record_is_found_later(saved):
    machine = Machine("events", Unconfirmed(), facts=PREPAID)
    machine.send(on.GenerationStarted("events"), at=2)
    record = Machine("events", facts=PREPAID, seconds=saved).state
    machine.send(on.FoundLive(True, saved, record=record), at=3)
    machine.send(SUMMARY_OF_0, at=6)
    assert machine.figure == ("clock", 4.001, 4.001)


@pytest.mark.parametrize("kind", ["events", "socket", "polled"])
def test_a_session_that_never_generated_is_free(kind):
    machine = created(kind)
    machine.send(SUMMARY_OF_0, at=6)
    assert machine.figure == ("provider", 0, 0)


def test_another_replica_leaves_a_figure_of_0_to_the_follower():
    machine = Machine("events", Elsewhere(), facts=PREPAID)
    assert do.TellOwner() in machine.send(SUMMARY_OF_0, at=6) and not machine.figures


def test_an_end_that_was_missed_before_the_first_tick_still_costs_something():
    machine = Machine.live("events", facts=PREPAID)
    machine.send(on.GenerationStarted("events"), at=2)
    machine.send(on.EndSeen("events"), at=6)
    machine.run({do.LookUp: [on.FoundLive(is_ours=True)]})
    assert machine.figure[0] == "estimate" and cost_of(machine.figures[-1]) == 3


def test_paid_time_is_never_cut_short():
    machine = Machine.live("prepaid", facts=PREPAID)
    assert machine.send(on.EndOrdered("credit_exhausted")) == [] and machine.phase == "Live"


def test_a_tier_sets_the_price_only_during_the_create():
    creating, running = Machine("polled", facts=PREPAID), Machine.live("polled", facts=PREPAID)
    for machine in (creating, running):
        machine.send(on.TierSeen("pro", 9000))
    assert [one.state.facts.terms.rate for one in (creating, running)] == [9000, 3000]


def test_the_follower_records_its_own_terms_over_a_guess():
    machine = Machine.live("events", facts=PREPAID)
    guessed = replace(FACTS, terms=Terms(9000, is_guess=True))
    machine.send(on.FoundClosed(ClosedSession(guessed, 0, 5, 5, "provider", None)))
    assert [cost_of(figure) for figure in machine.figures] == [15_000]


@pytest.mark.parametrize(
    ("granted", "seconds", "ends", "pause"),
    [(180, 0, False, 59), (180, 30, False, 29), (180, 59.5, True, 59.5), (360, 59.5, False, 59.5),
     (179, 30, True, 29)],
)  # fmt: skip
def test_a_step_that_is_paid_for_runs_to_its_end_and_no_further(granted, seconds, ends, pause):
    facts = replace(FACTS, terms=TERMS._replace(round_up_seconds=60))
    live = LiveSession(facts, 100, (), "", watched_until=100 + seconds)
    standing = exact(Balance(granted * 1000), [live], 100 + seconds)
    assert (bool(standing.to_end), standing.pause) == (ends, pause)


def test_a_rest_below_one_step_pays_for_nothing():
    rounded = Terms(3000, 60)
    assert [seconds_for(left, rounded) for left in (179_999, 180_000, 400_000)] == [0, 60, 120]
