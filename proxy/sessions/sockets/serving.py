"""A socket from its handshake to its close: admit, connect to the provider, relay."""

from proxy.accounts.rates import Rates
from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue
from proxy.dialect.routes import IMAGE_BODY_BYTES
from proxy.relay.client import Client
from proxy.relay.intake import Intake
from proxy.relay.pool import Pool
from proxy.sessions.admission import Admission
from proxy.sessions.sockets.attempts import Attempt
from proxy.sessions.sockets.connection import ProviderConnection, TakeStream
from proxy.sessions.sockets.reconnects import Reconnects
from proxy.sessions.sockets.relay import RESTART, SocketRelay


class Sockets:
    def __init__(self, admission: Admission, rates: Rates, memory: Pool) -> None:
        self._admission, self._rates, self._memory = admission, rates, memory
        self._open: set[SocketRelay] = set()
        self._is_closed = False

    def __len__(self) -> int:
        return len(self._open)

    def close(self) -> None:
        """Sends every client away, to start a new session on another replica."""
        self._is_closed = True
        for relay in self._open:
            relay.stop(RESTART)

    def attempt(self, call: Call, dialogue: Dialogue) -> Attempt:
        return Attempt(self._admission.store, self._admission.registry, call, dialogue)

    async def serve(
        self,
        call: Call,
        dialogue: Dialogue,
        client: Client,
        take_stream: TakeStream,
        attempt: Attempt,
    ) -> None:
        """Raises a refusal that the client has yet to hear."""
        admission = self._admission
        reconnects = Reconnects(admission.store, call, dialogue) if dialogue.reconnects else None
        if reconnects:
            await reconnects.refuse_if_expected()
        permit = await admission.admit(call, client)
        provider = ProviderConnection(
            admission, permit, call, dialogue, client, self._memory, take_stream
        )
        await provider.open()
        intake = Intake(IMAGE_BODY_BYTES, self._memory, (call.caller.tenant, call.caller.user))
        relay = SocketRelay(
            admission,
            self._rates,
            call,
            dialogue,
            client,
            intake,
            provider,
            reconnects,
            attempt,
        )
        provider.tracked.hang_up = lambda: relay.stop(RESTART)  # The relay looks the reason up.
        self._open.add(relay)
        try:
            await provider.announce()
            if self._is_closed:
                relay.stop(RESTART)
            await relay.run()
        finally:
            try:
                await provider.close()
            finally:
                self._open.discard(relay)
