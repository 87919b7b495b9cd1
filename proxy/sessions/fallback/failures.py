"""Why a create failed on one account, and what follows from that. There is no I/O here."""

from collections.abc import Sequence
from enum import StrEnum, auto

from proxy.dialect.outcomes import Declined, Outcome, Sent
from proxy.dialect.refusals import StaleToken
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.messages import Reply


class Failure(StrEnum):
    OWN_LIMIT = auto()  # The upstream's `concurrent_sessions`.
    OWN_RATE = auto()
    NO_CONNECTION = auto()
    MINT_FAILED = auto()  # Or another fault that came before the provider could act on the create.
    NOT_SENT = auto()  # The same, for a refusal that the caller may have caused.
    KEY_REFUSED = auto()
    ACCOUNT_EMPTY = auto()
    NO_CAPACITY = auto()
    STALE_TOKEN = auto()  # A token that was minted earlier. The same account gets a new one.
    UNCERTAIN = auto()  # A timeout, a reset or another 5xx: a session may exist.
    CALLERS = auto()  # Moderation, or a mistake.


def may_move_on(failure: Failure) -> bool:
    """Only if no session can exist, and another account could do better."""
    return failure in (
        Failure.OWN_LIMIT,
        Failure.OWN_RATE,
        Failure.NO_CONNECTION,
        Failure.MINT_FAILED,
        Failure.NOT_SENT,
        Failure.KEY_REFUSED,
        Failure.ACCOUNT_EMPTY,
        Failure.NO_CAPACITY,
    )


def failure_of(refusal: Reply | ProxyError, outcomes: Sequence[Outcome]) -> Failure:
    """`refusal` is what the client would get, and `outcomes` say how far the create got."""
    kind = refusal.kind if isinstance(refusal, UpstreamFault) else None
    is_providers = kind not in (None, "overloaded") or (
        isinstance(refusal, Reply) and refusal.status >= 500
    )
    if Sent() in outcomes:
        return Failure.UNCERTAIN
    if isinstance(refusal, StaleToken):
        return Failure.STALE_TOKEN
    if kind == "full" or Declined(is_full=True) in outcomes:
        return Failure.NO_CAPACITY
    if kind in (Failure.KEY_REFUSED, Failure.ACCOUNT_EMPTY):
        return Failure(kind)
    if Declined() in outcomes:
        return Failure.UNCERTAIN if refusal.status >= 500 else Failure.CALLERS
    if kind == "unreachable":
        return Failure.NO_CONNECTION
    return Failure.MINT_FAILED if is_providers else Failure.NOT_SENT
