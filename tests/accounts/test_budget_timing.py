"""When budgets end sessions and send thresholds, on a clock that the test moves."""

from contextlib import asynccontextmanager
from unittest import mock

import pytest

from proxy.accounts import budgets
from proxy.accounts.budgets import LOADED_NOTE
from proxy.config.schema import Config
from proxy.providers import SECTIONS
from proxy.store import open_store
from proxy.store.records import ClosedSession, Facts, LiveSession, Progress
from proxy.telemetry.metrics import Metrics
from tests.support.proxies import configuration

NOON = 1_814_443_200


def config_with(seconds):
    tenants = {"acme": {"limits": {"budget": {"seconds": seconds, "per": "day"}}}}
    document = configuration({"video": {"provider": "decart", "api_key": "-"}}, tenants)
    return Config.model_validate(document, context=SECTIONS)


class Account:
    """One tenant's budget. `ended` has the second at which each session was first told to end."""

    def __init__(self, seconds):
        config, self.webhooks = config_with(seconds), mock.AsyncMock()
        self.second, self.ended, self.tenants = 0, {}, dict(config.tenants)
        self.store = open_store(config, Metrics())
        self.budgets = budgets.Budgets(self.tenants, self.store, self.webhooks)

    def now(self):
        return NOON + self.second

    async def begin(self, name, cap=None):
        facts = Facts(name, "acme", None, "video", None, None, NOON)
        await self.store.enter(LiveSession(facts, self.now(), (), "", cap=cap), "id", "replica")
        self.budgets.watch(facts)

    async def spend(self, name, seconds):
        facts = Facts(name, "acme", None, "video", None, None, NOON)
        await self.store.close(ClosedSession(facts, self.now(), seconds, seconds, "provider", None))

    async def pause(self, name, second):
        paused_at = None if second is None else NOON + second
        await self.store.save_progress("replica", {name: Progress(0, paused_at)})

    async def run(self, seconds):
        async def end(facts, *_):
            self.ended.setdefault(facts.session, self.second)

        for _ in range(seconds):
            self.second += 1
            await self.store.beat("replica")
            await self.budgets.enforce(end)

    @property
    def thresholds(self):
        return [call.args[1:3] for call in self.webhooks.announce_threshold.call_args_list]


@asynccontextmanager
async def budget_of(seconds):
    account = Account(seconds)
    with mock.patch("time.time", account.now), mock.patch.object(budgets, "monotonic", account.now):
        await account.store.start()
        yield account
        await account.store.stop()


@pytest.mark.parametrize("spent", [100, 165])
async def test_a_session_that_lived_through_downtime_is_ended_on_time(spent):
    async with budget_of(200) as account:
        await account.spend("earlier", spent)
        await account.begin("long")
        account.second = 20
        await account.pause("long", 2)
        await account.run(1)
        await account.pause("long", None)
        await account.run(100)
        assert account.ended == {"long": 200 - spent}


@pytest.mark.parametrize(("cap", "paused"), [(15, None), (None, 1)])
async def test_downtime_spends_no_budget(cap, paused):
    async with budget_of(400) as account:
        for name in "abcdefgh":
            await account.begin(name, cap)
            await account.pause(name, paused)
        await account.begin("long")
        account.second = 60
        await account.run(5)
        assert (account.ended, account.thresholds) == ({}, [])


async def test_loaded_usage_ends_sessions_at_once_and_a_raised_budget_is_announced_again():
    async with budget_of(1000) as account:
        await account.begin("live")
        await account.run(2)
        await account.spend("loaded", 1000)
        await account.store.write_note(LOADED_NOTE, "new", 60)
        await account.run(2)
        assert account.ended == {"live": 3}
        account.tenants |= config_with(1300).tenants
        account.budgets.reconsider(["acme"])
        await account.run(300)
        assert account.thresholds == [(80, 1000), (100, 1000), (80, 1300), (100, 1300)]


@pytest.mark.parametrize("seconds_watched", [0, 11])
async def test_a_session_at_its_cap_does_not_blame_a_budget_that_has_been_raised(seconds_watched):
    facts = Facts("capped", "acme", None, "video", None, None, NOON)
    async with budget_of(12) as account:
        await account.begin("capped", cap=12)
        await account.run(seconds_watched)
        account.second = 12
        assert account.budgets.exhausted(facts) == "budget_exhausted"
        account.tenants |= config_with(1000).tenants
        account.budgets.reconsider(["acme"])
        assert account.budgets.exhausted(facts) is None


async def test_usage_that_reaches_the_store_just_after_a_look_is_still_announced():
    async with budget_of(100) as account:
        account.budgets.watch(Facts("late", "acme", None, "video", None, None, NOON))
        await account.run(1)
        await account.spend("late", 100)
        await account.run(1)
        assert account.thresholds == [(80, 100), (100, 100)]
