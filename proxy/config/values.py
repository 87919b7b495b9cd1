"""The kinds of value that configuration keys take. No error here repeats a value."""

import re
import ssl
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated
from urllib.parse import urlsplit

import limits
from pydantic import AfterValidator, Field, PlainValidator, SecretStr

HOST = r"(?:[a-z0-9_.-]+|\[[0-9a-f:.]+\])(?::\d{1,5})?"
_SEGMENTS = r"(?:/(?!\.\.?(?:/|$))[A-Za-z0-9._~-]+)*"
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}


@dataclass(frozen=True, slots=True)
class Rate:
    amount: int
    seconds: int

    def __str__(self) -> str:
        return f"{self.amount} in {self.seconds} s"


def _rate(text: object) -> Rate:
    try:
        (item,) = limits.parse_many(str(text))
    except ValueError:
        raise ValueError("expected one rate, such as 30/minute or 5 per 10 seconds") from None
    if not (1 <= item.amount <= 10**12 and 1 <= item.get_expiry() <= 366 * 86400):
        raise ValueError("expected at least one request, in a period of a year at most")
    return Rate(item.amount, item.get_expiry())


def matching(pattern: str, expected: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text, re.ASCII):
            raise ValueError(f"expected {expected}")
        return text

    return AfterValidator(check)


def origin_of(url: str) -> str | None:
    """The origin as a browser writes it, or None for anything but a plain http(s) URL.

    Stricter than a URL parser on purpose: user names and backslashes are how two parsers come
    to disagree about a host.
    """
    found = re.fullmatch(rf"(https?)://({HOST})(?:[/?][!-~]*)?", url, re.ASCII | re.IGNORECASE)
    if not found:
        return None
    scheme, host = found[1].lower(), found[2].lower()
    port = host.rpartition(":")[2]
    if ":" in host and port.isdigit() and int(port) > 65535:
        return None
    return f"{scheme}://{host.removesuffix(_DEFAULT_PORTS[scheme])}"


def is_loopback(url: str) -> bool:
    return bool(re.fullmatch(r"localhost|127(\.\d+){3}|::1", urlsplit(url).hostname or ""))


def _base_url(text: str) -> str:
    origin = origin_of(text)
    path = urlsplit(text).path.rstrip("/") if origin else ""
    if not origin or "?" in text or "#" in text or not re.fullmatch(_SEGMENTS, path):
        raise ValueError("expected an http(s) URL with no user name or query")
    return origin + path


def web_origin(text: str) -> str:
    origin = origin_of(text)
    if not origin or _base_url(text) != origin:
        raise ValueError("expected an origin such as https://app.example.com, with no path")
    return origin


def _host_pattern(text: str) -> str:
    url = text if "://" in text else f"https://{text}"
    try:
        origin = web_origin(url.replace("://*.", "://wildcard.", 1))
    except ValueError:
        raise ValueError("expected host, *.domain or http://host:port") from None
    return origin.replace("://wildcard.", "://*.", 1) if "://*." in url else origin


def _mount(text: str) -> str:
    path = text.rstrip("/")
    if not re.fullmatch(_SEGMENTS, path):
        raise ValueError("expected a path such as / or /video")
    return path


def _network(text: object) -> IPv4Network | IPv6Network:
    try:
        return ip_network(str(text), strict=False)
    except ValueError:
        raise ValueError("expected an address or a network such as 10.0.0.0/8") from None


def _long_secret(secret: SecretStr) -> SecretStr:
    if len(secret.get_secret_value()) < 32:
        raise ValueError("needs 32 characters or more; `openssl rand -hex 32` makes one")
    return secret


def _header_secret(secret: SecretStr) -> SecretStr:
    key = secret.get_secret_value().strip()
    if not re.fullmatch(r"[!-~]+", key):
        raise ValueError("expected a key of visible ASCII characters with no spaces")
    return SecretStr(key)


def _webhook_url(secret: SecretStr) -> SecretStr:
    url = secret.get_secret_value().strip()
    if "#" in url or not origin_of(
        re.sub(r"://[\w.~%!$&'()*+,;=:-]*@", "://", url, count=1, flags=re.ASCII)
    ):
        raise ValueError("expected an http(s) URL")
    return SecretStr(url)


def _webhook_secret(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value().strip()
    found = re.fullmatch(r"whsec_([A-Za-z0-9+/]{32,})={0,2}", text)
    if not found or len(found[1]) % 4 == 1:
        raise ValueError(
            "expected whsec_ and the base64 of 24 bytes or more; "
            "`echo whsec_$(openssl rand -base64 32)` makes one"
        )
    return SecretStr(f"whsec_{found[1]}{'=' * (-len(found[1]) % 4)}")


def check_ca_file(path: str) -> str:
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(path)
    except (OSError, ValueError):
        raise ValueError("expected a readable file of PEM certificates") from None
    return path


def one_or_more(value: object) -> object:
    return [value] if isinstance(value, str) else value


Text = Annotated[str, Field(min_length=1)]
Name = Annotated[
    str, matching(r"[A-Za-z0-9][\w.-]{0,63}", "a name of 1 to 64 letters, digits, '.', '_', '-'")
]
ModelName = Annotated[str, Field(min_length=1, max_length=128)]
StreamPattern = Annotated[str, matching(r"[\w.*-]{1,128}", "a stream name, with * as a wildcard")]
KeyHash = Annotated[
    str,
    matching(r"sha256:[0-9a-fA-F]{64}", "sha256: and 64 hex digits, as `keygen` prints"),
    AfterValidator(str.lower),
]
IceHost = Annotated[
    str, AfterValidator(str.lower), matching(r"[a-z0-9.-]+", "a host name with no port")
]
RateValue = Annotated[Rate, PlainValidator(_rate)]
Seconds = Annotated[float, Field(gt=0, le=7 * 86400)]
Count = Annotated[int, Field(ge=1, le=10**12)]
BaseUrl = Annotated[str, AfterValidator(_base_url)]
HostPattern = Annotated[str, AfterValidator(_host_pattern)]
Mount = Annotated[str, AfterValidator(_mount)]
Network = Annotated[IPv4Network | IPv6Network, PlainValidator(_network)]
LongSecret = Annotated[SecretStr, AfterValidator(_long_secret)]
ApiKey = Annotated[SecretStr, AfterValidator(_header_secret)]
WebhookUrl = Annotated[SecretStr, AfterValidator(_webhook_url)]
WebhookSecret = Annotated[SecretStr, AfterValidator(_webhook_secret)]
CaFile = Annotated[str, AfterValidator(check_ca_file)]
