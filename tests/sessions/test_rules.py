"""The rules of a session's life, one story each. Nothing here waits."""

import pytest

from proxy.sessions import actions as do
from proxy.sessions import events as on
from proxy.sessions import liveness
from proxy.sessions.state import Closed, Elsewhere, Unconfirmed
from proxy.store.records import ClosedSession
from tests.sessions.machine import BEGUN, FACTS, Machine

OURS = {do.LookUp: [on.FoundLive(is_ours=True)]}
REFUSING = OURS | {do.Check: [on.Checked(True)], do.End: [on.EndTried("the provider said 401")]}


def tick(seconds):
    return on.UsageSeen(seconds, "generation_tick")


def adopted(kind, at, seconds=0, watched=0, ending=None, **terms):
    machine = Machine(kind, Elsewhere(), seconds=seconds, unwatched_since=BEGUN + watched, **terms)
    machine.send(on.FoundLive(True, seconds, ending, is_adopted=True), at)
    return machine


def test_a_missed_end_is_never_below_the_total_that_another_replica_saved():
    machine = Machine("events", Unconfirmed())
    machine.send(on.FoundLive(True, seconds=40), at=48)
    machine.send(on.EndSeen("events"))
    machine.run(OURS)
    assert machine.figure == ("estimate", 40, 48)


def test_an_estimate_of_another_replica_is_raised_to_the_total_heard_here():
    machine = Machine.live("events")
    machine.send(tick(40), at=41)
    machine.send(on.FoundClosed(ClosedSession(FACTS, 0, 30, 35, "estimate", None)))
    assert machine.figure == ("estimate", 40, 40)


def test_an_estimate_waits_for_the_answer_to_the_call_that_ended_it():
    machine = Machine.live("events")
    machine.send(on.EndOrdered("tenant"), at=7)
    machine.send(on.EndSeen("events"))
    machine.run(OURS)
    assert machine.figures == []
    machine.send(on.EndSeen("delete", 6.5, "disconnect", is_billed=True), at=15)
    assert (*machine.figure, machine.figures[0].reason) == ("provider", 6.5, 6.5, "tenant")


def test_an_estimate_stops_at_the_cap_and_says_how_much_nobody_watched():
    machine = adopted("events", at=60, seconds=2, watched=3, cap=10)
    machine.send(on.EndSeen("events"))
    machine.run(OURS)
    assert (*machine.figure, machine.figures[0].unwatched) == ("estimate", 2, 15, 12)


def test_budgets_count_an_adopted_session_again_only_once_it_shows_life():
    machine = adopted("polled", at=60, watched=3)
    machine.run(REFUSING, until=70)
    assert set(machine.done) & {do.SaveProgress(None), do.SaveProgress(BEGUN + 3)} == {
        do.SaveProgress(BEGUN + 3)
    }
    machine.fire()
    assert do.SaveProgress(None) in machine.send(on.AliveSeen())


def test_downtime_past_a_lease_spends_nothing_on_a_server_whose_checks_show_nothing():
    machine = adopted("whip", at=86_400, watched=3)
    machine.run(OURS | {do.Check: [on.Checked()]}, until=90_000)
    assert do.SaveProgress(None) not in machine.done
    (figure,) = machine.figures
    assert figure.basis == "estimate" and figure.max_seconds - figure.unwatched == 3


def test_downtime_past_a_lease_counts_once_the_server_shows_that_the_session_lives():
    machine = adopted("whip", at=86_400, watched=3)
    machine.run(OURS | {do.Check: [on.AliveSeen(), on.Checked()]}, until=86_400)
    assert (machine.state.seconds, machine.state.unwatched_since) == (86_400, None)
    assert do.SaveProgress(None) in machine.done


@pytest.mark.parametrize(
    ("watched", "back", "counted"), [(3, 20, 60), (50, 55, 60), (50, 70, 50), (59, 60, 59)]
)
def test_a_restart_never_makes_a_session_count_beyond_its_lease(watched, back, counted):
    machine = adopted("whip", at=back, watched=watched)
    machine.run(OURS | {do.Check: [on.Checked()]})
    (figure,) = machine.figures
    assert figure.basis == "estimate" and figure.max_seconds - figure.unwatched == counted


