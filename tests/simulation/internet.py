"""The way from a replica to the providers and the webhook receiver, with its faults."""

import asyncio
from typing import NamedTuple

import httpx
import orjson

from proxy.errors import UpstreamFault
from proxy.relay.messages import Answer
from tests.simulation.machine import PROCESS, now
from tests.simulation.providers import PROVIDERS
from tests.simulation.providers.base import Request, Response

_FOR_EVER = 3600


class Delivery(NamedTuple):
    at: float
    id: str
    type: str
    data: dict


class Receiver:
    """It drops an id that it has had, as the docs tell it to."""

    name = "billing"
    latency = 0.02

    def __init__(self):
        self.deliveries = []
        self.events = {}  # The first delivery of each id.

    def handle(self, request):
        event, name = orjson.loads(request.body), request.headers["webhook-id"]
        self.deliveries.append(Delivery(now(), name, event["type"], event["data"]))
        self.events.setdefault(name, self.deliveries[-1])
        return Response(204)

    def refuse(self, request, status):
        return Response(status)


class Internet(httpx.AsyncBaseTransport):
    def __init__(self, world):
        self._world = world
        self.receiver = Receiver()
        accounts = world.settings.accounts.items()
        self.providers = {account: PROVIDERS[kind](world, kind) for account, kind in accounts}
        for account, provider in self.providers.items():
            provider.account = account

    async def handle_async_request(self, sent):
        name = sent.url.host.removesuffix(".test")
        server = self.providers.get(name, self.receiver)
        body = b"".join([chunk async for chunk in sent.stream])
        request = Request(PROCESS.get(), sent.method, sent.url.path, sent.headers, body)
        fault = self._world.ongoing("refusals", server)
        how = fault and fault.how
        if how in (None, "replies lost"):
            response = server.handle(request)
        else:
            response = server.refuse(request, how)
        await asyncio.sleep(_FOR_EVER if how == "silent" else server.latency + response.delay)
        if how == "unreachable":
            raise httpx.ConnectError(how)
        if how == "replies lost":
            if response.stream:
                await response.stream.aclose()
            raise httpx.ReadError(how)
        if response.on_arrival:
            response.on_arrival()
        stream = response.stream or httpx.ByteStream(response.content)
        return httpx.Response(response.status, headers=response.all_headers, stream=stream)

    async def open_socket(self, forward, seconds):
        provider = self.providers[httpx.URL(forward.url).host.removesuffix(".test")]
        await asyncio.sleep(provider.latency)
        if not (fault := self._world.ongoing("refusals", provider)):
            return provider.accept(PROCESS.get(), forward.url)
        if isinstance(fault.how, int):
            return Answer(fault.how, [], orjson.dumps(provider.error(fault.how)), forward.url)
        await asyncio.sleep(seconds if fault.how == "silent" else 0)
        raise UpstreamFault("unreachable", fault.how)
