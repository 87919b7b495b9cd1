"""`end_after_disconnect_seconds`, on two replicas."""

import asyncio
import time

from tests.support.customers import Customer, all_of, heard_of
from tests.support.proxies import Proxy, configuration, upstream
from tests.support.waiting import eventually


async def test_only_a_client_that_listened_and_stayed_away_loses_its_session(http, decart, redis):
    async def listen_once(customer, replica):
        async with customer.listening(replica) as heard:
            await heard_of(heard, "generation_tick")

    async def crashes():
        customer = Customer(http, decart, one)
        await listen_once(customer, one)
        left = time.monotonic()
        assert (await customer.assert_billed_exactly(one, two))["reason"] == "client_gone"
        assert time.monotonic() - left >= 10
        await asyncio.sleep(1)  # The others' time is up by now too.
        is_late.set()

    async def still_runs(customer):
        await asyncio.wait_for(is_late.wait(), 40)
        assert not (await customer.at_provider())["ended"]

    async def comes_back(replica):
        customer = Customer(http, decart, one)
        await listen_once(customer, one)
        async with customer.listening(replica):
            await still_runs(customer)

    async def loses_its_replica():
        customer = Customer(http, decart, leaving)
        async with customer.listening(leaving) as heard:
            await heard_of(heard, "generation_tick")
            leaving.process.terminate()
            await eventually(lambda: leaving.logs("stopped"))
        await still_runs(customer)

    tenants = {"acme": {"limits": {"end_after_disconnect_seconds": 10}}}
    settings = {"storage": redis.url, "storage_timeout_seconds": 5}
    config = configuration({"video": upstream("decart", decart)}, tenants, **settings)
    is_late = asyncio.Event()
    with Proxy(config) as one, Proxy(config) as two, Proxy(config) as leaving:
        await all_of(
            {
                "never listens": still_runs(Customer(http, decart, one)),
                "comes back": comes_back(one),
                "comes back elsewhere": comes_back(two),
                "loses its replica": loses_its_replica(),
                "crashes": crashes(),
            }
        )
