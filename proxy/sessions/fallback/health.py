"""The state of each upstream's account, as any replica last saw it.

Only a change of state is written, with the next heartbeat, so a healthy create costs one look-up.

A prompt or an image can make a provider hang or fail. So timeouts, resets or 5xx in a row make
an account count as failing only if two tenants meet them, or if the proxy's own check fails too.
"""

import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import orjson

from proxy.dialect.call import Call
from proxy.dialect.upstream import Upstream
from proxy.errors import ProxyError
from proxy.identity.seals import Sealer
from proxy.sessions.fallback.failures import Failure, failure_of
from proxy.sessions.forwarding import Forwarder
from proxy.sessions.tasks import Tasks
from proxy.store.interface import Store, StoreDown
from proxy.store.records import Pulse, Record
from proxy.store.replicated import ReplicatedTable
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

STATES = ("ok", "key_refused", "account_empty", "full", "failing")
SKIP_SECONDS = 15
_FORMAT = 1
_KEEP_SECONDS = 31 * 86400
_CHECK_SECONDS = 5  # Between requests of the proxy's own.
_FAILURES_IN_A_ROW = 3
_SHOWN_BY = {
    Failure.OWN_LIMIT: "full",
    Failure.NO_CAPACITY: "full",
    Failure.KEY_REFUSED: "key_refused",
    Failure.ACCOUNT_EMPTY: "account_empty",
    Failure.NO_CONNECTION: "failing",
}
_INCONCLUSIVE = (Failure.UNCERTAIN, Failure.MINT_FAILED)


class Status(NamedTuple):
    upstream: str
    state: str
    since: float


@dataclass(slots=True)
class _Account:
    key: str  # Of its record. A new API key or URL gets another, and so starts afresh.
    since: float
    state: str = "ok"
    trial_due: float = 0
    check_due: float = 0
    failures: int = 0  # Inconclusive ones, since the last success,
    tenants: set[str] = field(default_factory=set)  # and who met them.

    @property
    def is_failing(self) -> bool:
        """A full account is not: callers can fill it, and it may have room at any moment."""
        return self.state not in ("ok", "full")


class Health:
    def __init__(self, store: Store, forwarder: Forwarder, metrics: Metrics, tasks: Tasks) -> None:
        self._store, self._forwarder, self._metrics, self._tasks = store, forwarder, metrics, tasks
        self._table = ReplicatedTable("upstream", self._on_change)
        self._accounts: dict[str, _Account] = {}

    def configure(self, upstreams: dict[str, Upstream], sealer: Sealer) -> None:
        known, self._accounts = self._accounts, {}
        self._metrics.upstream_state.clear()
        for name, upstream in upstreams.items():
            # The start of a seal is its authentication tag, which tells nothing of the API key.
            key = f"{name}:{sealer.seal('account', [upstream.config.base_url, upstream.key])[:16]}"
            is_same = name in known and known[name].key == key
            self._accounts[name] = account = known[name] if is_same else _Account(key, time.time())
            if not is_same and (record := self._table.get(key)):
                self._on_change(record)
            for state in STATES:
                gauge = self._metrics.upstream_state.labels(name, state)
                gauge.set_function(partial(_is_in, account, state))

    def statuses(self) -> list[Status]:
        return [Status(name, one.state, one.since) for name, one in self._accounts.items()]

    def notice(self, pulse: Pulse) -> None:
        self._table.notice(pulse)

    async def sync(self, pulse: Pulse) -> None:
        await self._table.sync(self._store, pulse)

    # What creates show

    def note_success(self, name: str) -> None:
        if (account := self._accounts.get(name)) and (account.failures or account.state != "ok"):
            account.failures, account.tenants = 0, set()
            self._set(name, account, "ok")

    def note_failure(self, call: Call, failure: Failure) -> None:
        name = call.upstream.name
        if not (account := self._accounts.get(name)):
            return
        if failure in _INCONCLUSIVE:
            self._note_inconclusive(call, account)
        elif failure in _SHOWN_BY and not (failure is Failure.OWN_LIMIT and account.is_failing):
            self._set(name, account, _SHOWN_BY[failure])

    def _note_inconclusive(self, call: Call, account: _Account) -> None:
        account.failures += 1
        if len(account.tenants) < 2 and call.caller.kind != "public":
            account.tenants.add(call.caller.tenant)
        if account.failures < _FAILURES_IN_A_ROW:
            return
        if len(account.tenants) > 1:
            self._set(call.upstream.name, account, "failing")
        elif call.upstream.provider.check_account and time.monotonic() >= account.check_due:
            account.check_due = time.monotonic() + _CHECK_SECONDS
            self._tasks.start(self._check(call.aside(), account))

    async def _check(self, call: Call, account: _Account) -> None:
        check, seconds = call.upstream.provider.check_account, call.upstream.config.timeout_seconds
        assert check
        try:
            failure = failure_of(await self._forwarder.perform(call, check(call), seconds, []), [])
        except ProxyError as error:
            failure = failure_of(error, [])
        if failure is not Failure.NOT_SENT and account.failures:  # Unless a create has succeeded.
            self._set(call.upstream.name, account, _SHOWN_BY.get(failure, "failing"))

    # Skipping

    def is_failing(self, name: str) -> bool:
        return name in self._accounts and self._accounts[name].is_failing

    async def claim_trial(self, name: str) -> bool:
        """Whether this is the one create, of all replicas, that tries a failing account again."""
        account = self._accounts[name]
        if time.monotonic() < account.trial_due:
            return False
        account.trial_due, note = time.monotonic() + SKIP_SECONDS, f"trial:{account.key}"
        with suppress(StoreDown):
            # Read first, as a write would make another replica's claim last longer.
            is_taken = await self._store.read_note(note)
            return not (is_taken or await self._store.write_note(note, "1", SKIP_SECONDS - 1))
        return True

    async def give_back_trial(self, name: str) -> None:
        """It has shown nothing. Otherwise a caller's bad creates could keep an account skipped."""
        if account := self._accounts.get(name):
            await self._store.write_note(f"trial:{account.key}", "", 1)
            account.trial_due = 0

    # The shared record

    def _set(self, name: str, account: _Account, state: str) -> None:
        if state == account.state:
            return
        is_news = account.is_failing or state not in ("ok", "full")  # The others can alternate.
        (log.warning if is_news else log.debug)("upstream_state", upstream=name, state=state)
        now, known = time.time(), self._table.get(account.key)
        version = max(int(now * 1e6), known.version + 1 if known else 0)
        value = orjson.dumps([_FORMAT, state, round(now, 3)]).decode()
        self._table.add(Record(version, account.key, value, now + _KEEP_SECONDS))

    def _on_change(self, record: Record) -> None:
        account = self._accounts.get(record.key.rpartition(":")[0])
        if not account or account.key != record.key:
            return
        match orjson.loads(record.value or "null"):
            case [1, state, since] if state in STATES:
                account.state, account.since = state, since
                wait = min(since + SKIP_SECONDS - time.time(), SKIP_SECONDS)
                account.trial_due = time.monotonic() + wait
            case _:
                account.state = "ok"
        if account.state == "ok":
            account.failures, account.tenants = 0, set()


def _is_in(account: _Account, state: str) -> float:
    return account.state == state
