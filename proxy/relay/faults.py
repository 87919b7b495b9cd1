"""What the libraries raise on the way to a provider, translated once."""

import errno
import re
import ssl
from collections.abc import Iterator

import httpx
import pyqwest
from websockets import exceptions as sockets

from proxy.errors import UpstreamFault, bad_reply

FAILURES = (httpx.HTTPError, httpx.InvalidURL, sockets.WebSocketException, OSError, ValueError)

_BEFORE_SENDING = (
    httpx.ConnectError,
    httpx.ConnectTimeout,
    httpx.ProxyError,
    httpx.InvalidURL,
    httpx.LocalProtocolError,
    httpx.UnsupportedProtocol,
)
_MALFORMED = (httpx.RemoteProtocolError, httpx.DecodingError, sockets.InvalidHandshake, ValueError)
# pyqwest gives its reasons as text alone.
_OS_ERROR = re.compile(r"\(os error (\d+)\)$")
_REASONS = {
    "invalid peer certificate": "CertificateError",
    "dns error": "DNS",
    "tunnel error": "the egress proxy did not open a tunnel",
}
_UNREADABLE_HEAD = ("stream error detected: unspecific protocol", "header_list_way_too_large")


def fault_from(error: BaseException) -> UpstreamFault:
    """Names the failure in our own words: the messages quote URLs, which can be credentials."""
    if isinstance(error, UpstreamFault):
        return error
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        fault = UpstreamFault("timeout", "the provider did not answer in time")
        if isinstance(error, httpx.ConnectTimeout):
            fault.kind, fault.cause = "unreachable", "ConnectTimeout"
        return fault
    if is_beyond_http2(error):
        return bad_reply("headers that are malformed, or over 16 KiB on HTTP/2: set http2: false")
    if (code := _stream_code(error)) is not None:
        return bad_reply(f"the HTTP/2 stream was reset with {code.name}")
    if isinstance(error, _MALFORMED) and not isinstance(error, ssl.SSLError | sockets.ProxyError):
        return bad_reply(f"not valid HTTP: {type(error).__name__}")
    # A caller can make some servers drop a connection, so that is not counted as an outage.
    kind = "dropped" if isinstance(error, httpx.ReadError | httpx.WriteError) else "unreachable"
    return UpstreamFault(kind, f"{type(error).__name__} {_reason(error)}".strip())


def was_never_sent(error: BaseException) -> bool:
    """For an error that came before the reply's headers."""
    return isinstance(error, _BEFORE_SENDING) or is_refused_stream(error) or requires_http1(error)


def is_refused_stream(error: BaseException) -> bool:
    """The server has promised that it did not act on the request (RFC 9113, 8.7).

    pyqwest also gives this code to a stream above the last one that a graceful GOAWAY accepts.
    """
    return _stream_code(error) is pyqwest.StreamErrorCode.REFUSED_STREAM


def requires_http1(error: BaseException) -> bool:
    return _stream_code(error) is pyqwest.StreamErrorCode.HTTP_1_1_REQUIRED


def is_beyond_http2(error: BaseException) -> bool:
    """pyqwest reads 16 KiB of headers on HTTP/2, and has no setting for more."""
    return any(mark in str(error) for mark in _UNREADABLE_HEAD)


def lost_connection_race(error: BaseException) -> bool:
    """Of connections that negotiate HTTP/2 side by side, pyqwest closes all but one, unused."""
    return "ALPN upgraded to HTTP/2" in str(error)


def is_refused_certificate(error: BaseException) -> bool:
    return isinstance(error, httpx.ConnectError) and "invalid peer certificate" in str(error)


def _stream_code(error: BaseException) -> pyqwest.StreamErrorCode | None:
    return error.__cause__.code if isinstance(error.__cause__, pyqwest.StreamError) else None


def _reason(error: BaseException) -> str:
    for cause in _chain(error):
        if isinstance(cause, ssl.SSLCertVerificationError):
            return "CertificateError"
        if isinstance(cause, ssl.SSLError):  # Its numbers are OpenSSL's own.
            return "TLS"
        found = _OS_ERROR.search(str(cause))
        if number := int(found[1]) if found else getattr(cause, "errno", None):
            return errno.errorcode.get(number, "")
    return next((reason for mark, reason in _REASONS.items() if mark in str(error)), "")


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        error = error.__cause__ or error.__context__
