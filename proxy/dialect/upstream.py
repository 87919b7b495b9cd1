"""A provider as one section of the configuration sets it up."""

from collections.abc import Iterable
from urllib.parse import urlsplit

from proxy.config.schema import UpstreamConfig
from proxy.config.values import origin_of
from proxy.dialect.routes import Provider
from proxy.dialect.token_cache import TokenCache
from proxy.dialect.white_label import HIDDEN, WhiteLabel


class Upstream:
    def __init__(self, name: str, config: UpstreamConfig, provider: Provider) -> None:
        self.name = name
        self.config = config
        self.provider = provider
        self.key = config.key()
        self.proven: set[str] = set()  # The name of each `Proof`.
        self.accepted: dict[str, None] = {}  # Endpoints that have taken the key, latest last.
        self.tokens = TokenCache()
        self.has_urls = True
        self.fallbacks: tuple[Upstream, ...] = ()  # In order, each as `paid_by` gives it.
        self.called: str | None = None  # Of what `paid_by` gives: the upstream that clients call.
        self._hide([config])

    def fall_back_to(self, accounts: list["Upstream"]) -> None:
        """All get one white label, so that what is hidden does not tell the accounts apart."""
        self._hide([self.config, *(account.config for account in accounts)])
        self.fallbacks = tuple(map(self.paid_by, accounts))

    def paid_by(self, account: "Upstream") -> "Upstream":
        """It has the name, key and limits of `account`, and our URLs, model names and prices."""
        upstream = Upstream(account.name, self.config.paid_by(account.config), self.provider)
        upstream.called, upstream.tokens = self.name, account.tokens
        upstream._hide([*self._hidden, account.config])
        return upstream

    def _hide(self, configs: list[UpstreamConfig]) -> None:
        self._hidden = configs
        self.secrets = [(key, HIDDEN) for key in _each(config.key() for config in configs)]
        hosts = _each(urlsplit(config.base_url).hostname for config in configs)
        brand_pattern = "|".join(_each(map(self.provider.brand_pattern, configs)))
        self.label = WhiteLabel(brand_pattern, hosts, self.provider.verbatim)


def _each(values: Iterable[str | None]) -> list[str]:
    return list(dict.fromkeys(filter(None, values)))


def is_among(url: str, allowed: Iterable[str | None]) -> bool:
    """Whether the URL's origin is listed. `https://*.example.com` stands for its subdomains."""
    if not (origin := origin_of(url)):
        return False
    for pattern in filter(None, allowed):
        scheme, wildcard, domain = pattern.partition("*")
        if origin == pattern or (
            wildcard and origin.startswith(scheme) and origin.endswith(domain)
        ):
            return True
    return False
