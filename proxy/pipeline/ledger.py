"""Keeps the books of a session: its lease, its usage records and its metrics."""

from collections.abc import Iterator

from proxy.accounts import fixed_windows as rates
from proxy.accounts.leases import Leases
from proxy.accounts.usage import Report, write_record
from proxy.dialect.call import Call
from proxy.store.store import Store
from proxy.telemetry.metrics import Metrics

_LEASE_SLACK_SECONDS = 30  # A provider's clock may start only once media flows.
_LONGEST_LEASE_SECONDS = 7 * 86400
_REPLAY_MILLISECONDS = 24 * 3600 * 1000
_ENDED_MILLISECONDS = 3600 * 1000


def scopes_of(call: Call, user: str | None) -> Iterator[rates.Scope]:
    caller, upstream = call.caller, call.upstream
    # Neither strangers nor routes that stay local may use up the provider's allowance.
    shared = (
        None
        if call.route.local or caller.kind == "public"
        else (upstream.name, upstream.config.limits)
    )
    return rates.scopes(caller.tenant, caller.config.limits, user, shared)


class Ledger:
    def __init__(self, store: Store, metrics: Metrics) -> None:
        self._store = store
        self._metrics = metrics

    def leases(self, call: Call) -> Leases:
        """Those of the session's user, who need not be the caller."""
        return Leases(self._store, scopes_of(call, (call.known_session or call.caller).user))

    async def is_replay(self, call: Call) -> bool:
        return bool(
            call.replay_key and await self._store.run("recall", [f"replay:{call.replay_key}"])
        )

    async def mark(self, reservation: str, seconds: float) -> bool:
        """Notes that a create is in flight. False if one with this reservation already is."""
        return not await self._store.run("swap", [f"sent:{reservation}"], "1", int(seconds * 1000))

    async def unmark(self, reservation: str) -> None:
        await self._store.run("swap", [f"sent:{reservation}"], "", 1000)

    async def begin(self, call: Call, reservation: str) -> None:
        """Turns a reservation into the lease of the session that the call has opened."""
        fingerprint = call.trace.fields["session"] = call.session.fingerprint
        if call.replay_key and await self._was_replayed(call.replay_key, fingerprint):
            await self.leases(call).release(reservation)
            return
        longest = call.session.max_seconds or call.lease_seconds
        self._write(call, Report("started", call.route.name, max_seconds=longest))
        self._metrics.sessions_started.labels(call.upstream.name).inc()
        await self._lease(call, reservation)

    async def settle(self, call: Call) -> None:
        """Acts on whatever the handler has learnt about an existing session."""
        if not call.known_session:
            return
        reports, call.reports = call.reports, []
        for report in reports:
            self._write(call, report)
        if call.is_over:
            call.is_over = False
            await self.leases(call).release(call.session.fingerprint)
            await self._count_end(call, reports)
        elif call.lease_seconds:
            await self._lease(call, call.session.fingerprint)

    async def _was_replayed(self, replay_key: str, fingerprint: str) -> bool:
        keys = [f"replay:{replay_key}"]
        # Read before it is written: the provider's own day runs from the first create.
        known: str | None = await self._store.run("recall", keys)
        if known != fingerprint:
            known = await self._store.run("swap", keys, fingerprint, _REPLAY_MILLISECONDS)
        return known == fingerprint

    async def _lease(self, call: Call, reservation: str) -> None:
        known, call.lease_seconds = call.lease_seconds, None
        seconds = known + _LEASE_SLACK_SECONDS if known else call.upstream.config.lease_seconds
        await self.leases(call).confirm(
            reservation, call.session, min(seconds, _LONGEST_LEASE_SECONDS)
        )

    async def _count_end(self, call: Call, reports: list[Report]) -> None:
        """An end is often seen twice, as an event and as a summary, and on two replicas."""
        key = f"ended:{call.session.fingerprint}"
        if not reports:
            if await self._store.run("recall", [key]) is not None:
                return
            # The provider has no figure, but the time still bounds what the session can cost.
            self._write(call, Report("ended", call.route.name))
        seconds = (reports and reports[-1].seconds) or 0
        counted = await self._store.run("swap", [key], str(seconds), _ENDED_MILLISECONDS)
        if counted is None:
            self._metrics.sessions_ended.labels(call.upstream.name).inc()
        more = max(0, seconds - float(counted or 0))
        self._metrics.generated_seconds.labels(call.upstream.name).inc(more)

    def _write(self, call: Call, report: Report) -> None:
        session = call.session
        write_record(
            report,
            tenant=session.tenant,
            user=session.user,
            upstream=session.upstream,
            model=session.model,
            session=session.fingerprint,
            started=session.started,
            max_seconds=session.max_seconds,
        )
