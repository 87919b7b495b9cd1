"""Withdrawing one token, or all that a user holds."""

from proxy.admin.operations import AdminRequest, Operation
from proxy.dialect.routes import Content
from proxy.errors import ProxyError
from proxy.identity.revocations import revocation_of
from proxy.relay.messages import Reply, json_reply
from proxy.store.interface import REVOCATION_SECONDS
from proxy.store.records import timestamp

# Of one tenant, as every replica holds them all in memory. The operator may add more.
MOST_REVOCATIONS = 10_000


async def _revoke(request: AdminRequest) -> Reply:
    service = request.service
    fields = {name: value for name, value in request.given.items() if name != "tenant"}
    tenant, subject, at = revocation = await revocation_of(
        fields, request.tenant, service.directory
    )
    if tenant not in service.tenants:
        raise ProxyError(404, "not_found", "There is no such tenant.")
    user, token_id = fields.get("user"), subject.removeprefix("token:")
    is_new = not service.revocations.covers(tenant, user, None if user else token_id, 0)
    if is_new and not request.is_operator and service.revocations.count(tenant) >= MOST_REVOCATIONS:
        days = REVOCATION_SECONDS // 86400
        message = f"This account has made {MOST_REVOCATIONS} revocations in {days} days."
        raise ProxyError(429, "too_many_revocations", message, retry_after=3600)
    request.client.trace.fields |= {"tenant": tenant, "user": user}
    await service.revocations.revoke(service.store, revocation)  # The next beat ends the sessions.
    revoked = {"revoked": "user" if user else "token", "at": timestamp(at, "milliseconds")}
    return json_reply(200, request.for_operator(tenant=tenant) | revoked)


REVOKE = Operation(
    "revoke",
    "POST",
    "/revocations",
    _revoke,
    "Revoke one token or JWT, or all that a user has been issued, and end their sessions",
    {200: Content({"tenant!": str, "revoked": str, "at": str})},
    body=("user", "token"),
)
