"""The `storage` URL, in the notation of the `limits` package."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qsl, unquote

from proxy.config.values import HOST, check_ca_file

_URL = re.compile(
    r"(?P<scheme>rediss?)(?:\+(?P<topology>sentinel|cluster))?://"
    r"(?:(?P<user>[^:@/]*)(?::(?P<password>.*))?@)?"
    rf"(?P<hosts>{HOST}(?:,{HOST})*)(?P<path>/[^?]*)?(?:\?(?P<query>.*))?",
    re.IGNORECASE,
)
_FORMS = (
    "expected memory://, sqlite:///FILE, redis://HOST:PORT/DB, "
    "redis+sentinel://HOST:PORT,.../SERVICE or redis+cluster://HOST:PORT,... "
    "(rediss for TLS, with ?ssl_ca_certs=FILE as the only option)"
)


@dataclass(frozen=True)
class RedisAddress:
    topology: str | None
    hosts: list[tuple[str, int]]
    service: str
    database: int
    tls: bool
    ca_file: str | None
    username: str | None
    password: str | None = field(repr=False)


def parse_storage(url: object) -> RedisAddress | Path | None:
    """None stands for `memory://`, and a path for SQLite's file."""
    if url == "memory://":
        return None
    if str(url).lower().startswith("sqlite:"):
        return _file(str(url))
    found = _URL.fullmatch(str(url))
    if not found:
        raise ValueError(_FORMS)
    topology = (found["topology"] or "").lower() or None
    path = (found["path"] or "").strip("/")
    service, _, database = path.partition("/") if topology == "sentinel" else ("", "", path)
    options = dict(parse_qsl(found["query"] or ""))
    ca_file = options.pop("ssl_ca_certs", None)
    hosts = [
        _host(host, 26379 if topology == "sentinel" else 6379) for host in found["hosts"].split(",")
    ]
    if (
        options
        or not re.fullmatch("0?" if topology == "cluster" else "[0-9]{0,5}", database)
        or (topology == "sentinel" and not service)
        or (topology is None and len(hosts) > 1)
        or any(port > 65535 for _, port in hosts)
    ):
        raise ValueError(_FORMS)
    return RedisAddress(
        topology=topology,
        hosts=hosts,
        service=service,
        database=int(database or 0),
        tls=found["scheme"].lower() == "rediss",
        ca_file=ca_file and check_ca_file(ca_file),
        username=unquote(found["user"] or "") or None,
        password=unquote(found["password"] or "") or None,
    )


def _file(url: str) -> Path:
    found = re.fullmatch(r"sqlite:///([^?\0]*[^?\0/])", url, re.IGNORECASE)
    if not found or found[1] == ":memory:":
        raise ValueError(
            "expected sqlite:///FILE, or sqlite:////FILE for an absolute path, with no options"
        )
    return Path(found[1])


def _host(text: str, default_port: int) -> tuple[str, int]:
    host, colon, port = text.rpartition(":")
    if colon and port.isdigit():
        return host.strip("[]"), int(port)
    return text.strip("[]"), default_port
