"""What a valid configuration may not do as its author expects."""

from collections import defaultdict

from proxy.config.schema import Config, TenantConfig
from proxy.config.values import is_loopback
from proxy.providers import PROVIDERS

_UNFOLLOWED = "prepaid cannot be enforced: with follow off, a client can leave unnoticed"


def caveats(config: Config) -> list[str]:
    odd_values = [f"{key}: {warning}" for key, warning in config.sources.warnings.items()]
    return [*odd_values, *_of_tenants(config), *_of_storage(config), *_of_upstreams(config)]


def on_upstream(config: Config, name: str, tenant: TenantConfig) -> list[str]:
    if not (tenant.may_use(name) and config.has_urls(name)):
        return []
    upstream = config.upstreams[name]
    unfollowed = [_UNFOLLOWED] if tenant.limits.has_balances and not upstream.follow else []
    return [*unfollowed, *PROVIDERS[upstream.provider].caveats(upstream, tenant)]


def _of_storage(config: Config) -> list[str]:
    found = []
    if config.storage is None:
        remedy = "use sqlite:///FILE or Redis"
        if any(t.limits.budget or t.limits.per_user.budget for t in config.tenants.values()):
            found.append(f"storage: on memory://, a restart resets all budgets; {remedy}")
        if any(tenant.limits.has_balances for tenant in config.tenants.values()):
            found.append(f"storage: on memory://, a restart loses all prepaid credit; {remedy}")
        if config.webhooks:
            found.append(f"storage: on memory://, a restart loses unsent webhooks; {remedy}")
    for index, webhook in enumerate(config.webhooks):
        if _is_in_the_clear(webhook.url.get_secret_value()):
            found.append(
                f"webhooks.{index}.url: plain http sends usage data unencrypted; use https"
            )
    return found


def _of_tenants(config: Config) -> list[str]:
    return [
        f"tenants.{name}: has no api_keys or jwt, so it works only with an embedding app's login"
        for name, tenant in config.tenants.items()
        if not (tenant.api_keys or tenant.jwt or tenant.disabled)
    ]


def _is_in_the_clear(url: str) -> bool:
    return url.lower().startswith("http:") and not is_loopback(url)


def _of_upstreams(config: Config) -> list[str]:
    found = []
    for name, upstream in config.upstreams.items():
        if _is_in_the_clear(upstream.base_url):
            found.append(
                f"upstreams.{name}.base_url: plain http sends the key unencrypted; use https"
            )
        if not upstream.follow:
            found.append(
                f"upstreams.{name}.follow: is off, so a session whose client does not stay to the "
                "end is recorded with an estimate"
            )
        if upstream.create_timeout_seconds >= config.grace_seconds:
            found.append(
                f"upstreams.{name}.create_timeout_seconds: a restart can interrupt a paid create; "
                f"set shutdown_grace_seconds above {upstream.create_timeout_seconds:g}"
            )
        tenants_by_caveat = defaultdict(list)
        for tenant_name, tenant in config.tenants.items():
            for caveat in on_upstream(config, name, tenant):
                tenants_by_caveat[caveat].append(tenant_name)
        for caveat, tenants in tenants_by_caveat.items():
            others = f" and {len(tenants) - 1} more" if len(tenants) > 1 else ""
            found.append(f"tenants.{tenants[0]}{others}, on upstream {name}: {caveat}")
    return found
