"""The operator's own operations: the store and the outbox."""

import time
from types import NoneType

from proxy.admin.operations import AdminRequest, Operation
from proxy.admin.parameters import days_of
from proxy.config.storage import RedisAddress
from proxy.dialect.routes import Content
from proxy.errors import ProxyError
from proxy.relay.messages import Json, Reply, json_reply
from proxy.store.interface import Store, StoreDown
from proxy.store.records import timestamp


async def _check(store: Store) -> None:
    """Raises StoreDown unless it answers. Any read will do."""
    await store.find("0" * 20)


async def _status(request: AdminRequest) -> Reply:
    service = request.service
    receivers: list[Json] | None
    try:
        await _check(service.store)
        receivers = [
            {**row, "oldest": row["oldest"] and timestamp(row["oldest"])}
            for row in await service.webhooks.status()
        ]
    except StoreDown:
        receivers = None
    storage = service.config.storage
    kind = "redis" if isinstance(storage, RedisAddress) else "sqlite" if storage else "memory"
    store = {"kind": kind, "up": receivers is not None}
    upstreams = [
        {"upstream": name, "state": state, "since": timestamp(since)}
        for name, state, since in service.sessions.health.statuses()
    ]
    status = {"upstreams": upstreams, "store": store, "webhooks": receivers}
    return json_reply(200, {"time": timestamp(time.time()), **status})


async def _resend(request: AdminRequest) -> Reply:
    if not request.service.config.webhooks:
        raise ProxyError(409, "no_webhooks", "The configuration has no webhooks.")
    queued = await request.service.webhooks.resend(days_of(request.given), request.tenant)
    return json_reply(200, {"queued": queued})


_RECEIVER = {"receiver": str, "waiting": int, "oldest": str | None, "dropped": int}
_UPSTREAMS = [{"upstream": str, "state": str, "since": str}]
_RECEIVERS = ([_RECEIVER | {"disabled": bool}], NoneType)

STATUS = Operation(
    "status",
    "GET",
    "/status",
    _status,
    "Show the state of each upstream, of the store and of the webhooks' outbox",
    {
        200: Content(
            {
                "time": str,
                "upstreams": _UPSTREAMS,
                "store": {"kind": str, "up": bool},
                "webhooks": _RECEIVERS,
            }
        )
    },
    is_limited=False,  # Counting it may need the very store that it reports on.
)
RESEND = Operation(
    "resend",
    "POST",
    "/webhooks/resend",
    _resend,
    "Send the webhooks of some days again, under their old ids",
    {200: Content({"queued": int})},
    query=("from", "to", "tenant"),
    body=("from", "to", "tenant"),
    required=("from", "to"),
)
