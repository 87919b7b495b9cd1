"""MirrorStage through the proxy: payments, tokens and the white label."""

import hashlib
import io
import json
import random
import re

import pytest
from PIL import Image

from proxy.cli import main
from tests.providers.in_process import InProcess, Simulated
from tests.support.payments import Wallet, decode_header, session_form
from tests.support.proxies import auth, configuration, upstream
from tests.support.usage_logs import without_live_records

SESSIONS = "/gpu/v1/sessions"
TELLTALE = re.compile(r"mirrorstage|MARKED|sk_[0-9a-f]{48}|[0-9a-f]{8}(-[0-9a-f]{4}){3}-", re.I)


def section(simulator, **settings):
    return {"provider": "mirrorstage", "base_url": simulator.url, "mount": "/gpu"} | settings


def assert_white_label(simulator, *shown):
    assert not TELLTALE.search(str(shown))
    assert not re.search(rf":{simulator.port}\b", str(shown))


def assert_clean_log(proxy):
    """Payments, signatures, sealed ids and tokens are all long unbroken words."""
    assert not re.search(r"[\w+/-]{80}", without_live_records(proxy.output))
    assert not TELLTALE.search(proxy.output.replace("mirrorstage.py", ""))
    assert not proxy.logs(error="internal_error") + proxy.logs("library")


def reset(simulator):
    simulator.control("DELETE", "/sessions")
    simulator.control("DELETE", "/settings")
    simulator.control("PATCH", "/settings", {"warmup_seconds": 0})
    simulator.forget()


def post(proxy, headers, **form):
    return proxy.http.post(SESSIONS, headers=headers, **session_form(**form))


async def signed(unpaid):
    """The header that pays what a 402 asks."""
    assert unpaid.status_code == 402
    terms = decode_header(unpaid.headers["payment-required"])
    return {"payment-signature": await Wallet().sign(terms)}


async def buy(proxy, headers, **form):
    paid = post(proxy, headers | await signed(post(proxy, headers)), **form)
    return paid.raise_for_status().json()


def holder(session):
    return {"authorization": f"Bearer {session['token']}"}


def newest(simulator):
    return simulator.control("GET", "/sessions")[-1]


@pytest.fixture(scope="module")
def simulator():
    return Simulated("mirrorstage")


@pytest.fixture(scope="module")
def proxy(simulator):
    def check(reply):
        headers = [
            decode_header(value) if name.startswith("payment-") else (name, value)
            for name, value in reply.headers.items()
        ]
        assert_white_label(simulator, headers, reply.read())

    upstreams = {
        "gpu": section(simulator, follow=False),  # These tests count requests.
        "own": section(simulator, mount="/own", terms="Our terms."),
        "faces": upstream("protoface", simulator, mount="/avatars"),
    }
    tenants = {
        "acme": {"origins": ["https://app.example"], "limits": {"max_session_seconds": 60}},
        "other": {},
        "barred": {"upstreams": ["faces"]},
    }
    with InProcess(configuration(upstreams, tenants), simulator) as running:
        running.http.event_hooks["response"] = [check]
        yield running
        assert_clean_log(running)


@pytest.fixture(autouse=True)
def _fresh(proxy, simulator):
    reset(simulator)


async def test_the_resource_is_rewritten_and_the_terms_are_not(proxy, simulator):
    original = simulator.http.post("/v1/sessions", **session_form())
    browser = {"accept": "text/html", "user-agent": "Mozilla/5.0", "origin": "https://app.example"}
    unpaid = post(proxy, auth("acme") | browser)
    terms = decode_header(unpaid.headers["payment-required"])
    assert (unpaid.status_code, unpaid.json()) == (402, {})
    assert terms["accepts"] == decode_header(original.headers["payment-required"])["accepts"]
    assert terms["resource"] == {"url": proxy.url + SESSIONS, "mimeType": "application/json"}
    assert "extensions" not in terms
    assert "Payment-Required, Payment-Response" in unpaid.headers["access-control-expose-headers"]

    payment = await signed(unpaid)
    session = post(proxy, auth("acme") | payment).json()
    sent = decode_header(payment["payment-signature"])
    arrived = decode_header(simulator.requests()[-1]["headers"]["payment-signature"])
    assert arrived == sent | {"resource": sent["resource"] | {"url": str(original.url)}}
    url = f"{session['status_url']}/extend"
    unpaid = proxy.http.post(url, headers=holder(session))
    assert decode_header(unpaid.headers["payment-required"])["resource"]["url"] == url


async def test_a_large_image_arrives_intact(proxy, simulator):
    portrait = io.BytesIO()
    Image.frombytes("L", (1000, 1000), random.Random(1).randbytes(10**6)).save(portrait, "PNG")
    payment = await signed(post(proxy, auth("acme")))
    post(proxy, auth("acme") | payment, image=portrait.getvalue()).raise_for_status()
    digest = hashlib.sha256(portrait.getvalue()).hexdigest()
    assert newest(simulator)["request"]["image_sha256"] == digest


