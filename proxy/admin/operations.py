"""What an operation of these APIs declares, and what its handler is given."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from proxy.dialect.routes import Content
from proxy.errors import ProxyError, invalid
from proxy.identity.seals import BrokenSeal
from proxy.relay.client import Client
from proxy.relay.messages import Body, Json, Reply
from proxy.service import Service

INDEXING_SECONDS = 8


@dataclass(frozen=True, slots=True)
class AdminRequest:
    """A request whose caller is known and whose parameters are valid."""

    service: Service
    client: Client
    is_operator: bool
    tenant: str | None  # The caller, or the operator's choice. None is every tenant.
    given: Mapping[str, Any]  # From the path, the query and the body.
    hold_bytes: Callable[[int], None]  # Reserves memory while a large reply is being built.
    document: Body = b""  # The body, for an operation that takes a document.

    def cursor(self, *listing: object) -> str | None:
        """Where the store left off. A cursor opens only for the listing that it came from."""
        if "cursor" not in self.given:
            return None
        try:
            source, position = self.service.sealer.unseal("cursor", self.given["cursor"])
        except BrokenSeal:
            source = None
        if source != [self.tenant, *listing]:
            raise invalid("cursor must be the `next` of a reply to the same query.")
        return str(position)

    def next(self, position: str | None, *listing: object) -> str | None:
        """Sealed, as a position in the store may hold what a tenant is not shown."""
        if position is None:
            return None
        return self.service.sealer.seal("cursor", [[self.tenant, *listing], position])

    def for_operator(self, **fields: object) -> Json:
        return fields if self.is_operator else {}


@dataclass(frozen=True, slots=True)
class Operation:
    """`query` and `body` name parameters. A field of `gives` that ends in `!` is the operator's."""

    name: str
    method: str
    path: str
    handler: Callable[[AdminRequest], Awaitable[Reply]]
    summary: str
    gives: Mapping[int, Content]
    query: tuple[str, ...] = ()
    body: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    is_limited: bool = True
    document: Callable[[], Json] | None = None  # The schema of a body that the handler checks.


@asynccontextmanager
async def awaiting_indexes() -> AsyncIterator[None]:
    """Around a query that first indexes what release 0.2.0 has closed. The work done is kept."""
    try:
        async with asyncio.timeout(INDEXING_SECONDS):
            yield
    except TimeoutError:
        cause = "Older sessions are still being indexed. Retry, or ask for fewer days."
        raise ProxyError(503, "indexing", cause, retry_after=2) from None
