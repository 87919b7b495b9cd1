"""The Protoface simulator's own routes under `/_sim`."""

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from proxy.devkit.simulators.protoface.account import Account
from proxy.devkit.simulators.protoface.resources import Session
from proxy.devkit.simulators.protoface.schemas import SessionChange, Settings
from proxy.devkit.simulators.protoface.wire import Json, validation


class Controls:
    def __init__(self, account: Account) -> None:
        self._account = account
        self.table = [
            Route("/_sim/sessions", self.sessions, methods=["GET", "DELETE"]),
            Route("/_sim/sessions/{id}", self.change_session, methods=["PATCH"]),
            Route("/_sim/settings", self.settings, methods=["GET", "PATCH", "DELETE"]),
        ]

    async def sessions(self, request: Request) -> Response:
        if request.method == "DELETE":
            self._account.forget_sessions()
        return JSONResponse([self._inspect(each) for each in self._account.sessions.values()])

    async def change_session(self, request: Request) -> Response:
        session = self._account.session(request.path_params["id"])
        with validation():
            change = SessionChange.model_validate_json(await request.body())
        if change.status:
            session.hold(change.status)
        if change.billable_seconds is not None:
            session.forced_billable_seconds = change.billable_seconds
        return JSONResponse(self._inspect(session))

    async def settings(self, request: Request) -> Response:
        account = self._account
        if request.method == "DELETE":
            account.settings = Settings()
        elif request.method == "PATCH":
            with validation():
                change = Settings.model_validate_json(await request.body())
            update = change.model_dump(exclude_unset=True)
            account.settings = account.settings.model_copy(update=update)
        return JSONResponse(account.settings.model_dump())

    def _inspect(self, session: Session) -> Json:
        return session.view(self._account.settings) | {
            "request": session.options.model_dump(exclude_unset=True),
            "end_calls": session.end_calls,
        }
