"""One request to the tenant's or the operator's API: route, identify, limit, check, answer."""

import re
from functools import partial

from starlette import types

from proxy.accounts.scopes import Scope
from proxy.admin import parameters
from proxy.admin.audiences import OPERATOR, Audience
from proxy.admin.operations import AdminRequest, Operation
from proxy.admin.sessions import END
from proxy.config.schema import MIB, Limits
from proxy.config.values import Rate
from proxy.dialect.refusals import problem
from proxy.errors import ProxyError, forbidden, invalid, unauthorized
from proxy.identity.callers import Caller
from proxy.identity.keys import hash_key, key_id
from proxy.pipeline.gate import credentials_of
from proxy.pipeline.request import answer
from proxy.relay.client import Client
from proxy.relay.messages import Body, Json, Reply
from proxy.relay.pool import Pool
from proxy.service import Service

# Counted apart from sessions' calls, so that polling can never starve those.
_TENANT_LIMITS = Limits.model_construct(control=Rate(600, 60))
_OPERATOR_LIMITS = Limits.model_construct(control=Rate(6000, 60))
_REQUESTS = 200
_BUFFERED_BYTES = 32 * MIB


class Api:
    """An ASGI app, for a route that gives what follows the prefix as the parameter `rest`."""

    def __init__(self, service: Service, audience: Audience) -> None:
        self._service, self._audience = service, audience
        self._paths = [
            (re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", operation.path)), operation)
            for operation in audience.operations
        ]
        # Shared as between several tenants, since a reload may add one at any time.
        self._requests = Pool(f"{_REQUESTS} API requests in flight", _REQUESTS, 4, tenants=2)
        self._memory = Pool(f"{_BUFFERED_BYTES} bytes for the API", _BUFFERED_BYTES, MIB, tenants=2)

    async def __call__(self, scope: types.Scope, receive: types.Receive, send: types.Send) -> None:
        client = Client(scope, receive, send)
        await answer(client, self._serve(client), problem, self._service.metrics)

    async def _serve(self, client: Client) -> Reply:
        service, fields = self._service, client.trace.fields
        fields["client"] = address = service.gateways.client_address(client.peer, client.headers)
        client.check_head()
        operation, given = self._route(client)
        fields["route"] = f"{self._audience.name}.{operation.name}"
        client.trace.template = self._audience.prefix + operation.path

        if self._audience is OPERATOR:
            tenant, sharers = None, self._operator(client, address)
        else:
            caller = await service.gate.caller_of(client, address, is_ending=operation is END)
            fields["tenant"], fields["user"] = caller.tenant, caller.user
            tenant, sharers = caller.tenant, _key_holder(caller)

        owner = (tenant or "", None)
        if operation.is_limited:
            client.extra_headers, refusal = await service.rates.admit("control", sharers, False)
            if refusal:
                raise refusal
            client.hold(self._requests, owner)

        given = parameters.from_path(given)
        given |= parameters.from_query(client.query, operation.query, tenant is None)
        body: Body = b""
        if operation.body or operation.document:
            seconds = service.config.bounds.body_seconds
            body = await client.read(parameters.MAX_BODY_BYTES, seconds, self._memory, owner)
            if body and operation.body:
                given = parameters.with_body(given, body, operation.body)
        if missing := [name for name in operation.required if name not in given]:
            raise invalid(f"Give {' and '.join(missing)}.")
        fields["tenant"] = subject = tenant or given.get("tenant") or given.get("name")
        if "tenant" in given and not service.tenants.is_in_file(given["tenant"]):
            await service.tenants.read_changes()  # Another replica may just have changed it.
        hold_bytes = partial(client.hold, self._memory, owner)
        return await operation.handler(
            AdminRequest(service, client, tenant is None, subject, given, hold_bytes, body)
        )

    def _route(self, client: Client) -> tuple[Operation, Json]:
        path = f"/{client.scope['path_params']['rest']}"
        methods = []
        for pattern, operation in self._paths:
            if found := pattern.fullmatch(path):
                if operation.method == client.method:
                    return operation, found.groupdict()
                methods.append(operation.method)
        if methods:
            client.extra_headers = [("allow", ", ".join(methods))]
            raise ProxyError(
                405, "method_not_allowed", "This path does not allow that HTTP method."
            )
        raise ProxyError(404, "no_route", "There is no such route.")

    def _operator(self, client: Client, address: str) -> list[Scope]:
        for key_hash in map(hash_key, credentials_of(client)):
            if key_hash in self._service.config.admin_keys:
                client.trace.fields["admin_key"] = name = key_id(key_hash)
                return [Scope("account", f"admin:{name}", _OPERATOR_LIMITS)]
        raise self._service.gate.counted(unauthorized("The admin key is not valid."), address)


def _key_holder(caller: Caller) -> list[Scope]:
    if caller.kind != "key":
        raise forbidden("Only a tenant key can use this API.")
    return [
        Scope("account", f"api:{caller.tenant}", _TENANT_LIMITS),
        Scope("account", f"api-control:{caller.tenant}", caller.config.limits),
    ]
