"""Luxxon: live feeds that a consumer requests and an operator publishes, over WHIP and WHEP."""

from typing import Any, cast
from urllib.parse import parse_qsl, urlencode
from urllib.parse import quote as percent_encode

from pydantic import Field

from proxy.config.schema import KeyedUpstreamConfig, TenantConfig
from proxy.config.values import BaseUrl, HostPattern, Name
from proxy.dialect import whip_relay
from proxy.dialect.call import Call
from proxy.dialect.checks import by_reading
from proxy.dialect.figures import between, duration, epoch
from proxy.dialect.outcomes import Alive, Opened, Over, Owned, Usage
from proxy.dialect.refusals import ERRORS
from proxy.dialect.routes import Content, Exchange, Provider, Route, bearer
from proxy.dialect.whip_relay import MediaConfig
from proxy.errors import ProxyError, bad_reply, forbidden, invalid, no_such_session
from proxy.identity.seals import BrokenSeal
from proxy.identity.sessions import Session, seal_session, unseal_session
from proxy.providers.luxxon import media, refusals
from proxy.relay.messages import Answer, Json, Reply

_DEFAULT_WAIT_SECONDS = 300
_LISTED = 500  # The provider's list has no pages, and rewriting thousands would stall the loop.
_LOOKED_UP = 10
_SETTLING = ("PENDING", "SUBMITTED", "CONFIRMED")
_UNDER_WAY = ("REQUESTED", "ASSIGNED", "LIVE", "PAUSED")
_TERMINAL = ("ENDED", "EXPIRED", "CANCELLED")
# Ends of field names. `videoBackendRef` is the secret part of the playback URL.
_PRIVATE_FIELDS = ("videobackendref", "workspaceid", "walletaddress", "txhash", "consistencytoken")
# Any UUID that is left over is a workspace's, and 32 hex digits are a media input's.
_BRAND_PATTERN = r"luxxon|lxxn_|cloudflare|webRTC/p|[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-|[0-9a-f]{32}"


class LuxxonConfig(MediaConfig, KeyedUpstreamConfig):
    base_url: BaseUrl = "https://api.luxxon.dev/api/v1"
    allowed_hosts: list[HostPattern] = Field(["https://*.cloudflarestream.com"])
    workspace_id: Name | None = None  # The key's own.


def _holds_the_key(call: Call) -> bool:
    """Whether everything that our key can see or do is the caller's own."""
    return call.upstream.config.dedicated and call.caller.kind == "key"


def _require_the_key(call: Call) -> None:
    if not _holds_the_key(call):
        raise forbidden(
            "This route acts on a whole workspace. It needs a dedicated upstream and a tenant key."
        )


def create(call: Call) -> Exchange:
    body = _without_private(call.json())
    wanted = body.get("maxDurationSeconds")
    if isinstance(wanted, bool) or not isinstance(wanted, int | float) or wanted < 1:
        raise invalid("maxDurationSeconds must be a number of seconds, 1 or more.")
    if body.get("quoteId") is not None:
        try:
            body["quoteId"] = call.sealer.unseal(_quote_purpose(call), str(body["quoteId"]))
        except BrokenSeal:
            raise ProxyError(404, "quote_not_found", "There is no such quote.") from None
    return _open(call, body, wanted)


def _open(call: Call, body: Json, wanted: float) -> Exchange:
    call.rewrite_body(body | {"maxDurationSeconds": min(wanted, call.max_seconds or wanted)})
    answer = yield call.forward()
    envelope = answer.json()
    created = envelope["data"]
    started, longest = _terms(created)
    call = call.about(created["id"], started=started, max_seconds=longest)
    yield Opened(call.session)
    wait = duration(created.get("waitTimeoutSeconds")) or _DEFAULT_WAIT_SECONDS
    yield Alive(longest and longest + wait)
    return _reply(call, answer, envelope, _public(call, created, call.session))


def _terms(resource: Json) -> tuple[int | None, float | None]:
    return epoch(resource.get("createdAt")), duration(resource.get("maxDurationSeconds"))


