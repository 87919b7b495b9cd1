"""Prometheus metrics. Labels come from the configuration and from fixed sets, never a request."""

from collections.abc import Iterable
from functools import cache
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from proxy.telemetry.logs import lines_lost

_OWN_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)
_UPSTREAM_BUCKETS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_FAULTS = (
    "unreachable",
    "dropped",
    "overloaded",
    "timeout",
    "server_error",
    "bad_reply",
    "key_refused",
    "account_empty",
    "full",
)
_OUTAGES = ("skipped", "key_refused", "account_empty", "no_connection")
_OWN_FAILURES = ("internal_error", "overloaded", "jwks_unavailable")


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        shared: dict[str, Any] = {"namespace": "signaling_proxy", "registry": self.registry}

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(name, meaning, labels, **shared)

        def histogram(name: str, meaning: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(name, meaning, ["upstream", "route"], buckets=buckets, **shared)

        self._requests = counter("requests", "Requests answered.", "upstream", "route", "status")
        self._own_seconds = histogram(
            "own_seconds", "Time to a reply's headers, without waits for either side.", _OWN_BUCKETS
        )
        self._upstream_seconds = histogram(
            "upstream_seconds", "Time spent waiting for the provider.", _UPSTREAM_BUCKETS
        )
        self.refusals = counter("refusals", "Requests refused by the proxy.", "upstream", "cause")
        self.faults = counter("upstream_faults", "Failures of the provider.", "upstream", "kind")
        self.upstream_state = Gauge(
            "upstream_state", "1 for the upstream's current state.", ["upstream", "state"], **shared
        )
        self.fallbacks = counter(
            "fallbacks", "Creates that skipped an account.", "upstream", "cause"
        )
        self.sessions_started = counter("sessions_started", "Sessions created.", "upstream")
        self.sessions_ended = counter("sessions_ended", "Sessions seen to end.", "upstream")
        self.sessions_orphaned = counter(
            "sessions_orphaned", "Sessions that could be neither handed over nor ended.", "upstream"
        )
        self.generated_seconds = counter(
            "generated_seconds", "Seconds of ended sessions, by the provider's count.", "upstream"
        )
        self.sessions_followed = Gauge(
            "sessions_followed", "Live sessions that this replica follows.", **shared
        )
        self.sessions_adopted = counter(
            "sessions_adopted", "Sessions taken over from a dead or draining replica.", "upstream"
        )
        self.sessions_estimated = counter(
            "sessions_estimated", "Sessions closed with an estimate.", "upstream"
        )
        self.ends_refused = counter(
            "ends_refused", "Attempts to end a session that the provider refused.", "upstream"
        )
        self.storage_fallbacks = counter("storage_fallbacks", "Store operations that failed.")
        self.storage_losses = counter("storage_losses", "Times that the store lost data.")
        self.storage_degraded = Gauge("storage_degraded", "1 while the store is down.", **shared)
        self.open_streams = Gauge("open_streams", "SSE streams and WebSockets.", **shared)
        self.stream_capacity = Gauge("stream_capacity", "The bound on open streams.", **shared)
        self.open_requests = Gauge("open_requests", "Other requests in flight.", **shared)
        self.buffered_bytes = Gauge("buffered_bytes", "Request bodies held in memory.", **shared)
        self.tasks = Gauge("tasks", "Tasks on the event loop.", **shared)
        Gauge("log_lines_lost", "Lines that could not be written.", **shared).set_function(
            lines_lost
        )
        # Looking up labels costs more than counting does.
        self.series = cache(self._series)

    def start_at_zero(self, upstreams: Iterable[str]) -> None:
        """Prometheus sees no increase in a series that is born at 1, so an alert would miss it."""
        for upstream in upstreams:
            for counter in (
                self.sessions_started,
                self.sessions_ended,
                self.sessions_orphaned,
                self.sessions_adopted,
                self.sessions_estimated,
                self.generated_seconds,
                self.ends_refused,
            ):
                counter.labels(upstream)
            for kind in _FAULTS:
                self.faults.labels(upstream, kind)
            for cause in _OUTAGES:
                self.fallbacks.labels(upstream, cause)
            for cause in _OWN_FAILURES:
                self.refusals.labels(upstream, cause)

    def _series(
        self, upstream: str, route: str, status: int
    ) -> tuple[Counter, Histogram, Histogram]:
        return (
            self._requests.labels(upstream, route, status),
            self._own_seconds.labels(upstream, route),
            self._upstream_seconds.labels(upstream, route),
        )
