"""Protoface: avatar sessions that render into the customer's own LiveKit room.

The provider cannot filter by owner, so each session carries a sealed stamp in its metadata, and
lists are filtered here.
"""

import hashlib
from contextlib import suppress
from types import NoneType
from typing import cast

import orjson

from proxy.config.schema import KeyedUpstreamConfig, TenantConfig
from proxy.config.values import BaseUrl, Name
from proxy.dialect.call import Call
from proxy.dialect.checks import by_reading
from proxy.dialect.figures import between, duration, epoch
from proxy.dialect.outcomes import Alive, Opened, Over, Priced, Stopping, Usage
from proxy.dialect.provider_errors import note_error, note_refusal
from proxy.dialect.routes import KIB, Content, Exchange, Provider, Route, bearer
from proxy.errors import ProxyError, forbidden
from proxy.identity.seals import BrokenSeal, Sealer
from proxy.identity.sessions import ANY_TOKEN, Session, seal_session, unseal_session
from proxy.providers.protoface.paging import filtered_list
from proxy.providers.protoface.refusals import error_body, is_gone, refusal
from proxy.relay.messages import Json

_STAMP = "_owner"
_USUAL_SESSION = 600
_LONGEST_SESSION = 3600
_TERMINAL = ("ended", "failed", "canceled")
# The official SDK refuses any field that it does not know, these newer ones included.
_NEWER_FIELDS = {
    "billing_surface",
    "voice",
    "voice_instructions",
    "custom_instructions",
    "is_photo_upload",
}
_USERS_OWN = ("metadata", "url", "room_name", "worker_identity", "subscribe_to_identity")


class ProtofaceConfig(KeyedUpstreamConfig):
    base_url: BaseUrl = "https://api.protoface.com"
    worker_identity: Name = "avatar-worker"  # The provider's own default is its name.

    def has_model(self, name: str) -> bool:
        return True  # An avatar's id.

    def has_tier(self, name: str) -> bool:
        return True  # A `quality`.


def create(call: Call) -> Exchange:
    return _open(call, _permitted(call, call.json()), _replay_key(call))


def _replay_key(call: Call) -> str | None:
    if (key := call.headers.get("idempotency-key")) is None:
        return None
    if not 1 <= len(key) <= 255:
        raise _unprocessable("Idempotency-Key must have 1 to 255 characters.")
    scoped = orjson.dumps([call.upstream.name, call.caller.tenant, call.caller.user, key])
    return hashlib.sha256(scoped).hexdigest()


def _permitted(call: Call, body: Json) -> Json:
    """The create's body within the caller's rights. The provider checks the rest."""
    if not isinstance(avatar := body.get("avatar_id"), str):
        raise _unprocessable("avatar_id must be the id of an avatar.")
    if not call.caller.may_use_avatar(avatar):
        raise forbidden("This credential may not use that avatar.")
    if not isinstance(body.get("metadata"), dict | None):
        raise _unprocessable("metadata must be an object.")
    if type(body.get("max_duration_seconds")) not in (int, NoneType):
        raise _unprocessable("max_duration_seconds must be an integer.")
    transport = body.get("transport")
    if isinstance(transport, dict) and transport.get("worker_identity") in (None, ""):
        transport["worker_identity"] = cast(ProtofaceConfig, call.upstream.config).worker_identity
    quality = body.get("quality")
    call.model, call.tier = avatar, quality if isinstance(quality, str) else None
    return body


def _unprocessable(message: str) -> ProxyError:
    return ProxyError(422, "invalid_request", message)


