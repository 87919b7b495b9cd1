"""Short-lived tokens that a tenant's backend mints for a browser. Nothing is stored."""

import secrets
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from proxy.config.origins import Origin
from proxy.config.values import ModelName, StreamPattern
from proxy.errors import forbidden, invalid
from proxy.identity.callers import MAX_USER_LENGTH, Caller, Grant
from proxy.identity.seals import BrokenSeal, Sealer
from proxy.store.records import timestamp

PREFIX = "ek_"
_LONGEST_SECONDS = 3600
# Older releases take exactly six fields. Under a purpose of its own, a seventh gets a plain 401.
_PURPOSE, _WITH_REFERENCE = "browser token", "browser token 2"


class _Terms(BaseModel):
    # A misspelt restriction must not yield a token without it.
    model_config = ConfigDict(extra="forbid", strict=True)


class _Realtime(_Terms):
    maxSessionDuration: int | None = Field(None, ge=10, le=7 * 86400)


class _Constraints(_Terms):
    realtime: _Realtime | None = None


class _Streams(_Terms):
    publish: list[StreamPattern] = Field([], max_length=20)
    play: list[StreamPattern] = Field([], max_length=20)


class _Request(_Terms):
    expiresIn: int | None = Field(None, ge=1, le=_LONGEST_SECONDS)
    allowedModels: list[ModelName] | None = Field(None, min_length=1, max_length=20)
    allowedOrigins: list[Annotated[Origin, Field(max_length=270)]] | None = Field(
        None, min_length=1, max_length=20
    )
    allowedStreams: _Streams | None = None
    constraints: _Constraints | None = None
    metadata: dict[str, Any] | None = None
    user: str | None = Field(None, min_length=1, max_length=MAX_USER_LENGTH)
    reference: str | None = Field(None, min_length=1, max_length=128)


def mint(sealer: Sealer, caller: Caller, body: object, own_origin: str) -> dict[str, Any]:
    try:
        request = _Request.model_validate(body)
    except ValidationError as error:
        first = error.errors()[0]
        problem = "Input should be an object" if first["type"] == "model_type" else first["msg"]
        raise invalid(f"{'.'.join(map(str, first['loc']))}: {problem}.") from None
    grant = _narrow(caller, request, own_origin)
    name, now = secrets.token_urlsafe(9), time.time()
    # Release 0.1.0 takes exactly these six fields, so the time of issue is part of the id.
    token_id = f"{name}.{int(max(now, caller.issued) * 1e6):x}"
    user = request.user or f"token:{name}"
    expires = round(now + (request.expiresIn or 60), 3)
    fields = [caller.tenant, caller.key_id, token_id, user, expires, astuple(grant)]
    if request.reference:
        token = PREFIX + sealer.seal(_WITH_REFERENCE, [*fields, request.reference])
    else:
        token = PREFIX + sealer.seal(_PURPOSE, fields)
    permissions = {"models": grant.models, "origins": grant.origins, "streams": grant.streams}
    reply = {
        "apiKey": token,
        "token": token,
        "expiresAt": timestamp(expires, "milliseconds"),
        "permissions": {name: value for name, value in permissions.items() if value},
        "constraints": {},
    }
    if grant.max_seconds:
        reply["constraints"] = {"realtime": {"maxSessionDuration": grant.max_seconds}}
    return reply


def _narrow(caller: Caller, request: _Request, own_origin: str) -> Grant:
    """The tenant's own rights are checked again on every use; this only reports mistakes early."""
    for model in request.allowedModels or []:
        if not caller.may_use_model(model) and model not in (caller.config.avatars or []):
            raise forbidden(f"allowedModels: this account may not use {model}.")
    for origin in request.allowedOrigins or []:
        if not caller.may_call_from(origin, own_origin):
            raise forbidden(f"allowedOrigins: this account may not be used from {origin}.")
    realtime = request.constraints.realtime if request.constraints else None
    caps = (caller.max_seconds, realtime.maxSessionDuration if realtime else None)
    return Grant(
        models=request.allowedModels,
        origins=request.allowedOrigins,
        max_seconds=min(filter(None, caps), default=None),
        streams=request.allowedStreams.model_dump() if request.allowedStreams else None,
    )


def read(
    sealer: Sealer, token: str, keys: Mapping[tuple[str, str | None], Caller]
) -> Caller | None:
    """The token's caller, expired or not. `keys` holds today's keys by tenant and key id."""
    if not (fields := _unsealed(sealer, token.removeprefix(PREFIX))):
        return None
    tenant, key_id, token_id, user, expires, grant, reference = fields
    if not (minter := keys.get((tenant, key_id))):
        return None
    name, _, microseconds = token_id.partition(".")
    issued = int(microseconds, 16) / 1e6 if microseconds else expires - _LONGEST_SECONDS
    return Caller(
        "token",
        tenant,
        minter.config,
        user,
        key_id,
        token_id,
        expires,
        Grant(*grant),
        name,
        issued,
        reference,
    )


def _unsealed(sealer: Sealer, sealed: str) -> list[Any] | None:
    with suppress(BrokenSeal):
        return [*sealer.unseal(_PURPOSE, sealed), None]
    with suppress(BrokenSeal):
        return [*sealer.unseal(_WITH_REFERENCE, sealed)]
    return None
