"""What every simulator offers under `/_sim`: a journal of requests, and faults on demand."""

import asyncio
import re
from collections import deque
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send


class Fault(BaseModel):
    """Delays matching requests, and answers them in the simulator's place if `status` is set."""

    model_config = ConfigDict(extra="forbid")

    method: str | None = None
    path: re.Pattern[str] = re.compile("")
    times: int = Field(1, ge=1)
    delay: float = Field(0, ge=0, le=600)
    status: int | None = Field(None, ge=200, le=599)
    headers: dict[str, str] = {}
    body: Any = None

    def matches(self, request: Request) -> bool:
        return self.method in (None, request.method) and bool(self.path.search(request.url.path))

    def response(self, status: int) -> Response:
        if self.body is None or isinstance(self.body, str):
            return Response(self.body, status, self.headers)
        return JSONResponse(self.body, status, self.headers)


class Controlled:
    def __init__(self, simulator: ASGIApp) -> None:
        self._simulator = simulator
        self._journal: deque[dict[str, Any]] = deque(maxlen=2000)
        self._faults: list[Fault] = []

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = await self._intercept(Request(scope, receive)) if scope["type"] == "http" else None
        await (answer or self._simulator)(scope, receive, send)

    async def _intercept(self, request: Request) -> Response | None:
        match request.method, request.url.path:
            case "GET", "/_sim/requests":
                return JSONResponse(list(self._journal))
            case "DELETE", "/_sim/requests":
                self._journal.clear()
                return Response(status_code=204)
            case "POST", "/_sim/faults":
                try:
                    self._faults.append(Fault.model_validate_json(await request.body()))
                except ValidationError as error:
                    return JSONResponse({"detail": str(error)}, 400)
                return Response(status_code=204)
            case "DELETE", "/_sim/faults":
                self._faults.clear()
                return Response(status_code=204)
            case _, path if path.startswith("/_sim/"):
                return None
        self._journal.append(
            {
                "method": request.method,
                "path": request.url.path,
                "query": request.url.query,
                "headers": dict(request.headers),
            }
        )
        return await self._apply_fault(request)

    async def _apply_fault(self, request: Request) -> Response | None:
        fault = next((fault for fault in self._faults if fault.matches(request)), None)
        if fault is None:
            return None
        fault.times -= 1
        if fault.times == 0:
            self._faults.remove(fault)
        await asyncio.sleep(fault.delay)
        return fault.response(fault.status) if fault.status else None
