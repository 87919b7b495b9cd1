"""The printed document, held against a proxy with all five providers' simulators behind it."""

import asyncio
import json
import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlencode

import httpx
import jsonschema
import openapi_spec_validator
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from websockets.asyncio.client import connect

from proxy.providers import PROVIDERS
from tests.admin.deployments import WEBHOOK_SECRET, Replica, days_ago
from tests.support.offers import CANDIDATE, OFFER
from tests.support.payments import Wallet, decode_header, session_form
from tests.support.processes import Simulator, run_command
from tests.support.proxies import auth, configuration, key_of, upstream
from tests.support.scripted import Scripted
from tests.support.sessions import CREATE, SESSIONS, events_url
from tests.support.waiting import eventually
from tests.support.whip_peers import FRAGMENT, Publisher

MOUNTS = {"decart": "", "protoface": "/a", "luxxon": "/b", "mirrorstage": "/c", "whip": "/d/e"}
SDP = {"content": OFFER, "headers": {"content-type": "application/sdp"}}
PLACE = {"lat": 52.37, "lng": 4.9}
ORDER = PLACE | {"maxDurationSeconds": 600}
ROOM = {"type": "livekit", "url": "wss://rooms.example", "room_name": "a", "worker_token": "t"}
AVATAR = {"avatar_id": "av_demo", "transport": ROOM}
TELLTALES = r"decart|lucy|protoface|luxxon|mirror.?stage|cloudflare|127\.0|MARKED"

schemathesis.serializer.alias(["application/sdp", FRAGMENT], "text/plain")


@pytest.fixture(scope="module")
def proxy():
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        sims = dict(zip(MOUNTS, pool.map(stack.enter_context, map(Simulator, MOUNTS)), strict=True))
        sims["luxxon"].control("PATCH", "/settings", {"both_roles": True})
        sims["mirrorstage"].control("PATCH", "/settings", {"warmup_seconds": 0})
        upstreams = {name: upstream(name, sims[name], mount=MOUNTS[name]) for name in PROVIDERS}
        del upstreams["mirrorstage"]["api_key"]
        upstreams["luxxon"] |= {
            "base_url": f"{sims['luxxon'].url}/api/v1",
            "dedicated": True,
            "workspace_id": sims["luxxon"].control("GET", "/workspaces")["consumer"]["id"],
        }
        tenants = {"acme": {"streams": {"publish": ["*"], "play": ["*"]}}}
        tenants["acme"]["limits"] = {"budget": {"seconds": 10**6, "per": "month"}}
        tenants["shop"] = {"upstreams": ["decart"], "limits": {"per_user": {"prepaid": True}}}
        hooks = [{"url": stack.enter_context(Scripted()).url, "secret": WEBHOOK_SECRET}]
        yield stack.enter_context(Replica(configuration(upstreams, tenants, webhooks=hooks)))


@pytest.fixture(scope="module")
def document(proxy):
    result = run_command("openapi", "--config", proxy.config_path)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.fixture(scope="module")
def operator_document():
    result = run_command("openapi", "--admin")
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


class Checked:
    """A client that holds each request and reply against the document."""

    def __init__(self, http, document):
        self.http, self._paths, self.seen = http, document["paths"], set()

    async def __call__(self, method, url, status=None, **options):
        reply = await self.http.request(method, url, **options)
        assert reply.status_code == status if status else reply.is_success, reply.text
        self.check(reply)
        return reply

    def check(self, reply):
        request, status = reply.request, str(reply.status_code)
        operation = self._operation(request.method, request.url)
        responses = operation["responses"]
        self._check(
            reply, responses.get(status) or responses["default" if reply.is_error else status]
        )
        if not reply.is_error:
            self.seen.add(operation["operationId"])
            if request.headers.get("content-type") == "application/json":
                self._check(request, operation["requestBody"])

    def _operation(self, method, url):
        (found,) = [
            operations[method.lower()]
            for path, operations in self._paths.items()
            if method.lower() in operations
            and re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", path), url.path)
        ]
        assert set(url.params) <= {one["name"] for one in found.get("parameters", [])}
        return found

    def _check(self, message, described):
        if message.content or "content" in described:
            media_type = message.headers["content-type"].partition(";")[0]
            schema = described["content"][media_type]["schema"]
            is_json = media_type.endswith("json")
            body = json.loads(message.content) if is_json else message.content.decode("latin-1")
            jsonschema.validate(body, schema)


