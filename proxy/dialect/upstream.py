"""A provider as one section of the configuration sets it up."""

from collections.abc import Iterable
from urllib.parse import urlsplit

from proxy.config.schema import UpstreamConfig
from proxy.config.values import origin_of
from proxy.dialect.routes import Provider
from proxy.dialect.white_label import HIDDEN, WhiteLabel


class Upstream:
    def __init__(self, name: str, config: UpstreamConfig, provider: Provider) -> None:
        self.name = name
        self.config = config
        self.provider = provider
        self.key = config.key()
        self.proven: set[str] = set()  # The name of each `Proof`.
        self.accepted: dict[str, None] = {}  # Endpoints that have taken the key, latest last.
        self.secrets = [(self.key, HIDDEN)] if self.key else []
        hosts = filter(None, [urlsplit(config.base_url).hostname])
        self.label = WhiteLabel(provider.telltales(config), hosts, provider.verbatim)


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
