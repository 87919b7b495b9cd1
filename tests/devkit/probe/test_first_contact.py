"""First contact tells the simulator's readings apart."""

import functools
import json

import pytest

from proxy.cli import main
from proxy.devkit.probe import Options, first_contact
from proxy.devkit.probe.options import http_client

PAUSE = 0.2


@pytest.fixture
async def run(simulator):
    async def run_trial(trial, **settings):
        simulator.control("PATCH", "/settings", {"tick_seconds": 0.1} | settings)
        return await trial(contact, first_contact.SHORT_CAP)

    async with http_client(simulator.url) as client:
        options = Options(timeout=20)
        contact = first_contact.Contact(client, simulator.url, simulator.api_key, options, PAUSE)
        yield run_trial


def test_the_command_says_its_cost_and_finds_the_default_readings(simulator, capsys, monkeypatch):
    hasty = functools.partial(first_contact.Contact, pause=PAUSE, patience=1)
    monkeypatch.setattr(first_contact, "Contact", hasty)
    simulator.control("PATCH", "/settings", {"tick_seconds": 0.1})
    earlier = len(simulator.control("GET", "/sessions"))
    flags = ["--api-key", simulator.api_key, "--first-contact", "--json", "--timeout", "30"]
    assert main(["probe", simulator.url, *flags]) == 0
    output, progress = capsys.readouterr()
    found = {one["question"]: one["answer"] for one in json.loads(output)["findings"]}
    expected = {
        "second_subscriber": "copied",
        "early_events": "wait",
        "unheard_events": "wait",
        "event_ids": "yes",
        "last_event_id": "replays nothing",
        "old_event_token": "still works",
        "tick_spacing": "0.",
        "final_figures": "agree",
        "after_end": "GET 404, DELETE 404, events 410",
        "figure_after_end": "none",
        "vanished_client": "no end event",
        "token_reuse": "works",
        "sdk_room_left": "a final figure",
        "sdk_socket_closed": "the video stops",
    }
    assert {name: found[name][: len(start)] for name, start in expected.items()} == expected
    caps = [one["max_seconds"] for one in simulator.control("GET", "/sessions")[earlier:]]
    assert f"{len(caps)} sessions" in progress
    assert f"{sum(caps)} s at most" in progress
    assert "decart-evt" not in output


@pytest.mark.parametrize("reading", ["shared", "replaces", "refused"])
async def test_a_second_subscriber(run, reading):
    found = await run(first_contact.two_subscribers, second_subscriber=reading)
    assert found["second_subscriber"].startswith(reading)


async def test_a_token_that_starts_one_session(run):
    found = await run(first_contact.reusing_a_token, token_starts_one_session=True)
    assert found == {"token_reuse": "refused (HTTP 401)"}


async def test_lost_events_no_ids_and_a_voided_token(run):
    readings = {"queues_events": False, "event_ids": False, "fresh_token_voids_old": True}
    found = await run(first_contact.reattaching, **readings)
    assert (found["unheard_events"], found["event_ids"]) == ("lost", "no")
    assert found["old_event_token"] == "void (HTTP 401)"


@pytest.mark.parametrize("status", [200, 404, 410])
async def test_after_the_end(run, status):
    found = await run(first_contact.metering, after_end=status)
    assert found["after_end"] == f"GET {status}, DELETE {status}, events {status}"


async def test_an_inactivity_limit_and_a_room_whose_emptying_ends_nothing(run):
    found = await run(first_contact.leaving_the_room, ends_when_room_empties=False)
    assert found == {"sdk_room_left": "no final figure"}
    found = await run(first_contact.vanishing, inactivity_seconds=2.5)
    assert "(timeout)" in found["vanished_client"]


def test_a_wrong_key_settles_nothing(simulator, capsys):
    assert main(["probe", simulator.url, "--api-key", "wrong-key", "--first-contact"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == len(first_contact.TRIALS)
    assert all("NOT SETTLED" in line and "wrong-key" not in line for line in lines)
