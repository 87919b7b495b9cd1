"""Protoface's ids, timestamps, pages, error envelope and response headers."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from pydantic import ValidationError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

Json = dict[str, Any]

ORG_ID = "org_01JSMV7ATEDPR0T0FACE00RG42"
_CROCKFORD = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_ERROR_TYPES = {
    400: "invalid_request",
    401: "authentication",
    402: "quota_exceeded",
    403: "permission",
    404: "not_found",
    405: "invalid_request",
    409: "conflict",
    422: "unprocessable",
    429: "rate_limit",
    503: "service_unavailable",
}


def new_id(prefix: str) -> str:
    ulid = int(time.time() * 1000) << 80 | secrets.randbits(80)
    return f"{prefix}_" + "".join(_CROCKFORD[ulid >> shift & 31] for shift in range(125, -1, -5))


def now() -> datetime:
    return datetime.now(UTC)


def timestamp(moment: datetime | None) -> str | None:
    return moment.strftime("%Y-%m-%dT%H:%M:%S.%fZ") if moment else None


def page(matches: list[Json], limit: int) -> Json:
    data, has_more = matches[:limit], len(matches) > limit
    cursor = data[-1]["id"] if has_more else None
    return {"object": "list", "data": data, "has_more": has_more, "next_cursor": cursor}


class ApiError(Exception):
    def __init__(
        self,
        status: int,
        code: str,
        message: str,
        *,
        param: str | None = None,
        kind: str | None = None,
        retry_after: int | None = None,
    ) -> None:
        self.status = status
        kind = kind or _ERROR_TYPES[status]
        self.fields = {"type": kind, "code": code, "message": message, "param": param}
        self.headers = {"Retry-After": str(retry_after)} if retry_after else {}


@contextmanager
def validation() -> Iterator[None]:
    """Turn pydantic's first complaint into the provider's 422."""
    try:
        yield
    except ValidationError as error:
        first = error.errors()[0]
        param = ".".join(map(str, first["loc"])) or None
        message = f"{param or 'body'}: {first['msg']}. See https://docs.protoface.com/errors"
        raise ApiError(422, "validation_failed", message, param=param) from None


async def error_response(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        message = f"Protoface cannot serve {request.method} {request.url.path}: {error.detail}"
        error = ApiError(error.status_code, _ERROR_TYPES[error.status_code], message)
    elif isinstance(error, ClientDisconnect):
        error = ApiError(400, "body.incomplete", "Protoface received only part of the body.")
    assert isinstance(error, ApiError)
    body = {"error": error.fields | {"request_id": request.scope["request_id"]}}
    return JSONResponse(body, error.status, error.headers)


class Branded:
    """Gives each request an id, and each response the headers that betray the provider."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request_id = new_id("req")

        async def send_branded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["Server"] = "protoface-api"
                headers["X-Request-Id"] = request_id
                headers["X-Protoface-Org"] = ORG_ID
            await send(message)

        await self._app({**scope, "request_id": request_id}, receive, send_branded)
