"""The APIs as OpenAPI 3.1, from their tables. The public one names no provider."""

import re
from http import HTTPStatus
from importlib import metadata
from types import NoneType, UnionType
from typing import Any, get_args

from proxy.admin.audiences import OPERATOR, TENANT, Audience
from proxy.admin.operations import Operation
from proxy.admin.parameters import known_to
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
_KEYED: list[Json] = [{"apiKey": []}, {"bearer": []}]
_PROBLEM = Content({"type": str, "title": str, "detail": str, "status": int})


def document(config: Config) -> Json:
    paths: dict[str, Json] = {}
    for upstream in reversed(with_root(upstreams_of(config).values())):
        # A route that gives nothing is there only to be refused by name.
        for route in (route for route in routes_of(upstream) if route.gives):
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
    return _document("Realtime API", config.public_url or "/", paths | _paths_of(TENANT))


def operator_document() -> Json:
    return _document("Operator's API", "/", _paths_of(OPERATOR))


def _document(title: str, server: str, paths: Json) -> Json:
    return {
        "openapi": "3.1.0",
        "info": {"title": title, "version": metadata.version("signaling-proxy")},
        "servers": [{"url": server}],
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
        "security": _KEYED if route.tenants else [],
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


def _paths_of(audience: Audience) -> Json:
    paths: Json = {}
    for operation in audience.operations:
        methods = paths.setdefault(audience.prefix + operation.path, {})
        methods[operation.method.lower()] = _own(audience, operation)
    return paths


def _own(audience: Audience, operation: Operation) -> Json:
    """An operation that the proxy answers itself."""

    def described(name: str) -> Json:
        expected, schema, *_ = known_to(audience is OPERATOR)[name]
        return {"description": f"{expected[0].upper()}{expected[1:]}."} | schema

    def reply(content: Content) -> Json:
        schema = _schema(_shown(content.shape, audience))
        return {
            kind: {"schema": schema if kind == JSON else _TYPES[str]}
            for kind in content.media_types
        }

    places = dict.fromkeys(re.findall(r"\{(\w+)\}", operation.path), "path")
    places |= dict.fromkeys(operation.query, "query")
    responses = {
        str(status): {"description": HTTPStatus(status).phrase, "content": reply(content)}
        for status, content in operation.gives.items()
    }
    entry = {
        "operationId": f"{audience.name}-api.{operation.name}",
        "summary": operation.summary,
        "tags": [f"{audience.name}-api"],
        "security": _KEYED,
        "parameters": [
            {"name": name, "in": place, "required": place == "path", "schema": described(name)}
            for name, place in places.items()
        ],
        "responses": responses
        | {"default": {"description": "An error", "content": reply(_PROBLEM)}},
    }
    if operation.body:
        schema = {
            "type": "object",
            "properties": {name: described(name) for name in operation.body},
            "required": operation.required,
            "additionalProperties": False,
        }
        entry["requestBody"] = {"required": True, "content": {JSON: {"schema": schema}}}
    if operation.document:
        entry["requestBody"] = {
            "required": True,
            "content": {JSON: {"schema": operation.document()}},
        }
    return entry


def _shown(shape: Any, audience: Audience) -> Any:
    """The shape with the operator's fields, or without them."""
    if isinstance(shape, list):
        return [_shown(shape[0], audience)]
    if isinstance(shape, tuple):
        return tuple(_shown(option, audience) for option in shape)
    if not isinstance(shape, dict):
        return shape
    return {
        name.rstrip("!"): _shown(inner, audience)
        for name, inner in shape.items()
        if audience is OPERATOR or not name.endswith("!")
    }


def _content(content: Content) -> Json:
    return {media_type: {"schema": _schema(content.shape)} for media_type in content.media_types}


def _schema(shape: Any) -> Json:
    if isinstance(shape, list):
        return {"type": "array", "items": _schema(shape[0])}
    if isinstance(shape, UnionType):
        shape = get_args(shape)
    if isinstance(shape, tuple):  # A union too, as `|` cannot join a dict or a list.
        return {"anyOf": [_schema(option) for option in shape]}
    if isinstance(shape, dict):
        return {
            "type": "object",
            "properties": {name.rstrip("?"): _schema(inner) for name, inner in shape.items()},
            "required": [name for name in shape if not name.endswith("?")],
        }
    return _TYPES[shape]