def test_a_lease_runs_from_the_last_sign_of_life_before_a_restart():
    machine = adopted("whip", at=510, seconds=500, watched=505)
    machine.run(OURS | {do.Check: [on.Checked()]})
    assert machine.figure == ("estimate", 500, 560)


def test_a_stream_that_ended_in_a_short_downtime_is_an_estimate():
    machine = adopted("whip", at=7, seconds=1, watched=2, counted=BEGUN + 1)
    machine.send(on.EndSeen("get"))
    machine.run(OURS)
    assert (*machine.figure, machine.figures[0].unwatched) == ("estimate", 1, 7, 5)


@pytest.mark.parametrize(
    ("kind", "cap", "at", "is_overdue"),
    [("whip", 10, 11, False), ("whip", 10, 44, True), ("whip", None, 59, False),
     ("whip", None, 61, True), ("polled", 10, 9000, False)],
)  # fmt: skip
def test_past_its_cap_or_lease_a_stream_may_have_ended_long_ago(kind, cap, at, is_overdue):
    machine = Machine.live(kind, cap=cap)
    machine.seconds = at
    assert liveness.is_overdue(machine.state, machine.now) == is_overdue


def test_an_end_that_proves_nothing_counts_up_to_the_cap():
    machine = adopted("whip", at=44, watched=3, cap=10)
    machine.fire()
    machine.send(on.EndSeen("delete", by_clock=True, lasted=10))
    assert (*machine.figure, machine.figures[0].reason) == ("clock", 10, 10, "timeout")


@pytest.mark.parametrize(
    ("most", "reason", "may_run", "at", "basis"),
    [(26, None, False, 900, "estimate"), (26, "tenant", False, 900, "estimate"),
     (26, None, False, 27, "clock"), (26, None, True, 900, "clock"),
     (26, "unfollowed", False, 900, "clock"), (60, None, False, 900, "clock")],
)  # fmt: skip
def test_a_late_delete_counts_only_if_the_stream_may_have_run_on(most, reason, may_run, at, basis):
    estimate = ClosedSession(FACTS, 0, 0, most, "estimate", reason)
    machine = Machine("whip", Closed(estimate, may_run=may_run))
    machine.send(on.EndSeen("delete", by_clock=True), at)
    assert machine.state.phase.figure.basis == basis


def test_a_session_that_awaits_its_figure_has_its_dates_written_again():
    machine = Machine.live("whip")
    machine.send(on.EndSeen("get"), at=4)
    assert machine.send(on.StoreBehind())[:2] == [do.Enter(), do.ReleaseSlots()]


def test_a_handover_adds_nothing_to_the_lease_of_a_stream_that_is_not_followed():
    machine = Machine("whip", Elsewhere())
    machine.state = machine.state._replace(policy=machine.state.policy._replace(follows=False))
    machine.send(on.FoundLive(True, is_adopted=True), at=50)
    machine.run(OURS | {do.Check: [on.Checked()]})
    assert machine.figure == ("estimate", 0, 60)


def test_a_stream_keeps_its_slot_until_the_end_of_a_raised_lease():
    machine = Machine.live("whip")
    machine.send(on.Reconfigured(machine.state.policy._replace(follows=False, lease_seconds=90)))
    machine.run(OURS | {do.Check: [on.Checked()]}, until=89)
    assert machine.phase == "Live" and do.ReleaseSlots() not in machine.done


def test_one_failed_check_does_not_give_up_an_old_session_after_a_restart():
    machine = adopted("whip", at=600, seconds=500, watched=505)
    machine.run(REFUSING, until=620)
    assert machine.phase == "Live"


def test_a_capped_session_that_cannot_be_checked_counts_again_after_long_downtime():
    machine = adopted("whip", at=200, watched=3, cap=300)
    machine.run(OURS | {do.Check: [on.Checked()]}, until=200)
    assert do.SaveProgress(None) in machine.done
    machine.run(OURS | {do.Check: [on.Checked()]})
    assert (machine.phase, machine.seconds) == ("Ending", 300)


@pytest.mark.parametrize("kind", ["whip", "polled", "events", "unfollowed"])
def test_a_session_whose_provider_refuses_every_call_closes_at_its_lease(kind):
    machine = Machine.live(kind)
    machine.run(REFUSING | {do.Listen: [on.StreamEnded(has_failed=True)]})
    lease = machine.state.policy.lease_seconds
    (figure,) = machine.figures
    assert figure.basis == "estimate" and lease <= figure.max_seconds <= lease + 15
    assert do.KeepEndable() in machine.done


