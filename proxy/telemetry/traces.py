"""Whether spans are made, and where they go. While `spans` is None, tracing costs one test."""

import asyncio
import os
import sys
from threading import Thread
from typing import TYPE_CHECKING

from proxy.telemetry.logs import log

if TYPE_CHECKING:
    from opentelemetry.sdk.trace import TracerProvider

    from proxy.telemetry.spans import Spans

_FLUSH_SECONDS = 3

spans: "Spans | None" = None
_own_provider: "TracerProvider | None" = None


def start() -> None:
    """Uses a host application's tracer provider, or else follows the OTEL_* variables."""
    global spans, _own_provider
    if spans or _setting("SDK_DISABLED") == "true":
        return
    api = sys.modules.get("opentelemetry.trace")
    provider = api.get_tracer_provider() if api else None
    if not api or isinstance(provider, api.ProxyTracerProvider | api.NoOpTracerProvider):
        provider = _own_provider = _from_environment()
    if not provider:
        return
    try:
        from proxy.telemetry.spans import Spans
    except ValueError:  # OpenTelemetry loads the propagators when it is imported.
        log.warning("traces_off", cause="OTEL_PROPAGATORS names a propagator that is not installed")
    else:
        spans = Spans(provider)


async def flush() -> None:
    """Sends the spans that are waiting. A collector that is down does not hold up a stop."""
    if _own_provider:
        sender = Thread(target=_own_provider.force_flush, daemon=True)
        sender.start()
        await asyncio.to_thread(sender.join, _FLUSH_SECONDS)


def _setting(*names: str) -> str:
    values = (os.environ.get(f"OTEL_{name}", "").strip().lower() for name in names)
    return next(filter(None, values), "")


def _from_environment() -> "TracerProvider | None":
    has_endpoint = _setting("EXPORTER_OTLP_TRACES_ENDPOINT", "EXPORTER_OTLP_ENDPOINT")
    exporter = _setting("TRACES_EXPORTER") or ("otlp" if has_endpoint else "none")
    protocol = _setting("EXPORTER_OTLP_TRACES_PROTOCOL", "EXPORTER_OTLP_PROTOCOL")
    if exporter == "none":
        return None
    if "otlp" not in exporter.replace(" ", "").split(","):
        cause = "OTEL_TRACES_EXPORTER must be otlp or none"
    elif protocol not in ("", "http/protobuf"):
        cause = "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, which is usually on port 4318"
    else:
        try:
            return _exporting_provider()
        except ImportError:
            cause = (
                "OTEL_* variables are set, but the extra is missing: install signaling-proxy[otel]"
            )
        except ValueError:  # Its message may quote the collector's credential.
            cause = "an OTEL_* variable has a value that the OpenTelemetry SDK refuses"
    log.warning("traces_off", cause=cause)
    return None


def _exporting_provider() -> "TracerProvider":
    from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
    from opentelemetry.sdk.resources import OTELResourceDetector, Resource
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    named = Resource.create({"service.name": "signaling-proxy"})
    resource = named.merge(OTELResourceDetector().detect())
    provider = TracerProvider(resource=resource, shutdown_on_exit=False)
    provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
    return provider
