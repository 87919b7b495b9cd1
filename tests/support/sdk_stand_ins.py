"""Stand-ins for two SDKs that cannot be run here. They have only the rules for connecting again.

Where it is not known what the real one does, they take the reading that costs the proxy most.
"""

import asyncio
from contextlib import asynccontextmanager, suppress

from websockets.exceptions import ConnectionClosed

from tests.devkit.simulators.decart_client import dial
from tests.support.sdk_rig import MODEL

PAUSE_SECONDS = 0.05  # In place of the SDKs' seconds.


class StandIn:
    agent = None

    def __init__(self):
        self.sockets = []

    @classmethod
    @asynccontextmanager
    async def running(cls, proxy, key):
        client = cls()
        client._task = asyncio.create_task(client._run(proxy, key))
        try:
            yield client
        finally:
            client._task.cancel()
            with suppress(asyncio.CancelledError):
                await client._task

    @property
    def sessions(self):
        return [room["session_id"] for room in self.heard("livekit_room_info")]

    def heard(self, kind):
        return [one for socket in self.sockets for one in socket.heard if one["type"] == kind]

    async def stopped(self):
        await asyncio.wait_for(self._task, 20)

    async def _run(self, proxy, key):
        query = {"user_agent": self.agent} if self.agent else {}
        while not (self.sockets and self._gives_up(self.sockets[-1])):
            await asyncio.sleep(PAUSE_SECONDS)
            async with dial(proxy.url, key, model=MODEL, **query) as socket:
                self.sockets.append(socket)
                with suppress(ConnectionClosed):
                    await socket.send(type="livekit_join")
                await socket.closed()


def _errors(socket):
    return " ".join(one["error"] for one in socket.heard if one["type"] == "error").lower()


class Ios(StandIn):
    """It connects again after any close. Only certain words in a refusal stop it."""

    WORDS = ("401", "403", "unauthorized", "permission denied", "invalid api key")
    WORDS += ("invalid session", "session expired")

    def _gives_up(self, socket):
        was_connected = any(one["type"] == "livekit_room_info" for one in socket.heard)
        return not was_connected and any(word in _errors(socket) for word in self.WORDS)


class JavaScript02(StandIn):
    agent = "decart-js-sdk/0.2.7 lang/js runtime/browser"

    def _gives_up(self, socket):
        reasons = {one.get("reason") for one in socket.heard}
        return (
            socket.connection.close_code == 1008
            or "session limit reached" in _errors(socket) + socket.connection.close_reason
            or bool(reasons & {"moderation_violation", "insufficient_credits"})
        )
