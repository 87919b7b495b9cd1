"""The public API as OpenAPI 3.1, from the route tables. It names no provider."""

import re
from http import HTTPStatus
from importlib import metadata
from types import NoneType, UnionType
from typing import Any, get_args

from proxy.config.schema import Config
from proxy.dialect.routes import Content, Route
from proxy.dialect.upstream import Upstream
from proxy.errors import invalid
from proxy.pipeline.routing import NAME_PATTERN, routes_of, with_root
from proxy.providers import upstreams_of
from proxy.relay.messages import JSON, Json

_TYPES: dict[object, Json] = {
    str: {"type": "string"},
    bytes: {"type": "string", "contentMediaType": "application/octet-stream"},
    int: {"type": "integer"},
    float: {"type": "number"},
    bool: {"type": "boolean"},
    dict: {"type": "object"},
    NoneType: {"type": "null"},
    object: {},
}
# OpenAPI describes these through content types, and ignores them as parameters.
_IMPLIED_HEADERS = ("accept", "content-type")


def document(config: Config) -> Json:
    paths: dict[str, Json] = {}
    for upstream in reversed(with_root(upstreams_of(config).values())):
        for route in routes_of(upstream):
            operations = paths.setdefault(upstream.config.mount + route.path, {})
            operations[route.method.lower()] = _operation(upstream, route)
    status = _content(Content({"status": str}))
    for path, summary, content in (
        ("/healthz", "Check that the process lives", status),
        ("/readyz", "Check that the replica takes traffic", status),
        ("/client.js", "Get the browser client", _content(Content(str, ("text/javascript",)))),
    ):
        responses = {"200": {"description": "OK", "content": content}}
        if path == "/readyz":
            responses["503"] = {"description": "Draining", "content": content}
        name = re.sub(r"\W", "", path)
        paths[path] = {
            "get": {"operationId": name, "summary": summary, "security": [], "responses": responses}
        }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Realtime API", "version": metadata.version("signaling-proxy")},
        "servers": [{"url": config.public_url or "/"}],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "apiKey": {"type": "apiKey", "in": "header", "name": "x-api-key"},
                "bearer": {"type": "http", "scheme": "bearer"},
            }
        },
    }


def _operation(upstream: Upstream, route: Route) -> Json:
    # Named after the mount, which is public. The upstream's own name may be the provider's.
    group = upstream.config.mount.strip("/")
    responses: Json = {
        str(status): {"description": HTTPStatus(status).phrase}
        | ({"content": _content(content)} if content else {})
        for status, content in route.gives.items()
    }
    error = upstream.provider.error_body(invalid("What went wrong."), "")
    schema = {"type": "object", "properties": {key: {} for key in error}}
    responses["default"] = {"description": "An error", "content": {JSON: {"schema": schema}}}
    operation = {
        "operationId": f"{group}.{route.name}" if group else route.name,
        "summary": route.summary,
        "tags": [group or "root"],
        "security": [{"apiKey": []}, {"bearer": []}] if route.tenants else [],
        "parameters": _parameters(route),
        "responses": responses,
    }
    if route.takes:
        schema = _schema(route.takes.shape)
        operation["requestBody"] = {
            "description": f"At most {route.takes.max_bytes} bytes.",
            "required": bool(schema.get("required")) or schema.get("type") != "object",
            "content": _content(route.takes),
        }
    return operation


def _parameters(route: Route) -> list[Json]:
    def parameter(name: str, place: str, required: bool = False, **schema: str) -> Json:
        return {"name": name, "in": place, "required": required, "schema": _TYPES[str] | schema}

    parameters = [
        parameter(name, "path", True)
        if name in ("id", "ticket")
        else parameter(name, "path", True, pattern=f"^{NAME_PATTERN}$")
        for name in re.findall(r"\{(\w+)\}", route.path)
    ]
    if route.ticket and route.ticket.query:
        parameters.append(parameter(route.ticket.query, "query", True))
    headers = [*route.headers, *filter(None, [route.payment])]
    parameters += [parameter(name, "query") for name in route.query]
    return parameters + [
        parameter(name, "header") for name in headers if name not in _IMPLIED_HEADERS
    ]


def _content(content: Content) -> Json:
    return {media_type: {"schema": _schema(content.shape)} for media_type in content.media_types}


def _schema(shape: Any) -> Json:
    if isinstance(shape, list):
        return {"type": "array", "items": _schema(shape[0])}
    if isinstance(shape, UnionType):
        return {"anyOf": [_schema(option) for option in get_args(shape)]}
    if isinstance(shape, dict):
        return {
            "type": "object",
            "properties": {name.rstrip("?"): _schema(inner) for name, inner in shape.items()},
            "required": [name for name in shape if not name.endswith("?")],
        }
    return _TYPES[shape]
