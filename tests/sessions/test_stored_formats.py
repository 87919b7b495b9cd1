"""What one replica leaves in the store for another still opens. The samples never change."""

import json
from types import SimpleNamespace

from proxy.config.schema import Config
from proxy.identity.directory import Directory
from proxy.identity.seals import Sealer
from proxy.identity.tenants.index import TenantIndex
from proxy.providers import SECTIONS, upstreams_of
from proxy.sessions.events import TotalInherited
from proxy.sessions.state import Now
from proxy.sessions.streams.handover import Handover
from proxy.sessions.streams.stream import SessionStream
from proxy.sessions.tracked import Credential, from_store, to_store
from proxy.sessions.unended import Unended
from proxy.store.records import Claim, Entry, Facts, LiveSession, Record
from proxy.store.sqlite import SqliteStore
from tests.support.processes import ROOT
from tests.support.proxies import configuration

SEALED = json.loads((ROOT / "tests/samples/2/sealed.json").read_text())
SEALER = Sealer(["the-secret-that-sealed-the-samples"])
KEY_HASH = "sha256:c52eb868816583ec81e6cbf1506fbef628b41ddc3413886a5bc1b0a4045432ac"
CONFIG = Config.model_validate(
    configuration(
        {"video": {"provider": "decart", "api_key": "-"}}, {"acme": {"api_keys": [KEY_HASH]}}
    ),
    context=SECTIONS,
)
NOW = Now(1000, 1797840030)


def restored(sealed):
    facts = Facts("0603e198534b199b8637", "acme", "ada", "video", "studio", None, 1797840000)
    live = LiveSession(facts, 1797840000.25, (), sealed)
    return from_store(live, upstreams_of(CONFIG)["video"], SEALER, NOW)


def test_a_live_session_with_its_backlog():
    tracked = restored(SEALED["live_session"])
    state = tracked.state
    assert (tracked.session.id, tracked.session.credential) == ("raw-video", "session-key")
    assert (NOW.date(state.expires), state.event_token) == (1797840630, "raw-event-token")
    assert tracked.credential == Credential("token-id", 1797839990.5)
    assert (state.budget_cap, tracked.socket_replica) == (600, "replica-a")

    events, stream = [], SessionStream(tracked)
    results = SimpleNamespace(post=lambda _, event: events.append(event))
    handover = Handover(SimpleNamespace(sealer=SEALER, replica="b"), None, results)
    handover.accept(stream, Claim(Entry(), "replica-a", SEALED["backlog"]))
    names = [heard.event.name for heard in stream.backlog.waiting]
    assert (names, stream.backlog.last_id) == (["ice-restart", "generation_tick"], "3")
    assert (stream.previous_reader, events) == (None, [TotalInherited(2.5)])


def test_a_live_session_names_its_key_after_the_fields_that_0_2_0_reads():
    sealed = json.loads((ROOT / "tests/samples/3/sealed.json").read_text())["live_session"]
    tracked = restored(sealed)
    assert tracked.credential == Credential("token-id", 1797839990.5, "c52eb868", False)
    written = SEALER.unseal("live session 1", to_store(tracked, SEALER, NOW).sealed)
    assert written[:7] == SEALER.unseal("live session 1", SEALED["live_session"])


async def test_a_session_that_may_still_run():
    value = (ROOT / "tests/samples/3/unended.txt").read_text()
    store = SqliteStore(None, 400)
    await store.start()
    await store.write_records("unended", [Record(1, "0603e198534b199b8637", value)])
    await (unended := Unended(store)).sync(await store.beat("replica"))
    await store.stop()
    (live,) = unended.values()
    assert (live.facts.user, live.ending, live.cap) == ("ada", "revoked", 605)
    assert restored(live.sealed).session.id == "raw-video"


async def test_a_browser_token_says_when_it_was_issued():
    caller = await Directory(TenantIndex(CONFIG.tenants), SEALER, None).identify(
        SEALED["browser_token"]
    )
    assert caller.user == "ada" and round(caller.expires - caller.issued) == 60
