"""A proxy with three Luxxon upstreams, and a client for each tenant."""

from contextlib import contextmanager

from proxy.devkit.simulators.luxxon.workspaces import CONSUMER, OPERATOR
from tests.providers.whip_rig import Audited, bearer
from tests.support.proxies import configuration, upstream

ORDER = {"lat": 52.37, "lng": 4.89, "maxDurationSeconds": 120}
_TELLTALES = ["luxxon", "cloudflare", "cf-ray", "x-lx", "lx_session", "lxct_", "MARKED", "webRTC/"]
_TELLTALES += ["videoBackendRef", "workspaceId", CONSUMER.id, OPERATOR.id]
_TELLTALES += [CONSUMER.wallet, OPERATOR.wallet]


def three_upstreams(sim, follow=False, **consumers):
    """`consumers` share a key at the root. `crew` operates, and `solo` has a key to itself."""

    def section(**settings):
        return upstream("luxxon", sim, base_url=f"{sim.url}/api/v1", follow=follow, **settings)

    operator = {"api_key": f"{sim.api_key}-operator", "workspace_id": OPERATOR.id}
    upstreams = {
        # Replaces the default, so that no test can reach the real media edge.
        "feeds": section(allowed_hosts=[], ice_hosts={"stun.vendor.example": "stun.own.example"}),
        "crew": section(allowed_hosts=[], mount="/crew", dedicated=True, **operator),
        "solo": section(allowed_hosts=[], mount="/solo", dedicated=True),
    }
    tenants = {name: own | {"upstreams": ["feeds"]} for name, own in consumers.items()}
    tenants |= {name: {"upstreams": [name]} for name in ("crew", "solo")}
    return configuration(upstreams, tenants)


class Tenant:
    """Calls as the provider's SDK does: paths under a base URL, with a Bearer token."""

    def __init__(self, http, name, headers=None):
        self._http, self._headers = http, headers or bearer(name)
        self._mount = f"/{name}" if name in ("crew", "solo") else ""

    def call(self, method, path, body=None, **options):
        url = self._mount + path
        return self._http.request(method, url, json=body, headers=self._headers, **options)

    def data(self, method, path, body=None):
        reply = self.call(method, path, body)
        assert reply.status_code == 200, reply.text
        return reply.json()["data"]

    def request(self, **terms):
        """The path of a new session."""
        return f"/sessions/{self.data('POST', '/sessions', ORDER | terms)['id']}"

    def accept(self):
        """The path, for this operator, of the newest session."""
        path = f"/sessions/{self.data('GET', '/sessions')[0]['id']}"
        assert self.data("POST", f"{path}/accept", {})["state"] == "ASSIGNED"
        return path


def refusal(reply):
    return reply.status_code, reply.json()["code"]


@contextmanager
def luxxon_client(proxy, sim):
    def raw_ids():
        fields = ("id", "videoBackendRef", "settlementTxHash")
        return [one[f] for one in sim.control("GET", "/sessions") for f in fields if one[f]]

    with Audited(proxy, lambda: [*_TELLTALES, f"127.0.0.1:{sim.port}", *raw_ids()]) as http:
        yield http
        http.check_log(proxy, *raw_ids())
    sim.control("DELETE", "/sessions")
    sim.control("DELETE", "/settings")
    sim.forget()
