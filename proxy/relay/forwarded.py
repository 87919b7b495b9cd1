"""Who is calling, and which URL they used, given the gateways that the operator trusts."""

import re
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from urllib.parse import quote

from proxy.config.schema import Config
from proxy.config.values import origin_of
from proxy.errors import invalid
from proxy.relay.client import Client

_PREFIX = re.compile(r"(?:/[A-Za-z0-9_~-][A-Za-z0-9._~-]*)*")
_PAIR = re.compile(r'(?:^|;)\s*(\w+)="?([^";\s]*)')
_MAX_HOPS = 16


class Gateways:
    def __init__(self, config: Config) -> None:
        self._networks = config.trusted_proxies
        self._public = None
        if config.public_url:
            self._public = origin_of(config.public_url) or "", config.public_prefix
        self._trusts = lru_cache(4096)(self._is_trusted)

    def client_address(self, peer: str, headers: Mapping[str, str]) -> str:
        """The nearest address that is no gateway. Anything before it is the client's own claim."""
        return self._trace_back(peer, headers)[0] if self._networks else peer

    def url_of(self, client: Client) -> tuple[str, str]:
        """The origin and the path prefix under which the client sees the proxy."""
        # The server, or an app that has mounted the proxy, may know of TLS and of a prefix.
        scheme, mount = client.scope.get("scheme", "http"), client.scope.get("root_path", "")
        mount = mount and quote(mount.rstrip("/"))
        if self._public:
            return self._public[0], self._public[1] or mount
        host, prefix = client.headers.get("host", ""), ""
        if self._networks and self._trusts(client.peer):
            scheme, host, prefix = self._first_hop(client.peer, client.headers, scheme, host)
        origin = _origin(scheme, host) if len(scheme) + len(host) < 300 else None
        if not origin or (prefix and not _PREFIX.fullmatch(prefix)):
            raise invalid("The Host header, Forwarded or an X-Forwarded header is not valid.")
        # A host app's `root_path` may name the gateway's prefix too.
        return origin, mount if f"{mount}/".startswith(f"{prefix}/") else prefix + mount

    def _trace_back(self, peer: str, headers: Mapping[str, str]) -> tuple[str, int]:
        """The client's address, and how many trusted gateways have written down their caller."""
        # A gateway that writes X-Forwarded-For lets a client's own Forwarded through.
        if "x-forwarded-for" in headers:
            callers = _entries(headers, "x-forwarded-for")
        else:
            callers = [element.get("for", "") for element in _elements(headers)]
        gateways = 0
        while callers and self._trusts(peer):
            gateways += 1
            if not (caller := _parse(callers.pop())):
                break
            peer = str(caller)
        return peer, gateways

    def _first_hop(
        self, peer: str, headers: Mapping[str, str], scheme: str, host: str
    ) -> tuple[str, str, str]:
        """What the outermost trusted gateway saw. Each adds to a header's list, or leaves it."""
        address, gateways = self._trace_back(peer, headers)

        def vouched(name: str) -> list[str]:
            return _entries(headers, f"x-forwarded-{name}")[-(gateways or 1) :]

        element = next(iter(_elements(headers)[-(gateways or 1) :]), {})
        if "x-forwarded-for" in headers and str(_parse(element.get("for", ""))) != address:
            element = {}
        scheme = _first(vouched("proto")) or element.get("proto") or scheme
        host = _first(vouched("host")) or element.get("host") or host
        # Behind a balancer that ends TLS, a gateway reports port 80 beside https.
        port = _first(vouched("port"))
        if port not in ("", "80", "443") and not re.search(r":\d+$", host):
            host = f"{host}:{port}"
        # Each has stripped a part of the path, or has repeated what the one before it said.
        parts = dict.fromkeys(part.rstrip("/") for part in vouched("prefix"))
        return scheme, host, "".join(parts)

    def _is_trusted(self, address: str) -> bool:
        parsed = _parse(address)
        return parsed is not None and any(parsed in network for network in self._networks)


def network_of(address: str) -> str:
    """What one client can be assumed to control: an IPv4 address, or an IPv6 /64."""
    parsed = _parse(address) if ":" in address else None
    if isinstance(parsed, IPv6Address):
        return str(ip_network((int(parsed) >> 64 << 64, 64)))
    return str(parsed or address)


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    # Some gateways add the client's port.
    with_port = re.fullmatch(r"\[(.*)\](?::\d+)?|([\d.]+):\d+", text)
    try:
        address = ip_address((with_port[1] or with_port[2] or "") if with_port else text)
    except ValueError:
        return None
    if isinstance(address, IPv6Address):
        return address.ipv4_mapped or IPv6Address(int(address))  # Without any zone, which is text.
    return address


def _entries(headers: Mapping[str, str], name: str) -> list[str]:
    header = headers.get(name)
    return [entry.strip() for entry in header.rsplit(",", _MAX_HOPS)] if header else []


def _first(entries: list[str]) -> str:
    return entries[0] if entries else ""


def _elements(headers: Mapping[str, str]) -> list[dict[str, str]]:
    """RFC 7239's Forwarded. Quotes hide no comma, or a client's could swallow a gateway's item."""
    return [
        {name.lower(): value for name, value in _PAIR.findall(element[:1000])}
        for element in _entries(headers, "forwarded")
    ]


@lru_cache(256)
def _origin(scheme: str, host: str) -> str | None:
    scheme = scheme.lower().replace("ws", "http")
    return None if re.search("[/?]", scheme + host) else origin_of(f"{scheme}://{host}")
