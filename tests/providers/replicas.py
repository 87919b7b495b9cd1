"""What the tests on two replicas share."""

from tests.support.proxies import auth


def start_afresh(redis, proxy, tenants):
    """Ends what earlier tests have left, as its replica would enter it in the emptied store."""
    for tenant in tenants:
        for live in proxy.http.get("/v1/tenant/sessions", headers=auth(tenant)).json()["sessions"]:
            proxy.http.delete(f"/v1/tenant/sessions/{live['session']}", headers=auth(tenant))
    redis.cli("flushall")
