"""MirrorStage: GPU sessions that the client prepays through x402. The operator has no key."""

import re
import time
from dataclasses import replace
from typing import cast
from urllib.parse import quote

import orjson

from proxy.config.schema import TenantConfig, UpstreamConfig
from proxy.config.values import BaseUrl, Seconds
from proxy.dialect.call import Call
from proxy.dialect.checks import by_reading
from proxy.dialect.figures import duration, seconds_until
from proxy.dialect.outcomes import Alive, Opened, Over, Stopping, Usage
from proxy.dialect.provider_errors import note_error
from proxy.dialect.refusals import ERRORS, is_page, says_gone
from proxy.dialect.routes import (
    IMAGE_BODY_BYTES,
    Content,
    Exchange,
    Provider,
    Route,
    SocketFeed,
    Ticket,
    bearer,
)
from proxy.errors import ProxyError, bad_reply
from proxy.providers.mirrorstage import x402
from proxy.relay.messages import JSON, Answer, Forward, Json, Reply, parse_json

SESSIONS = "/v1/sessions"
_WARM_UP_SECONDS = 300


class MirrorStageConfig(UpstreamConfig):
    base_url: BaseUrl = "https://render.mirrorstage.ai"
    # Giving up after a payment loses the only copy of the session's token.
    create_timeout_seconds: Seconds = 180
    terms: str | None = None


def health(call: Call) -> Exchange:
    return call.relay((yield call.forward()))


def terms(call: Call) -> Exchange:
    config = cast(MirrorStageConfig, call.upstream.config)
    media_type, text = "text/plain", config.terms
    if text is None:
        answer = yield call.forward()
        theirs = answer.header("content-type")
        if JSON in theirs:
            return call.reply(answer, call.scrub(parse_json(answer.body)))
        if theirs and not theirs.startswith("text/"):
            # Not an upstream fault, or any caller could raise the alert for an outage.
            call.trace.fields["cause"] = "the terms are not text; set `terms` on this upstream"
            raise ProxyError(502, "bad_gateway", "The terms cannot be shown.")
        media_type = "text/html" if "text/html" in theirs else media_type
        text = call.scrub(answer.body.decode(errors="replace"))
    # The provider's page must not run as a page of the operator's origin.
    policy = ("content-security-policy", "sandbox; default-src 'none'")
    return Reply(200, [("content-type", f"{media_type}; charset=utf-8"), policy], text.encode())


def create(call: Call) -> Exchange:
    answer = yield _with_payment(call)
    created = answer.json()
    if not re.fullmatch(r"[!-~]+", token := created["token"]):
        raise bad_reply("a created session has no usable token")
    minutes = duration(created.get("duration_minutes"))
    call = call.about(created["session_id"], credential=token, max_seconds=minutes and minutes * 60)
    yield Opened(call.session)
    warm_up = duration(created.get("estimated_ready_seconds")) or _WARM_UP_SECONDS
    yield Alive(minutes and minutes * 60 + warm_up)
    reply = _with_receipt(call, answer, _public(call, created))
    reply.headers.append(("location", _session_url(call)))
    return reply


def show(call: Call) -> Exchange:
    answer = yield call.forward()
    state = answer.json()
    if (status := state.get("status")) == "failed":
        yield note_error(call, state, status)
    if status not in ("ended", "expired", "failed"):
        yield Alive()
    elif (seconds := duration(state.get("gpu_seconds_used"))) is not None:
        yield Over(seconds, status)
    else:
        # Only the summary has the figure. No paid time is left for a DELETE to cut short.
        yield Stopping(None)
        summary = yield replace(call.forward(), method="DELETE", expects=ERRORS)
        if summary.status < 500 and summary.status != 429:
            yield Over(_seconds_in(summary), status)
    return call.reply(answer, _public(call, state))


def _seconds_in(summary: Answer) -> float | None:
    try:
        return duration(summary.json().get("gpu_seconds_used"))
    except ProxyError:
        return None


def extend(call: Call) -> Exchange:
    answer = yield _with_payment(call)
    extended = answer.json()
    left = seconds_until(extended.get("new_expires_at")) or duration(
        extended.get("total_remaining_seconds")
    )
    if left:
        yield Alive(left)
        yield Usage(None, max_seconds=int(time.time()) - call.session.started + left)
    return _with_receipt(call, answer, _public(call, extended))


def delete(call: Call) -> Exchange:
    answer = yield call.forward()
    try:
        summary = answer.json()
    except ProxyError:
        if not is_page(answer.body):  # A gateway's page does not say that it has ended.
            yield Over()
        return call.relay(answer)
    status = summary.get("status")
    reason = status if isinstance(status, str) else None
    yield Over(duration(summary.get("gpu_seconds_used")), reason, is_billed=True)
    return call.reply(answer, _public(call, summary))