def _open(call: Call, body: Json, replay_key: str | None) -> Exchange:
    caller, wanted = call.caller, body.get("max_duration_seconds")
    if cap := call.max_seconds:
        body["max_duration_seconds"] = min(cap, _LONGEST_SESSION if wanted is None else wanted)
    # A lack of credit for more than the usual does not show that the account is empty.
    is_long = wanted is not None and body["max_duration_seconds"] > _USUAL_SESSION
    too_costly = (402,) if is_long or body.get("quality") == "pro" else ()
    if replay_key:
        call.hide(replay_key, call.headers["idempotency-key"])
    # A replay must have the same stamp, even when it comes with a newer token.
    token_id = ANY_TOKEN if caller.token_id and replay_key else caller.token_id
    owner = [call.upstream.name, caller.tenant, caller.user, token_id]
    # Its first attempt may have been stamped under another secret. A 409 creates nothing.
    secrets = range(len(call.sealer) if replay_key else 1)
    for secret in secrets:
        stamp = call.sealer.seal("owner", owner, secret)
        call.hide(stamp)
        call.rewrite_body(body | {"metadata": (body.get("metadata") or {}) | {_STAMP: stamp}})
        forward = call.forward()
        if replay_key:
            forward.headers["idempotency-key"] = replay_key
        forward.expects = too_costly + (() if secret == secrets[-1] else (409,))
        if (answer := (yield forward)).status != 409:
            break
    if answer.status == 402:
        note_refusal(call, answer)
        raise _unprocessable(
            "This session is not available now. Ask for less in max_duration_seconds or quality."
        )
    created = answer.json()
    model, started, longest = _terms(created)
    call = call.about(
        created["id"], token_id=token_id, model=model, started=started or None, max_seconds=longest
    )
    yield Opened(call.session)
    yield from _tier(created)
    yield Alive(longest)
    session = seal_session(call.sealer, call.session, secret)
    return call.reply(answer, _public_session(call, created, session))


def _terms(resource: Json) -> tuple[str, int, float | None]:
    """The parts of a sealed id that the provider repeats, so that a list can seal the same id."""
    longest = duration(resource.get("max_duration_seconds"))
    return str(resource.get("avatar_id")), epoch(resource.get("created_at")) or 0, longest


def _tier(resource: Json) -> list[Priced]:
    quality = resource.get("quality")
    return [Priced(quality[:64])] if isinstance(quality, str) else []


def show(call: Call) -> Exchange:
    answer = yield call.forward()
    resource = answer.json()
    status = resource["status"]
    seconds = duration((resource.get("usage") or {}).get("billable_seconds"))
    yield from _tier(resource)
    if status in _TERMINAL:
        if failure := resource.get("failure"):
            yield note_error(call, failure)
        lasted = between(resource.get("first_frame_at"), resource.get("ended_at"))
        yield Over(seconds, status, is_billed=True, lasted=lasted)
    elif status == "ending":
        yield Stopping(seconds)
    else:
        yield Usage(seconds) if seconds else Alive()
    return call.reply(answer, _public_session(call, resource, call.session))


def list_sessions(call: Call) -> Exchange:
    def is_callers(session: Session) -> bool:
        is_here = session.upstream == call.upstream.name
        return is_here and call.caller.owns(session.tenant, session.user)

    def own(resource: Json) -> Json | None:
        session = _stamped(call.sealer, resource)
        return _public_session(call, resource, session) if session and is_callers(session) else None

    def locate(public_id: str) -> str | None:
        with suppress(ProxyError):
            if is_callers(session := unseal_session(call.sealer, public_id)):
                return session.id
        return None

    return filtered_list(call, own, locate)


def _stamped(sealer: Sealer, resource: Json) -> Session | None:
    """The session as its create sealed it, under the same secret. None if it is not the proxy's."""
    stamp = str((resource.get("metadata") or {}).get(_STAMP))
    try:
        (upstream, tenant, user, token_id), secret = sealer.unseal_with_secret("owner", stamp)
    except BrokenSeal:
        return None
    model, started, longest = _terms(resource)
    session = Session(
        upstream, tenant, user, token_id, resource["id"], None, model, started, longest
    )
    return seal_session(sealer, session, secret)


