"""One module per provider: a table of routes, and functions that rewrite. None does any I/O."""

from pathlib import Path

from proxy.config.reader import read_config
from proxy.config.schema import Config
from proxy.dialect.routes import Provider
from proxy.dialect.upstream import Upstream
from proxy.providers import decart, luxxon, mirrorstage, protoface, whip

PROVIDERS: dict[str, Provider] = {
    "decart": decart.PROVIDER,
    "protoface": protoface.PROVIDER,
    "mirrorstage": mirrorstage.PROVIDER,
    "whip": whip.PROVIDER,
    "luxxon": luxxon.PROVIDER,
}
SECTIONS = {name: provider.section for name, provider in PROVIDERS.items()}


def load_config(path: str | Path) -> Config:
    return read_config(path, SECTIONS)


def upstreams_of(config: Config) -> dict[str, Upstream]:
    upstreams = {
        name: Upstream(name, section, PROVIDERS[section.provider])
        for name, section in config.upstreams.items()
    }
    for name, upstream in upstreams.items():
        upstream.has_urls = config.has_urls(name)
        if upstream.config.fallbacks:
            upstream.fall_back_to([upstreams[other] for other in config.fallbacks_of(name)])
    return upstreams
