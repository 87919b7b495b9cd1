"""Who tries a failing account again, and when."""

import json
import time
from pathlib import Path

import pytest

from proxy.config.schema import Config
from proxy.identity.seals import Sealer
from proxy.providers import SECTIONS, upstreams_of
from proxy.sessions.fallback import health
from proxy.sessions.tasks import Tasks
from proxy.store.records import Record
from proxy.telemetry.metrics import Metrics
from tests.support.stores import opened

SAMPLE = json.loads((Path(__file__).parents[1] / "samples/3/fallback.json").read_text())
UPSTREAMS = {"video": {"provider": "decart", "api_key": "key"}}
CONFIG = {"secrets": [SAMPLE["secret"]], "upstreams": UPSTREAMS, "tenants": {}}


@pytest.fixture
async def replicas():
    """Two that have read the sample of a state's record, which is long past its skipping."""
    upstreams = upstreams_of(Config.model_validate(CONFIG, context=SECTIONS))
    async with opened("memory://") as store:
        await store.write_records("upstream", [Record(*SAMPLE["state"], time.time() + 60)])
        pair = [health.Health(store, None, Metrics(), Tasks()) for _ in range(2)]
        for number, one in enumerate(pair):
            one.configure(upstreams, Sealer([SAMPLE["secret"]]))
            await one.sync(await store.beat(str(number)))
        yield pair


async def test_one_create_of_all_replicas_tries_it(replicas):
    one, two = replicas
    assert one.statuses() == two.statuses() == [("video", "account_empty", 1797840000.5)]
    assert [await each.claim_trial("video") for each in (one, two, one)] == [True, False, False]
    one.note_success("video")
    assert not one.is_failing("video")


async def test_a_trial_that_shows_nothing_passes_to_the_next_create(replicas):
    one, _ = replicas
    assert await one.claim_trial("video")
    await one.give_back_trial("video")
    assert await one.claim_trial("video")