def act(call: Call) -> Exchange:
    """Any route of one session. Whichever shows the meter also reports it."""
    answer = yield call.forward()
    envelope = answer.json()
    data = envelope["data"]
    resource = data.get("session", data)
    if _is_consumer(call, resource):
        yield Owned()
    if resource.get("state") in _TERMINAL:
        lasted = between(resource.get("startedAt"), resource.get("endedAt"))
        if lasted and lasted >= 1:
            lasted = None  # Then a 0 is not rounding: the meter leaves out disconnections.
        yield Over(duration(resource.get("cleanSeconds")), resource["state"], lasted=lasted)
    elif resource.get("state") == "LIVE" and resource.get("cleanSeconds"):
        yield Usage(duration(resource["cleanSeconds"]))
    elif data.get("state") in _SETTLING and isinstance(payload := data.get("payload"), dict):
        yield Over(duration(payload.get("chargeableSeconds")), is_billed=True, is_settlement=True)
    elif resource.get("state") in _UNDER_WAY:
        yield Alive()
    return _reply(call, answer, envelope, _public(call, data, call.session))


def _is_consumer(call: Call, resource: Json) -> bool:
    """Whether our key is seen to pay for the feed. Its operator earns, and is not metered."""
    consumer, operator = resource.get("consumerWorkspaceId"), resource.get("operatorWorkspaceId")
    if call.session.user or call.session.token_id:  # Only a create seals these.
        return True
    if own := cast(LuxxonConfig, call.upstream.config).workspace_id:
        return consumer == own
    # Only its operator is shown where to publish.
    has_begun = bool(operator) and resource.get("state") in ("LIVE", *_TERMINAL)
    return has_begun and (operator == consumer or "whipUrl" not in resource)


def operate(call: Call) -> Exchange:
    _require_the_key(call)
    if call.route.name == "accept":
        call.rewrite_body({})  # The only field would name another workspace.
    return act(call)


def list_sessions(call: Call) -> Exchange:
    _require_the_key(call)
    answer = yield call.forward()
    envelope = answer.json()
    listed = [_public(call, one, _adopt(call, one)) for one in envelope["data"][:_LISTED]]
    return _reply(call, answer, envelope, listed)


def cancel_all(call: Call) -> Exchange:
    _require_the_key(call)
    answer = yield call.forward()
    envelope = answer.json()
    ids: list[str] = []
    for raw in envelope["data"]["cancelled"]:
        # A sealed id repeats the terms of its session. Without them it differs, and still works.
        lookup = call.ask("GET", f"/sessions/{percent_encode(raw, safe='')}")
        lookup.expects = ERRORS
        found = (yield lookup) if len(ids) < _LOOKED_UP else None
        resource = found.json()["data"] if found and found.status == 200 else {"id": raw}
        ids.append(_adopt(call, resource).public_id)
    return _reply(call, answer, envelope, _clean(call, envelope["data"]) | {"cancelled": ids})


def _adopt(call: Call, resource: Json) -> Session:
    """A session that the workspace can see, as the tenant's own, whoever created it."""
    started, longest = _terms(resource)
    session = Session(
        call.upstream.name,
        call.caller.tenant,
        user=None,
        token_id=None,
        id=resource["id"],
        credential=None,
        model=None,
        started=started or 0,
        max_seconds=longest,
    )
    return seal_session(call.sealer, session)


def frame(call: Call) -> Exchange:
    forward = call.forward()
    forward.headers["accept"] = "image/jpeg"
    answer = yield forward
    if not answer.body.startswith(b"\xff\xd8"):
        raise bad_reply("the frame is not a JPEG")
    return Reply(answer.status, [("content-type", "image/jpeg")], answer.body)


def quote(call: Call) -> Exchange:
    query = [(name, value) for name, value in parse_qsl(call.query) if name in call.route.query]
    answer = yield call.forward(f"{call.provider_url()}?{urlencode(query)}")
    envelope = answer.json()
    sealed = call.sealer.seal(_quote_purpose(call), envelope["data"]["quoteId"])
    return _reply(call, answer, envelope, _clean(call, envelope["data"]) | {"quoteId": sealed})


def _quote_purpose(call: Call) -> str:
    return f"quote {call.upstream.name} {call.caller.tenant}"


def locate(call: Call) -> Exchange:
    _require_the_key(call)
    config = cast(LuxxonConfig, call.upstream.config)
    workspace = config.workspace_id or call.params["workspace"]
    body = call.json()
    if body.get("sessionId") is not None:
        session = unseal_session(call.sealer, str(body["sessionId"]))
        if session.upstream != call.upstream.name or session.tenant != call.caller.tenant:
            raise no_such_session()
        body["sessionId"] = session.id
        call.hide(session.id, session.public_id)
    call.rewrite_body(body)
    call.hide(workspace, "me")
    answer = yield call.forward(f"{config.base_url}/workspaces/{workspace}/location")
    envelope = answer.json()
    return _reply(call, answer, envelope, _clean(call, envelope["data"]))


