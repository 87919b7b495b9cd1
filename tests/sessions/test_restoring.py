"""A session that is rebuilt from the store keeps its age, though the clock has stepped back."""

from dataclasses import replace

import pytest

from proxy.identity.sessions import Session, seal_session
from proxy.providers import upstreams_of
from proxy.sessions.state import Now
from proxy.sessions.tracked import TrackedSession, described, from_store, to_store
from tests.sessions.test_stored_formats import CONFIG, SEALER

STARTED = 1_800_000_000


@pytest.mark.parametrize("step", [0, -20, -3600])
def test_a_step_back_while_no_replica_ran_changes_neither_age_nor_lease(step):
    upstream, created = upstreams_of(CONFIG)["video"], Now(1000, STARTED)
    session = Session("video", "acme", None, None, "id", None, "studio", STARTED, None)
    state = described(upstream, seal_session(SEALER, session), created)
    live = to_store(TrackedSession(session, upstream, state), SEALER, created)
    live = replace(live, seconds=26, watched_until=STARTED + 40)

    restored = from_store(live, upstream, SEALER, Now(50, STARTED + 40 + step)).state

    assert restored.begun == 50 - 40
    assert restored.expires - restored.begun == upstream.config.lease_seconds
