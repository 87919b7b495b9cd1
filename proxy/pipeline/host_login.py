"""The login of an app that has mounted the proxy."""

import inspect
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import Message

from proxy.config.schema import Config
from proxy.errors import ProxyError, forbidden, unauthorized
from proxy.identity.callers import MAX_USER_LENGTH, Caller, Identity, is_user
from proxy.identity.directory import Directory
from proxy.identity.tenants.registry import Tenants
from proxy.pipeline import cors
from proxy.relay.client import Client
from proxy.relay.forwarded import Gateways

Authenticate = Callable[[Request], Awaitable[Identity | None]]


class HostLogin:
    def __init__(
        self, config: Config, tenants: Tenants, directory: Directory, authenticate: Authenticate
    ) -> None:
        self._tenants, self._directory = tenants, directory
        self._gateways = Gateways(config)
        self._authenticate = authenticate

    async def identify(self, client: Client) -> Caller | None:
        if (identity := await self._ask(client)) is None:
            return None
        if not isinstance(identity, Identity):
            raise _misused(f"returned a {type(identity).__name__}, not an Identity or None")
        if identity.user is not None and not is_user(identity.user):
            raise _misused(f"gave a user that is not text of 1 to {MAX_USER_LENGTH} characters")
        if isinstance(identity.tenant, str) and identity.tenant not in self._tenants:
            await self._tenants.look_again()
        if not isinstance(identity.tenant, str) or not (caller := self._directory.guest(identity)):
            client.trace.fields["cause"] = f"no tenant is named {identity.tenant!r:.80}"
            raise forbidden("The login names a tenant that is not in the configuration.")
        self._refuse_other_sites(client, caller)
        return caller

    async def _ask(self, client: Client) -> object:
        # A WebSocket's handshake is a GET too, so one hook serves both.
        request = Request({**client.scope, "type": "http", "method": client.method}, _no_body)
        try:
            answer = self._authenticate(request)
            return await answer if inspect.isawaitable(answer) else answer
        except HTTPException as refusal:
            raise _translated(refusal) from None

    def _refuse_other_sites(self, client: Client, caller: Caller) -> None:
        """A browser adds cookies to any site's requests, so `*` does not permit their use."""
        origin = client.headers.get("origin")
        if origin is None:
            # Links and images carry no Origin.
            if client.headers.get("sec-fetch-site") in ("cross-site", "same-site"):
                raise cors.origin_refused(client, "null")
        elif origin != self._gateways.url_of(client)[0] and not caller.config.names(origin):
            client.cors = []
            raise cors.origin_refused(client, origin)


async def _no_body() -> Message:
    raise _misused("must not read the request's body")


def _misused(mistake: str) -> ProxyError:
    return ProxyError(500, "internal_error", f"The app's authenticate function {mistake}.")


def _translated(refusal: HTTPException) -> ProxyError:
    """The host's refusal, in the form that this API's clients can read."""
    status = refusal.status_code
    if status < 400:  # A redirect to a login page.
        return unauthorized("Log in first.")
    message = refusal.detail if isinstance(refusal.detail, str) else "The login was refused."
    if status == HTTPStatus.UNAUTHORIZED:
        return unauthorized(message)
    wait = {name.lower(): value for name, value in (refusal.headers or {}).items()}.get(
        "retry-after", ""
    )
    code = "forbidden" if status == HTTPStatus.FORBIDDEN else "login_refused"
    return ProxyError(status, code, message, int(wait) if wait.isdecimal() else None)
