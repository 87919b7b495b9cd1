"""One create on an upstream that has fallbacks: each account once, in order, under one deadline."""

from collections.abc import Awaitable, Callable

from proxy.accounts.rates import Rates
from proxy.dialect.call import Call
from proxy.dialect.upstream import Upstream
from proxy.errors import ProxyError, UpstreamFault
from proxy.relay.messages import Reply
from proxy.sessions.fallback.failures import Failure, may_move_on
from proxy.sessions.fallback.health import Health
from proxy.telemetry.logs import log
from proxy.telemetry.metrics import Metrics

_SAYS_NOTHING = (Failure.OWN_LIMIT, Failure.OWN_RATE, Failure.NOT_SENT, Failure.CALLERS)
OF_ONE_ATTEMPT = ("upstream_status", "provider_error")  # Fields of the request's log line.


class Attempts:
    """`call.upstream` is the account whose turn it is. `reserve` takes that account's slot."""

    def __init__(
        self,
        call: Call,
        reserve: Callable[[], Awaitable[None]],
        health: Health,
        rates: Rates,
        metrics: Metrics,
    ) -> None:
        self._call, self._reserve = call, reserve
        self._health, self._rates, self._metrics = health, rates, metrics
        self._called = call.upstream
        self.untried = [call.upstream, *call.upstream.fallbacks]
        self._is_trial = False
        self._refusal: ProxyError | None = None  # By the last of our own limits that was full.

    async def begin(self) -> None:
        """Raises if a limit of the tenant's is full, or that of every account that works."""
        if await self._enter_next():
            return
        if self._refusal or not await self._enter(self._called):  # All are failing.
            assert self._refusal
            raise self._refusal

    async def move_on(self, failure: Failure, refusal: Reply | ProxyError) -> bool:
        """False leaves the call with the account that has refused it."""
        call, failed = self._call, self._call.upstream
        await self.end_trial(failure)
        if not may_move_on(failure) or call.seconds_left <= 0:
            return False
        if not await self._enter_next():
            self._switch_to(failed)
            return False
        fields = call.trace.fields
        details = {key: fields.pop(key) for key in OF_ONE_ATTEMPT if key in fields}
        if isinstance(refusal, UpstreamFault):
            # The request will be counted under the account that answers it.
            self._metrics.faults.labels(failed.name, refusal.kind).inc()
            details["cause"] = refusal.cause
        self._metrics.fallbacks.labels(failed.name, failure).inc()
        who = {"request_id": call.trace.id, "upstream": failed.name, "tenant": fields["tenant"]}
        log.warning("fallback", **who, error=failure.value, to=call.upstream.name, **details)
        call.trace.error = call.refused_token = None
        return True

    async def _enter_next(self) -> bool:
        while self.untried:
            account = self.untried.pop(0)
            is_failing = self._health.is_failing(account.name)
            self._is_trial = is_failing and await self._health.claim_trial(account.name)
            if is_failing and not self._is_trial:
                self._metrics.fallbacks.labels(account.name, "skipped").inc()
            elif await self._enter(account):
                return True
        return False

    async def _enter(self, account: Upstream) -> bool:
        """False if one of our own limits for the account is full."""
        call = self._call
        self._switch_to(account)
        try:
            await self._reserve()
            _, refusal = await self._rates.admit("create", call.scopes[-1:], False)
            failure = Failure.OWN_RATE
        except ProxyError as error:
            if not error.is_capacity:
                await self.end_trial(Failure.CALLERS)
                raise
            refusal, failure = error.with_traceback(None), Failure.OWN_LIMIT
        if not refusal:
            # A token that is slow to come must leave time for the next account.
            limit = min(account.config.timeout_seconds, call.seconds_left / 2)
            call.mint_seconds = limit if self.untried else None
            return True
        self._health.note_failure(call, failure)
        self._metrics.fallbacks.labels(account.name, failure).inc()
        await self.end_trial(failure)
        self._refusal = refusal
        return False

    def _switch_to(self, account: Upstream) -> None:
        self._call.upstream, self._call.trace.fields["upstream"] = account, account.name

    async def end_trial(self, failure: Failure) -> None:
        if self._is_trial and failure in _SAYS_NOTHING:
            await self._health.give_back_trial(self._call.upstream.name)
        self._is_trial = False
