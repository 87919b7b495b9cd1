"""Every failure that the proxy explains.

UsageError          a mistake in a command line or a file
ProxyError          a refusal, sent to the client in the upstream's dialect
    UpstreamFault   the provider or the operator's account is at fault
    ClientLeft      nobody is there to answer
"""

import math

_AT_CAPACITY = "The service is at capacity for now."


class UsageError(Exception):
    """A mistake in a command line or a file, reported as one message and exit status 2."""


class ProxyError(Exception):
    """`code` comes from a fixed set, as it labels metrics. `message` is for the client."""

    def __init__(
        self, status: int, code: str, message: str, retry_after: float | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.message = message
        self.details: dict[str, object] = {}  # For dialects whose errors can hold more.
        self.is_capacity = False  # The service has no room, whatever the caller's own limits.
        self.retry_after = None if retry_after is None else max(1, math.ceil(retry_after))


class UpstreamFault(ProxyError):
    """The client gets a neutral answer. `kind` and `cause` are for the operator."""

    def __init__(self, kind: str, cause: str) -> None:
        if kind == "timeout":
            super().__init__(504, "gateway_timeout", "The service took too long to answer.")
        elif kind == "account_empty":
            super().__init__(503, "unavailable", "The service is unavailable for now.", 30)
        elif kind == "full":
            super().__init__(503, "unavailable", _AT_CAPACITY, 5)
            self.is_capacity = True
        else:
            super().__init__(502, "bad_gateway", "The service could not handle the request.")
        self.kind = kind
        self.cause = cause
        self.was_sent = True  # False only if the provider cannot have seen the request.


class ClientLeft(ProxyError):
    def __init__(self) -> None:
        super().__init__(499, "client_left", "The client closed the connection.")


def invalid(message: str) -> ProxyError:
    return ProxyError(400, "invalid_request", message)


def unauthorized(message: str) -> ProxyError:
    return ProxyError(401, "unauthorized", message)


def token_expired() -> ProxyError:
    return unauthorized("The token has expired.")


def forbidden(message: str) -> ProxyError:
    return ProxyError(403, "forbidden", message)


def at_capacity(status: int, code: str, retry_after: float) -> ProxyError:
    """The limit behind it is the operator's business, so it gives no figure."""
    error = ProxyError(status, code, _AT_CAPACITY, retry_after)
    error.is_capacity = True
    return error


def no_such_session() -> ProxyError:
    """One answer for a foreign, raw or damaged id, so that none can be told from another."""
    return ProxyError(404, "not_found", "There is no such session.")


def bad_reply(cause: str) -> UpstreamFault:
    return UpstreamFault("bad_reply", cause)


def key_refused(status: int) -> UpstreamFault:
    return UpstreamFault("key_refused", f"the provider refused our key with {status}")


def account_empty() -> UpstreamFault:
    return UpstreamFault("account_empty", "the provider account has no credit")


def account_full() -> UpstreamFault:
    return UpstreamFault("full", "the provider account is at its limit of sessions")
