"""Performs the traffic that a route's handler describes."""

from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import TypeVar

from proxy.config.schema import Config
from proxy.dialect.call import Call
from proxy.dialect.routes import Exchange
from proxy.errors import ClientLeft, ProxyError, UpstreamFault, bad_reply
from proxy.relay.client import Client
from proxy.relay.messages import Answer, Reply
from proxy.relay.upstream import UpstreamClient
from proxy.telemetry.logs import where

_In = TypeVar("_In")
_Out = TypeVar("_Out")


class Forwarder:
    def __init__(self, config: Config) -> None:
        egresses = {name: one.egress or config.egress for name, one in config.upstreams.items()}
        self._by_egress = {one: UpstreamClient(one) for one in {config.egress, *egresses.values()}}
        self.clients = {name: self._by_egress[egress] for name, egress in egresses.items()}
        self.fetch_json = self._by_egress[config.egress].fetch_json

    async def close(self) -> None:
        for client in self._by_egress.values():
            await client.close()

    async def serve(self, call: Call, exchange: Exchange, client: Client) -> Reply:
        """Performs an exchange, and undoes it if it asks to be and its client gets no reply."""
        try:
            reply = await self.perform(call, exchange, call.timeout)
            if call.undo and await client.has_left():
                raise ClientLeft
        except ProxyError:
            if call.undo:
                with suppress(ProxyError):
                    seconds = call.upstream.config.timeout_seconds
                    await self.clients[call.upstream.name].send(call.undo, seconds)
            raise
        return reply

    async def perform(self, call: Call, exchange: Exchange, seconds: float) -> Reply:
        """All requests together get `seconds`. None starts once the call's own time is up.

        A POST or PATCH is sent once. aiohttp repeats the other methods on a dropped connection.
        """
        deadline, last_start = perf_counter() + seconds, perf_counter() + call.timeout
        try:
            forward = next(exchange)
            while True:
                if (start := perf_counter()) > last_start:
                    raise UpstreamFault("timeout", "the provider did not answer in time")
                try:
                    answer = await self.clients[call.upstream.name].send(forward, deadline - start)
                finally:
                    call.trace.upstream_seconds += perf_counter() - start
                if not 200 <= answer.status < 300 and answer.status not in forward.expects:
                    return refuse(call, answer)
                forward = interpret(exchange.send, answer)
        except StopIteration as finished:
            reply: Reply = finished.value
            return reply


def refuse(call: Call, answer: Answer) -> Reply:
    """The reply to an answer that is no success."""
    call.trace.fields["upstream_status"] = answer.status
    if not 400 <= answer.status <= 599:
        raise bad_reply(f"an unexpected status {answer.status}")
    if answer.status == 500:
        # From the proxy, a 500 only ever means a fault of its own.
        raise UpstreamFault("server_error", "the provider answered 500")
    return interpret(lambda refused: call.upstream.provider.refusal(call, refused), answer)


def interpret(read: Callable[[_In], _Out], message: _In) -> _Out:
    """Handlers take the provider's documents to be as its contract says. This is for the rest."""
    try:
        return read(message)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise bad_reply(f"a document of the wrong shape: {where(error)}") from None
