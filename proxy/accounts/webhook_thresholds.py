"""Posts a budget's threshold once for each amount that the budget has in a period.

Release 0.2.0 marks a threshold as sent under a name without the amount. That mark is taken to be
for the amount that the budget had when a later release first ran in that month, so an upgrade
repeats nothing, and nor do the two releases side by side.
"""

import time
from collections.abc import Sequence
from contextlib import suppress

import orjson

from proxy.accounts.webhook_events import threshold_id_without_amount
from proxy.accounts.webhook_index import read_stored_note
from proxy.config.schema import Config
from proxy.store.interface import ONCE_SECONDS, Store, StoreDown
from proxy.store.records import Account, Message

NOTE = "first-budgets:1:"  # And the month.

_Amounts = dict[str, list[int | None]]  # For each tenant, its own budget and each user's.


class Thresholds:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._amounts: _Amounts = {}
        self._first_amounts: dict[str, _Amounts] = {}  # By month.

    def configure(self, config: Config) -> None:
        self._amounts = {}
        for name, tenant in config.tenants.items():
            budgets = tenant.limits.budget, tenant.limits.per_user.budget
            if any(budgets):
                self._amounts[name] = [budget.seconds if budget else None for budget in budgets]

    async def note_amounts(self) -> None:
        """Call this at the start, before a budget can be raised."""
        await self._first_amounts_of(time.strftime("%Y-%m", time.gmtime(time.time())))

    async def post_once(
        self, messages: Sequence[Message], account: Account, percent: int, amount: int
    ) -> bool:
        first = None
        with suppress(StoreDown):
            amounts = await self._first_amounts_of(account.period[:7])
            first = amounts.get(account.tenant, [None, None])[account.user is not None]
        if amount != first:
            return await self._store.post(messages, once=messages[0].id)
        return await self._store.post(messages, once=threshold_id_without_amount(account, percent))

    async def _first_amounts_of(self, month: str) -> _Amounts:
        if month not in self._first_amounts:
            if (note := await read_stored_note(self._store, NOTE + month)) is None:
                note = orjson.dumps(self._amounts).decode()
                await self._store.write_note(NOTE + month, note, ONCE_SECONDS)
            self._first_amounts[month] = orjson.loads(note)
        return self._first_amounts[month]
