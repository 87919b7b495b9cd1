"""Decart: realtime video, signalled over HTTP and one SSE stream."""

import re
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import orjson

from proxy.config.schema import TenantConfig
from proxy.dialect.call import Call
from proxy.dialect.figures import duration, seconds_until
from proxy.dialect.outcomes import Alive, Generating, Opened, Over, Usage
from proxy.dialect.refusals import is_page, problem
from proxy.dialect.routes import (
    IMAGE_BODY_BYTES,
    KIB,
    Content,
    EventFeed,
    Exchange,
    Listen,
    Provider,
    Route,
    Ticket,
)
from proxy.dialect.white_label import map_ice_host
from proxy.errors import (
    ProxyError,
    account_empty,
    bad_reply,
    no_such_session,
)
from proxy.providers.decart import refusals, tokens
from proxy.providers.decart import stream as sdk
from proxy.providers.decart.terms import DecartConfig, choose_model, config_of
from proxy.providers.decart.tokens import LONGEST_CAP
from proxy.relay.events import Event
from proxy.relay.messages import Answer, Json, Reply, parse_json, parse_object
from proxy.relay.sse import EVENT_STREAM

SESSIONS = "/v1/realtime/sessions"


def create(call: Call) -> Exchange:
    body = call.outlined_json()
    # When a create is tried again, its body has the provider's name for the model already.
    model, body["model"] = choose_model(call, call.model or body.get("model"))
    call.note(body.get("prompt"), body.get("image_data"))
    call.rewrite_body(body)
    return _open(call, model, body["model"])


def _open(call: Call, model: str, provider_model: str) -> Exchange:
    forward = call.forward()
    token, cap = yield from tokens.cap_token(call, provider_model)
    if token:
        forward.headers |= _sign(token)
    answer = yield forward
    tokens.confirm(call)
    call = call.about(_session_id(answer), credential=token, model=model, max_seconds=cap)
    yield Opened(call.session)
    created = answer.json()
    if not isinstance(created["sdp"]["sdp"], str) or not created["events"]["event_token"]:
        raise bad_reply("a created session has no answer or no event token")
    lifetimes = (cap, seconds_until(created.get("expires_at")))
    yield Alive(min(filter(None, lifetimes), default=None), _event_token(created))
    reply = call.reply(answer, _public(call, created))
    reply.headers.append(("location", _session_url(call)))
    return reply


def _session_id(answer: Answer) -> object:
    """From `Location` if the body is unusable, so that the session can still be ended."""
    try:
        if session_id := answer.json().get("session_id"):
            return session_id
    except ProxyError:
        pass
    name = urlsplit(answer.header("location")).path.rstrip("/").rpartition("/")[2]
    return None if name == "sessions" else unquote(name)


def control(call: Call) -> Exchange:
    body = call.outlined_json()
    call.note(body.get("prompt"), body.get("image_data"))
    return _pass_on(call)  # A function of its own, so that the parsed image is not kept.


def _pass_on(call: Call) -> Exchange:
    answer = yield call.forward()
    if not answer.body:
        return call.relay(answer)
    return call.reply(answer, _public(call, answer.json()))


def show(call: Call) -> Exchange:
    if sdk.is_socket(call.session):
        raise no_such_session()  # The provider's 404 would free a live session's slot.
    answer = yield call.forward()
    state = answer.json()
    is_over = state.get("status") in ("ended", "closed", "expired", "failed")
    yield Over() if is_over else Alive(event_token=_event_token(state))
    return call.reply(answer, _public(call, state))


def delete(call: Call) -> Exchange:
    answer = yield call.forward()
    try:
        summary = answer.json()
    except ProxyError:
        if not is_page(answer.body):  # A gateway's page does not say that it has ended.
            yield Over()
        return call.relay(answer)
    yield Over(duration(summary.get("billed_seconds")), _reason(summary), is_billed=True)
    return call.reply(answer, _public(call, summary))


def events(call: Call) -> EventFeed:
    call.hide(call.ticket)
    forward = call.forward(f"{call.provider_url()}?event_token={quote(call.ticket)}", signed=False)
    forward.headers["accept"] = EVENT_STREAM
    if last := forward.headers.get("last-event-id"):
        forward.headers["last-event-id"] = last.replace(call.session.public_id, call.session.id)
    return EventFeed(forward, _rewrite_event)


def _rewrite_event(call: Call, event: Event) -> Event:
    name, data = event.name, event.data
    if data is not None:
        try:
            document: Any = parse_json(data)
        except ValueError:
            data = call.scrub(data)
        else:
            public = _public_error(call, document) if name == "error" else _public(call, document)
            data = data if public == document else orjson.dumps(public).decode()
    return Event(call.scrub(name), data, call.scrub(event.id), event.retry)


def _meter(event: Event) -> Generating | Usage | Over | None:
    if event.name == "generation_started":
        return Generating()
    if event.name not in ("generation_tick", "generation_ended") or event.data is None:
        return None
    try:
        figures = parse_object(event.data.encode())
    except ValueError:
        figures = {}
    seconds = duration(figures.get("seconds"))
    if event.name == "generation_tick":
        return Usage(seconds, event.name)
    return Over(seconds, _reason(figures), event.name)


def _end_event(seconds: float, reason: str) -> Event:
    return Event("generation_ended", orjson.dumps({"seconds": seconds, "reason": reason}).decode())


def _reason(document: Json) -> str | None:
    return reason if isinstance(reason := document.get("reason"), str) else None


def _token_holder(document: Json) -> Json:
    stream = document.get("events")
    return stream if isinstance(stream, dict) and "event_token" in stream else document


