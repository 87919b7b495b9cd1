"""A budget never cuts prepaid time short."""

import asyncio

from tests.providers.in_process import InProcess, Simulated
from tests.providers.test_mirrorstage import buy, section
from tests.support.proxies import auth, configuration
from tests.support.receivers import SECRET
from tests.support.waiting import wait_until


def test_sessions_that_outlast_their_budget_are_not_listed_as_ending():
    simulator = Simulated("mirrorstage")
    tenants = {"acme": {"limits": {"budget": {"seconds": 10, "per": "month"}}}}
    hook = {"url": "https://billing.test/hook", "secret": SECRET}
    config = configuration({"gpu": section(simulator)}, tenants, webhooks=[hook])
    with InProcess(config, simulator) as proxy:
        deliveries = proxy.answer("POST", hook["url"], 204).calls
        for _ in range(2):
            asyncio.run(buy(proxy, auth("acme")))
        wait_until(lambda: any(b'"percent":100' in call.request.content for call in deliveries))
        listed = proxy.http.get("/v1/tenant/sessions", headers=auth("acme")).json()["sessions"]
        assert [session["ending"] for session in listed] == [False, False]
