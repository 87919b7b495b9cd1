"""A simulator of Protoface's avatar sessions. It joins no LiveKit room and renders nothing."""

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from proxy.devkit.simulators.protoface.account import Account
from proxy.devkit.simulators.protoface.account_routes import AccountRoutes
from proxy.devkit.simulators.protoface.controls import Controls
from proxy.devkit.simulators.protoface.routes import Routes
from proxy.devkit.simulators.protoface.wire import ApiError, Branded, error_response


def create_app(api_key: str) -> ASGIApp:
    account = Account(api_key)
    routes = [*Routes(account).table, *AccountRoutes(account).table, *Controls(account).table]
    app = Starlette(
        routes=routes,
        exception_handlers=dict.fromkeys(
            (ApiError, ClientDisconnect, HTTPException), error_response
        ),
    )
    app.router.redirect_slashes = False
    return Branded(app)
