"""A webhook receiver that verifies what it gets, and whose answers a test can replace."""

import base64
import time
from typing import NamedTuple

from aiohttp import web
from standardwebhooks import Webhook

from tests.support.scripted import Scripted

SECRET = "whsec_" + base64.b64encode(b"a signing secret for the tests!!").decode()


class Received(NamedTuple):
    at: float
    id: str
    event: dict
    headers: dict
    body: bytes


class Receiver(Scripted):
    """`answers` holds what the next requests get: a response, or a function to wait on."""

    def __init__(self):
        super().__init__()
        self.received, self.answers = [], []
        self.script["create"] = self._receive

    def section(self, **settings):
        return {"url": f"{self.url}/hooks/MARKED?key=MARKED", "secret": SECRET, **settings}

    def data_of(self, kind):
        return [one.event["data"] for one in self.received if one.event["type"] == kind]

    async def _receive(self, request):
        body, headers = await request.read(), dict(request.headers)
        event = Webhook(SECRET).verify(body, headers)
        self.received.append(Received(time.time(), headers["webhook-id"], event, headers, body))
        answer = self.answers.pop(0) if self.answers else web.Response(status=204)
        return await answer() if callable(answer) else answer