def list_avatars(call: Call) -> Exchange:
    allowed = call.caller.may_use_avatar
    return filtered_list(
        call,
        show=lambda avatar: _public(call, avatar) if allowed(avatar["id"]) else None,
        locate=lambda avatar_id: avatar_id if allowed(avatar_id) else None,
    )


def show_avatar(call: Call) -> Exchange:
    if not call.caller.may_use_avatar(call.params["avatar_id"]):
        raise ProxyError(404, "not_found", "There is no such avatar.")
    answer = yield call.forward()
    return call.reply(answer, _public(call, answer.json()))


def _public(call: Call, resource: Json, session: Session | None = None) -> Json:
    known = {key: value for key, value in resource.items() if key not in _NEWER_FIELDS}
    public: Json = call.scrub(known, session)
    return public | ({"runtime_type": "default"} if "runtime_type" in public else {})


def _public_session(call: Call, resource: Json, session: Session) -> Json:
    public = _public(call, resource, session)
    public["id"] = session.public_id
    public["metadata"] = {
        key: value
        for key, value in (resource.get("metadata") or {}).items()
        if key != _STAMP and not key.startswith("_avatar.")
    }
    return public


def _caveats(_: ProtofaceConfig, tenant: TenantConfig) -> list[str]:
    if (tenant.limits.max_session_seconds or 0) > _LONGEST_SESSION:
        return [f"max_session_seconds is lowered to {_LONGEST_SESSION}, the provider's maximum"]
    return []


_TRANSPORT = {
    "type": str,
    "url": str,
    "room_name": str,
    "worker_token": str,
    "worker_identity?": str,
}
_CREATE = Content(
    {
        "avatar_id": str,
        "transport": _TRANSPORT,
        "quality?": str,
        "max_duration_seconds?": int,
        "idle_timeout_seconds?": int,
        "metadata?": dict,
    },
    max_bytes=16 * KIB,  # A hundred sessions, of any tenants, have to fit in one page of a list.
)
_SESSION = {"id": str, "avatar_id": str, "status": str, "created_at": str, "metadata": dict}
_AVATAR = {"id": str, "name": str, "status": str}
_PAGING = ("limit", "starting_after")
_FILTERS = ("status", "avatar_id", "created_after", "created_before")


def _list_of(item: object) -> Content:
    return Content({"object": str, "data": [item], "has_more": bool, "next_cursor": str | None})


# fmt: off
PROVIDER = Provider(
    section=ProtofaceConfig,
    routes=[
        Route("create", "POST", "/v1/sessions", create, "Create an avatar session",
              takes=_CREATE, gives={201: Content(_SESSION)}, rate="create", creates=True,
              headers=("idempotency-key",), replay_key=_replay_key),
        Route("list", "GET", "/v1/sessions", list_sessions, "List the caller's sessions",
              gives={200: _list_of(_SESSION)}, query=_PAGING + _FILTERS),
        Route("get", "GET", "/v1/sessions/{id}", show, "Read a session",
              gives={200: Content(_SESSION)}),
        Route("end", "POST", "/v1/sessions/{id}/end", show, "End a session; repeatable",
              gives={200: Content(_SESSION)}, rate=None),
        Route("avatars", "GET", "/v1/avatars", list_avatars, "List the caller's avatars",
              gives={200: _list_of(_AVATAR)}, query=(*_PAGING, "q", "scope")),
        Route("avatar", "GET", "/v1/avatars/{avatar_id}", show_avatar, "Read an avatar",
              gives={200: Content(_AVATAR)}),
    ],
    sign=bearer,
    error_body=error_body,
    refusal=refusal,
    brand_pattern=lambda _: r"protoface|avtr\d|\b(?:org|req|sess|sk_live)_[0-9a-z]{6}",
    verbatim=frozenset(_USERS_OWN),
    is_gone=is_gone,
    takes_prompts=False,
    check="get",
    end=("end",),
    caveats=_caveats,
    check_account=by_reading("/v1/sessions?limit=1"),
)
# fmt: on
