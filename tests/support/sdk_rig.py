"""What the tests of `/v1/stream` share: a deployment, and a look at its usage records."""

import re

from tests.support.offers import OFFER
from tests.support.processes import ROOT
from tests.support.proxies import auth, configuration, upstream
from tests.support.waiting import wait_until

MODEL = "studio"
BUDGET = {"seconds": 600, "per": "month"}


def deployment(simulator, tenants, **settings):
    video = upstream("decart", simulator, models={MODEL: "lucy-2.5"})
    return configuration({"video": video}, tenants, **settings)


def documented_example(language, proxy):
    page = (ROOT / "docs/providers/decart-sdk.md").read_text()
    [example] = re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    return example.replace("s://rtc.example.com", proxy.url.removeprefix("http"))


def newest(simulator):
    return simulator.control("GET", "/sessions")[-1]


def act(simulator, action, **body):
    simulator.control("POST", f"/sessions/{newest(simulator)['id']}/{action}", body)


def closing_record(proxy, session):
    """The one usage record that closes the session."""
    [record] = wait_until(lambda: proxy.logs("usage", session=session, phase="ended"))
    return record


def spend_the_budget(proxy, simulator, tenant):
    """With another session, so that no test has to race the clock."""
    create = {"model": MODEL, "sdp": {"type": "offer", "sdp": OFFER}}
    reply = proxy.http.post("/v1/realtime/sessions", json=create, headers=auth(tenant))
    act(simulator, "tick", seconds=BUDGET["seconds"])
    proxy.http.delete(reply.headers["location"], headers=auth(tenant)).raise_for_status()
