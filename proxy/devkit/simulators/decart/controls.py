"""Routes under `/_sim` that show the simulator's state and make things happen on purpose."""

from pydantic import ConfigDict, Field
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from proxy.devkit.media import Json
from proxy.devkit.simulators.decart.account import Account
from proxy.devkit.simulators.decart.session import Reason, Session
from proxy.devkit.simulators.decart.settings import Settings
from proxy.devkit.simulators.decart.wire import Body, Problem, read


class _Control(Body):
    model_config = ConfigDict(extra="forbid")


class _End(_Control):
    reason: Reason = "error"


class _Restart(_Control):
    ice_servers: list[Json] = Field(default_factory=list)
    cut: bool = False


class _Tick(_Control):
    seconds: float = Field(ge=0)


def routes(account: Account) -> list[Route]:
    async def list_sessions(_: Request) -> Response:
        return JSONResponse([_inspect(session) for session in account.sessions.values()])

    async def change_settings(request: Request) -> Response:
        changes = (await read(request, Settings)).model_dump(exclude_unset=True)
        account.settings = account.settings.model_copy(update=changes)
        return JSONResponse(account.settings.model_dump())

    async def reset_settings(_: Request) -> Response:
        account.settings = Settings()
        return JSONResponse(account.settings.model_dump())

    async def act(request: Request) -> Response:
        session = account.find(request)
        await _act(session, request)
        return JSONResponse(_inspect(session))

    return [
        Route("/_sim/sessions", list_sessions),
        Route("/_sim/sessions/{id}/{action}", act, methods=["POST"]),
        Route("/_sim/settings", change_settings, methods=["PATCH"]),
        Route("/_sim/settings", reset_settings, methods=["DELETE"]),
    ]


async def _act(session: Session, request: Request) -> None:
    match request.path_params["action"]:
        case "end":
            await session.end((await read(request, _End)).reason)
        case "ice-restart":
            restart = await read(request, _Restart)
            if session.restart:
                raise Problem(409, "Conflict", "Decart restarts ICE only once in a session.")
            await session.request_restart(restart.ice_servers, cut=restart.cut)
        case "error":
            detail = f"Decart's {session.model} worker stumbled in session {session.id}."
            session.events.emit("error", Problem(500, "Generation error", detail).body)
        case "stall" | "resume" as action:
            session.stalled = action == "stall"
        case "rotate-etag":
            session.rotate_etag()
        case "meter":
            session.start_meter()
        case "tick":
            session.tick((await read(request, _Tick)).seconds)
        case "drop-streams":
            session.events.drop_streams()
        case action:
            raise Problem(404, "Not found", f"The simulator has no control named {action}.")


def _inspect(session: Session) -> Json:
    return {
        "id": session.id,
        "model": session.model,
        "prompt": session.prompt,
        "image_bytes": session.image_bytes,
        "effect": session.effect,
        "ended": session.reason is not None,
        "reason": session.reason,
        "streams": session.events.open_streams,
        "most_streams": session.events.most_streams,
        "second_subscribers": session.events.second_subscribers,
        "candidates": session.candidates,
        "frames": session.frames,
        "restart": session.restart,
        "seconds": session.seconds,
        "max_seconds": session.max_seconds,
        "query": session.query,
        "messages": list(session.messages),
    }
