"""A feed that a dedicated key reads counts once, with the figure that is charged."""

import time

import pytest

from tests.providers.in_process import InProcess
from tests.support.proxies import auth, configuration

API = "https://feeds.test"
FEED = {
    "id": "feed-1",
    "state": "ENDED",
    "cleanSeconds": 300,
    "consumerWorkspaceId": "ours",
    "createdAt": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()),
}


def serving(tmp_path, name):
    section = {"provider": "luxxon", "base_url": API, "api_key": "key", "workspace_id": "ours"}
    upstreams = {name: section | {"dedicated": True}}
    return InProcess(configuration(upstreams, {"acme": {}}, storage=f"sqlite:///{tmp_path}/db"))


def read_the_feed(proxy):
    proxy.router.get(f"{API}/sessions").respond(json={"data": [FEED]})
    proxy.router.get(f"{API}/sessions/feed-1").respond(json={"data": FEED})
    (listed,) = proxy.http.get("/sessions", headers=auth("acme")).json()["data"]
    proxy.http.get(f"/sessions/{listed['id']}", headers=auth("acme")).raise_for_status()
    return listed["id"]


def usage(proxy):
    (row,) = proxy.http.get("/v1/tenant/usage", headers=auth("acme")).json()["rows"]
    return row["sessions"], row["seconds"]


def test_a_renamed_upstream_does_not_count_a_past_feed_again(tmp_path):
    for name, records in (("feeds", 1), ("cameras", 0)):
        with serving(tmp_path, name) as proxy:
            read_the_feed(proxy)
            assert (usage(proxy), len(proxy.logs("usage"))) == ((1, 300), records)


@pytest.mark.parametrize("name", ["feeds", "renamed"])
def test_a_settlement_of_nothing_replaces_the_figure(tmp_path, name):
    with serving(tmp_path, "feeds") as proxy:
        read_the_feed(proxy)
    with serving(tmp_path, name) as proxy:
        feed = read_the_feed(proxy)
        settled = {"state": "CONFIRMED", "payload": {"chargeableSeconds": 0}}
        proxy.router.get(f"{API}/settlements/feed-1").respond(json={"data": settled})
        proxy.http.get(f"/settlements/{feed}", headers=auth("acme")).raise_for_status()
        assert usage(proxy) == (1, 0)
