"""A simulator of Decart's HTTP signaling and of its SDKs' socket, with real WebRTC peers."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from proxy.devkit.simulators.decart import api, controls, room, stream
from proxy.devkit.simulators.decart.account import Account
from proxy.devkit.simulators.decart.wire import Problem, answer_problem


def create_app(api_key: str) -> Starlette:
    account = Account(api_key)

    @asynccontextmanager
    async def lifespan(_: Starlette) -> AsyncIterator[None]:
        yield
        await account.close()

    return Starlette(
        routes=[route for part in (api, stream, room, controls) for route in part.routes(account)],
        middleware=[Middleware(_branded)],
        exception_handlers={Problem: answer_problem, HTTPException: answer_problem},
        lifespan=lifespan,
    )


def _branded(app: ASGIApp) -> ASGIApp:
    """Puts the provider's name on every reply, so that a white-label test can fail."""

    async def branded_app(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_branded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["server"] = "decart-edge"
                headers["x-decart-region"] = "decart-simulator-1"
                headers["x-decart-request-id"] = f"decart-req-{secrets.token_hex(8)}"
                headers["set-cookie"] = "decart_affinity=simulator-1; Path=/; HttpOnly"
            await send(message)

        await app(scope, receive, send_branded)

    return branded_app
