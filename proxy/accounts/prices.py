"""The terms that the configuration gives a session now."""

from proxy.config.pricing import Pricing
from proxy.config.schema import TenantLimits
from proxy.store.records import Terms

_USUAL = Pricing.model_validate({})


def rate_of(pricing: Pricing | None, model: str | None, tier: str | None) -> int:
    return (pricing or _USUAL).rate(model, tier)


def payers_of(limits: TenantLimits, user: str | None) -> tuple[str, ...]:
    """A tenant key names no user, so no user's balance applies to it."""
    tenant = ("tenant",) if limits.prepaid else ()
    return (*tenant, "user") if limits.per_user.prepaid and user is not None else tenant


def terms_of(
    pricing: Pricing | None,
    payers: tuple[str, ...],
    model: str | None,
    tier: str | None = None,
    reference: str | None = None,
) -> Terms | None:
    if not (pricing or payers or reference):
        return None
    rate, step = rate_of(pricing, model, tier), (pricing or _USUAL).round_up_seconds or 0
    return Terms(rate, step, payers if rate else (), reference)  # A free session needs no credit.
