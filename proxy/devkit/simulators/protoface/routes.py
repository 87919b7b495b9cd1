"""The routes that tenants can share: sessions, reading avatars, and the platform's status."""

from typing import TypeVar

from starlette.requests import Request
from starlette.responses import JSONResponse, PlainTextResponse
from starlette.routing import Route

from proxy.devkit.simulators.protoface.account import Account
from proxy.devkit.simulators.protoface.resources import ACTIVE, TERMINAL
from proxy.devkit.simulators.protoface.schemas import AvatarQuery, CreateSession, SessionQuery
from proxy.devkit.simulators.protoface.wire import (
    ORG_ID,
    ApiError,
    now,
    page,
    timestamp,
    validation,
)

Item = TypeVar("Item")

_STATUS_FILTERS = {"active": ACTIVE, "terminal": TERMINAL} | {
    status: {status} for status in ACTIVE | TERMINAL
}


class Routes:
    def __init__(self, account: Account) -> None:
        self._account = account
        self.table = [
            Route("/", self.notice),
            Route("/v1/sessions", self.create_session, methods=["POST"]),
            Route("/v1/sessions", self.list_sessions),
            Route("/v1/sessions/{id}", self.get_session),
            Route("/v1/sessions/{id}/end", self.end_session, methods=["POST"]),
            Route("/v1/avatars", self.list_avatars),
            Route("/v1/avatars/{id}", self.get_avatar),
            Route("/v1/status", self.status),
        ]

    async def notice(self, request: Request) -> PlainTextResponse:
        return PlainTextResponse("Protoface simulator. It joins no LiveKit room.")

    async def create_session(self, request: Request) -> JSONResponse:
        self._account.authenticate(request)
        with validation():
            options = CreateSession.model_validate_json(await request.body())
        key = request.headers.get("idempotency-key")
        if key is None:
            return JSONResponse(self._account.create(options), 201)
        return JSONResponse(self._account.create_once(options, key), 201)

    async def list_sessions(self, request: Request) -> JSONResponse:
        self._account.authenticate(request)
        with validation():
            query = SessionQuery.model_validate(dict(request.query_params))
        statuses = _statuses(request.query_params.getlist("status"))
        matches = [
            session.view(self._account.settings)
            for session in _newest_first(self._account.sessions, query.starting_after)
            if session.status in statuses
            and query.avatar_id in (None, session.options.avatar_id)
            and (query.created_after is None or session.created_at >= query.created_after)
            and (query.created_before is None or session.created_at < query.created_before)
        ]
        return JSONResponse(page(matches, query.limit))

    async def get_session(self, request: Request) -> JSONResponse:
        self._account.authenticate(request)
        session = self._account.session(request.path_params["id"])
        return JSONResponse(session.view(self._account.settings))

    async def end_session(self, request: Request) -> JSONResponse:
        self._account.authenticate(request)
        session = self._account.session(request.path_params["id"])
        session.end()
        return JSONResponse(session.view(self._account.settings))

    async def list_avatars(self, request: Request) -> JSONResponse:
        self._account.authenticate(request)
        with validation():
            query = AvatarQuery.model_validate(dict(request.query_params))
        matches = [
            avatar.view(self._account.settings)
            for avatar in _newest_first(self._account.avatars, query.starting_after)
            if query.scope in ("all", "platform" if avatar.is_demo else "org")
            and query.q.casefold() in avatar.name.casefold()
        ]
        return JSONResponse(page(matches, query.limit))

    async def get_avatar(self, request: Request) -> JSONResponse:
        self._account.authenticate(request)
        avatar = self._account.avatar(request.path_params["id"])
        return JSONResponse(avatar.view(self._account.settings))

    async def status(self, request: Request) -> JSONResponse:
        status = self._account.settings.platform_status
        components = [{"name": name, "status": status} for name in ("protoface-api", "avtr1")]
        return JSONResponse(
            {"status": status, "components": components, "updated_at": timestamp(now())}
        )


def _statuses(filters: list[str]) -> set[str]:
    for name in filters:
        if name not in _STATUS_FILTERS:
            raise ApiError(400, "status.unknown", f"Unknown status '{name}'.", param="status")
    return {status for name in filters or _STATUS_FILTERS for status in _STATUS_FILTERS[name]}


def _newest_first(items: dict[str, Item], starting_after: str | None) -> list[Item]:
    """The cursor marks a place in the whole list, whether or not it matches the filters."""
    ids = list(items)
    if starting_after is not None:
        if starting_after not in items:
            message = f"No {starting_after} in {ORG_ID}."
            raise ApiError(400, "cursor.unknown", message, param="starting_after")
        ids = ids[: ids.index(starting_after)]
    return [items[item_id] for item_id in reversed(ids)]