async def tour_decart(call):
    created = await call("POST", SESSIONS, json=CREATE)
    url, tag = created.headers["location"], {"if-match": created.headers["etag"]}
    await call("PATCH", url, json={"candidates": [CANDIDATE]}, headers=tag)
    await call("PATCH", url, 412, json={"candidates": [CANDIDATE]}, headers=tag)
    await call("GET", url)
    await call("POST", f"{url}/prompt", json={"prompt": "blue"})
    await call("POST", f"{url}/image", json={"image_data": "iVBORw0KGgo="})
    async with call.http.stream("GET", events_url(created)) as stream:
        await call("DELETE", url)
        await stream.aread()
    call.check(stream)
    query = {"api_key": auth("acme")["x-api-key"], "model": CREATE["model"]}
    url = call.http.base_url.join("/v1/stream").copy_merge_params(query)
    async with connect(str(url.copy_with(scheme="ws"))) as socket:
        call.check(httpx.Response(socket.response.status_code, request=httpx.Request("GET", url)))
    for path in ("/healthz", "/readyz", "/client.js"):
        await call("GET", path)


async def tour_protoface(call):
    url = "/a/v1/sessions/" + (await call("POST", "/a/v1/sessions", json=AVATAR)).json()["id"]
    await call("POST", "/a/v1/sessions", 400, json=AVATAR | {"avatar_id": "av_none"})
    for path in (url, "/a/v1/sessions?limit=5", "/a/v1/avatars", "/a/v1/avatars/av_demo"):
        await call("GET", path)
    await call("POST", f"{url}/end")


async def tour_luxxon(call):
    async def order():
        return (await call("POST", "/b/sessions", json=ORDER)).json()["data"]["id"]

    async def has_a_frame():
        return (await call.http.get(f"{url}/frame")).is_success

    await call("GET", "/b/pricing/quote", params=PLACE | {"durationSeconds": 60})
    await call("POST", f"/b/sessions/{await order()}/dispatch")
    await call("DELETE", f"/b/sessions/{await order()}")
    url = f"/b/sessions/{(session := await order())}"
    await call("POST", f"{url}/start", 409)
    await call("POST", f"{url}/accept")
    media = (await call("POST", f"{url}/start")).json()["data"]
    for path in (url, f"{url}/viewer-token", f"{url}/producer-token", "/b/sessions"):
        await call("GET", path)
    await call("POST", media["whipUrl"], **SDP)
    await call("DELETE", media["whipUrl"])
    async with Publisher(media["whipUrl"]) as publisher:
        await eventually(has_a_frame)
        await call("GET", f"{url}/frame")
        await trickle(call, publisher)
        await call("GET", publisher.location)
        for method in ("GET", "HEAD"):
            await call(method, media["whipUrl"])
            await call(method, media["whepUrl"])
        await call("DELETE", (await call("POST", media["whepUrl"], **SDP)).headers["location"])
    await call("POST", f"{url}/end")
    await call("GET", f"/b/settlements/{session}")
    await call("POST", "/b/sessions/cancel-all-assignments")
    heartbeat = PLACE | {"accuracyMeters": 5, "sequence": 1}
    await call("POST", "/b/workspaces/me/location", json=heartbeat)


async def pay(call, url, **options):
    terms = (await call("POST", url, 402, **options)).headers["payment-required"]
    headers = {"payment-signature": await Wallet().sign(decode_header(terms))}
    return (await call("POST", url, **options, headers=headers)).json()


async def tour_mirrorstage(call):
    session = await pay(call, "/c/v1/sessions", **session_form())
    for path in ("/c/health", "/c/tos", session["status_url"]):
        await call("GET", path)
    await pay(call, f"{session['status_url']}/extend", json={"duration_minutes": 5})
    async with connect(session["websocket_url"]) as audio:
        request = httpx.Request("GET", session["websocket_url"])
        call.check(httpx.Response(audio.response.status_code, request=request))
    await call("DELETE", session["status_url"])


