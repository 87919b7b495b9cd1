"""How the file and the stored records make up the tenants in service."""

import asyncio
import itertools
import json
import time

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from proxy.config.schema import Config, TenantConfig
from proxy.identity.jwts import JwtVerifier
from proxy.identity.revocations import Revocations
from proxy.identity.tenants import shared_read
from proxy.identity.tenants.registry import Tenants
from proxy.identity.tenants.stored import StoredTenant
from proxy.providers import SECTIONS
from proxy.sessions.access import Access
from proxy.sessions.tracked import Credential
from proxy.store import open_store
from proxy.store.packing import unpack_record
from proxy.store.records import Facts, Record
from proxy.telemetry.metrics import Metrics
from tests.support.processes import ROOT
from tests.support.proxies import configuration

ONE, TWO = (f"sha256:{digit * 64}" for digit in "12")


def config_of(tenants=None, dedicated=False, fallbacks=()):
    upstreams = {
        "video": {"provider": "decart", "api_key": "-", "fallbacks": list(fallbacks)},
        "own": {"provider": "decart", "api_key": "-", "mount": "/own", "dedicated": dedicated},
    }
    document = configuration(upstreams, tenants or {}, admin_keys=[f"sha256:{'a' * 64}"])
    return Config.model_validate(document, context=SECTIONS)


@pytest.fixture
async def load():
    """Gives the tenants of a replica whose store took these records, in this order."""
    stores = []

    async def load(records, config=None, on_change=lambda _: None):
        config = config or config_of()
        stores.append(store := open_store(config, Metrics()))
        await store.start()
        tenants = Tenants(config, store, on_change)
        tenants.notice(await store.beat("one"), time.monotonic())
        await tenants.sync()
        for record in records:
            await tenants.write([record])
        return tenants

    yield load
    for store in stores:
        await store.stop()


def created(name, keys=(), **settings):
    return StoredTenant(name).replacement(settings, keys)


async def test_the_sample_of_format_1_opens(load):
    lines = (ROOT / "tests/samples/3/tenants.txt").read_text().splitlines()
    tenants = await load(map(unpack_record, lines))
    assert list(tenants) == ["acme"] and tenants["acme"].api_keys == [TWO]
    assert tenants["acme"].limits.budget.seconds == 3600
    assert tenants.stored("gone").was_deleted


async def test_a_new_tenant_of_an_old_name_has_none_of_its_keys_in_any_order(load):
    tenants = await load(old := created("acme", [ONE]))
    deletion = tenants.stored("acme").deletion()
    await tenants.write(deletion)
    new = tenants.stored("acme").replacement({"tiers": ["fast"]}, [TWO])
    for records in itertools.permutations([*old, deletion[0], *new], 5):
        if records.index(new[0]) < records.index(new[1]):
            merged = (await load(records))["acme"]
            assert (merged.api_keys, merged.tiers) == ([TWO], ["fast"])


async def test_a_deletion_wins_over_records_from_a_clock_that_is_ahead(load):
    ahead = [one._replace(version=one.version + 10**9) for one in created("acme", [ONE])]
    tenants = await load(ahead)
    await tenants.write(tenants.stored("acme").deletion())
    assert not (tenants or tenants.by_hash or tenants.names)


async def test_a_key_that_two_stored_tenants_claim_works_for_neither(load):
    tenants = await load([*created("a", [ONE]), *created("b", [ONE, TWO])])
    assert list(tenants.by_hash) == [TWO]
    assert tenants.problems("a") == ["api_keys: is the same as in the tenant b"]
    await tenants.write(tenants.stored("b").key_removal([ONE]))
    assert tenants.by_hash[ONE].tenant == "a" and not tenants.problems("a")


async def test_a_dedicated_upstream_never_has_two_tenants(load):
    tenants = await load([*created("a"), *created("b", upstreams=["own"])])
    tenants.configure(config_of(dedicated=True))
    assert (tenants["a"].upstreams, tenants["b"].upstreams) == (["video"], [])
    await tenants.write(tenants.stored("a").replacement({"upstreams": ["video"]}, None))
    assert tenants["b"].may_use("own")
    (mistake,) = tenants.mistakes("c", TenantConfig())
    assert "own is dedicated to the tenant b" in mistake
    tenants.configure(config_of({"filed": {}}, dedicated=True))
    assert [name for name in tenants if tenants[name].may_use("own")] == ["filed"]


