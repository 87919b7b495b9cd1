"""Everyone who shares a limit with a caller."""

from typing import Literal, NamedTuple

from proxy.config.schema import Limits, TenantLimits

RateName = Literal["create", "control"]
_ANY = TenantLimits()


class Scope(NamedTuple):
    kind: Literal["user", "account", "service"]
    key: str
    limits: Limits


def scope_keys(tenant: str, user: str | None, upstream: str) -> tuple[str, ...]:
    return tuple(scope.key for scope in scopes(tenant, _ANY, user, (upstream, _ANY)))


def scopes(
    tenant: str, limits: TenantLimits, user: str | None, upstream: tuple[str, Limits] | None
) -> list[Scope]:
    """Narrowest first."""
    sharers = [Scope("account", f"tenant:{tenant}", limits)]
    if user is not None:
        sharers.insert(0, Scope("user", f"user:{tenant}:{user}", limits.per_user))
    if upstream:
        sharers.append(Scope("service", f"upstream:{upstream[0]}", upstream[1]))
    return sharers
