"""What browsers and gateways send."""

import pytest

from tests.support.proxies import Proxy, auth, configuration, upstream
from tests.support.scripted import CREATE, SESSIONS, Session
from tests.support.sockets import connect, read_until, request
from tests.support.waiting import wait_until

PUBLIC = "https://rtc.example.com/ai"
ACME, OTHER = "https://app.acme.example", "https://other.example"


@pytest.fixture(scope="module")
def config(scripted):
    tenants = {
        "acme": {"origins": [ACME.upper() + ":443/"]},
        "other": {"origins": [OTHER]},
        "apps": {"origins": ["capacitor://localhost", "https://*.app.example"]},
        "slow": {"origins": [ACME], "limits": {"create": "1/hour"}},
    }
    return configuration({"video": upstream("decart", scripted)}, tenants, public_url=PUBLIC)


@pytest.fixture(scope="module")
def behind_gateway(scripted):
    config = configuration({"video": upstream("decart", scripted, mount="/video")})
    with Proxy(config | {"trusted_proxies": ["127.0.0.1", "10.0.0.0/8"]}) as server:
        yield server


@pytest.mark.parametrize("form", ["{url}/{id}", "{path}/{id}", "sessions/{id}", "{path}/{id}?a=1"])
@pytest.mark.parametrize("prefix", ["", "/ai"])
def test_location_is_one_url_under_the_prefix(proxy, provider, form, prefix):
    created = provider.created()
    location = form.format(url=provider.url + SESSIONS, path=SESSIONS, id=created["session_id"])
    provider.answer("create", 201, created, {"location": location})
    reply = proxy.http.post(prefix + SESSIONS, json=CREATE, headers=auth("acme"))
    path = f"{SESSIONS}/{reply.json()['session_id']}"
    assert reply.headers.get_list("location") == [PUBLIC + path]
    assert reply.json()["events"]["url"] == f"{PUBLIC}{path}/events"
    assert proxy.http.delete(prefix + path, headers=auth("acme")).status_code == 200
    assert created["session_id"] not in provider.live


@pytest.mark.parametrize(
    "path", ["/healthz", "/readyz", "/client.js", "/ai/healthz", "/ai/client.js"]
)
def test_pages_that_need_no_credential(proxy, path):
    assert proxy.http.get(path).status_code == 200


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("POST", SESSIONS + "/", 404),
        ("POST", "/" + SESSIONS, 404),
        ("POST", "/v1/realtime/x/../sessions", 404),
        ("POST", "/v1/realtime%2Fsessions", 404),
        ("POST", "/v1/generate/lucy", 404),
        ("GET", "/", 404),
        ("GET", "/metrics", 404),
        ("GET", SESSIONS, 405),
    ],
)
def test_only_listed_routes_are_forwarded_and_none_redirects(proxy, provider, method, path, status):
    with connect(
        proxy.port, request(method, path, auth("acme") | {"connection": "close"})
    ) as client:
        assert read_until(client).startswith(b"HTTP/1.1 %d" % status)
    assert not provider.seen


@pytest.mark.parametrize(
    ("sent", "received"),
    [
        ("*", "*"),
        ('"*"', '"*"'),
        ('"7"', '"7"'),
        ("7", "7"),
        ('W/"7"', '"7"'),
        ('W/"7", W/"8"', '"7", "8"'),
        (None, None),
    ],
)
def test_tags_pass_as_they_are_but_for_a_gateways_weakening(
    proxy, provider, session, sent, received
):
    provider.answer("patch", 204, headers={"etag": "unquoted-8"})
    reply = proxy.http.patch(
        session.path, json={}, headers=auth("acme") | ({"if-match": sent} if sent else {})
    )
    assert provider.seen[0].headers.get("if-match") == received
    assert reply.headers["etag"] == "unquoted-8"


def test_a_header_that_cannot_be_forwarded_is_named(proxy, provider, session):
    reply = proxy.http.patch(session.path, json={}, headers=auth("acme") | {"if-match": b"\xe9"})
    assert reply.status_code == 400 and "if-match" in reply.text


def test_a_preflight_is_local_and_free(proxy, provider, session):
    asked = {
        "access-control-request-method": "PATCH",
        "access-control-request-headers": "if-match,x-api-key",
    }
    reply = proxy.http.options(session.path, headers=asked | {"origin": ACME})
    assert reply.is_success and reply.headers["access-control-allow-origin"] == ACME
    assert "PATCH" in reply.headers["access-control-allow-methods"]
    assert reply.headers["access-control-allow-headers"] == "if-match,x-api-key"
    assert not provider.seen and "ratelimit-limit" not in reply.headers
    stranger = proxy.http.options(session.path, headers=asked | {"origin": "https://evil.example"})
    assert not [name for name in stranger.headers if name.startswith("access-control")]
    logged = {"error": "origin_refused", "origin": "https://evil.example"}
    assert proxy.log_of(stranger).items() >= logged.items()


