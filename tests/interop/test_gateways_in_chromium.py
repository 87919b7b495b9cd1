"""The browser client through each gateway example, which it speaks HTTP/2 to."""

import pytest

from tests.deploy.gateways import behind, caddy, envoy, haproxy, nginx, traefik
from tests.web.conftest import browser, tenant_app  # noqa: F401 (fixtures)
from tests.web.tabs import Tab, deployment


@pytest.mark.parametrize("gateway", [nginx, envoy, caddy, haproxy, traefik])
def test_video_a_prompt_and_a_large_image(gateway, browser, tenant_app, decart, redis, tmp_path):  # noqa: F811
    config = deployment(decart, tenant_app, storage=redis.url, storage_prefix=gateway.__name__)
    with (
        behind(gateway, tmp_path, config) as site,
        browser.new_context(ignore_https_errors=True) as context,
    ):
        page, protocols = context.new_page(), set()
        network = context.new_cdp_session(page)
        network.on(
            "Network.responseReceived", lambda event: protocols.add(event["response"]["protocol"])
        )
        page.goto(tenant_app)
        network.send("Network.enable")

        tab = Tab(page, site.replicas[0], decart)
        tab.play(url=site.url, token=tab.proxy.token("acme"))
        tab.steer("blue")
        tab.run("session.setImage(new Blob([new Uint8Array(10 * 2 ** 20)]))")
        assert tab.session()["image_bytes"] == 10 * 2**20
        tab.wait_for_ticks()
        assert tab.run("session.close()")["billedSeconds"] == tab.session()["seconds"]
        assert tab.run("seen.errors") == []
        assert set(tab.statuses("PATCH")) == {204}
        assert protocols - {"data"} == {"h2"}