def _event_token(document: Json) -> str | None:
    return token if isinstance(token := _token_holder(document).get("event_token"), str) else None


def _session_url(call: Call) -> str:
    return f"{call.base}{SESSIONS}/{call.session.public_id}"


def _public(call: Call, document: Any) -> Any:
    """Any body or event about a session, as the client sees it."""
    _hide_model(call)
    if not isinstance(document, dict):
        return call.scrub(document)
    stream, token = document.get("events"), _event_token(document)
    call.hide(token or "")
    public: Json = call.scrub(document)
    if token is not None:
        _token_holder(public)["event_token"] = sealed = call.issue_ticket("events", token)
    if isinstance(stream, dict):
        public["events"]["url"] = f"{_session_url(call)}/events"
        if "event_token=" in str(stream.get("url")) and token is not None:
            public["events"]["url"] += f"?event_token={sealed}"
    if document.get("reason") == "insufficient_credits":
        # The operator's account, and not the client's.
        call.trace.error, public["reason"] = account_empty(), "error"
    if isinstance(document.get("ice_servers"), list):
        public["ice_servers"] = [_ice_server(call, server) for server in document["ice_servers"]]
    return public


def _hide_model(call: Call) -> None:
    aliases, session = config_of(call).models, call.known_session
    if aliases and session and session.model and session.model in aliases:
        call.hide(aliases[session.model], session.model)


def _ice_server(call: Call, server: Any) -> Any:
    hosts = config_of(call).ice_hosts
    urls = server.get("urls") if isinstance(server, dict) else None
    if isinstance(urls, list):
        return server | {"urls": [map_ice_host(str(url), hosts) for url in urls]}
    return server | {"urls": map_ice_host(urls, hosts)} if isinstance(urls, str) else server


def _public_error(call: Call, error: Any) -> Any:
    if refusals.is_empty_account(error):
        call.trace.error = account_empty()
        return problem(call.trace.error, "")
    if isinstance(error, dict) and "/" in str(error.get("type")):
        # The type is a URL into the provider's docs. Its last part says the same.
        error = error | {"type": re.split("[/#]", str(error["type"]).rstrip("/"))[-1]}
    return _public(call, error)


def refusal(call: Call, answer: Answer) -> Reply:
    return call.reply(answer, _public_error(call, refusals.caused_error(call, answer)))


def _sign(key: str) -> dict[str, str]:
    return {"x-api-key": key}


def _brand_pattern(config: DecartConfig) -> str:
    if not config.models:
        return "decart"
    return "|".join(["decart", r"\blucy", *map(re.escape, config.models.values())])


def _caveats(config: DecartConfig, tenant: TenantConfig) -> list[str]:
    unknown = [name for name in tenant.models or [] if config.models and name not in config.models]
    caveats = [f"models lists {name}, which is not a public name there" for name in unknown]
    if (tenant.limits.max_session_seconds or 0) > LONGEST_CAP:
        caveats.append(f"max_session_seconds is lowered to {LONGEST_CAP}, the provider's maximum")
    return caveats


_SDP = {"type": str, "sdp": str}
_STEERING = {"prompt?": str, "enhance_prompt?": bool}
_EVENTS = {"url": str, "event_token": str, "expires_at?": str}
_CREATE = Content(
    {"model": str, "sdp": _SDP, "image_data?": str} | _STEERING, max_bytes=IMAGE_BODY_BYTES
)
_CREATED = Content({"session_id": str, "sdp": _SDP, "ice_servers?": [dict], "events": _EVENTS})
_PATCH = Content({"candidates?": [object], "sdp?": _SDP}, max_bytes=256 * KIB)
_PROMPT = Content({"prompt": str, "enhance_prompt?": bool})
_IMAGE = Content({"image_data": str} | _STEERING, max_bytes=IMAGE_BODY_BYTES)
_SUMMARY = Content(
    {"session_id": str, "duration_seconds": float, "billed_seconds": float, "reason": str}
)
_SESSION = SESSIONS + "/{id}"

# fmt: off
PROVIDER = Provider(
    section=DecartConfig,
    routes=[
        Route("create", "POST", SESSIONS, create, "Create a session from an offer",
              takes=_CREATE, gives={201: _CREATED}, rate="create", creates=True),
        Route("patch", "PATCH", _SESSION, control, "Send candidates, or an ICE restart offer",
              takes=_PATCH, gives={204: None, 200: Content({"sdp": _SDP})}, headers=("if-match",)),
        Route("get", "GET", _SESSION, show, "Read the state, the ETag and a fresh event token"),
        Route("events", "GET", _SESSION + "/events", events, "Follow the session's events",
              gives={200: Content(str, (EVENT_STREAM,))}, headers=("last-event-id",),
              tenants=False, ticket=Ticket("events", query="event_token")),
        Route("prompt", "POST", _SESSION + "/prompt", control, "Change the prompt", takes=_PROMPT),
        Route("image", "POST", _SESSION + "/image", control, "Change the reference image",
              takes=_IMAGE, slow=True),
        Route("delete", "DELETE", _SESSION, delete, "End the session, and get its summary",
              gives={200: _SUMMARY}, rate=None),
        *sdk.ROUTES,
    ],
    sign=_sign,
    error_body=problem,
    refusal=refusal,
    brand_pattern=_brand_pattern,
    verbatim=frozenset({"sdp", "candidate", "sdpMid", "usernameFragment", "prompt", "ice_servers"}),
    is_gone=refusals.is_gone,
    following=Listen("events", _meter, _end_event),
    check="get",
    end=("delete",),
    caveats=_caveats,
    check_account=tokens.check_account,
)
# fmt: on
