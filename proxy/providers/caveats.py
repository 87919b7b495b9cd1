"""What a valid configuration may not do as its author expects."""

from collections import defaultdict

from proxy.config.schema import Config
from proxy.config.values import is_loopback
from proxy.providers import PROVIDERS


def caveats(config: Config) -> list[str]:
    found = []
    for name, upstream in config.upstreams.items():
        if upstream.base_url.startswith("http:") and not is_loopback(upstream.base_url):
            found.append(f"upstreams.{name}.base_url: plain http shows the key to the network")
        if upstream.create_timeout_seconds >= config.grace_seconds:
            found.append(
                f"upstreams.{name}.create_timeout_seconds: a restart can cut a paid create short; "
                f"set shutdown_grace_seconds above {upstream.create_timeout_seconds:g}"
            )
        tenants_by_caveat = defaultdict(list)
        for tenant_name, tenant in config.tenants.items():
            if tenant.may_use(name):
                for caveat in PROVIDERS[upstream.provider].caveats(upstream, tenant):
                    tenants_by_caveat[caveat].append(tenant_name)
        for caveat, tenants in tenants_by_caveat.items():
            others = f" and {len(tenants) - 1} more" if len(tenants) > 1 else ""
            found.append(f"tenants.{tenants[0]}{others}, on upstream {name}: {caveat}")
    return found