def test_every_reply_is_readable_by_the_page(proxy, provider, session):
    def call(method, path, tenant, **options):
        return proxy.http.request(method, path, headers=auth(tenant) | {"origin": ACME}, **options)

    provider.answer("patch", 412, {})
    provider.answer("get", 500, {})
    provider.emit(close=True)
    replies = [
        call("POST", SESSIONS, "slow", json=CREATE),
        call("POST", SESSIONS, "slow", json=CREATE),
        call("POST", SESSIONS, "nobody", json=CREATE),
        call("PATCH", session.path, "acme", json={}),
        call("PATCH", session.path, "acme", content=bytes(300_000)),
        call("GET", session.path, "acme"),
        call("GET", session.events, "acme"),
        call("GET", "/nowhere", "acme"),
    ]
    assert [reply.status_code for reply in replies] == [201, 429, 401, 412, 413, 502, 200, 404]
    for reply in replies:
        assert reply.headers["access-control-allow-origin"] == ACME
        assert reply.headers["vary"] == "Origin"
        exposed = reply.headers["access-control-expose-headers"].split(", ")
        assert {"Location", "ETag", "Link", "Retry-After"} <= set(exposed)


@pytest.mark.parametrize("origin", [OTHER, "null", ACME + ".evil.example"])
def test_another_origin_gets_nothing(proxy, provider, session, origin):
    for method, path in (("POST", SESSIONS), ("GET", session.events)):
        reply = proxy.http.request(
            method, path, json=CREATE, headers=auth("acme") | {"origin": origin}
        )
        assert reply.status_code == 403 and "access-control-allow-origin" not in reply.headers
    assert not provider.seen


@pytest.mark.parametrize(
    ("origin", "allowed"),
    [
        ("capacitor://localhost", True),
        ("https://pr-7.app.example", True),
        ("https://other-app.example", False),
    ],
)
def test_apps_and_preview_deployments(proxy, provider, origin, allowed):
    asked = {"origin": origin, "access-control-request-method": "POST"}
    token = proxy.token("apps", allowedOrigins=["capacitor://localhost", "https://*.app.example"])
    preflight = proxy.http.options(SESSIONS, headers=asked)
    reply = proxy.http.post(SESSIONS, json=CREATE, headers={"x-api-key": token, "origin": origin})
    assert reply.status_code == (201 if allowed else 403)
    for one in (preflight, reply):
        assert one.headers.get("access-control-allow-origin") == (origin if allowed else None)


def test_forwarded_headers_from_an_untrusted_peer_are_ignored(proxy):
    reply = proxy.http.get("/x", headers={"x-forwarded-for": "203.0.113.9"})
    assert proxy.log_of(reply)["client"] == "127.0.0.1"


@pytest.mark.parametrize(
    ("chain", "client"),
    [
        ("6.6.6.6, 203.0.113.9", "203.0.113.9"),
        ("6.6.6.6, 203.0.113.9:4711, 10.1.1.1", "203.0.113.9"),
        ("6.6.6.6, [2001:db8::1]:80", "2001:db8::1"),
        ("6.6.6.6, nonsense", "127.0.0.1"),
    ],
)
def test_a_trusted_hop_vouches_only_for_the_address_it_saw(behind_gateway, chain, client):
    reply = behind_gateway.http.get("/x", headers={"x-forwarded-for": chain})
    assert behind_gateway.log_of(reply)["client"] == client


def test_a_trailer_is_not_a_header(behind_gateway):
    headers = {"x-forwarded-for": "203.0.113.9", "x-request-id": "trailing"}
    head = request("POST", "/x", headers | {"transfer-encoding": "chunked"})
    with connect(behind_gateway.port, head + b"0\r\nx-forwarded-for: 6.6.6.6\r\n\r\n"):
        (line,) = wait_until(lambda: behind_gateway.logs(request_id="trailing"))
    assert line["client"] == "203.0.113.9"


def test_a_trusted_hop_gives_the_public_url(behind_gateway, provider):
    def create(**forwarded):
        headers = {f"x-forwarded-{name}": value for name, value in forwarded.items()}
        return behind_gateway.http.post(
            f"/video{SESSIONS}", json=CREATE, headers=auth("acme") | headers
        )

    reply = create(proto="https", host="forged.example, api.example.com", prefix="/rtc")
    assert reply.headers["location"].startswith(f"https://api.example.com/rtc/video{SESSIONS}/")
    for spoilt in ({"host": "a.example/@b"}, {"proto": "javascript"}, {"prefix": "//b"}):
        assert create(**spoilt).status_code == 400


