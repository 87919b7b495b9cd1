"""A mock of Stripe's meters that takes the harshest reading of their documentation."""

import asyncio
import time
from collections import Counter

from aiohttp import web

from tests.support.scripted import Scripted

DAY = 86400


def error(status, **fields):
    return web.json_response({"error": fields}, status=status)


class Stripe(Scripted):
    """`faults` holds statuses for the next meter events. With a 5xx, the event still counts."""

    def __init__(self):
        super().__init__()
        self.customers = {"cus_1", "cus_2"}
        self.meters = {"video_seconds", "video_seconds_fast"}
        self.identifiers, self._busy = {}, set()
        self.reset()

    def reset(self):
        super().reset()
        self.taken, self.dropped, self.faults, self.collisions = [], [], [], 0
        self.allows_reads = True

    def totals(self):
        totals = Counter()
        for event in self.taken:
            meter = event["payload[stripe_customer_id]"], event["event_name"]
            totals[meter] += int(event["payload[value]"])
        return totals

    async def get(self, request):
        name = request.path.rpartition("/")[2]
        if not self.allows_reads:
            return error(403, message="The key lacks a permission.")
        if request.path == "/v1/billing/meters":
            meters = [{"event_name": meter} for meter in self.meters]
            return web.json_response({"data": meters, "has_more": False})
        if name in self.customers or name == "cus_deleted":
            return web.json_response({"id": name} | ({"deleted": True} if "del" in name else {}))
        return error(404, code="resource_missing")

    async def create(self, request):
        assert request.path == "/v1/billing/meter_events"
        event = dict(await request.post())
        customer = event["payload[stripe_customer_id]"]
        if customer in self._busy:
            self.collisions += 1
            return error(429, message="Another call for this customer is under way.")
        self._busy.add(customer)
        try:
            await asyncio.sleep(0.01)
            return self._take(event, customer)
        finally:
            self._busy.discard(customer)

    def _take(self, event, customer):
        now, identifier = time.time(), event["identifier"]
        status = self.faults.pop(0) if self.faults else 200
        if 400 <= status < 500:
            return error(status, message="Refused.")
        if now - self.identifiers.get(identifier, 0) < DAY:
            return error(400, message=f"An event already exists with identifier {identifier}.")
        self.identifiers[identifier] = now
        is_valid = (
            customer in self.customers
            and event["event_name"] in self.meters
            and event["payload[value]"].isdecimal()
            and -35 * DAY <= int(event["timestamp"]) - now <= 300
        )
        # The reply does not tell the two apart.
        (self.taken if is_valid else self.dropped).append(event)
        return web.json_response({}, status=status)
