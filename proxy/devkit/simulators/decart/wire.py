"""The bodies that the API accepts, and its errors."""

import base64
from datetime import UTC, datetime
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse

MAX_IMAGE_BYTES = 10 * 1024 * 1024
MAX_BODY_BYTES = 16 * 1024 * 1024  # The largest image as base64, with room for an offer.


class Problem(Exception):
    def __init__(
        self, status: int, title: str, detail: str, headers: dict[str, str] | None = None
    ) -> None:
        self.status = status
        self.headers = headers
        self.body: dict[str, Any] = {
            "type": f"https://docs.decart.ai/errors/{title.lower().replace(' ', '-')}",
            "title": title,
            "detail": detail,
            "status": status,
        }


def malformed(cause: str) -> Problem:
    return Problem(400, "Bad request", f"Decart could not use the request: {cause}.")


def not_found(session_id: str) -> Problem:
    return Problem(404, "Session not found", f"Decart has no live session {session_id}.")


async def answer_problem(request: Request, error: Exception) -> JSONResponse:
    if isinstance(error, HTTPException):
        detail = f"The Decart API has no {request.method} {request.url.path}."
        error = Problem(error.status_code, error.detail, detail)
    assert isinstance(error, Problem)
    return JSONResponse(error.body, error.status, error.headers)


class Body(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class Offer(Body):
    type: Literal["offer"]
    sdp: str


class Create(Body):
    model: str
    sdp: Offer
    prompt: str | None = None
    enhance_prompt: bool = True
    image_data: str | None = None


class Candidate(Body):
    candidate: str
    sdpMid: str | None = None
    sdpMLineIndex: int | None = None


class Patch(Body):
    candidates: list[Candidate | None] | None = None
    sdp: Offer | None = None


class Prompt(Body):
    prompt: str = Field(min_length=1)
    enhance_prompt: bool = True


class Image(Body):
    image_data: str
    prompt: str | None = None
    enhance_prompt: bool = True


class RealtimeConstraints(Body):
    maxSessionDuration: int | None = Field(default=None, ge=10)


class Constraints(Body):
    realtime: RealtimeConstraints = RealtimeConstraints()


class TokenRequest(Body):
    expiresIn: int = Field(default=60, ge=1, le=3600)
    allowedModels: list[str] | None = Field(default=None, max_length=20)
    allowedOrigins: list[str] | None = Field(default=None, max_length=20)
    metadata: dict[str, Any] | None = None
    constraints: Constraints = Constraints()


AnyBody = TypeVar("AnyBody", bound=Body)


async def read(request: Request, shape: type[AnyBody]) -> AnyBody:
    content = bytearray()
    try:
        async for chunk in request.stream():
            content += chunk
            if len(content) > MAX_BODY_BYTES:
                raise Problem(413, "Payload too large", "Decart accepts bodies of up to 16 MB.")
    except ClientDisconnect:
        raise malformed("the body was cut short") from None
    try:
        return shape.model_validate_json(content or b"{}")
    except ValidationError as error:
        first = error.errors()[0]
        raise malformed(f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}") from None


def decode_image(image_data: str) -> bytes:
    try:
        image = base64.b64decode(image_data, validate=True)
    except ValueError:
        raise malformed("image_data is not bare base64") from None
    if not image:
        raise malformed("image_data is empty")
    if len(image) > MAX_IMAGE_BYTES:
        raise Problem(413, "Image too large", "Decart accepts images of up to 10 MB.")
    return image


def moderate(prompt: str | None, model: str) -> None:
    if "forbidden" in (prompt or "").lower():
        detail = f"Decart's moderation refused this prompt for {model}."
        raise Problem(422, "Content moderation violation", detail)


def timestamp(epoch_seconds: float) -> str:
    moment = datetime.fromtimestamp(epoch_seconds, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