async def test_a_fallback_is_no_way_to_anothers_dedicated_upstream(load):
    filed = {"filed": {"upstreams": ["video"]}}
    tenants = await load(created("a", upstreams=["video"]), config_of(dedicated=True))
    tenants.configure(config_of(filed, dedicated=True, fallbacks=["own"]))
    assert tenants["a"].upstreams == []
    for upstream in ("video", "own"):
        (mistake,) = tenants.mistakes("b", TenantConfig(upstreams=[upstream]))
        assert "own is dedicated to the tenant filed" in mistake
    tenants.configure(config_of(dedicated=True, fallbacks=["own"]))
    assert tenants["a"].may_use("video")


async def test_a_jwt_for_two_tenants_is_the_files_whatever_changed_last(load):
    key = Ed25519PrivateKey.generate()
    pem = key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()

    def addressed(claim, audience):
        terms = {"issuer": "i", "audience_claim": claim, "audience": audience}
        return {"jwt": terms | {"public_key": pem}}

    async def tenant_of(**claims):
        token = jwt.encode({"iss": "i", "sub": "ada", "exp": 2**32} | claims, key, "EdDSA")
        return (await JwtVerifier(tenants, None, {}).verify(token)).caller.tenant

    stored = [*created("a", **addressed("org", "o")), *created("b", **addressed("azp", "z"))]
    for records in (stored, stored[::-1]):
        tenants = await load(records)
        assert await tenant_of(org="o", azp="z") == "b"
        filed = {"one": addressed("team", "t"), "two": addressed("azp", "y")}
        tenants.configure(config_of(filed))
        assert await tenant_of(org="o", team="t", azp="y") == "one"
        assert await tenant_of(azp=["z", "y"]) == "two"


@pytest.mark.parametrize(
    "value", [json.dumps({"v": 1, "settings": {"later": 1}}), '{"v":2,"settings":{}}', "[1", "7"]
)
async def test_settings_that_this_release_cannot_read_stop_nothing_and_end_nothing(load, value):
    begun = time.monotonic()
    unread = Record(int(time.time() * 1e6) + 10**6, "acme/settings", value)
    tenants = await load([*created("acme", [ONE]), unread, *created("other")])
    assert list(tenants) == ["other"] and tenants.names == ["acme", "other"]
    assert "rejects its settings" in tenants.problems("acme")[0]
    access, facts = Access(tenants, Revocations()), Facts("s", "acme", None, "video", None, None, 0)
    access.note_reload()
    assert access.reason_to_end(facts, Credential(key_id="1" * 16), begun) is None
    await tenants.write(tenants.stored("acme").deletion())
    assert access.reason_to_end(facts, Credential(key_id="1" * 16), begun) == "tenant_disabled"


async def test_no_session_is_ended_on_knowledge_that_may_be_behind(load):
    facts, begun = Facts("s", "acme", None, "video", None, None, 0), time.monotonic()
    unread = Access(Tenants(config_of(), None, lambda _: None), Revocations())
    unread.note_reload()
    assert unread.reason_to_end(facts, Credential(), begun) is None

    tenants = await load(created("acme", disabled=True))
    access, begun = Access(tenants, Revocations()), time.monotonic()
    assert access.reason_to_end(facts, Credential(), begun) is None
    await tenants.read_changes()
    assert access.reason_to_end(facts, Credential(), begun) == "tenant_disabled"


async def test_a_change_touches_only_its_tenant(load):
    changed = []
    tenants = await load([*created("a", [ONE]), *created("b")], on_change=changed.append)
    other = tenants["b"]
    changed.clear()
    await tenants.write(tenants.stored("a").key_addition([TWO]))
    assert changed == ["a"] and tenants["b"] is other
    tenants.configure(config_of({"filed": {"api_keys": [ONE]}}))
    assert changed == ["a", "a", "filed"] and tenants["b"] is other
    assert (tenants.by_hash[ONE].tenant, tenants["a"].api_keys) == ("filed", [TWO])


async def test_unknown_keys_share_reads_that_begin_after_they_ask():
    starts = []

    async def read():
        starts.append(time.monotonic())
        await asyncio.sleep(0.01)

    async def ask():
        for _ in range(3):
            asked = time.monotonic()
            await shared.wait()
            assert starts[-1] >= asked

    shared = shared_read.SharedRead(read)
    await asyncio.gather(*(ask() for _ in range(500)))
    assert len(starts) == 3
    assert starts[2] - starts[0] >= 1.9 * shared_read.PAUSE_SECONDS
