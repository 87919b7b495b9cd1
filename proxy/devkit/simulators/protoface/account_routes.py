"""Routes that tenants must not share. They answer, so that a proxy that exposed one would show."""

import asyncio
import secrets
from collections import Counter

from starlette.datastructures import UploadFile
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.websockets import WebSocket

from proxy.devkit.simulators.protoface.account import Account
from proxy.devkit.simulators.protoface.resources import Avatar
from proxy.devkit.simulators.protoface.schemas import CreatePipecatSession
from proxy.devkit.simulators.protoface.wire import (
    ORG_ID,
    ApiError,
    new_id,
    now,
    timestamp,
    validation,
)

MEDIA_PROTOCOL = "protoface.pipecat.media.v1"


class AccountRoutes:
    def __init__(self, account: Account) -> None:
        self._account = account
        self._opened_at = now()
        self._media_tokens: dict[str, str] = {}
        self.table: list[BaseRoute] = [
            Route("/v1/avatars", self.upload_avatar, methods=["POST"]),
            Route("/v1/avatars/{id}", self.delete_avatar, methods=["DELETE"]),
            Route("/v1/usage", self.usage),
            Route("/v1/billing/quota", self.quota),
            Route("/v1/pipecat/sessions", self.create_pipecat_session, methods=["POST"]),
            WebSocketRoute("/v1/pipecat/sessions/{id}/media", self.pipecat_media),
            *(
                Route(prefix + "{rest:path}", self.placeholder, methods=["GET", "POST", "DELETE"])
                for prefix in ("/v1/agora/session/", "/v1/run", "/v1/assets")
            ),
        ]

    async def upload_avatar(self, request: Request) -> Response:
        self._account.authenticate(request)
        async with request.form() as form:
            if not isinstance(form.get("image"), UploadFile):
                raise ApiError(422, "validation_failed", "image must be a file.", param="image")
            name = str(form.get("name", "Custom Avatar"))
        avatar = Avatar(new_id("av"), name, is_demo=False, status="processing", created_at=now())
        self._account.avatars[avatar.id] = avatar
        settings = self._account.settings
        loop = asyncio.get_running_loop()
        loop.call_later(settings.startup_seconds, setattr, avatar, "status", "ready")
        return JSONResponse(avatar.view(settings), 201)

    async def delete_avatar(self, request: Request) -> Response:
        self._account.authenticate(request)
        avatar = self._account.avatar(request.path_params["id"])
        if avatar.is_demo:
            raise ApiError(403, "avatar.protected", f"{avatar.id} belongs to Protoface.")
        del self._account.avatars[avatar.id]
        return Response(status_code=204)

    async def usage(self, request: Request) -> Response:
        self._account.authenticate(request)
        billed = [each for each in self._account.sessions.values() if each.billable_seconds]
        by_quality: Counter[str] = Counter()
        for session in billed:
            by_quality[session.quality] += session.billable_seconds
        return JSONResponse(
            {
                "period_start": timestamp(self._opened_at),
                "period_end": timestamp(now()),
                "sessions": len(billed),
                "billable_seconds": by_quality.total(),
                "by_quality": by_quality,
            }
        )

    async def quota(self, request: Request) -> Response:
        self._account.authenticate(request)
        limits = {"credits", "concurrent_sessions", "max_duration_seconds"}
        return JSONResponse({"org_id": ORG_ID} | self._account.settings.model_dump(include=limits))

    async def create_pipecat_session(self, request: Request) -> Response:
        self._account.authenticate(request)
        with validation():
            options = CreatePipecatSession.model_validate_json(await request.body())
        session = self._account.create(options)
        token = self._media_tokens[session["id"]] = f"pfm_{secrets.token_hex(16)}"
        relay = {
            "type": "websocket",
            "protocol": MEDIA_PROTOCOL,
            "media_url": f"ws://{request.url.netloc}/v1/pipecat/sessions/{session['id']}/media",
            "media_token": token,
            "audio_sample_rate": 16000,
            "video_encoding": "jpeg",
            "decoded_video_format": "RGB",
            "supports_audio_output": True,
        }
        return JSONResponse({"object": "pipecat.session", "session": session, "relay": relay}, 201)

    async def pipecat_media(self, socket: WebSocket) -> None:
        token = self._media_tokens.get(socket.path_params["id"])
        if token and socket.headers.get("authorization") == f"Bearer {token}":
            offered = MEDIA_PROTOCOL in socket.scope["subprotocols"]
            await socket.accept(MEDIA_PROTOCOL if offered else None)
        await socket.close(1000, "The Protoface simulator carries no media.")

    async def placeholder(self, request: Request) -> Response:
        self._account.authenticate(request)
        return JSONResponse({"org_id": ORG_ID, "note": "Protoface route, not simulated."})
