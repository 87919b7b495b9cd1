"""Each reading that the simulator offers of what Decart leaves undocumented."""

import httpx
import pytest

from tests.devkit.simulators.decart_client import Session, configure, next_data
from tests.support.waiting import wait_until


@pytest.fixture
def api(decart):
    headers = {"x-api-key": decart.api_key}
    with httpx.Client(base_url=decart.url, headers=headers, verify=False, timeout=20) as client:
        yield client
        client.delete("/_sim/settings")


def ticks(events):
    return [event.json()["seconds"] for event in events if event.event == "generation_tick"]


@pytest.mark.parametrize(
    ("reading", "heard", "most"),
    [
        ("copied", [[1, 2, 3, 4], [1, 2, 3, 4]], 2),
        ("shared", [[1, 3], [2, 4]], 2),
        ("replaces", [[], [1, 2, 3, 4]], 1),
    ],
)
def test_a_second_subscriber(api, reading, heard, most):
    configure(api, second_subscriber=reading)
    session = Session(api)
    with session.events() as first, session.events() as second:
        for seconds in (1, 2, 3, 4):
            session.control("tick", seconds=seconds)
        session.control("end")
        assert sorted([ticks(first), ticks(second)]) == heard
    assert (session.state()["most_streams"], session.state()["second_subscribers"]) == (most, 1)


def test_a_second_subscriber_is_refused_only_while_the_first_stays(api):
    configure(api, second_subscriber="refused")
    session = Session(api)
    with session.events():
        assert api.get(session.events_url).status_code == 409
    wait_until(lambda: session.state()["streams"] == 0)
    with api.stream("GET", session.events_url) as reply:
        assert reply.status_code == 200


@pytest.mark.parametrize(
    ("reading", "statuses"),
    [("documented", [404, 404, 410]), (200, [200] * 3), ("404", [404] * 3), (410, [410] * 3)],
)
def test_after_the_end(api, reading, statuses):
    configure(api, after_end=reading)
    session = Session(api)
    session.control("end")
    replies = [api.get(session.url), api.delete(session.url), api.get(session.events_url)]
    assert [reply.status_code for reply in replies] == statuses
    assert not any("seconds" in reply.text for reply in replies)


@pytest.mark.parametrize(("queues", "heard"), [(True, [1, 2]), (False, [2])])
def test_events_between_two_subscribers(api, queues, heard):
    configure(api, queues_events=queues)
    session = Session(api)
    with session.events() as events:
        assert next(events).event == "ice-candidate"
    wait_until(lambda: session.state()["streams"] == 0)
    session.control("tick", seconds=1)
    with session.events() as events:
        session.control("tick", seconds=2)
        session.control("end")
        assert ticks(events) == heard


@pytest.mark.parametrize(("voids", "status"), [(False, 200), (True, 401)])
def test_an_old_event_token(api, voids, status):
    configure(api, fresh_token_voids_old=voids)
    session = Session(api)
    fresh = "{url}?event_token={event_token}".format(**api.get(session.url).json()["events"])
    with api.stream("GET", session.events_url) as old, api.stream("GET", fresh) as new:
        assert (old.status_code, new.status_code) == (status, 200)


def test_the_meter_runs_without_media_and_events_may_have_no_ids(api):
    configure(api, event_ids=False, tick_seconds=0.05)
    session = Session(api)
    session.control("meter")
    with session.events() as events:
        assert next(events).id == ""
        tick = next_data(events, "generation_tick")["seconds"]
    assert api.delete(session.url).json()["billed_seconds"] >= tick > 0