def stream(call: Call) -> SocketFeed:
    url = f"{call.provider_url()}?token={quote(call.session.credential or '')}"
    return SocketFeed(Forward("GET", url, {}), _rewrite_text)


def _rewrite_text(call: Call, text: str) -> str:
    try:
        document = parse_json(text)
    except ValueError:
        return str(call.scrub(text))
    if isinstance(document, dict) and document.get("type") == "error":
        note_error(call, document)
    public = call.scrub(document)
    return text if public == document else orjson.dumps(public).decode()


def _with_payment(call: Call) -> Forward:
    forward = call.forward()
    if call.is_paid:
        forward.headers[x402.SIGNATURE] = x402.payment_for_provider(call, forward.url)
    return forward


def _with_receipt(call: Call, answer: Answer, document: Json) -> Reply:
    public_id = call.known_session.public_id if call.known_session else ""
    reply = call.reply(answer, document)
    reply.headers += x402.headers_for_client(
        call, answer, call.base + call.route.path.format(id=public_id)
    )
    return reply


def _session_url(call: Call) -> str:
    return f"{call.base}{SESSIONS}/{call.session.public_id}"


def _public(call: Call, document: Json) -> Json:
    token, url = call.issue_ticket("session"), _session_url(call)
    ours = {
        "session_id": call.session.public_id,
        "token": token,
        "status_url": url,
        "websocket_url": f"ws{url.removeprefix('http')}/stream?token={token}",
    }
    return dict(call.scrub(document)) | {key: ours[key] for key in ours if key in document}


def _is_gone(call: Call, answer: Answer) -> bool:
    # A session that is warming up may have no socket yet.
    return not call.route.websocket and says_gone(answer)


def refusal(call: Call, answer: Answer) -> Reply:
    if call.is_paid and (reason := x402.refusal_in(answer)):
        note_error(call, reason, str(answer.status))
    return _with_receipt(call, answer, call.scrub(call.error_document(answer)))


def error_body(error: ProxyError, _request_id: str) -> Json:
    return {"detail": error.message}


def _caveats(_: MirrorStageConfig, tenant: TenantConfig) -> list[str]:
    caveats, limits = [], tenant.limits
    if limits.max_session_seconds:
        caveats.append(
            "max_session_seconds is not enforced: the client prepays the duration it chooses"
        )
    if limits.budget or limits.per_user.budget:
        caveats.append(
            "a spent budget refuses creates and extensions, but does not end paid sessions"
        )
    if limits.has_balances:
        caveats.append(
            "spent credit refuses creates and extensions, but does not end paid sessions"
        )
    return caveats


_FORM = Content(
    {"reference_image": bytes, "output_url?": str, "accept_tos": bool, "duration_minutes?": int},
    ("multipart/form-data",),
    IMAGE_BODY_BYTES,
)
_CREATED = Content({"session_id": str, "token": str, "websocket_url": str, "status_url": str})
_STATE = Content({"session_id": str, "status": str})
_SESSION = SESSIONS + "/{id}"
_TOKEN = Ticket("session")

# fmt: off
PROVIDER = Provider(
    section=MirrorStageConfig,
    routes=[
        Route("health", "GET", "/health", health, "Read availability and prices", tenants=False),
        Route("terms", "GET", "/tos", terms, "Read the terms of service", tenants=False,
              gives={200: Content(object, ("text/plain", "text/html", JSON))}),
        Route("create", "POST", SESSIONS, create, "Pay for a session through x402",
              takes=_FORM, gives={200: _CREATED, 402: Content()}, headers=("content-type",),
              rate="create", creates=True, payment=x402.SIGNATURE),
        Route("get", "GET", _SESSION, show, "Read a session", gives={200: _STATE}, ticket=_TOKEN),
        Route("extend", "POST", _SESSION + "/extend", extend, "Pay for more minutes",
              takes=Content({"duration_minutes?": int}), gives={200: Content(), 402: Content()},
              slow=True, ticket=_TOKEN, payment=x402.SIGNATURE),
        Route("delete", "DELETE", _SESSION, delete, "End a session",
              gives={200: _STATE}, rate=None, ticket=_TOKEN),
        Route("stream", "GET", _SESSION + "/stream", stream, "Send audio over a WebSocket",
              gives={101: None}, websocket=True, tenants=False, ticket=Ticket("session", "token")),
    ],
    sign=bearer,
    error_body=error_body,
    refusal=refusal,
    brand_pattern=lambda _: r"mirror[ _-]?stage",
    is_gone=_is_gone,
    takes_prompts=False,
    check="get",
    end=("delete",),
    capped_by="payment",
    caveats=_caveats,
    check_account=by_reading("/health"),
)
# fmt: on