TWO_HOPS = "x-forwarded-for: 203.0.113.9, 10.0.0.1"


@pytest.mark.parametrize(
    ("lines", "base"),
    [
        ([TWO_HOPS, "proto: https, http", "host: a.example, inner:81"], "https://a.example"),
        ([TWO_HOPS, "proto: https", "proto: http", "host: a.example"], "https://a.example"),
        ([TWO_HOPS, "host: forged.example, a.example, inner"], "http://a.example"),
        ([TWO_HOPS, "prefix: /api/, /rtc"], "http://own.example/api/rtc"),
        ([TWO_HOPS, "prefix: /rtc, /rtc"], "http://own.example/rtc"),
        ([TWO_HOPS, "proto: WSS,ws", "port: 8443,80"], "https://own.example:8443"),
        (["for: 10.0.0.7, 10.0.0.1", "host: a.example, inner"], "http://a.example"),
        (["for: 10.0.0.1, 203.0.113.9", "host: forged.example, a.example"], "http://a.example"),
        (["proto: https", "port: 80"], "https://own.example"),
        (["host: a.example:81", "port: 82"], "http://a.example:81"),
        (["host: [2001:db8::1]", "port: 82"], "http://[2001:db8::1]:82"),
        (['forwarded: for=203.0.113.9;Proto=https;host="a.example:81"'], "https://a.example:81"),
        (
            ["forwarded: host=forged, for=_x;proto=https;host=a.example, for=10.0.0.1;host=inner"],
            "https://a.example",
        ),
        (["for: 203.0.113.9", "forwarded: for=203.0.113.9;proto=https"], "https://own.example"),
        (["for: 203.0.113.9", "forwarded: for=6.6.6.6;host=forged"], "http://own.example"),
    ],
)
def test_the_url_is_the_one_that_the_client_used(behind_gateway, provider, lines, base):
    headers = [("host", "own.example"), *auth("acme").items()]
    for name, value in (line.split(": ") for line in lines):
        headers.append((name if "forwarded" in name else f"x-forwarded-{name}", value))
    reply = behind_gateway.http.post(f"/video{SESSIONS}", json=CREATE, headers=headers)
    assert reply.headers["location"].startswith(f"{base}/video{SESSIONS}/")


@pytest.mark.parametrize(
    ("headers", "client"),
    [
        ({"forwarded": 'for=6.6.6.6, for="[2001:db8::1]:80", for=10.0.0.1'}, "2001:db8::1"),
        ({"forwarded": 'for=6.6.6.6;x=", for=203.0.113.9'}, "203.0.113.9"),
        ({"forwarded": "for=6.6.6.6, for=unknown"}, "127.0.0.1"),
        ({"forwarded": "for=6.6.6.6", "x-forwarded-for": "203.0.113.9"}, "203.0.113.9"),
    ],
)
def test_the_standard_header_names_the_client_too(behind_gateway, headers, client):
    assert behind_gateway.log_of(behind_gateway.http.get("/x", headers=headers))["client"] == client


def test_a_request_id_is_kept_only_if_it_is_plain(proxy):
    assert (
        proxy.log_of(proxy.http.get("/x", headers={"x-request-id": "gw-1"}))["request_id"] == "gw-1"
    )
    assert "<" not in proxy.http.get("/x", headers={"x-request-id": "<b>"}).headers["x-request-id"]


def test_one_log_line_describes_a_request(proxy, provider):
    session = Session(proxy.http, {"x-api-key": proxy.token("acme", user="ada")})
    line = proxy.log_of(session.reply)
    assert (
        line.items() >= {"tenant": "acme", "user": "ada", "route": "create", "status": 201}.items()
    )
    assert 0 < line["upstream_ms"] < line["duration_ms"]
    assert len(proxy.logs(request_id=line["request_id"])) == 1
    assert (
        proxy.log_of(proxy.http.get(session.path, headers=auth("acme")))["session"]
        == line["session"]
    )
    assert session.id not in proxy.output and session.token not in proxy.output


@pytest.mark.parametrize("protocol", ["h2c", "websocket"])
@pytest.mark.parametrize("in_one_packet", [True, False])
def test_an_offer_to_upgrade_does_not_lose_the_body(proxy, protocol, in_one_packet):
    offer = {"connection": "Upgrade, HTTP2-Settings", "upgrade": protocol, "expect": "100-continue"}
    raw = request("POST", "/v1/client/tokens", auth("acme") | offer, {"allowedModels": ["one"]})
    cut = len(raw) if in_one_packet else raw.index(b"{")
    with connect(proxy.port, raw[:cut]) as client:
        if not in_one_packet:
            read_until(client, b"100 Continue")
            client.sendall(raw[cut:])
        assert b'"models":["one"]' in read_until(client, b"constraints")
