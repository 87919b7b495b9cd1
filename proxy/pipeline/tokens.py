"""The route that the proxy answers itself, at its root and under every mount."""

from proxy.config.schema import UpstreamConfig
from proxy.config.values import origin_of
from proxy.dialect.call import Call
from proxy.dialect.refusals import problem
from proxy.dialect.routes import Content, Provider, Route, bearer
from proxy.dialect.upstream import Upstream
from proxy.errors import forbidden
from proxy.identity import browser_tokens
from proxy.relay.messages import Reply, json_reply


def _mint(call: Call) -> Reply:
    if call.caller.kind != "key":
        raise forbidden("Only a tenant key can mint a token.")
    request = call.json() if call.body else {}
    own_origin = origin_of(call.base) or ""
    return json_reply(200, browser_tokens.mint(call.sealer, call.caller, request, own_origin))


_REQUEST = {
    "expiresIn?": int,
    "user?": str,
    "reference?": str,
    "allowedModels?": [str],
    "allowedOrigins?": [str],
    "allowedStreams?": {"publish?": [str], "play?": [str]},
    "constraints?": {"realtime?": {"maxSessionDuration?": int}},
    "metadata?": dict,
}
_TOKEN = {"apiKey": str, "token": str, "expiresAt": str, "permissions": dict, "constraints": dict}

TOKENS = Route(
    "tokens",
    "POST",
    "/v1/client/tokens",
    _mint,
    "Trade a tenant key for a short-lived browser token",
    takes=Content(_REQUEST),
    gives={200: Content(_TOKEN)},
    local=True,
)

# Stands at the root when no upstream is mounted there.
ROOT = Upstream(
    "",
    UpstreamConfig.model_construct(provider="", base_url=""),
    Provider(UpstreamConfig, [], bearer, problem, Call.relay, brand_pattern=lambda _: ""),
)
