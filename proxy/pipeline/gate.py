"""Who is calling, and whether this route and this session are theirs. No body is read yet."""

from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from proxy.accounts.fixed_windows import FailedAuthGuard
from proxy.config.schema import Config
from proxy.errors import ProxyError, forbidden, no_such_session, unauthorized
from proxy.identity.callers import Caller
from proxy.identity.directory import Directory
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session, unseal_session, unseal_ticket
from proxy.pipeline import cors
from proxy.pipeline.routing import Match
from proxy.relay.client import Client
from proxy.relay.forwarded import network_of


class Identity(NamedTuple):
    caller: Caller
    session: Session | None = None
    ticket: Any = None


class Gate:
    def __init__(self, config: Config, directory: Directory, sealer: Sealer) -> None:
        self._directory = directory
        self._sealer = sealer
        self._guard = FailedAuthGuard(config.failed_auth)

    async def identify(self, client: Client, match: Match, address: str) -> Identity:
        route = match.route
        if route.websocket != client.is_websocket:
            protocol = "a WebSocket" if route.websocket else "plain HTTP"
            raise ProxyError(400, "wrong_protocol", f"This route is {protocol}.")
        try:
            if route.ticket and (identity := self._by_ticket(client, match)):
                return identity
            if route.tenants:
                return self._with_session(
                    await self._directory.identify(_credential(client)), match
                )
            if not route.ticket:
                return Identity(self._directory.stranger(network_of(address)))
            if "ticket" in match.params:
                raise no_such_session()
            if "id" in match.params:
                unseal_session(self._sealer, match.params["id"])
            raise unauthorized(f"This route needs the session's {route.ticket.query}.")
        except ProxyError as error:
            if error.status == 401:
                raise self._guard.answer(network_of(address), error) from None
            raise

    def authorise(self, client: Client, match: Match, identity: Identity, own_origin: str) -> None:
        caller, session, upstream = identity.caller, identity.session, match.upstream
        if (origin := client.headers.get("origin")) is not None:
            allowed = caller.may_call_from(origin, own_origin)
            client.cors = cors.allowing(origin) if allowed else []
            if not allowed:
                raise cors.origin_refused(client, origin)
        if session and session.upstream != upstream.name:
            raise no_such_session()
        if not match.route.local and not caller.config.may_use(upstream.name):
            raise forbidden("This account may not use this service.")

    def _with_session(self, caller: Caller, match: Match) -> Identity:
        session = None
        if "id" in match.params:
            session = unseal_session(self._sealer, match.params["id"])
            if not caller.owns(session.tenant, session.user):
                raise no_such_session()
        is_ending = match.route.rate is None
        if caller.expired and not (session and caller.keeps(session, is_ending)):
            raise unauthorized("The token has expired.")
        return Identity(caller, session)

    def _by_ticket(self, client: Client, match: Match) -> Identity | None:
        kind = match.route.ticket
        assert kind
        if kind.query:
            ticket = dict(parse_qsl(client.query)).get(kind.query, "")
        else:
            # Authorization first: a tenant's credential may still ride along in x-api-key.
            ticket = match.params.get("ticket") or _bearer(client) or _credential(client)
        if not (opened := unseal_ticket(self._sealer, kind.purpose, ticket)):
            return None
        session, content = opened
        if "id" in match.params:
            named = unseal_session(self._sealer, match.params["id"])
            if named.fields() != session.fields():
                raise no_such_session()
            session = named
        if not (caller := self._directory.owner(session)):
            raise no_such_session()
        return Identity(caller, session, content)


def _bearer(client: Client) -> str:
    scheme, _, token = client.headers.get("authorization", "").partition(" ")
    return token.strip() if scheme.lower() == "bearer" else ""


def _credential(client: Client) -> str:
    if credential := client.headers.get("x-api-key") or _bearer(client):
        return credential
    raise unauthorized("Send a key or token in x-api-key or as Authorization: Bearer.")
