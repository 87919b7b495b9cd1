"""The routes under `/api/v1`."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from PIL import Image
from pydantic import ValidationError
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from proxy.devkit.simulators.luxxon.feed import Feed
from proxy.devkit.simulators.luxxon.market import RANGE_METERS, Market
from proxy.devkit.simulators.luxxon.schemas import Acceptance, Heartbeat, Order, QuoteQuery
from proxy.devkit.simulators.luxxon.views import Views
from proxy.devkit.simulators.luxxon.wire import (
    API_BRAND,
    ApiError,
    Json,
    consistency_token,
    success,
)
from proxy.devkit.simulators.luxxon.workspaces import CONSUMER, OPERATOR, Workspace
from proxy.devkit.simulators.whip.edge import METHODS

BASE = "/api/v1"
READ, CREATE, OPERATE = "sessions:read", "sessions:create", "sessions:operate"


@dataclass(frozen=True)
class Call:
    request: Request
    body: bytes
    caller: Workspace
    show: Views

    @property
    def id(self) -> str:
        return str(self.request.path_params["id"])


class Api:
    """Handlers are synchronous: nothing else runs between one's checks and its changes."""

    def __init__(self, market: Market, api_key: str) -> None:
        self._market = market
        self._callers = {f"Bearer {api_key}": CONSUMER, f"Bearer {api_key}-operator": OPERATOR}
        self.routes = [
            self._route("POST /sessions", self.create, CREATE),
            self._route("GET /sessions", self.list_sessions, READ),
            self._route("POST /sessions/cancel-all-assignments", self.cancel_all, OPERATE),
            self._route("GET /sessions/{id}", self.get, READ),
            self._route("DELETE /sessions/{id}", self.cancel, CREATE),
            self._route("POST /sessions/{id}/dispatch", self.dispatch, CREATE),
            self._route("POST /sessions/{id}/accept", self.accept, OPERATE),
            self._route("POST /sessions/{id}/start", self.start, OPERATE),
            self._route("POST /sessions/{id}/end", self.end, CREATE, OPERATE),
            self._route("GET /sessions/{id}/viewer-token", self.viewer_token, READ),
            self._route("GET /sessions/{id}/producer-token", self.producer_token, READ),
            self._route("GET /sessions/{id}/frame", self.frame, READ),
            self._route("GET /pricing/quote", self.quote, "pricing:read"),
            self._route("GET /settlements/{id}", self.settlement, READ),
            self._route("POST /workspaces/{id}/location", self.locate, OPERATE),
            Route(f"{BASE}/coverage", self.coverage),
            Route(f"{BASE}/health", self.health),
            Route("/{path:path}", self.not_found, methods=[*METHODS, "PUT"]),
        ]

    def create(self, call: Call) -> Json:
        order = Order.model_validate_json(call.body)
        _require_own(call, order.workspace_id)
        session = call.show.session(self._market.request(order))
        return session | {"consistencyToken": consistency_token()}

    def list_sessions(self, call: Call) -> list[Json]:
        _require_own(call, call.request.query_params.get("workspaceId"))
        newest_first = reversed(self._market.feeds.values())
        return [call.show.session(feed) for feed in newest_first if _may_see(call, feed)]

    def get(self, call: Call) -> Json:
        return call.show.session(self._visible(call, call.id))

    def cancel(self, call: Call) -> Json:
        feed = self._visible(call, call.id)
        feed.cancel()
        return call.show.session(feed)

    def cancel_all(self, call: Call) -> Json:
        feeds = self._market.feeds.values()
        assigned = [f for f in feeds if f.operator is call.caller and f.state == "ASSIGNED"]
        for feed in assigned:
            feed.cancel()
        return {"count": len(assigned), "cancelled": [feed.id for feed in assigned]}

    def dispatch(self, call: Call) -> Json:
        feed = self._visible(call, call.id)
        self._market.dispatch(feed)
        return call.show.session(feed)

    def accept(self, call: Call) -> Json:
        _require_own(call, Acceptance.model_validate_json(call.body or "{}").operator_workspace_id)
        feed = self._market.find(call.id)
        feed.assign("accept", call.caller)
        return call.show.session(feed)

    def start(self, call: Call) -> Json:
        feed = self._visible(call, call.id)
        if feed.operator:
            _require_operator(call, feed)
        feed.start()
        tokens = call.show.producer_token(feed) | call.show.viewer_token(feed)
        return {"session": call.show.session(feed), **tokens}

    def end(self, call: Call) -> Json:
        feed = self._visible(call, call.id)
        feed.end()
        return call.show.session(feed)

    def viewer_token(self, call: Call) -> Json:
        feed = self._visible(call, call.id)
        if not feed.has_input:
            raise feed.invalid("viewer-token")
        return call.show.viewer_token(feed)

    def producer_token(self, call: Call) -> Json:
        feed = self._visible(call, call.id)
        _require_operator(call, feed)
        if not feed.has_input:
            raise feed.invalid("producer-token")
        return call.show.producer_token(feed)

    def frame(self, call: Call) -> Response:
        picture = self._visible(call, call.id).stream.picture
        if picture is None:
            raise ApiError("FRAME_NOT_AVAILABLE", "Luxxon has no frame of this session", call.id)
        jpeg = io.BytesIO()
        Image.fromarray(picture.to_ndarray(format="rgb24")).save(jpeg, "JPEG")
        return Response(jpeg.getvalue(), 200, {"Cache-Control": "no-store"}, "image/jpeg")

    def quote(self, call: Call) -> Json:
        query = QuoteQuery.model_validate(dict(call.request.query_params), strict=False)
        return call.show.quote(self._market.quote(), query.duration_seconds)

    def settlement(self, call: Call) -> Json:
        return call.show.settlement(self._visible(call, call.id))

    def locate(self, call: Call) -> Json:
        _require_own(call, call.id)
        heartbeat = Heartbeat.model_validate_json(call.body)
        if heartbeat.session_id is not None:
            _require_operator(call, self._visible(call, heartbeat.session_id))
        self._market.locate(call.caller, heartbeat)
        return call.show.workspace(heartbeat)

    async def coverage(self, _: Request) -> Response:
        place = self._market.locations.get(OPERATOR)
        if place is None or not self._market.settings.operator_online:
            return self._respond([])
        circle = {"lat": place.lat, "lng": place.lng, "radiusMeters": RANGE_METERS}
        return self._respond([circle | {"deviceKind": "PHONE"}])

    async def health(self, _: Request) -> Response:
        return self._respond(
            {"ok": True, "surface": "luxxon", "version": "v1", "buildSha": "simulator"}
        )

    async def not_found(self, request: Request) -> Response:
        message = f"Luxxon cannot {request.method} {request.url.path}"
        return self._respond(ApiError("NOT_FOUND", message))

    def _route(self, line: str, handle: Callable[[Call], Any], *any_scope: str) -> Route:
        async def serve(request: Request) -> Response:
            body = await request.body()
            try:
                caller = self._authorize(request, any_scope)
                show = Views(caller, self._market.settings, str(request.base_url))
                return self._respond(handle(Call(request, body, caller, show)))
            except ValidationError as error:
                first = error.errors()[0]
                detail = f"{'.'.join(map(str, first['loc'])) or 'body'}: {first['msg']}"
                return self._respond(ApiError("INVALID_INPUT", "Luxxon refused the input", detail))
            except ApiError as error:
                return self._respond(error)

        method, path = line.split()
        return Route(BASE + path, serve, methods=[method])

    def _respond(self, outcome: Any) -> Response:
        if isinstance(outcome, Response):
            response = outcome
        elif isinstance(outcome, ApiError):
            response = outcome.response(self._market.clock.now())
        else:
            response = success(outcome, self._market.clock.now())
        response.headers.update(API_BRAND)
        return response

    def _authorize(self, request: Request, any_scope: tuple[str, ...]) -> Workspace:
        if "authorization" not in request.headers:
            raise ApiError("NOT_AUTHENTICATED", "Send a Luxxon key, lxxn_test_..., as Bearer")
        caller = self._callers.get(request.headers["authorization"])
        if caller is None:
            raise ApiError("INVALID_API_KEY", "Luxxon does not know this key")
        scopes = caller.scopes | ({OPERATE} if self._market.settings.both_roles else set())
        if scopes.isdisjoint(any_scope):
            message = f"The key of Luxxon workspace {caller.id} lacks a scope"
            raise ApiError("INSUFFICIENT_SCOPE", message, any_scope[0])
        return caller

    def _visible(self, call: Call, session_id: str) -> Feed:
        feed = self._market.find(session_id)
        if not _may_see(call, feed):
            message = f"Luxxon workspace {call.caller.id} is no party to this session"
            raise ApiError("NOT_YOUR_SESSION", message, feed.id)
        return feed


def _may_see(call: Call, feed: Feed) -> bool:
    """Its parties see a session, and so does an operator who could still accept it."""
    return call.caller in (CONSUMER, feed.operator) or feed.state == "REQUESTED"


def _require_operator(call: Call, feed: Feed) -> None:
    if feed.operator is not call.caller:
        message = f"Luxxon workspace {call.caller.id} does not operate this session"
        raise ApiError("NOT_OPERATOR", message, feed.id)


def _require_own(call: Call, workspace_id: str | None) -> None:
    if workspace_id not in (None, call.caller.id):
        message = f"The key belongs to Luxxon workspace {call.caller.id}"
        raise ApiError("WORKSPACE_MISMATCH", message)
