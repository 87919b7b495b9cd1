"""The log line that says which of a session's figures a receiver has taken.

A receiver that adds up differences needs its corrections to start from the figure that it has.
After a store has lost data, only these lines can tell `load-usage` which that is.
"""

import time

import orjson

from proxy.store.records import Message
from proxy.telemetry.logs import write_now

EVENT = "webhook_delivered"
VERSION = 1
_FIELDS = ("session", "seconds", "basis", "rank", "previous_seconds")


def record_delivery(message: Message) -> None:
    event = orjson.loads(message.body)
    if event["type"] in ("session.ended", "session.corrected"):
        figure = {name: event["data"].get(name) for name in _FIELDS}
        # Some collectors move the line's own time, and a terminal shows no date.
        write_now(EVENT, v=VERSION, receiver=message.receiver, **figure, at=round(time.time(), 3))
