"""Refuses the connection that an SDK makes by itself when the proxy has ended its session.

Only a refused connection stops such an SDK, and nothing marks a connection as a repeat. So each
end leaves a note, which the same client's next connection uses up, on whichever replica.
"""

import hashlib
from contextlib import suppress

from proxy.dialect.call import Call
from proxy.dialect.dialogue import Dialogue
from proxy.errors import ProxyError
from proxy.store.interface import Store, StoreDown

_SECONDS = 10
_MOST_AT_ONCE = 32  # A backend may run several sessions under one key.


class Reconnects:
    def __init__(self, store: Store, call: Call, dialogue: Dialogue) -> None:
        caller, address = call.caller, call.trace.fields["client"]
        credential = caller.credential_id or caller.key_id
        client = f"{dialogue.model} {dialogue.agent}"
        who = (call.upstream.name, caller.tenant, caller.user, credential, address, client)
        self._store = store
        # Replicas of release 0.2.0 use the same names.
        self._name = f"redial:{hashlib.sha256(ascii(who).encode()).hexdigest()[:32]}"

    async def expect(self, error: ProxyError) -> None:
        await self._store.write_note(self._name, f"{error.code} {error.message}", _SECONDS)
        for number in range(_MOST_AT_ONCE):
            if not await self._store.write_note(f"{self._name}:{number}", "1", _SECONDS):
                return

    async def refuse_if_expected(self) -> None:
        with suppress(StoreDown):
            if cause := await self._store.read_note(self._name):
                for number in range(_MOST_AT_ONCE):
                    if await self._store.write_note(f"{self._name}:{number}", "", 1):
                        code, _, message = cause.partition(" ")
                        raise ProxyError(403, code, message)
