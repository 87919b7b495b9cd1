"""MirrorStage's public routes."""

import asyncio
import hashlib
import io
import math

from PIL import Image
from pydantic import BaseModel, Field
from starlette.datastructures import FormData, UploadFile
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.websockets import WebSocket

from proxy.devkit.simulators.mirrorstage.payments import UNITS_PER_USDC, Json, Offer
from proxy.devkit.simulators.mirrorstage.service import Service, Session
from proxy.devkit.simulators.mirrorstage.stream import Stream

UNITS_PER_MINUTE = 100_000
FREE_MINUTES = 5
MAX_MINUTES = 24 * 60

_TERMS = """<!doctype html>
<title>MirrorStage Terms of Service</title>
<h1>MirrorStage Terms of Service</h1>
<p>This simulator renders no video and touches no chain. It stands in for
<a href="https://render.mirrorstage.ai/tos">the terms of MirrorStage</a>, and binds nobody.</p>
"""


class Duration(BaseModel):
    duration_minutes: int = Field(15, le=MAX_MINUTES)


class Extension(BaseModel):
    duration_minutes: int = Field(5, ge=1, le=MAX_MINUTES, strict=True)


class Routes:
    def __init__(self, service: Service) -> None:
        self._service = service
        self.table: list[BaseRoute] = [
            Route("/", self.notice),
            Route("/health", self.health),
            Route("/tos", self.terms),
            Route("/v1/sessions", self.create, methods=["POST"]),
            Route("/v1/sessions/{id}", self.status),
            Route("/v1/sessions/{id}", self.end, methods=["DELETE"]),
            Route("/v1/sessions/{id}/extend", self.extend, methods=["POST"]),
            WebSocketRoute("/v1/sessions/{id}/stream", self.stream),
        ]

    async def notice(self, request: Request) -> Response:
        return PlainTextResponse("MirrorStage simulator. It renders no video and touches no chain.")

    async def health(self, request: Request) -> Response:
        available = self._service.available
        return JSONResponse(
            {
                "status": "available" if available else "busy",
                "available": available,
                "price_per_minute_usd": UNITS_PER_MINUTE / UNITS_PER_USDC,
                "free_trial_minutes": FREE_MINUTES,
                "min_duration_minutes": self._service.settings.min_duration_minutes,
            }
        )

    async def terms(self, request: Request) -> Response:
        return HTMLResponse(_TERMS)

    async def create(self, request: Request) -> Response:
        service, settings = self._service, self._service.settings
        async with request.form() as form:
            upload = form.get("reference_image")
            image = await upload.read() if isinstance(upload, UploadFile) else None
        minutes = Duration.model_validate(dict(form)).duration_minutes
        if minutes < settings.min_duration_minutes:
            least = settings.min_duration_minutes
            raise HTTPException(400, f"MirrorStage needs duration_minutes of {least} or more")
        amount = (minutes - FREE_MINUTES) * UNITS_PER_MINUTE
        offer = Offer(request, f"MirrorStage GPU session, {minutes} minutes", amount)
        # As in the reference server: verify, do the work, and settle only if that succeeded.
        payment = service.ledger.verify(offer)
        session = Session(_order(form, image) | {"duration_minutes": minutes})
        if not service.available:
            raise HTTPException(503, "No MirrorStage GPU is free", {"Retry-After": "1"})
        receipt = service.ledger.settle(payment, offer, session.id)
        service.sessions[session.id] = session
        session.start(settings.warmup_seconds, minutes)
        location = f"{request.url.netloc}/v1/sessions/{session.id}"
        reply = {
            "session_id": session.id,
            "token": session.token,
            "status": "warming",
            "websocket_url": f"ws://{location}/stream?token={session.token}",
            "status_url": f"http://{location}",
            "estimated_ready_seconds": math.ceil(settings.warmup_seconds),
            "duration_minutes": minutes,
        }
        return await self._paid(reply | settings.extra_fields, offer, receipt)

    async def status(self, request: Request) -> Response:
        session = self._authorised(request, _bearer(request))
        return JSONResponse(session.view() | self._service.settings.extra_fields)

    async def extend(self, request: Request) -> Response:
        session = self._authorised(request, _bearer(request))
        minutes = Extension.model_validate_json(await request.body() or b"{}").duration_minutes
        if session.status == "ended":
            raise HTTPException(409, f"MirrorStage session {session.id} has ended")
        description = f"Extend MirrorStage session {session.id} by {minutes} minutes"
        offer = Offer(request, description, minutes * UNITS_PER_MINUTE)
        ledger = self._service.ledger
        receipt = ledger.settle(ledger.verify(offer), offer, session.id)
        session.extend(minutes * 60)
        reply = {
            "session_id": session.id,
            "added_minutes": minutes,
            "new_expires_at": session.expires_at,
            "total_remaining_seconds": session.remaining_seconds,
        }
        return await self._paid(reply, offer, receipt)

    async def end(self, request: Request) -> Response:
        session = self._authorised(request, _bearer(request))
        session.end_calls += 1
        session.end()
        used = session.gpu_seconds_used
        return JSONResponse({"session_id": session.id, "status": "ended", "gpu_seconds_used": used})

    async def stream(self, socket: WebSocket) -> None:
        self._service.handshakes.append(
            {"path": socket.url.path, "query": socket.url.query, "headers": dict(socket.headers)}
        )
        settings = self._service.settings
        await asyncio.sleep(settings.handshake_delay_seconds)
        if status := settings.handshake_status:
            raise HTTPException(status, "MirrorStage cannot stream now", settings.handshake_headers)
        session = self._authorised(socket, socket.query_params.get("token", ""))
        if session.status != "active":
            raise HTTPException(409, f"MirrorStage session {session.id} is {session.status}")
        stream = Stream(socket, session.id)
        session.streams.append(stream)
        await stream.serve(settings.subprotocol)

    def _authorised(self, connection: HTTPConnection, token: str) -> Session:
        session = self._service.session(connection.path_params["id"])
        if token != session.token:
            raise HTTPException(401, f"'{token}' does not open MirrorStage session {session.id}")
        return session

    async def _paid(self, reply: Json, offer: Offer, receipt: dict[str, str]) -> Response:
        await asyncio.sleep(self._service.settings.paid_reply_delay_seconds)
        return JSONResponse(reply | {"price_usd": offer.amount / UNITS_PER_USDC}, headers=receipt)


def _bearer(request: Request) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token if scheme.lower() == "bearer" else ""


def _order(form: FormData, image: bytes | None) -> Json:
    output_url = form.get("output_url")
    if image is None or not isinstance(output_url, str):
        raise HTTPException(422, "MirrorStage needs a reference_image file and an output_url")
    if form.get("accept_tos") != "true":
        raise HTTPException(400, "Set accept_tos=true: https://render.mirrorstage.ai/tos")
    if not output_url.startswith(("rtmp://", "rtmps://")):
        raise HTTPException(400, "MirrorStage needs output_url to be an RTMP URL")
    try:
        Image.open(io.BytesIO(image), formats=["JPEG", "PNG"]).verify()
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError):
        raise HTTPException(400, "MirrorStage needs reference_image to be JPEG or PNG") from None
    digest = hashlib.sha256(image).hexdigest()
    return {"output_url": output_url, "image_size": len(image), "image_sha256": digest}