def test_a_session_that_was_given_up_can_still_be_ended_and_gets_its_true_figure():
    machine = Machine.live("whip")
    machine.run(OURS | {do.Check: [on.Checked()]})
    assert do.End() in machine.send(on.EndOrdered("revoked"), at=500)
    assert machine.send(on.EndTried("503")) == [do.LogRefusal("revoked", "503")]
    assert do.End() in machine.send(on.EndOrdered("revoked"), at=530)
    assert do.ForgetEndable() in machine.send(on.EndSeen("delete", by_clock=True))
    assert (*machine.figure, machine.figures[-1].reason) == ("clock", 530, 530, "revoked")
    assert machine.send(on.EndOrdered("tenant")) == []


def test_a_replica_that_has_lost_the_session_to_another_does_not_give_it_up():
    machine = Machine.live("whip")
    machine.run(REFUSING | {do.LookUp: [on.FoundLive(is_ours=False)]})
    assert (machine.phase, machine.figures) == ("Elsewhere", [])


def test_an_order_found_in_the_store_is_carried_out_though_the_lease_is_over():
    machine = Machine.live("whip")
    machine.run(REFUSING | {do.LookUp: [on.FoundLive(True, ending="operator")]})
    assert do.End() in machine.done
    assert machine.state.reason == "operator"


def test_an_ordered_end_is_retried_and_each_refusal_is_logged():
    machine = Machine.live("polled")
    machine.send(on.EndOrdered("operator"))
    machine.send(on.EndTried("503"))
    machine.send(on.Checked())
    machine.run(REFUSING | {do.Check: [on.AliveSeen(), on.Checked()]}, until=5000)
    refusals = [action for action in machine.done if isinstance(action, do.LogRefusal)]
    assert machine.phase == "Ending" and machine.done.count(do.End()) == len(refusals) > 300


def test_a_refusal_is_logged_though_the_session_has_changed_hands_during_the_call():
    machine = Machine.live("polled")
    machine.send(on.EndOrdered("operator"))
    machine.send(on.FoundLive(is_ours=False))
    assert machine.phase == "Elsewhere"
    assert machine.send(on.EndTried("the provider still shows it as running")) == []
    assert machine.send(on.EndTried("503", has_failed=True)) == [do.LogRefusal("operator", "503")]


def test_whoever_adopts_a_session_carries_out_its_ordered_end():
    assert do.End() in adopted("polled", at=9, ending="revoked").done


def test_an_old_session_is_entered_again_when_it_is_adopted():
    assert do.Enter() in adopted("whip", at=23 * 3600).done


@pytest.mark.parametrize("step", [-3600, 3600])
def test_a_step_of_the_wall_clock_changes_no_duration(step):
    machine = Machine.live("whip", cap=10)
    machine.wall_step = step
    machine.run({do.Check: [on.AliveSeen(), on.Checked()]})
    assert (machine.phase, machine.state.reason, machine.seconds) == ("Ending", "timeout", 10)
    machine.send(on.EndSeen("delete", by_clock=True))
    assert machine.figure == ("clock", 10, 10)


@pytest.mark.parametrize(("reason", "phase"), [("budget_exhausted", "Live"), ("tenant", "Ending")])
def test_no_limit_cuts_prepaid_time_short(reason, phase):
    machine = Machine.live("prepaid")
    machine.send(on.EndOrdered(reason))
    assert machine.phase == adopted("prepaid", at=9, ending=reason).phase == phase


@pytest.mark.parametrize(("is_spent", "reason"), [(True, "budget_exhausted"), (False, "timeout")])
def test_a_cap_from_a_budget_is_a_timeout_once_the_budget_is_raised(is_spent, reason):
    machine = Machine.live("events", cap=12, budget_cap=12)
    machine.send(
        on.EndSeen(
            "generation_ended", 12, "timeout", exhausted="budget_exhausted" if is_spent else None
        ),
        at=12,
    )
    assert machine.figures[0].reason == reason


