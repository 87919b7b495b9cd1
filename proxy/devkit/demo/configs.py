"""The demo's configuration: one upstream at the root, and one tenant that lasts for one run."""

import secrets
from dataclasses import dataclass, field
from typing import Any

from proxy.config.schema import Config
from proxy.errors import UsageError
from proxy.identity.keys import hash_key, new_key
from proxy.providers import SECTIONS
from proxy.providers.decart.terms import DecartConfig

ALIASES = {"studio": "lucy-2.5", "restyle": "lucy-restyle-2"}
DEFAULT_MODEL = "lucy-2.5"
# A forgotten tab must not run up a bill.
PAID_LIMITS = {"concurrent_sessions": 2, "max_session_seconds": 300}
BUDGET = {"seconds": 3600, "per": "day"}


@dataclass(frozen=True)
class Access:
    """The ways in, which are new for each run."""

    admin_port: int
    tenant_key: str = field(default_factory=new_key)
    admin_key: str = field(default_factory=new_key)


def simulated(url: str, api_key: str, access: Access) -> Config:
    # The provider's own name stays open too, since it is what `probe` asks for by default.
    models = ALIASES | {DEFAULT_MODEL: DEFAULT_MODEL}
    upstream = {"provider": "decart", "base_url": url, "api_key": api_key, "models": models}
    return _config({"simulator": upstream}, access, limits={})


def borrowed(operators: Config, access: Access) -> Config:
    """The operator's first Decart upstream, without their tenants, secrets, storage or URL."""
    for name, upstream in operators.upstreams.items():
        if isinstance(upstream, DecartConfig) and operators.has_urls(name):
            blank = _config({name: {"provider": "decart", "api_key": "-"}}, access, PAID_LIMITS)
            at_root = {name: upstream.model_copy(update={"mount": "", "fallbacks": []})}
            kept = {"upstreams": at_root, "egress": operators.egress, "log": operators.log}
            return blank.model_copy(update=kept)
    raise UsageError("upstreams: the demo needs one with `provider: decart`")


def aliases_of(config: Config) -> list[str]:
    [upstream] = config.upstreams.values()
    assert isinstance(upstream, DecartConfig)
    return list(upstream.models or {})


def _config(upstreams: dict[str, Any], access: Access, limits: dict[str, int]) -> Config:
    tenant = {"api_keys": [hash_key(access.tenant_key)], "limits": {**limits, "budget": BUDGET}}
    data = {
        "secrets": [secrets.token_urlsafe(32)],
        "shutdown_delay_seconds": 0,
        "shutdown_grace_seconds": 3,
        "admin_port": access.admin_port,
        "admin_keys": [hash_key(access.admin_key)],
        "upstreams": upstreams,
        "tenants": {"demo": tenant},
    }
    return Config.model_validate(data, context=SECTIONS)
