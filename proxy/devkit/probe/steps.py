"""Named, timed steps under one deadline. Nothing here knows a signaling dialect."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress

from proxy.devkit.probe.report import Report, Step

Progress = Callable[[str], None]
LATE_CREATE_SECONDS = 2  # Past the deadline, for the reply to a create: it says what to end.
END_SECONDS = 4


class Failure(Exception):
    """Ends a step. Its message is the likely cause, in words for the person who runs the probe."""


class Steps:
    """Records steps in a report. Together they may take `seconds`."""

    def __init__(self, report: Report, seconds: float, progress: Progress | None) -> None:
        self._report = report
        self._deadline = asyncio.get_running_loop().time() + seconds
        self._progress = progress
        self._timeout: asyncio.Timeout | None = None
        self._abort_cause: str | None = None

    @asynccontextmanager
    async def step(
        self,
        name: str,
        activity: str,
        *,
        if_stalled: str | Callable[[], str],
        extra_seconds: float = 0,
    ) -> AsyncIterator[None]:
        """Raises Failure, having recorded it. `if_stalled` is the cause should time run out."""
        self.tell(f"{activity}...")
        self._deadline += extra_seconds
        started = time.monotonic()
        cause = None
        try:
            if self._abort_cause:
                raise Failure(self._abort_cause)
            async with asyncio.timeout_at(self._deadline) as self._timeout:
                yield
        except TimeoutError:
            stalled = if_stalled if isinstance(if_stalled, str) else if_stalled()
            cause = self._abort_cause or stalled
        except Failure as failure:
            cause = str(failure)
        finally:
            self._timeout = None
        self._report.steps.append(Step(name, round(time.monotonic() - started, 3), cause))
        if cause:
            raise Failure(cause)

    def abort(self, cause: str) -> None:
        """From another task: fail the running step now, or else the next one."""
        self._abort_cause = self._abort_cause or cause
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(0)

    def tell(self, news: str) -> None:
        # A closed terminal must not keep a session from being ended.
        with suppress(OSError):
            if self._progress:
                self._progress(news)


async def despite_cancellation(cleanup: Coroutine[None, None, None]) -> None:
    """Run `cleanup` to its end, and only then let a cancellation through."""
    task = asyncio.create_task(cleanup)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise
