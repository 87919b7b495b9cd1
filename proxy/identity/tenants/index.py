"""The tenants in service, found by whatever a request offers. No lookup walks them."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Iterator, Mapping
from math import inf

from proxy.config.schema import TenantConfig
from proxy.identity.callers import Caller
from proxy.identity.keys import key_id


class TenantIndex(Mapping[str, TenantConfig]):
    def __init__(self, tenants: Mapping[str, TenantConfig] | None = None) -> None:
        self._configs: dict[str, TenantConfig] = {}
        self.by_hash: dict[str, Caller] = {}
        # With no key id: the tenant itself, as an app's own login names it.
        self.by_key_id: dict[tuple[str, str | None], Caller] = {}
        self.origins: Counter[str] = Counter()
        # Names by issuer, then by the claim that holds the audience, then by audience.
        self.issuers: dict[str, dict[str, dict[str, str]]] = {}
        self._rank(tenants or {})
        for name, config in (tenants or {}).items():
            self._add(name, config)

    def __getitem__(self, name: str) -> TenantConfig:
        return self._configs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._configs)

    def __len__(self) -> int:
        return len(self._configs)

    def precedence(self, name: str) -> tuple[float, str]:
        """For a JWT that names several tenants. It must not depend on which changed last."""
        jwt = self[name].jwt
        assert jwt
        return self._ranks.get(name, inf), jwt.audience_claim

    def _rank(self, in_file: Mapping[str, TenantConfig]) -> None:
        """The file's tenants come first, in the order in which it mentions their claims."""
        claims: dict[tuple[str, str], int] = {}
        self._ranks = {
            name: claims.setdefault((jwt.issuer, jwt.audience_claim), len(claims))
            for name, config in in_file.items()
            if (jwt := config.jwt)
        }

    def _add(self, name: str, config: TenantConfig) -> None:
        self._configs[name] = config
        self.by_key_id[name, None] = Caller("key", name, config)
        for key_hash in config.api_keys:
            caller = Caller("key", name, config, key_id=key_id(key_hash))
            self.by_hash[key_hash] = self.by_key_id[name, caller.key_id] = caller
        self.origins.update(config.origins)
        if jwt := config.jwt:
            names = self.issuers.setdefault(jwt.issuer, {}).setdefault(jwt.audience_claim, {})
            names |= dict.fromkeys(jwt.audience, name)

    def _remove(self, name: str) -> None:
        if not (config := self._configs.pop(name, None)):
            return
        del self.by_key_id[name, None]
        for key_hash in config.api_keys:
            self.by_hash.pop(key_hash, None)
            self.by_key_id.pop((name, key_id(key_hash)), None)
        for origin in config.origins:
            self.origins[origin] -= 1
            if not self.origins[origin]:
                del self.origins[origin]
        if jwt := config.jwt:
            by_claim = self.issuers[jwt.issuer]
            for audience in jwt.audience:
                by_claim[jwt.audience_claim].pop(audience, None)
            if not by_claim[jwt.audience_claim]:
                del by_claim[jwt.audience_claim]
            if not by_claim:
                del self.issuers[jwt.issuer]


class SortedNames(list[str]):
    def include(self, name: str, is_member: bool) -> None:
        place = bisect_left(self, name)
        was_member = self[place : place + 1] == [name]
        if is_member and not was_member:
            insort(self, name)
        elif was_member and not is_member:
            del self[place]
