"""All five adapters in one app, before a provider whose every answer a test writes."""

import itertools
from contextlib import contextmanager

from tests.providers.in_process import InProcess
from tests.support.proxies import auth, configuration

SDP = {"content-type": "application/sdp"}
FRAGMENT = {"content-type": "application/trickle-ice-sdpfrag"}
PAGE = b"<html><h1>Blocked</h1>Reference 18.2f</html>"
PROVIDERS = ("decart", "protoface", "luxxon", "mirrorstage", "whip")
# For each provider: the path of a create, its body, and the calls that read and end a session.
_CREATES = {
    "decart": ("/v1/realtime/sessions", {"model": "m", "sdp": {"type": "offer", "sdp": "v=0"}}),
    "protoface": ("/v1/sessions", {"avatar_id": "a"}),
    "luxxon": ("/sessions", {"maxDurationSeconds": 60}),
    "mirrorstage": ("/v1/sessions", {}),
}
SESSION_CALLS = {
    "decart": [("GET", ""), ("PATCH", ""), ("POST", "/prompt"), ("DELETE", "")],
    "protoface": [("GET", ""), ("POST", "/end")],
    "luxxon": [("GET", ""), ("GET", "/frame"), ("POST", "/end"), ("DELETE", "")],
    "mirrorstage": [("GET", ""), ("POST", "/extend"), ("DELETE", "")],
    "whip": [("GET", ""), ("PATCH", ""), ("DELETE", "")],
}
_ids = itertools.count(100_000)


def origin(name):
    return f"https://{name}.test"


class Mocked(InProcess):
    """Each upstream is mounted under its name. `single` has one slot, and `capped` a time limit."""

    def __init__(self, **changes):
        upstreams = {
            name: {"provider": name, "base_url": origin(name), "mount": f"/{name}", "follow": False}
            | ({} if name == "mirrorstage" else {"api_key": "provider-key-MARKED"})
            | changes.get(name, {})
            for name in PROVIDERS
        }
        limits = {
            "acme": {},
            "single": {"concurrent_sessions": 1},
            "capped": {"max_session_seconds": 600},
            "slow": {"control": "1/hour"},
        }
        shared = [name for name, section in upstreams.items() if not section.get("dedicated")]
        grants = {"upstreams": shared, "streams": {"publish": ["*"], "play": ["*"]}}
        tenants = {name: grants | {"limits": own} for name, own in limits.items()}
        tenants["crew"] = {"limits": limits["single"]}
        super().__init__(configuration(upstreams, tenants))

    def says(self, name, method, status, body=None, headers=None):
        return self.answer(method, origin(name), status, body, headers)

    def create(self, name, tenant="acme", stream="cam", headers=None, **fields):
        headers = auth(tenant) | (headers or {})
        if name == "whip":
            return self.http.post(f"/whip/{stream}/whip", content=b"v=0", headers=headers | SDP)
        path, body = _CREATES[name]
        paid = {"payment-signature": "e30="} if name == "mirrorstage" else {}
        return self.http.post(f"/{name}{path}", json=body | fields, headers=headers | paid)

    def will_create(self, name, **fields):
        raw = f"raw-{next(_ids)}"
        if name == "whip":
            return self.says(name, "POST", 201, b"v=0", SDP | {"location": f"/s/{raw}"})
        body = {
            "decart": {"session_id": raw, "sdp": {"sdp": "v=0"}, "events": {"event_token": "t"}}
            | {"apiKey": "client-token-MARKED"},  # It is also the answer to a request for a token.
            "protoface": {"id": raw},
            "luxxon": {"data": {"id": raw}},
            "mirrorstage": {"session_id": raw, "token": "sk_1"},
        }[name]
        return self.says(name, "POST", 201, body | fields)

    def open(self, name, tenant="acme"):
        """The URL of a new session."""
        self.will_create(name)
        reply = self.create(name, tenant)
        assert reply.status_code == 201, reply.text
        if "location" in reply.headers:
            return reply.headers["location"]
        return f"{reply.url}/{reply.json().get('data', reply.json())['id']}"

    def call(self, method, url, tenant="acme"):
        if "/whip/" in url:
            return self.http.request(method, url, headers=auth(tenant) | FRAGMENT)
        return self.http.request(method, url, json={}, headers=auth(tenant))

    def ends(self):
        return [record for record in self.logs("usage") if "basis" in record]

    @contextmanager
    def paging_nobody(self):
        before = self.metric("upstream_faults_total")
        yield
        assert self.metric("upstream_faults_total") == before
