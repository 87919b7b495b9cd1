"""Who is calling, and whether this route and this session are theirs. No body is read yet."""

from typing import Any, NamedTuple, Self
from urllib.parse import parse_qsl

from proxy.accounts.rates import LocalRate
from proxy.config.schema import Config
from proxy.errors import (
    ProxyError,
    forbidden,
    invalid,
    no_such_session,
    token_expired,
    unauthorized,
)
from proxy.identity.callers import Caller
from proxy.identity.directory import Directory
from proxy.identity.revocations import Revocations
from proxy.identity.seals import Sealer
from proxy.identity.sessions import Session, unseal_session, unseal_ticket
from proxy.identity.tenants.registry import Tenants
from proxy.pipeline import cors
from proxy.pipeline.host_login import Authenticate, HostLogin
from proxy.pipeline.routing import Match
from proxy.relay.client import Client
from proxy.relay.forwarded import network_of

_MAX_CREDENTIALS = 4  # In one request, as each may cost a signature check.
_WATCHED_NETWORKS = 50_000  # In this process alone, so that bad keys never reach the store.
_SPREAD_SECONDS = 2  # How long a revocation takes to reach every replica.


class Visit(NamedTuple):
    caller: Caller
    session: Session | None = None
    ticket: Any = None


class Gate:
    def __init__(
        self,
        config: Config,
        tenants: Tenants,
        directory: Directory,
        sealer: Sealer,
        revocations: Revocations,
        authenticate: Authenticate | None = None,
        previous: Self | None = None,
    ) -> None:
        """`previous` is the gate that a reload replaces. Its count of failures carries on."""
        self._tenants, self._directory = tenants, directory
        self._sealer = sealer
        self._revocations = revocations
        self._host = HostLogin(config, tenants, directory, authenticate) if authenticate else None
        self._failure_rate = config.failed_auth
        self._failures: LocalRate = (
            previous._failures
            if previous and previous._failure_rate == config.failed_auth
            else LocalRate(config.failed_auth, _WATCHED_NETWORKS)
        )

    async def identify(self, client: Client, match: Match, address: str) -> Visit:
        route = match.route
        if route.websocket != client.is_websocket:
            protocol = "a WebSocket" if route.websocket else "plain HTTP"
            raise ProxyError(400, "wrong_protocol", f"This route is {protocol}.")
        try:
            if route.ticket and (visit := await self._by_ticket(client, match)):
                return visit
            if route.tenants:
                caller = await self._caller(client, route.key_in_query)
                return self._with_session(self._revocations.dated(caller), match)
            if not route.ticket:
                return Visit(self._directory.anonymous(network_of(address)))
            if "ticket" in match.params:
                raise no_such_session()
            if "id" in match.params:
                unseal_session(self._sealer, match.params["id"])
            raise unauthorized(f"This route needs the session's {route.ticket.query or 'token'}.")
        except ProxyError as error:
            raise self.counted(error, address) from None

    def authorise(self, client: Client, match: Match, visit: Visit, own_origin: str) -> None:
        caller, session, upstream = visit.caller, visit.session, match.upstream
        if (origin := client.headers.get("origin")) is not None:
            allowed = caller.may_call_from(origin, own_origin)
            client.cors = cors.allowing(origin) if allowed else []
            if not allowed:
                raise cors.origin_refused(client, origin)
        if session and session.upstream != upstream.name:
            raise no_such_session()
        # Whatever a tenant has lost since, it may end what it began.
        is_ending = match.route.rate is None
        if caller.config.disabled and not is_ending:
            raise _disabled()
        if not (
            caller.config.may_use(upstream.name) or match.route.local or (session and is_ending)
        ):
            raise forbidden("This account may not use this service.")
        if match.route.creates and caller.credential_id and not self._revocations.is_loaded:
            message = "The server has not loaded the list of revoked tokens yet. Try again shortly."
            raise ProxyError(503, "storage_unavailable", message, 1)

    async def caller_of(self, client: Client, address: str, is_ending: bool = False) -> Caller:
        """A caller whose credential is valid, for a request that is on no upstream's route."""
        try:
            caller = await self._caller(client)
            if lapse := self._lapse(caller):
                raise lapse
        except ProxyError as error:
            raise self.counted(error, address) from None
        if caller.config.disabled and not is_ending:
            raise _disabled()
        return caller

    def counted(self, error: ProxyError, address: str) -> ProxyError:
        """Only a 401 counts against an address, so a valid caller there is never refused."""
        if error.status == 401 and (wait := self._failures.hit(network_of(address))):
            message = "Too many requests from this address had no valid credential."
            return ProxyError(429, "too_many_failures", message, wait)
        return error

    async def _caller(self, client: Client, query_name: str | None = None) -> Caller:
        """The caller may have lapsed: what that still allows depends on the request."""
        if self._host and (caller := await self._host.identify(client)):
            return caller
        offered = credentials_of(client, query_name)
        if not offered:
            places = f"{query_name}, " if query_name else ""
            raise unauthorized(
                f"Send a key or token in {places}x-api-key or as Authorization: Bearer."
            )
        changes = self._tenants.changes
        try:
            return await self._only_valid(offered)
        except ProxyError as refusal:
            if refusal.status != 401:
                raise
            await self._tenants.look_again()  # Another replica may just have issued the key.
            if self._tenants.changes == changes:
                raise
        return await self._only_valid(offered)

    async def _only_valid(self, offered: list[str]) -> Caller:
        """A gateway may add a credential of its own, which means nothing here."""
        if len(offered) == 1:
            return await self._directory.identify(offered[0])
        known, refusals = [], []
        for credential in offered:
            try:
                known.append(await self._directory.identify(credential))
            except ProxyError as refusal:
                refusals.append((credential.count(".") == 2, refusal.with_traceback(None)))
        valid = [caller for caller in known if not self._lapse(caller)]
        if len(valid) > 1:
            raise invalid("The request has two valid credentials that differ. Send one.")
        if not known:
            # A JWT's refusal says more than a key's, and an outage more than either.
            raise max(refusals, key=lambda found: (found[1].status, found[0]))[1]
        return (valid or known)[0]

    def _lapse(self, caller: Caller) -> ProxyError | None:
        if self._revoked_at(caller):
            return _revoked(caller)
        return token_expired() if caller.expired else None

    def _revoked_at(self, caller: Caller) -> float | None:
        self._revocations.note_use(caller)
        return self._revocations.since(
            caller.tenant, caller.user, caller.credential_id, caller.issued
        )

    def _with_session(self, caller: Caller, match: Match) -> Visit:
        session = None
        if "id" in match.params:
            session = unseal_session(self._sealer, match.params["id"])
            if not caller.owns(session.tenant, session.user):
                raise no_such_session()
        is_ending = match.route.rate is None
        if (revoked := self._revoked_at(caller)) and not (
            session and is_ending and caller.had(session, revoked + _SPREAD_SECONDS)
        ):
            raise _revoked(caller)
        may_resume = (
            match.route.creates and match.route.websocket
        )  # Its `Attempt` checks the expiry.
        if caller.expired and not (may_resume or (session and caller.keeps(session, is_ending))):
            raise token_expired()
        return Visit(caller, session)

    async def _by_ticket(self, client: Client, match: Match) -> Visit | None:
        kind = match.route.ticket
        assert kind
        if kind.query:
            offered = [dict(parse_qsl(client.query)).get(kind.query, "")]
        elif "ticket" in match.params:
            offered = [match.params["ticket"]]
        else:
            offered = credentials_of(client)
        tickets = (unseal_ticket(self._sealer, kind.purpose, ticket) for ticket in offered)
        if not (opened := next(filter(None, tickets), None)):
            return None
        session, content = opened
        if "id" in match.params:
            named = unseal_session(self._sealer, match.params["id"])
            if named.fields() != session.fields():
                raise no_such_session()
            session = named
        if session.tenant not in self._tenants:
            await self._tenants.look_again()
        if not (caller := self._directory.owner(session)):
            raise no_such_session()
        return Visit(caller, session, content)


def credentials_of(client: Client, query_name: str | None = None) -> list[str]:
    """Each different credential that the request offers. A repeated header arrives joined."""
    offered = []
    if query_name:
        offered.append(dict(parse_qsl(client.query)).get(query_name, ""))
    if authorization := client.headers.get("authorization"):
        for value in authorization.split(", ", _MAX_CREDENTIALS):
            scheme, _, token = value.partition(" ")
            if scheme.lower() == "bearer":
                offered.append(token.strip())
    if keys := client.headers.get("x-api-key"):
        offered += keys.split(", ", _MAX_CREDENTIALS)
    return list(dict.fromkeys(filter(None, offered)))[:_MAX_CREDENTIALS]


def _revoked(caller: Caller) -> ProxyError:
    if not caller.issued:
        return unauthorized(
            "The user has been revoked. A JWT issued since then needs an iat claim."
        )
    return unauthorized("The token has been revoked.")


def _disabled() -> ProxyError:
    return forbidden("This account is disabled.")