@pytest.mark.parametrize(
    ("later", "seconds"),
    [
        (on.EndSeen("settlement", 0, is_billed=True, is_settlement=True), [300, 0]),
        (on.EndSeen("delete", 0, is_billed=True), [300]),
        (on.EndSeen("delete", 299, is_billed=True), [300, 299]),
        (on.EndSeen("get", 300), [300]),
        (on.EndSeen("get"), [300]),
    ],
)
def test_only_a_better_figure_corrects_a_close(later, seconds):
    machine = Machine.live("polled")
    machine.send(on.EndSeen("get", 300), at=301)
    machine.send(later, at=400)
    assert [figure.seconds for figure in machine.figures] == seconds


def test_an_ordered_end_keeps_its_reason_when_another_replica_hears_of_it_first():
    machine = Machine.live("events")
    machine.send(on.EndOrdered("operator"), at=7)
    heard = ClosedSession(FACTS, FACTS.started + 7, 7, 7, "provider", "disconnect")
    machine.send(on.FoundClosed(heard))
    machine.send(on.EndSeen("delete", 7.1, "disconnect", is_billed=True))
    assert machine.figures[-1].reason == "operator"


def test_a_socket_that_never_leaves_the_queue_is_no_session():
    machine = Machine("socket")
    machine.send(on.SocketOpened())
    machine.run({}, until=12)
    machine.send(on.EndSeen("generation_ended", 0, "error"))
    machine.send(on.SocketClosed("stream"))
    kinds = {type(action) for action in machine.done}
    assert (machine.phase, kinds) == ("Closed", {do.RenewSlots, do.SetTimer, do.ReleaseSlots})


@pytest.mark.parametrize(
    ("events", "seconds"),
    [
        ({}, 0),
        ({12: on.GenerationStarted("stream")}, 8),
        ({12: on.GenerationStarted("stream"), 15: tick(2)}, 7),
        ({15: tick(2)}, 7),
    ],
)
def test_a_socket_counts_from_generation_to_its_clients_close(events, seconds):
    machine = Machine("socket")
    machine.send(on.Created("stream"), at=1)
    for at, event in events.items():
        machine.send(event, at)
    machine.send(on.ClientLeft(), at=20)
    machine.send(on.SocketClosed("stream"), at=23)
    assert machine.figure == ("clock", seconds, seconds)


def test_a_socket_is_entered_without_its_time_in_the_queue():
    machine = Machine("socket")
    assert do.Enter() in machine.send(on.Created("stream"), at=12)
    assert machine.state.begun == BEGUN + 12


def test_generation_that_starts_after_the_client_has_left_is_not_free():
    machine = Machine("socket")
    machine.send(on.Created("stream"), at=1)
    machine.send(on.ClientLeft(), at=2)
    machine.send(on.GenerationStarted("stream"), at=2.5)
    machine.send(on.SocketClosed("stream"), at=4)
    assert machine.figure == ("clock", 1.5, 1.5)


def test_a_dead_replicas_socket_is_bounded_by_its_last_heartbeat():
    machine = adopted("remote socket", at=605, seconds=2, watched=3)
    machine.run(OURS | {do.Check: [on.SocketLost(BEGUN + 5), on.Checked()]})
    assert machine.figure == ("estimate", 2, 5)


@pytest.mark.parametrize("kind", ["events", "unfollowed"])
@pytest.mark.parametrize(
    ("meanwhile", "answer", "ends_at"),
    [
        (None, on.FoundLive(is_ours=True), 40),
        (on.StoreBehind(), on.FoundLive(is_ours=True), 45),
        (on.ClientCame("token"), on.FoundLive(is_ours=True), None),
        (on.Draining(), on.FoundLive(is_ours=True), None),
        (None, on.FoundLive(is_ours=False), None),
        (None, on.StoreFailed(), None),
    ],
)
def test_a_session_ends_once_its_client_is_known_to_be_gone(kind, meanwhile, answer, ends_at):
    machine = Machine.live(kind)
    machine.send(on.StreamOpened())
    machine.send(on.ClientGone(30), at=10)
    machine.run({}, until=35)
    if meanwhile:
        machine.send(meanwhile, at=35)
    machine.run({do.LookUp: [answer]}, until=200)
    ended = (machine.state.reason, machine.seconds) if do.End() in machine.done else None
    assert ended == (ends_at and ("client_gone", ends_at))