async def trickle(call, peer):
    headers = {"content-type": FRAGMENT, "if-match": peer.etag}
    await call("PATCH", peer.location, content=peer.fragment(), headers=headers)


async def tour_whip(call):
    await call("POST", "/d/e/cam/whep", 409, **SDP)
    url = str(call.http.base_url.join("/d/e/cam/whip"))
    async with Publisher(url, auth("acme")["x-api-key"]) as publisher:
        await trickle(call, publisher)
        viewer = (await call("POST", "/d/e/cam/whep", **SDP)).headers["location"]
        await call("GET", viewer)
        await call("DELETE", viewer)
    await call("POST", "/d/e/other/whip", **SDP)
    for method in ("OPTIONS", "GET", "HEAD"):
        await call(method, "/d/e/other/whip")
        await call(method, "/d/e/other/whep")
    await call("DELETE", "/d/e/other/whip")


TOURS = {
    "decart": tour_decart,
    "protoface": tour_protoface,
    "luxxon": tour_luxxon,
    "mirrorstage": tour_mirrorstage,
    "whip": tour_whip,
}


def operations_of(document):
    return [operation for path in document["paths"].values() for operation in path.values()]


def test_it_is_valid_and_names_no_provider(document):
    openapi_spec_validator.validate(document, cls=openapi_spec_validator.OpenAPIV31SpecValidator)
    assert re.findall(TELLTALES, json.dumps(document), re.IGNORECASE) == []


@pytest.mark.parametrize("provider", PROVIDERS)
async def test_every_operation_answers_as_described(proxy, document, provider):
    mount = MOUNTS[provider]
    async with proxy.client("acme") as http:
        call = Checked(http, document)
        await TOURS[provider](call)
        await call("POST", f"{mount}/v1/client/tokens", json={"expiresIn": 60})
        await call("POST", f"{mount}/v1/client/tokens", 401, headers={"x-api-key": "wrong"})
    assert call.seen == {
        operation["operationId"]
        for operation in operations_of(document)
        if operation["operationId"].rpartition(".")[0] == mount.strip("/")
    }


def with_no_other_fields(node):
    """The proxy writes these replies itself, so the document has to list every field."""
    if isinstance(node, list):
        return [with_no_other_fields(item) for item in node]
    if not isinstance(node, dict):
        return node
    closed = {"additionalProperties": False} if "properties" in node else {}
    return {name: with_no_other_fields(inner) for name, inner in node.items()} | closed


@pytest.mark.parametrize("audience", ["tenant", "admin"])
async def test_the_own_apis_answer_as_described(proxy, document, operator_document, audience):
    is_operator = audience == "admin"
    described = operator_document if is_operator else document
    openapi_spec_validator.validate(described, cls=openapi_spec_validator.OpenAPIV31SpecValidator)
    assert not any(path.startswith("/v1/admin") for path in document["paths"])
    session = proxy.open("acme", "ada", **CREATE)
    async with proxy.client("operator" if is_operator else "acme") as http:
        http.base_url = f"{proxy.admin_url if is_operator else proxy.url}/v1/{audience}"
        call = Checked(http, with_no_other_fields(described))
        assert (await call("GET", "/sessions?user=ada&limit=1")).json()["sessions"]
        await call("GET", f"/sessions/{session.fingerprint}", 200)
        await call("DELETE", f"/sessions/{session.fingerprint}", 200)
        await call("GET", f"/sessions/{session.fingerprint}", 200)
        assert (await call("GET", "/sessions?state=ended&user=ada")).json()["sessions"]
        await call("DELETE", f"/sessions/{'0' * 20}", 404)
        for query in ("", "by=day", "by=user&limit=1", "by=model"):
            assert (await call("GET", f"/usage?{query}")).json()["rows"]
        await call("GET", "/usage?format=csv")
        key = {"x-api-key": key_of("operator" if is_operator else "shop")}
        whose = {"user": "ada"} | ({"tenant": "shop"} if is_operator else {})
        await call("POST", "/credits", 200, headers=key, json=whose | {"credits": 1.5, "id": "a"})
        await call("GET", f"/credits?{urlencode(whose)}", 200, headers=key)
        await call("POST", "/revocations", json={"token": session.headers["x-api-key"]})
        if is_operator:
            for path in ("/tenants", "/status", "/usage?tenant=acme"):
                await call("GET", path)
            settings = {"upstreams": ["decart"], "limits": {"create": "5/minute"}}
            await call("PUT", "/tenants/new", json=settings)
            key = (await call("POST", "/tenants/new/keys")).json()
            for path in ("/tenants/new", "/tenants/acme", "/tenants?search=ne"):
                await call("GET", path)
            await call("DELETE", f"/tenants/new/keys/{key['id']}")
            await call("DELETE", "/tenants/new")
            await call("POST", "/webhooks/resend", json={"from": days_ago(1), "to": days_ago(0)})
    assert call.seen == {
        operation["operationId"]
        for operation in operations_of(described)
        if operation.get("tags") == [f"{audience}-api"]
    }


