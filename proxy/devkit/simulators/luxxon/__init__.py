"""A simulator of Luxxon's live feeds and their media edge. It touches no chain."""

from starlette.applications import Starlette
from starlette.requests import Request

from proxy.devkit.simulators.luxxon.api import Api
from proxy.devkit.simulators.luxxon.controls import Controls
from proxy.devkit.simulators.luxxon.market import Market
from proxy.devkit.simulators.luxxon.wire import EDGE_BRAND, PLAY_PATH, PUBLISH_PATH
from proxy.devkit.simulators.whip.edge import Edge, Refusal
from proxy.devkit.simulators.whip.forwarding import Role, Stream


def create_app(api_key: str) -> Starlette:
    market = Market()

    def find_stream(request: Request, role: Role) -> Stream:
        for feed in market.feeds.values():
            if feed.has_input and feed.media_keys[role] == request.path_params["key"]:
                return feed.stream
        raise Refusal(404, "Live input not found")

    edge = Edge("Cloudflare Stream", EDGE_BRAND, market.settings, find_stream)
    return Starlette(
        routes=[
            *Controls(market).routes,
            *edge.routes(publish=PUBLISH_PATH, play=PLAY_PATH),
            *Api(market, api_key).routes,
        ]
    )
