"""The MirrorStage simulator's own routes under `/_sim`."""

from typing import Annotated, Literal, Self

from pydantic import Base64Bytes, Field, TypeAdapter, model_validator
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from proxy.devkit.simulators.mirrorstage.payments import Json
from proxy.devkit.simulators.mirrorstage.service import Service, Session, Settings, Strict
from proxy.devkit.simulators.mirrorstage.stream import Stream

# RFC 6455 section 7.4: the rest never appear in a close frame.
_CLOSE_CODES = {*range(1000, 1004), *range(1007, 1015), *range(3000, 5000)}


class TimeLeft(Strict):
    remaining_seconds: float = Field(ge=0, le=86400)


class Close(Strict):
    action: Literal["close"]
    code: int | None = 1000
    reason: str = ""

    @model_validator(mode="after")
    def _check_frame(self) -> Self:
        if self.code is not None and self.code not in _CLOSE_CODES:
            raise ValueError(f"a close frame cannot carry the code {self.code}")
        if len(self.reason.encode()) > (123 if self.code else 0):
            raise ValueError("a reason needs a code, and is at most 123 bytes")
        return self

    def apply(self, stream: Stream) -> None:
        stream.close(self.code, self.reason)


class Send(Strict):
    action: Literal["send"]
    text: str | None = None
    base64: Base64Bytes | None = None
    times: int = Field(1, ge=1, le=10_000)

    @model_validator(mode="after")
    def _check_frame(self) -> Self:
        if (self.text is None) == (self.base64 is None):
            raise ValueError("give either text or base64")
        return self

    def apply(self, stream: Stream) -> None:
        for _ in range(self.times):
            stream.send((self.text or "") if self.base64 is None else self.base64)


class Interrupt(Strict):
    action: Literal["drop", "pause", "resume"]

    def apply(self, stream: Stream) -> None:
        match self.action:
            case "drop":
                stream.drop()
            case "pause":
                stream.reading.clear()
            case "resume":
                stream.reading.set()


_ORDER: TypeAdapter[Close | Send | Interrupt] = TypeAdapter(
    Annotated[Close | Send | Interrupt, Field(discriminator="action")]
)


class Controls:
    def __init__(self, service: Service) -> None:
        self._service = service
        self.table = [
            Route("/_sim/sessions", self.sessions, methods=["GET", "DELETE"]),
            Route("/_sim/sessions/{id}", self.session, methods=["GET", "PATCH"]),
            Route("/_sim/sessions/{id}/stream", self.order_stream, methods=["POST"]),
            Route("/_sim/handshakes", self.handshakes),
            Route("/_sim/payments", self.payments),
            Route("/_sim/payments/fail-next", self.fail_next_settlement, methods=["POST"]),
            Route("/_sim/settings", self.settings, methods=["GET", "PATCH", "DELETE"]),
        ]

    async def sessions(self, request: Request) -> Response:
        service = self._service
        if request.method == "DELETE":
            for session in service.sessions.values():
                session.end()
            service.sessions.clear()
            service.handshakes.clear()
            service.ledger.settled.clear()
            service.ledger.failures_due = 0
        return JSONResponse([_inspect(session) for session in service.sessions.values()])

    async def session(self, request: Request) -> Response:
        session = self._service.session(request.path_params["id"])
        if request.method == "PATCH":
            session.leave(TimeLeft.model_validate_json(await request.body()).remaining_seconds)
        return JSONResponse(_inspect(session))

    async def order_stream(self, request: Request) -> Response:
        order = _ORDER.validate_json(await request.body())
        streams = self._service.session(request.path_params["id"]).open_streams()
        if not streams:
            raise HTTPException(409, "The session has no open WebSocket")
        for stream in streams:
            order.apply(stream)
        return Response(status_code=204)

    async def handshakes(self, request: Request) -> Response:
        return JSONResponse(list(self._service.handshakes))

    async def payments(self, request: Request) -> Response:
        return JSONResponse(self._service.ledger.settled)

    async def fail_next_settlement(self, request: Request) -> Response:
        self._service.ledger.failures_due += 1
        return Response(status_code=204)

    async def settings(self, request: Request) -> Response:
        service = self._service
        if request.method == "DELETE":
            service.settings = Settings()
        elif request.method == "PATCH":
            change = Settings.model_validate_json(await request.body())
            update = change.model_dump(exclude_unset=True)
            service.settings = service.settings.model_copy(update=update)
        return JSONResponse(service.settings.model_dump())


def _inspect(session: Session) -> Json:
    return session.view() | {
        "token": session.token,
        "request": session.order,
        "end_calls": session.end_calls,
        "gpu_seconds_used": session.gpu_seconds_used,
        "streams": [stream.inspect() for stream in session.streams],
    }
