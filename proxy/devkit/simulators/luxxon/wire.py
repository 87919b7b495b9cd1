"""Luxxon's envelopes, errors and timestamps, and the marks that betray it and Cloudflare."""

import secrets
from datetime import UTC, datetime, timedelta
from typing import Any

from starlette.responses import JSONResponse, Response

Json = dict[str, Any]

PUBLISH_PATH = "/{key}/webRTC/publish"
PLAY_PATH = "/{key}/webRTC/play"
API_BRAND = {
    "Server": "luxxon-api",
    "X-Lx-Region": "luxxon-east-1",
    "Set-Cookie": "lx_session=anonymous; Path=/; HttpOnly",
}
EDGE_BRAND = {"Server": "cloudflare", "CF-Ray": "8f3c1a7be2d94c05-AMS"}

_EPOCH = datetime.fromtimestamp(0, UTC)
_STATUSES = {
    "INVALID_INPUT": 400,
    "INSUFFICIENT_CREDIT": 400,
    "QUOTE_EXPIRED": 400,
    "NOT_AUTHENTICATED": 401,
    "INVALID_API_KEY": 401,
    "INSUFFICIENT_SCOPE": 403,
    "NOT_OPERATOR": 403,
    "NOT_YOUR_SESSION": 403,
    "WORKSPACE_MISMATCH": 403,
    "NOT_FOUND": 404,
    "SESSION_NOT_FOUND": 404,
    "QUOTE_NOT_FOUND": 404,
    "FRAME_NOT_AVAILABLE": 404,
    "INVALID_STATE": 409,
    "CONFLICT": 409,
    "NO_COVERAGE": 503,
}


class ApiError(Exception):
    def __init__(self, code: str, message: str, detail: str | None = None) -> None:
        self.code, self.message, self.detail = code, message, detail

    def response(self, now: int) -> Response:
        status = _STATUSES[self.code]
        body = {
            "statusCode": status,
            "code": self.code,
            "message": f"{self.message}. See https://docs.luxxon.dev/errors",
            **({"detail": self.detail} if self.detail else {}),
            "timestamp": timestamp(now),
        }
        return JSONResponse(body, status)


def success(data: Any, now: int) -> Response:
    body = {
        "statusCode": 200,
        "message": "Request successful",
        "data": data,
        "timestamp": timestamp(now),
    }
    token = data.get("consistencyToken") if isinstance(data, dict) else None
    return JSONResponse(body, headers={"X-Lx-Consistency-Token": token or consistency_token()})


def consistency_token() -> str:
    return f"lxct_{secrets.token_hex(12)}"


def timestamp(milliseconds: int | None) -> str | None:
    if milliseconds is None:
        return None
    moment = _EPOCH + timedelta(milliseconds=milliseconds)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
