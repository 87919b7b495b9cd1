"""No caller can page the operator, and a refused account still does."""

import pytest

from tests.providers.mocked import PAGE, PROVIDERS, SESSION_CALLS, Mocked, origin

KEYED = ("decart", "protoface", "luxxon", "whip")
NO_CREDIT = {"statusCode": 400, "code": "INSUFFICIENT_CREDIT", "message": "Only 300000 are free"}


def denial(name, text):
    """A 403's body as the provider itself would write it."""
    return {
        "protoface": {"error": {"type": "permission", "code": "forbidden", "message": text}},
        "luxxon": {"code": "NOT_AUTHORIZED", "message": text},
        "whip": text.encode(),
    }.get(name, {"title": "Forbidden", "detail": text})


@pytest.mark.parametrize("name", PROVIDERS)
def test_a_firewalls_403_concerns_one_request(mocked, name):
    for body in (PAGE, b"error code: 1020", b"", {"message": "Forbidden"}):
        mocked.says(name, "POST", 403, body)
        with mocked.paging_nobody():
            reply = mocked.create(name)
        assert (reply.status_code, "Reference" in reply.text) == (403, False)


@pytest.mark.parametrize("name", PROVIDERS)
def test_so_does_a_402_or_403_on_one_session(mocked, name):
    url = mocked.open(name)
    for status in (402, 403):
        for method in ("GET", "POST", "PATCH", "DELETE"):
            mocked.says(name, method, status, denial(name, "This key may not touch that session"))
        for method, tail in SESSION_CALLS[name]:
            with mocked.paging_nobody():
                assert mocked.call(method, url + tail).status_code in (402, 403)
    assert mocked.ends() == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("whip", "Endpoint ID already in use"),
        ("decart", "This key may not use the model m"),
        ("decart", "Forbidden"),
        ("protoface", "Your account's plan has no pro quality"),
    ],
)
def test_a_403_about_what_the_caller_chose(mocked, name, text):
    mocked.says(name, "POST", 403, denial(name, text))
    with mocked.paging_nobody():
        assert mocked.create(name).status_code == 403


@pytest.mark.parametrize(
    ("name", "status"), [(name, 401) for name in KEYED] + [(name, 403) for name in KEYED[:3]]
)
def test_a_refused_key_pages(mocked, name, status):
    mocked.says(name, "POST", status, denial(name, "This key has been revoked"))
    assert mocked.create(name).status_code == 502
    assert mocked.metric("upstream_faults_total", kind="key_refused") == 1


@pytest.mark.parametrize("name", KEYED)
def test_an_empty_account_pages(mocked, name):
    mocked.says(name, "POST", 402, {})
    assert mocked.create(name).status_code == 503
    assert mocked.metric("upstream_faults_total", kind="account_empty") == 1


@pytest.mark.parametrize("status", [401, 403])
def test_decart_refusing_a_sessions_own_token(mocked, status):
    tokens = mocked.answer("POST", f"{origin('decart')}/v1/client/tokens", 200, {"apiKey": "ek_1"})
    url = mocked.open("decart", "capped")
    for method in ("POST", "PATCH"):
        mocked.says("decart", method, status, denial("decart", "Not allowed for this key"))
    with mocked.paging_nobody():
        assert mocked.create("decart", "capped").status_code == 403
        assert mocked.call("PATCH", url, "capped").status_code == 403
    tokens.respond(401)
    assert mocked.log_of(mocked.create("decart", "capped"))["error"] == "key_refused"


def test_a_model_named_like_an_empty_account(mocked):
    mocked.says("decart", "POST", 422, {"title": "Unsupported model: insufficient credits"})
    with mocked.paging_nobody():
        assert mocked.create("decart", model="insufficient credits").status_code == 422


@pytest.mark.parametrize(("status", "kind"), [(401, "key_refused"), (402, "account_empty")])
def test_a_whip_server_that_refuses_the_key_for_one_stream(mocked, status, kind):
    url = mocked.open("whip")
    for method in ("POST", "DELETE", "OPTIONS"):
        mocked.says("whip", method, status)
    with mocked.paging_nobody():
        assert mocked.create("whip", stream="private").status_code == 403
        assert mocked.call("OPTIONS", "/whip/private/whip").status_code == 403
        assert mocked.call("DELETE", url).status_code == 403
    assert mocked.log_of(mocked.create("whip"))["error"] == kind


def test_a_luxxon_feed_that_is_longer_than_the_balance(mocked):
    mocked.says("luxxon", "POST", 400, NO_CREDIT)
    for seconds in (121, 3600, 1e300):
        with mocked.paging_nobody():
            reply = mocked.create("luxxon", maxDurationSeconds=seconds)
        assert (reply.status_code, reply.json()["code"]) == (400, "DURATION_TOO_LONG")
        assert "Ask for less" in reply.text and "300000" not in reply.text
    reply = mocked.create("luxxon", maxDurationSeconds=120)
    assert mocked.log_of(reply)["error"] == "account_empty"


@pytest.mark.parametrize("status", [401, 402, 403])
def test_a_luxxon_media_url_carries_no_key_to_refuse(mocked, status):
    url = mocked.open("luxxon")
    mocked.says("luxxon", "GET", 200, {"data": {"whepUrl": f"{origin('luxxon')}/play"}})
    whep = mocked.call("GET", f"{url}/viewer-token").json()["data"]["whepUrl"]
    mocked.says("luxxon", "HEAD", status)
    with mocked.paging_nobody():
        assert mocked.http.head(whep).status_code == 403


def test_a_luxxon_key_that_lacks_the_other_roles_scope():
    with Mocked(luxxon={"dedicated": True}) as mocked, mocked.paging_nobody():
        url = mocked.open("luxxon", "crew")
        mocked.says("luxxon", "POST", 403, {"code": "INSUFFICIENT_SCOPE"})
        for path in (f"{url}/accept", f"{url}/start", "/luxxon/sessions/cancel-all-assignments"):
            assert mocked.call("POST", path, "crew").json()["code"] == "NOT_AUTHORIZED"
        mocked.says("luxxon", "GET", 200, {"data": {"state": "CANCELLED", "cleanSeconds": 0}})
        assert mocked.create("luxxon", "crew").status_code == 403


@pytest.mark.parametrize("fields", [{"max_duration_seconds": 3600}, {"quality": "pro"}])
def test_a_protoface_session_that_costs_more_than_the_balance(mocked, fields):
    mocked.says("protoface", "POST", 402, {"error": {"code": "insufficient_credit_balance"}})
    with mocked.paging_nobody():
        reply = mocked.create("protoface", **fields)
    assert reply.status_code == 422 and "Ask for less" in reply.text
    assert mocked.metric("sessions_orphaned_total") == 0


def test_protoface_refusing_the_callers_room_token(mocked):
    mocked.says("protoface", "POST", 401, {"error": {"param": "transport.worker_token"}})
    with mocked.paging_nobody():
        assert mocked.create("protoface").status_code == 403


def test_an_anonymous_caller_asking_for_terms_that_are_not_text(mocked):
    mocked.says("mirrorstage", "GET", 200, b"%PDF-\xff", {"content-type": "application/pdf"})
    with mocked.paging_nobody():
        reply = mocked.http.get("/mirrorstage/tos")
    assert reply.status_code == 502 and "set `terms`" in mocked.log_of(reply)["cause"]
