"""The Luxxon simulator's own routes under `/_sim`."""

import json

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from proxy.devkit.simulators.luxxon.feed import Feed
from proxy.devkit.simulators.luxxon.market import Market
from proxy.devkit.simulators.luxxon.schemas import Skip
from proxy.devkit.simulators.luxxon.views import Views
from proxy.devkit.simulators.luxxon.wire import Json, timestamp
from proxy.devkit.simulators.luxxon.workspaces import CONSUMER, OPERATOR, Workspace


class Controls:
    def __init__(self, market: Market) -> None:
        self._market = market
        self.routes = [
            Route("/_sim/sessions", self.sessions, methods=["GET", "DELETE"]),
            Route("/_sim/workspaces", self.workspaces),
            Route("/_sim/clock", self.skip, methods=["POST"]),
            Route("/_sim/settings", market.settings.control, methods=["GET", "PATCH", "DELETE"]),
        ]

    async def sessions(self, request: Request) -> Response:
        if request.method == "DELETE":
            self._market.forget()
        show = Views(CONSUMER, self._market.settings, str(request.base_url))
        return JSONResponse([_inspect(feed, show) for feed in self._market.feeds.values()])

    async def workspaces(self, _: Request) -> Response:
        consumer = self._describe(CONSUMER) | {"credit": self._market.credit}
        return JSONResponse({"consumer": consumer, "operator": self._describe(OPERATOR)})

    async def skip(self, request: Request) -> Response:
        try:
            self._market.skip(Skip.model_validate_json(await request.body()).seconds)
        except ValidationError as error:
            return JSONResponse({"detail": str(error)}, 400)
        return JSONResponse({"now": timestamp(self._market.clock.now())})

    def _describe(self, workspace: Workspace) -> Json:
        location = self._market.locations.get(workspace)
        return {
            "id": workspace.id,
            "wallet": workspace.wallet,
            "location": _as_sent(location) if location else None,
        }


def _inspect(feed: Feed, show: Views) -> Json:
    tokens = show.producer_token(feed) | show.viewer_token(feed) if feed.video_ref else {}
    return {
        **show.session(feed),
        **tokens,
        "request": _as_sent(feed.order),
        "peers": [peer.report() for peer in feed.stream.sessions.values()],
    }


def _as_sent(body: BaseModel) -> object:
    return json.loads(body.model_dump_json(by_alias=True, exclude_unset=True))
