"""The one log line, the metrics and the span of a request."""

import base64
import hashlib
import re
from collections.abc import Mapping
from random import getrandbits
from time import perf_counter
from typing import Any

from proxy.errors import ProxyError, UpstreamFault
from proxy.telemetry import traces
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_REQUEST_ID = re.compile(r"[A-Za-z0-9_.:=/+-]{1,128}")
_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}")
_LOGGED_PROMPT_LENGTH = 4000


class Trace:
    """What is learnt about a request on its way. Paths are left out: they hold sealed ids."""

    __slots__ = (
        "_span",
        "client_seconds",
        "error",
        "fields",
        "id",
        "replied",
        "scheme",
        "start",
        "template",
        "upstream_seconds",
    )

    def __init__(self, headers: Mapping[str, str] | None = None) -> None:
        """A call of the proxy's own has no `headers`."""
        spans = traces.spans
        self._span = spans.serve(headers) if spans and headers is not None else None
        headers = headers or {}
        request_id, traceparent = headers.get("x-request-id"), headers.get("traceparent")
        self.template = ""  # The route's path, with its parameters unfilled.
        self.scheme = "http"
        self.start = perf_counter()
        self.replied = 0.0
        self.upstream_seconds = 0.0
        self.client_seconds = 0.0
        self.error: ProxyError | None = None
        self.id = (
            request_id
            if request_id and _REQUEST_ID.fullmatch(request_id)
            else f"{getrandbits(96):024x}"
        )
        self.fields: dict[str, Any] = {
            "request_id": self.id,
            "upstream": "",
            "route": "unknown",
            "tenant": None,
            "user": None,
            "session": None,
        }
        if traceparent and _TRACEPARENT.fullmatch(traceparent):
            self.fields["traceparent"] = traceparent

    def note_prompt(self, prompt: object) -> None:
        if isinstance(prompt, str):
            self.fields["prompt"] = prompt[:_LOGGED_PROMPT_LENGTH]

    def note_image(self, encoded: object) -> None:
        if isinstance(encoded, str):
            try:
                image = base64.b64decode(encoded)
            except ValueError:
                return  # The provider refuses it, and says why.
            self.fields["image_bytes"] = len(image)
            self.fields["image_sha256"] = hashlib.sha256(image).hexdigest()

    def record(self, status: int, metrics: Metrics) -> None:
        now, fields, error = perf_counter(), self.fields, self.error
        upstream = fields["upstream"]
        requests, own_seconds, upstream_seconds = metrics.series(upstream, fields["route"], status)
        requests.inc()
        waited = self.upstream_seconds + self.client_seconds
        own_seconds.observe(max(0, (self.replied or now) - self.start - waited))
        if self.upstream_seconds:
            upstream_seconds.observe(self.upstream_seconds)

        level = "info"
        if isinstance(error, UpstreamFault):
            metrics.faults.labels(upstream, error.kind).inc()
            fields |= {"error": error.kind, "cause": error.cause}
            level = "error"
        elif error:
            metrics.refusals.labels(upstream, error.code).inc()
            fields["error"] = error.code
            level = "error" if error.status == 500 else "info"
        if self._span:
            self._span.end(status, self.template, self.scheme, fields)
        result = {
            "status": status,
            "duration_ms": round((now - self.start) * 1000, 2),
            "upstream_ms": round(self.upstream_seconds * 1000, 2),
        }
        log.write(level, "request", fields | result)