async def one_of_each(call, stream):
    """The ids of a new session at every provider, by its operations' tag."""
    published = await call("POST", f"/d/e/{stream}/whip", **SDP)
    return {
        "root": (await call("POST", SESSIONS, json=CREATE)).json()["session_id"],
        "a": (await call("POST", "/a/v1/sessions", json=AVATAR)).json()["id"],
        "b": (await call("POST", "/b/sessions", json=ORDER)).json()["data"]["id"],
        "c": (await pay(call, "/c/v1/sessions", **session_form()))["session_id"],
        "d/e": published.headers["location"].rpartition("/")[2],
    }


async def test_a_tenant_ends_any_providers_session_and_learns_of_none(proxy, document):
    async with proxy.client("acme") as http:
        call = Checked(http, document)
        http.headers["x-api-key"] = proxy.token("acme", user="everywhere")
        await one_of_each(call, "ended")
        http.headers.update(auth("acme"))
        listed = await call("GET", "/v1/tenant/sessions?user=everywhere")
        assert len(listed.json()["sessions"]) == len(PROVIDERS)

        async def end(session):
            async def has_ended():
                reply = await call("DELETE", f"/v1/tenant/sessions/{session['session']}")
                return reply.status_code == 200 and reply.text

            return await eventually(has_ended)

        ends = await asyncio.gather(*map(end, listed.json()["sessions"]))
    shown = (listed.text + "".join(ends)).replace(CREATE["model"], "")  # The tenant's own word.
    assert re.findall(TELLTALES, shown, re.IGNORECASE) == []


async def test_generated_requests_get_no_500(proxy, document, operator_document):
    async with proxy.client("acme") as http:
        ids = await one_of_each(Checked(http, document), "fuzz")
    statuses = []

    def fuzz(operation, url=proxy.url, name="acme"):
        @seed(1)
        @settings(
            max_examples=6,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
        )
        @given(st.one_of(operation.as_strategy(mode) for mode in schemathesis.GenerationMode))
        def send(case):
            # A made-up id gets no further than its seal.
            if "id" in (case.path_parameters or {}):
                case.path_parameters["id"] = ids[operation.tags[0]]
            reply = case.call(base_url=url, headers=auth(name), allow_redirects=False)
            statuses.append(reply.status_code)
            assert reply.status_code != 500, case.as_curl_command()

        send()

    operations = [one.ok() for one in schemathesis.openapi.from_dict(document).get_all_operations()]
    ends = r"^DELETE|/end$"
    for operation in sorted(operations, key=lambda one: bool(re.search(ends, one.label))):
        fuzz(operation)
    for one in schemathesis.openapi.from_dict(operator_document).get_all_operations():
        fuzz(one.ok(), proxy.admin_url, "operator")
    assert len(statuses) > 3 * len(operations)
    assert {200, 400, 422} <= set(statuses)
    assert proxy.logs(error="internal_error") == proxy.logs("library") == []
