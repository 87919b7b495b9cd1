"""What only one tenant may have: a key, an issuer's audience, and a dedicated upstream.

The API refuses a tenant that claims another's. A reload, or two changes at once, can still bring
that about. The file then keeps what it claims, and of two stored tenants neither does.
"""

from collections.abc import Hashable

from proxy.config.conflicts import tenant_claims, unknown_upstreams
from proxy.config.schema import Config, TenantConfig

Claimed = dict[Hashable, str]  # Each thing, and the key of the section that claims it.


def dedicated_behind(config: Config) -> dict[str, list[str]]:
    """For each upstream, the dedicated ones among itself and its fallbacks."""
    return {
        name: [one for one in (name, *config.fallbacks_of(name)) if config.upstreams[one].dedicated]
        for name in config.upstreams
    }


class Claims:
    def __init__(self, config: Config) -> None:
        self._in_file: dict[Hashable, str] = {}  # Each thing, and who has it.
        self._holders: dict[Hashable, set[str]] = {}
        self._held: dict[str, Claimed] = {}
        self.configure(config)

    def configure(self, config: Config) -> set[str]:
        """Gives the stored tenants that gain or lose something by this."""
        self._dedicated = dedicated_behind(config)
        before = self._in_file
        self._in_file = {("key", key_hash): "admin_keys" for key_hash in config.admin_keys}
        for name, tenant in config.tenants.items():
            self._in_file |= dict.fromkeys(self._of(tenant), f"the tenant {name}")
        changed = before.keys() ^ self._in_file.keys()
        return {name for thing in changed for name in self._holders.get(thing, ())}

    def replace(self, name: str, tenant: TenantConfig | None) -> set[str]:
        """Gives the other stored tenants that gain or lose something by this."""
        affected: set[str] = set()
        before, after = self._held.pop(name, {}), self._of(tenant) if tenant else {}
        if after:
            self._held[name] = after
        for thing in before.keys() ^ after.keys():
            holders = self._holders.setdefault(thing, set())
            holders.discard(name)
            if len(holders) == 1:
                affected |= holders
            if thing in after:
                holders.add(name)
            elif not holders:
                del self._holders[thing]
        return affected

    def mistakes(self, name: str, tenant: TenantConfig) -> list[str]:
        unknown = unknown_upstreams(tenant.upstreams, self._dedicated)
        found = [f"upstreams: {mistake}" for mistake in unknown]
        for thing, key in self._of(tenant).items():
            if other := self._other_holder(name, thing):
                match thing:
                    case ("dedicated", upstream):
                        found.append(
                            f"{key}: {upstream} is dedicated to {other}; list only other upstreams"
                        )
                    case _:
                        found.append(f"{key}: is the same as in {other}")
        return found

    def narrowed(self, name: str, tenant: TenantConfig) -> TenantConfig:
        """Without what others claim too."""
        lost = {one: key for one, key in self._of(tenant).items() if self._other_holder(name, one)}
        upstreams = [
            upstream
            for upstream, behind in self._dedicated.items()
            if not any(("dedicated", one) in lost for one in behind)
        ]
        return tenant.model_copy(
            update={
                "api_keys": [one for one in tenant.api_keys if ("key", one) not in lost],
                "jwt": None if "jwt" in lost.values() else tenant.jwt,
                "upstreams": list(filter(tenant.may_use, upstreams)),
            }
        )

    def _other_holder(self, name: str, thing: Hashable) -> str | None:
        others = (f"the tenant {one}" for one in self._holders.get(thing, ()) if one != name)
        return self._in_file.get(thing) or next(others, None)

    def _of(self, tenant: TenantConfig) -> Claimed:
        written = {"api_keys": tenant.api_keys, "jwt": tenant.jwt and vars(tenant.jwt)}
        usable = filter(tenant.may_use, self._dedicated)
        dedicated = (one for upstream in usable for one in self._dedicated[upstream])
        return dict(tenant_claims(written)) | {("dedicated", one): "upstreams" for one in dedicated}
