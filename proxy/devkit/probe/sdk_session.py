"""One whole session as Decart's SDKs run it, step by step."""

import asyncio
from contextlib import suppress

from proxy.devkit.probe import causes
from proxy.devkit.probe.causes import NO_REPLY
from proxy.devkit.probe.options import FIRST_PROMPT, Options
from proxy.devkit.probe.report import Billing, Report
from proxy.devkit.probe.sdk_client import Control, Room
from proxy.devkit.probe.steps import Failure, Progress, Steps, despite_cancellation
from proxy.devkit.probe.viewer import Viewer, watch_a_change

FINAL_FIGURE_SECONDS = 2


class SdkSession:
    def __init__(
        self, report: Report, api_key: str, options: Options, progress: Progress | None
    ) -> None:
        self._report = report
        self._options = options
        self._steps = Steps(report, options.timeout, progress)
        self._viewer = Viewer()
        self._control = Control(report.url, api_key, self._steps.abort)
        self._room = Room(self._viewer, options.keeps_to_loopback(report.url))

    async def run(self) -> None:
        try:
            with suppress(Failure):  # It is in the report.
                await self._connect()
                self._report.picture_changed = await watch_a_change(
                    self._steps, self._viewer, self._control.set_prompt, self._options.seconds
                )
        finally:
            await despite_cancellation(self._close())

    async def _connect(self) -> None:
        step = self._steps.step
        async with step("dial", "Opening the socket", if_stalled=NO_REPLY):
            details = await self._options.with_model(self._control.join)
            await self._control.set_prompt(FIRST_PROMPT)

        stalled = f"signaling works, but media did not connect. {causes.of_blocked_media(False)}"
        async with step("room", "Joining the LiveKit room", if_stalled=stalled):
            await self._room.enter(details)

    async def _close(self) -> None:
        self._steps.tell("Ending the session...")
        self._report.video = self._viewer.summary()
        self._report.last_frame = self._viewer.last_frame
        try:
            # The room first: a final figure can come only while the socket is open.
            with suppress(TimeoutError):
                async with asyncio.timeout(FINAL_FIGURE_SECONDS):
                    await self._room.leave()
                    if self._report.video:
                        await self._control.arrival("generation_ended")
        finally:
            await self._control.close()
        if ended := self._control.latest.get("generation_ended"):
            self._report.billing = Billing.of_end(ended)
