import asyncio
import json
from socket import create_connection

import httpx
import pytest
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from tests.support.payments import Wallet, decode_header, encode_header, session_form
from tests.support.processes import Simulator
from tests.support.waiting import eventually, wait_until

STRANGER = "0x" + "11" * 20


@pytest.fixture(scope="module")
def simulator():
    with Simulator("mirrorstage") as simulator:
        yield simulator
        assert "Traceback" not in simulator.output


@pytest.fixture(autouse=True)
def configure(simulator):
    simulator.control("DELETE", "/settings")
    simulator.control("DELETE", "/sessions")
    return lambda **settings: simulator.control("PATCH", "/settings", settings)


@pytest.fixture(scope="module")
def wallet():
    return Wallet()


@pytest.fixture(scope="module")
def api(simulator):
    with httpx.Client(base_url=simulator.url, timeout=20) as client:
        yield client


@pytest.fixture
async def paying(simulator, wallet):
    async with wallet.client(simulator.url) as client:
        yield client


@pytest.fixture
def terms(api):
    return terms_of(api.post("/v1/sessions", **session_form()))


@pytest.fixture
async def session(paying, configure):
    configure(warmup_seconds=0)
    return (await paying.post("/v1/sessions", **session_form())).raise_for_status().json()


def terms_of(reply):
    assert reply.status_code == 402
    return decode_header(reply.headers["payment-required"])


def pay(api, payment, **form):
    return api.post("/v1/sessions", headers={"PAYMENT-SIGNATURE": payment}, **session_form(**form))


def bearer(session):
    return {"Authorization": f"Bearer {session['token']}"}


def edit(fields, path, value):
    *parents, last = path
    for key in parents:
        fields = fields[key]
    fields[last] = value


async def test_the_official_client_pays_streams_extends_and_ends(simulator, paying, wallet):
    reply = await paying.post("/v1/sessions", **session_form(duration_minutes=20))
    session, receipt = reply.json(), decode_header(reply.headers["payment-response"])
    assert (session["status"], session["price_usd"]) == ("warming", 1.5)
    assert (receipt["success"], receipt["payer"]) == (True, wallet.address)
    url, paying.headers = session["status_url"], bearer(session)

    async def ready():
        return (await paying.get(url)).json()["ready"]

    await eventually(ready)
    async with connect(session["websocket_url"]) as socket:
        await socket.send(bytes(640))
        assert json.loads(await socket.recv())["type"] == "chunk_done"
        extended = (await paying.post(f"{url}/extend", json={"duration_minutes": 10})).json()
        assert (extended["added_minutes"], extended["price_usd"]) == (10, 1.0)
        assert 1700 < extended["total_remaining_seconds"] <= 1800
        ended = (await paying.delete(url)).json()
        await socket.wait_closed()
    assert (ended["status"], socket.close_code) == ("ended", 1000)
    assert (await paying.delete(url)).json() == ended
    assert (await paying.post(f"{url}/extend")).status_code == 409
    payments = simulator.control("GET", "/payments")
    assert [(paid["amount"], paid["resource"]["url"]) for paid in payments] == [
        ("1500000", f"{simulator.url}/v1/sessions"),
        ("1000000", f"{url}/extend"),
    ]


def test_an_unpaid_create_gets_branded_terms(api, simulator):
    reply = api.post("/v1/sessions", **session_form())
    terms = terms_of(reply)
    assert (reply.json(), reply.headers["cache-control"]) == ({}, "no-store")
    assert reply.headers["server"] == "mirrorstage-render"
    assert terms["resource"]["serviceName"] == "MirrorStage"
    assert terms["accepts"][0]["amount"] == "1000000"
    browser = {"Accept": "text/html", "User-Agent": "Mozilla/5.0"}
    assert "<title>MirrorStage" in api.post("/v1/sessions", headers=browser).text
    assert "MirrorStage" in api.get("/tos").text
    assert "renders no video and touches no chain" in api.get("/").text
    assert simulator.control("GET", "/sessions") == []


async def test_a_payment_is_spent_once(api, simulator, wallet, terms):
    payment = await wallet.sign(terms)
    assert pay(api, payment).status_code == 200
    shouted = decode_header(payment)
    transfer = shouted["payload"]["authorization"]
    transfer["nonce"] = "0x" + transfer["nonce"][2:].upper()
    for again in (payment, encode_header(shouted)):
        assert terms_of(pay(api, again))["error"] == "invalid_exact_evm_nonce_already_used"
    assert len(simulator.control("GET", "/payments")) == 1


@pytest.mark.parametrize(
    ("path", "value", "error"),
    [
        (["resource"], {"url": "https://proxy.example/v1/sessions"}, None),
        (["resource"], None, None),
        (["extensions"], None, None),
        (["accepted", "amount"], "1", "No matching payment requirements"),
        (["accepted", "extra", "more"], "1", "No matching payment requirements"),
        (["extensions", "bazaar", "info", "provider"], "Acme", "extension_echo_mismatch"),
        (["payload", "authorization", "value"], "1", "payload_signature"),
        (["payload", "authorization", "from"], STRANGER, "payload_signature"),
        (["payload", "signature"], "0x" + "00" * 65, "payload_signature"),
        (["payload", "signature"], "0x" + "ff" * 64 + "1b", "payload_signature"),
        (["payload", "signature"], "0x" + "11" * 65, "payload_signature"),
        (["payload"], {}, "Payment required"),
    ],
)
async def test_a_payment_edited_after_signing(api, wallet, terms, path, value, error):
    payment = decode_header(await wallet.sign(terms))
    edit(payment, path, value)
    reply = pay(api, encode_header(payment))
    assert terms_of(reply)["error"].endswith(error) if error else reply.status_code == 200


@pytest.mark.parametrize(
    ("field", "value", "error"),
    [
        ("payTo", STRANGER, "recipient_mismatch"),
        ("amount", "999999", "value_mismatch"),
        ("maxTimeoutSeconds", -10, "valid_before"),
        ("extra", {"name": "Other Coin", "version": "2"}, "payload_signature"),
    ],
)
async def test_a_genuine_signature_for_other_terms(api, wallet, terms, field, value, error):
    [offered] = terms["accepts"]
    payment = decode_header(await wallet.sign(terms | {"accepts": [offered | {field: value}]}))
    reply = pay(api, encode_header(payment | {"accepted": offered}))
    assert terms_of(reply)["error"].endswith(error)


@pytest.mark.parametrize("payment", ["!", "e30=", "/w=="])
def test_an_undecodable_payment_counts_as_none(api, payment):
    assert terms_of(pay(api, payment))["error"] == "Payment required"


@pytest.mark.parametrize(
    ("form", "status"),
    [
        ({"accept_tos": "false"}, 400),
        ({"output_url": "https://live.example"}, 400),
        ({"output_url": None}, 422),
        ({"image": b"GIF89a"}, 400),
        ({"duration_minutes": 9}, 400),
        ({"duration_minutes": "long"}, 422),
    ],
)
async def test_a_bad_create_takes_no_payment(api, wallet, terms, form, status):
    payment = await wallet.sign(terms)
    refused = pay(api, payment, **form)
    assert (refused.status_code, list(refused.json())) == (status, ["detail"])
    assert pay(api, payment).status_code == 200


async def test_a_failed_settlement_creates_nothing(simulator, paying):
    simulator.control("POST", "/payments/fail-next")
    reply = await paying.post("/v1/sessions", **session_form())
    receipt = decode_header(reply.headers["payment-response"])
    assert (reply.status_code, receipt["success"], receipt["transaction"]) == (402, False, "")
    assert "payment-required" not in reply.headers
    assert simulator.control("GET", "/sessions") == simulator.control("GET", "/payments") == []
    assert (await paying.post("/v1/sessions", **session_form())).status_code == 200


async def test_a_full_service_takes_no_payment(api, simulator, paying, session, configure):
    assert api.get("/health").json()["available"] is True
    configure(concurrent_sessions=1)
    assert api.get("/health").json()["available"] is False
    assert (await paying.post("/v1/sessions", **session_form())).status_code == 503
    assert len(simulator.control("GET", "/payments")) == 1


async def test_a_slow_reply_comes_after_the_payment(simulator, paying, configure):
    configure(paid_reply_delay_seconds=60)
    create = asyncio.create_task(paying.post("/v1/sessions", **session_form()))
    await eventually(lambda: simulator.control("GET", "/payments"))
    assert create.cancel()


def test_only_its_token_opens_a_session(api, session, configure):
    url = session["status_url"]
    for method, path in [("GET", ""), ("DELETE", ""), ("POST", "/extend")]:
        assert api.request(method, url + path).status_code == 401
        assert api.request(method, f"{url}x{path}", headers=bearer(session)).status_code == 404
    configure(extra_fields={"livekit_url": "wss://rooms.mirrorstage.ai"})
    status = api.get(url, headers=bearer(session)).json()
    assert (status["status"], status["livekit_url"]) == ("active", "wss://rooms.mirrorstage.ai")


async def test_the_socket_needs_the_token_and_an_active_session(simulator, paying, configure):
    configure(warmup_seconds=600)
    session = (await paying.post("/v1/sessions", **session_form())).json()
    url, path = session["websocket_url"], f"/sessions/{session['session_id']}"

    async def refusal(url):
        with pytest.raises(InvalidStatus) as caught:
            await connect(url)
        return caught.value.response.status_code

    assert (await refusal(url + "x"), await refusal(url)) == (401, 409)
    simulator.control("PATCH", path, {"remaining_seconds": 60})
    async with connect(url) as socket:
        simulator.control("PATCH", path, {"remaining_seconds": 0.05})
        await socket.wait_closed()
    assert (socket.close_code, await refusal(url)) == (1000, 409)
    assert len(simulator.control("GET", "/handshakes")) == 4


def test_an_abandoned_upload_is_no_crash(simulator):
    simulator.forget()
    head = "Host: x\r\nContent-Type: multipart/form-data; boundary=b\r\nContent-Length: 99"
    with create_connection(("127.0.0.1", simulator.port)) as connection:
        connection.sendall(f"POST /v1/sessions HTTP/1.1\r\n{head}\r\n\r\n--b".encode())
        wait_until(simulator.requests)
    assert simulator.control("GET", "/sessions") == []
    assert "Traceback" not in simulator.output
