"""Spans under the HTTP semantic conventions, less the URL: paths and queries hold credentials."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from urllib.parse import urlsplit

from opentelemetry import propagate, trace
from opentelemetry.context import Context
from opentelemetry.trace import Span, SpanKind, StatusCode, TracerProvider

from proxy.errors import UpstreamFault

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_ATTRIBUTES = {
    "request_id": "signaling_proxy.request_id",
    "upstream": "signaling_proxy.upstream",
    "route": "signaling_proxy.route",
    "tenant": "signaling_proxy.tenant",
    "session": "signaling_proxy.session",
}


class ServerSpan:
    __slots__ = ("is_over", "span")

    def __init__(self, span: Span) -> None:
        self.span = span
        self.is_over = False

    def end(self, status: int, template: str, scheme: str, fields: Mapping[str, Any]) -> None:
        span, self.is_over = self.span, True
        if span.is_recording():
            method = fields["method"] if fields.get("method") in _METHODS else None
            span.update_name(f"{method or 'HTTP'} {template}".strip())
            attributes = {name: fields[key] for key, name in _ATTRIBUTES.items()} | {
                "http.request.method": method or "_OTHER",
                "http.response.status_code": status,
                "http.route": template,
                "url.scheme": scheme,
                "signaling_proxy.error": fields.get("error"),
            }
            span.set_attributes({name: value for name, value in attributes.items() if value})
            if status >= 500:
                _fail(span, fields.get("error") or str(status))
        span.end()


class ClientSpan:
    __slots__ = ("status",)

    def __init__(self) -> None:
        self.status = 0


_serving: ContextVar[ServerSpan | None] = ContextVar("serving", default=None)


class Spans:
    def __init__(self, provider: TracerProvider) -> None:
        self._tracer = provider.get_tracer("signaling-proxy")

    def serve(self, headers: Mapping[str, str]) -> ServerSpan:
        """The parent is a host application's span, sampled or not, or else the caller's."""
        parent, current = None, trace.get_current_span().get_span_context()
        if not current.is_valid:
            # Baggage is passed on to nobody, and each bad entry in it would be logged.
            parent = propagate.extract({**headers, "baggage": ""}, Context())
        serving = ServerSpan(self._tracer.start_span("HTTP", parent, SpanKind.SERVER))
        _serving.set(serving)
        return serving

    @contextmanager
    def call(self, method: str, url: str) -> Iterator[ClientSpan]:
        # A task that outlives its request, as one that follows a session does, starts new traces.
        serving, parent = _serving.get(), Context()
        if serving and not serving.is_over:
            parent = trace.set_span_in_context(serving.span, parent)
        parts, outcome = urlsplit(url), ClientSpan()
        attributes: dict[str, str | int] = {
            "http.request.method": method,
            "server.address": parts.hostname or "",
            "server.port": parts.port or (443 if parts.scheme in ("https", "wss") else 80),
        }
        span = self._tracer.start_span(method, parent, SpanKind.CLIENT, attributes)
        try:
            yield outcome
        except BaseException as error:  # By its name alone, as its message may quote the URL.
            _fail(span, error.kind if isinstance(error, UpstreamFault) else type(error).__name__)
            raise
        finally:
            if outcome.status:
                span.set_attribute("http.response.status_code", outcome.status)
            if outcome.status >= 400:
                _fail(span, str(outcome.status))
            span.end()


def _fail(span: Span, kind: str) -> None:
    span.set_attribute("error.type", kind)
    span.set_status(StatusCode.ERROR)
