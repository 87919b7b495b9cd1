"""Resolves a media server's `Location`, which is often wrong behind a TLS terminator."""

from ipaddress import ip_address
from urllib.parse import urljoin, urlsplit

from proxy.config.values import origin_of
from proxy.dialect.upstream import is_among

_INNER_DOMAINS = (".internal", ".local", ".localdomain", ".localhost", ".lan", ".svc")


def resolve(location: str, asked: str, base_url: str, allowed: list[str | None]) -> str | None:
    """The URL to use for the `Location` of an answer from `asked`. None if it is not allowed."""
    try:
        url = urljoin(asked, location).partition("#")[0]
    except ValueError:
        return None
    if not location or not origin_of(url):
        return None
    if asked.startswith("https:"):
        url = _from_outside(url, asked, allowed)
    url = _under_prefix(url, asked, base_url)
    return url if is_among(url, allowed) else None


def _from_outside(url: str, asked: str, allowed: list[str | None]) -> str:
    """Replaces an internal address with the public address of the TLS terminator."""
    given, outer = urlsplit(url), urlsplit(asked)
    if is_among(secure := given._replace(scheme="https").geturl(), allowed):
        return secure
    is_same_host = given.hostname == outer.hostname
    is_inner = given.scheme == "http" or _is_inner(given.hostname or "")
    if is_same_host or (is_inner and not is_among(url, allowed)):
        return given._replace(scheme="https", netloc=outer.netloc).geturl()
    return url


def _is_inner(host: str) -> bool:
    try:
        return not ip_address(host).is_global
    except ValueError:
        return "." not in host or host.endswith(_INNER_DOMAINS)


def _under_prefix(url: str, asked: str, base_url: str) -> str:
    """Puts back the path prefix of `base_url`, if a gateway hid that from the server."""
    if not asked.startswith(base_url + "/") or url.startswith(base_url + "/"):
        return url
    origin, endpoint = origin_of(base_url) or "", asked.removeprefix(base_url).partition("?")[0]
    return base_url + url.removeprefix(origin) if url.startswith(origin + endpoint) else url
