"""The least of a Decart session, for tests that are about something else."""

from tests.support.offers import OFFER

SESSIONS = "/v1/realtime/sessions"
CREATE = {"model": "lucy-2.5", "sdp": {"type": "offer", "sdp": OFFER}, "prompt": "red"}


def events_url(created):
    events = created.json()["events"]
    return f"{events['url'].partition('?')[0]}?event_token={events['event_token']}"
