"""What one replica leaves in the store for another still opens. The samples never change."""

import json
from types import SimpleNamespace

from proxy.config.schema import Config
from proxy.identity.directory import Directory
from proxy.identity.seals import Sealer
from proxy.providers import SECTIONS, upstreams_of
from proxy.sessions.handover import Handover
from proxy.sessions.held import from_store
from proxy.sessions.totals import Totals
from proxy.store.records import Claim, Entry, Facts, LiveSession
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


async def test_a_live_session_with_its_backlog_and_total():
    facts = Facts("0603e198534b199b8637", "acme", "ada", "video", "studio", None, 1797840000)
    live = LiveSession(facts, 1797840000.25, (), SEALED["live_session"])
    held = from_store(live, upstreams_of(CONFIG)["video"], SEALER)
    assert (held.session.id, held.session.credential) == ("raw-video", "session-key")
    assert (held.expires, held.event_token) == (1797840630, "raw-event-token")
    assert (held.credential_id, held.issued) == ("token-id", 1797839990.5)
    assert (held.budget_seconds, held.tether) == (600, "replica-a")

    async def read_note(name):
        return {"totals": "replica-a", "totals:replica-a": SEALED["totals"]}[name]

    books = SimpleNamespace(sealer=SEALER, replica="b", store=SimpleNamespace(read_note=read_note))
    assert Handover(books).accept(held, Claim(Entry(), "replica-a", SEALED["backlog"])) is None
    assert [heard.event.name for heard in held.backlog.waiting] == [
        "ice-restart",
        "generation_tick",
    ]
    assert (held.backlog.last_id, held.seconds) == ("3", 2.5)

    totals = Totals(books)
    await totals.load(frozenset())
    totals.restore(held)
    assert held.seconds == 4.5


async def test_a_browser_token_says_when_it_was_issued():
    caller = await Directory(CONFIG, SEALER, None).identify(SEALED["browser_token"])
    assert caller.user == "ada" and round(caller.expires - caller.issued) == 60
