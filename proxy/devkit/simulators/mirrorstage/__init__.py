"""A simulator of MirrorStage's x402-paid sessions. It renders no video and touches no chain."""

import uuid

from pydantic import ValidationError
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, HTTPConnection, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from proxy.devkit.simulators.mirrorstage.controls import Controls
from proxy.devkit.simulators.mirrorstage.payments import PaymentRefused
from proxy.devkit.simulators.mirrorstage.routes import Routes
from proxy.devkit.simulators.mirrorstage.service import Service

_RESPONSE_STARTS = {"http.response.start", "websocket.accept", "websocket.http.response.start"}


def create_app(api_key: str) -> ASGIApp:
    """MirrorStage has no API key, so `api_key` is ignored."""
    service = Service()
    app = Starlette(
        routes=[*Routes(service).table, *Controls(service).table],
        exception_handlers={
            ClientDisconnect: _error_response,
            HTTPException: _error_response,
            ValidationError: _error_response,
            PaymentRefused: _payment_response,
        },
    )
    app.router.redirect_slashes = False

    async def branded(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_branded(message: Message) -> None:
            if message["type"] in _RESPONSE_STARTS:
                message["headers"] = [
                    *message["headers"],
                    (b"server", b"mirrorstage-render"),
                    (b"x-mirrorstage-gpu", b"gpu-7.render.mirrorstage.ai"),
                    (b"x-request-id", f"mirrorstage-{uuid.uuid4()}".encode()),
                ]
            await send(message)

        await app(scope, receive, send_branded)

    return branded


async def _error_response(connection: HTTPConnection, error: Exception) -> Response:
    if isinstance(error, ValidationError):
        first = error.errors()[0]
        field = ".".join(map(str, first["loc"])) or "body"
        error = HTTPException(422, f"MirrorStage cannot accept {field}: {first['msg']}")
    elif isinstance(error, ClientDisconnect):
        error = HTTPException(400, "MirrorStage received only part of the body")
    assert isinstance(error, HTTPException)
    return JSONResponse({"detail": error.detail}, error.status_code, error.headers)


async def _payment_response(request: Request, refusal: Exception) -> Response:
    assert isinstance(refusal, PaymentRefused)
    return refusal.response