def _reply(call: Call, answer: Answer, envelope: Json, data: object) -> Reply:
    return call.reply(answer, _clean(call, envelope | {"data": None}) | {"data": data})


def _public(call: Call, data: Json, session: Session) -> Json:
    public: Json = _clean(call, data, session)
    media.seal_urls(call, session, data, public, may_publish=_holds_the_key(call))
    return public


def _clean(call: Call, value: Any, session: Session | None = None) -> Any:
    return call.scrub(_without_private(value), session)


def _without_private(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_private(item) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        k: _without_private(v) for k, v in value.items() if not k.lower().endswith(_PRIVATE_FIELDS)
    }


def refusal(call: Call, answer: Answer) -> Reply:
    if call.route.ticket:
        return whip_relay.refusal(call, answer)
    return call.reply(answer, _clean(call, refusals.caused_error(call, answer)))


def _caveats(config: LuxxonConfig, _: TenantConfig) -> list[str]:
    if config.dedicated and not config.workspace_id:
        return ["without workspace_id, a feed that you operate may be wrongly recorded as usage"]
    return []


def _gives(data: object) -> dict[int, Content]:
    return dict.fromkeys((200, 201), Content({"statusCode": int, "message": str, "data": data}))


_STATE = {"id": str, "state": str, "maxDurationSeconds": float}
_ONE = _gives(_STATE)
_PLACE = {"lat": float, "lng": float}
_CREATE = Content(
    _PLACE | {"maxDurationSeconds": float, "waitTimeoutSeconds?": float, "quoteId?": str}
)
_HEARTBEAT = Content(_PLACE | {"accuracyMeters": float, "sequence": int, "sessionId?": str})
_SESSION = "/sessions/{id}"

# fmt: off
PROVIDER = Provider(
    section=LuxxonConfig,
    routes=[
        Route("create", "POST", "/sessions", create, "Request a live feed",
              takes=_CREATE, gives=_ONE, rate="create", creates=True),
        Route("list", "GET", "/sessions", list_sessions, "List the workspace's sessions",
              gives=_gives([_STATE])),
        Route("cancel_all", "POST", "/sessions/cancel-all-assignments", cancel_all,
              "Cancel all of the operator's assignments", gives=_gives(dict), rate=None),
        Route("get", "GET", _SESSION, act, "Read a session", gives=_ONE),
        Route("dispatch", "POST", _SESSION + "/dispatch", act, "Assign an operator", gives=_ONE),
        Route("accept", "POST", _SESSION + "/accept", operate, "Take a request", gives=_ONE),
        Route("start", "POST", _SESSION + "/start", operate, "Get the URLs to publish and play on",
              gives=_gives({"session": _STATE, "whipUrl": str, "whepUrl": str})),
        Route("end", "POST", _SESSION + "/end", act, "End a live session", gives=_ONE, rate=None),
        Route("cancel", "DELETE", _SESSION, act, "Cancel a session that is not live yet",
              gives=_ONE, rate=None),
        Route("viewer_token", "GET", _SESSION + "/viewer-token", act, "Get the URL to play on",
              gives=_gives({"whepUrl": str})),
        Route("producer_token", "GET", _SESSION + "/producer-token", operate,
              "Get the URL to publish on", gives=_gives({"whipUrl": str})),
        Route("frame", "GET", _SESSION + "/frame", frame, "Get the latest frame",
              gives={200: Content(bytes, ("image/jpeg",))}),
        Route("quote", "GET", "/pricing/quote", quote, "Get a price",
              gives=_gives({"quoteId": str}), query=("lat", "lng", "durationSeconds")),
        Route("settlement", "GET", "/settlements/{id}", act, "Read a session's settlement",
              gives=_gives({"sessionId": str, "state": str})),
        Route("locate", "POST", "/workspaces/{workspace}/location", locate,
              "Send the operator's position", takes=_HEARTBEAT, gives=_gives(dict)),
        *media.ROUTES,
    ],
    sign=bearer,
    error_body=refusals.error_body,
    refusal=refusal,
    brand_pattern=lambda _: _BRAND_PATTERN,
    is_gone=refusals.is_gone,
    takes_prompts=False,
    check="get",
    end=("cancel", "end", "get"),  # Each is refused in the states that the next is for.
    shares_sessions=True,
    caveats=_caveats,
    check_account=by_reading("/sessions"),
)
# fmt: on
