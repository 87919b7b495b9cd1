"""A changed configuration takes effect while the proxy serves. A bad one changes nothing."""

import asyncio
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from prometheus_client import Counter, Gauge

from proxy.config.reader import read_config
from proxy.config.schema import Config
from proxy.config.sources import Sources, is_pipe
from proxy.errors import UsageError
from proxy.providers import SECTIONS
from proxy.providers.caveats import caveats
from proxy.server import signals
from proxy.telemetry.logs import log, where
from proxy.telemetry.metrics import Metrics

POLL_SECONDS = 0.5
# A half-written file can be valid, and would end sessions. So it must stay unchanged this long.
SETTLE_SECONDS = 2

NEED_A_RESTART = (
    "admin_port",
    "metrics_port",
    "storage",
    "storage_failure",
    "storage_prefix",
    "storage_timeout_seconds",
    "usage_retention_days",
    "keep_alive_seconds",
    "bounds",
)


class Reconfigurable(Protocol):
    config: Config
    metrics: Metrics

    def reconfigure(self, config: Config) -> None: ...


class Reloader:
    def __init__(self, path: Path, service: Reconfigurable, loaded: Config | None = None) -> None:
        """`loaded` is the configuration as it was read, if the server has adjusted it since."""
        self._loaded = loaded or service.config
        self._path = path
        self._service = service
        self._sources = service.config.sources  # Of the last attempt, so each is made once.
        self._requested = asyncio.Event()
        results = Counter(
            "signaling_proxy_config_reloads",
            "Attempts to reload the configuration",
            ["result"],
            registry=service.metrics.registry,
        )
        self._ok, self._failed = results.labels("ok"), results.labels("failed")
        self._last_was_ok = Gauge(
            "signaling_proxy_config_reload_ok",
            "0 from a failed reload until the next one that succeeds",
            registry=service.metrics.registry,
        )
        self._last_was_ok.set(1)

    async def run(self) -> None:
        """Reloads when a file has changed, and on SIGHUP whether or not one has."""
        loop = asyncio.get_running_loop()
        with signals.on_hangup(lambda: loop.call_soon_threadsafe(self._requested.set)):
            while True:
                await self._until_due()
                self._requested.clear()
                try:
                    await self._reload()
                except Exception as error:
                    self._failed.inc()
                    self._last_was_ok.set(0)
                    cause = str(error) if isinstance(error, UsageError) else where(error)
                    log.error("reload_failed", cause=cause)

    async def _until_due(self) -> None:
        seen, since = self._sources.digests, time.monotonic()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL_SECONDS):
                    await self._requested.wait()
                    return
            now = await asyncio.to_thread(self._sources.now)
            if now != seen:
                seen, since = now, time.monotonic()
            elif now != self._sources.digests and time.monotonic() - since >= SETTLE_SECONDS:
                return

    async def _reload(self) -> None:
        old = self._service.config
        new = await asyncio.to_thread(self._read)
        waiting = [key for key in NEED_A_RESTART if getattr(new, key) != getattr(self._loaded, key)]
        new = new.model_copy(update={key: getattr(old, key) for key in NEED_A_RESTART})
        self._service.reconfigure(new)
        self._ok.inc()
        self._last_was_ok.set(1)
        changed = [key for key in Config.model_fields if getattr(new, key) != getattr(old, key)]
        log.info("reloaded", changed=changed, tenants=len(new.tenants))
        if waiting:
            log.warning("restart_needed", keys=waiting)
        for caveat in await asyncio.to_thread(_new_caveats, old, new):
            log.warning("configuration", caveat=caveat)

    def _read(self) -> Config:
        for path in filter(is_pipe, self._sources.digests):
            raise UsageError(f"{path}: a pipe cannot be read again")
        # A swap between two reads would pair one version's file with another's secrets.
        for _ in range(3):
            self._sources = Sources()
            config = read_config(self._path, SECTIONS, self._sources)
            if self._sources.now() == self._sources.digests:
                return config
        raise UsageError(f"{self._path}: keeps changing while it is read")


def _new_caveats(old: Config, new: Config) -> list[str]:
    known = set(caveats(old))
    return [caveat for caveat in caveats(new) if caveat not in known]