async def test_refused_payments_say_why(proxy, simulator):
    paying = auth("acme") | await signed(post(proxy, auth("acme")))
    mistake = post(proxy, paying, accept_tos="false")
    assert mistake.status_code == 400 and "accept_tos" in mistake.json()["detail"]
    simulator.control("POST", "/payments/fail-next")
    receipt = decode_header(post(proxy, paying).headers["payment-response"])
    assert (receipt["success"], receipt["errorReason"]) == (False, "transaction_failed")
    assert post(proxy, paying).status_code == 200
    reused = decode_header(post(proxy, paying).headers["payment-required"])
    assert reused["error"] == "invalid_exact_evm_nonce_already_used"


@pytest.mark.parametrize("payment", ["", "not base64 MARKED", "WzFd"])
def test_an_unreadable_payment_goes_nowhere(proxy, simulator, payment):
    reply = post(proxy, auth("acme") | {"payment-signature": payment})
    assert reply.status_code == 400 and "PAYMENT-SIGNATURE" in reply.json()["detail"]
    assert simulator.requests() == []


@pytest.mark.parametrize(("status", "public"), [(500, 502), (503, 503), (307, 502), (200, 502)])
async def test_a_payment_is_sent_once_whatever_the_answer(proxy, simulator, status, public):
    payment = await signed(post(proxy, auth("acme")))
    simulator.forget()
    headers = {"location": f"{simulator.url}/v1/sessions", "retry-after": "0"}
    simulator.fault(status=status, headers=headers, body={"detail": "MirrorStage is unwell"})
    reply = post(proxy, auth("acme") | payment)
    assert (reply.status_code, list(reply.json())) == (public, ["detail"])
    assert len(simulator.requests("POST")) == 1


async def test_spoilt_payment_headers_do_not_cost_a_paid_session(proxy, simulator):
    payment = await signed(post(proxy, auth("acme")))
    spoilt = {"payment-response": "?", "payment-required": "?"}
    simulator.fault(status=200, headers=spoilt, body={"session_id": "abc-123", "token": "sk_1"})
    assert post(proxy, auth("acme") | payment).raise_for_status().json()["token"] != "sk_1"
    simulator.fault(status=402, headers=spoilt, body={})
    assert post(proxy, auth("acme")).status_code == 502


async def test_create_needs_a_tenant_credential(proxy, simulator):
    session = await buy(proxy, auth("acme"))
    simulator.forget()
    for headers, status in [({}, 401), (holder(session), 401), (auth("barred"), 403)]:
        reply = post(proxy, headers)
        assert (reply.status_code, list(reply.json())) == (status, ["detail"])
    assert simulator.requests() == []


async def test_a_session_opens_only_to_its_token_user_or_tenant(proxy, simulator):
    ann, bob = ({"x-api-key": proxy.token("acme", user=user)} for user in ("ann", "bob"))
    neighbour, session = await buy(proxy, ann), await buy(proxy, ann)
    url, raw = session["status_url"], newest(simulator)
    simulator.forget()
    for headers, target, status in [
        (auth("other"), url, 404),
        (bob, url, 404),
        (holder(neighbour), url, 404),
        (holder(session), f"{SESSIONS}/{raw['session_id']}", 404),
        (holder(session), url.replace("/gpu/", "/own/"), 404),
        (holder(raw), url, 401),
        (holder({"token": session["session_id"]}), url, 401),
        ({}, url, 401),
    ]:
        for method, path in [("GET", target), ("POST", f"{target}/extend"), ("DELETE", target)]:
            assert proxy.http.request(method, path, headers=headers).status_code == status
    assert simulator.requests() == []
    for headers in (holder(session), ann, auth("acme")):
        assert proxy.http.get(url, headers=headers).json()["session_id"] == session["session_id"]


async def test_unknown_fields_pass_without_the_provider(proxy, simulator):
    extra = {"region": "eu", "preview": "https://cdn.mirrorstage.ai/1.jpg", "docs": simulator.url}
    simulator.control("PATCH", "/settings", {"extra_fields": extra})
    session = await buy(proxy, auth("acme"))
    assert [session[name] for name in extra] == ["eu", "[hidden]", "[hidden]"]


def test_health_and_terms_need_no_credential(proxy):
    assert proxy.http.get("/gpu/health").json()["price_per_minute_usd"] == 0.1
    terms = proxy.http.get("/gpu/tos")
    assert "Terms of Service" in terms.text
    assert "sandbox" in terms.headers["content-security-policy"]
    assert proxy.http.get("/own/tos").text == "Our terms."


def test_each_mount_refuses_in_its_own_dialect(proxy):
    assert list(proxy.http.post(SESSIONS).json()) == ["detail"]
    assert proxy.http.post("/avatars/v1/sessions").json()["error"]["type"] == "authentication"


def test_check_names_the_limit_that_is_not_enforced(proxy, capsys):
    assert main(["check", "--config", str(proxy.config_path)]) == 0
    report = capsys.readouterr().out
    assert "tenants.acme, on upstream gpu: max_session_seconds is not enforced" in report
    assert "on upstream faces" not in report


def test_openapi_lists_the_routes_of_both_providers(proxy, capsys):
    assert main(["openapi", "--config", str(proxy.config_path)]) == 0
    document = capsys.readouterr().out
    paths = json.loads(document)["paths"]
    assert {f"{SESSIONS}/{{id}}/extend", "/avatars/v1/sessions/{id}/end"} <= set(paths)
    assert "402" in paths[SESSIONS]["post"]["responses"]
    assert not re.search("mirrorstage|protoface", document, re.I)
