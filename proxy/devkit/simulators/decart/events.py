"""A session's server-sent events."""

import asyncio
import itertools
import json
from collections import deque
from typing import NamedTuple

from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from proxy.devkit.media import Json
from proxy.devkit.simulators.decart.settings import Settings
from proxy.devkit.simulators.decart.wire import Problem

MAX_WAITING_EVENTS = 1000


class Event(NamedTuple):
    id: int | None
    name: str
    data: Json

    def encode(self) -> bytes:
        id_line = f"id: {self.id}\n" if self.id else ""
        return f"{id_line}event: {self.name}\ndata: {json.dumps(self.data)}\n\n".encode()


Stream = asyncio.Queue[Event | None]  # None marks the end.


class Events:
    """Sends each event to the open streams, or keeps it for the next, as the settings say."""

    def __init__(self, settings: Settings) -> None:
        self.most_streams = 0
        self.second_subscribers = 0
        self._settings = settings
        self._ids = itertools.count(1)
        self._waiting: deque[Event] = deque(maxlen=MAX_WAITING_EVENTS)
        self._streams: list[Stream] = []
        self._closed = False

    @property
    def open_streams(self) -> int:
        return len(self._streams)

    def emit(self, name: str, data: Json) -> None:
        number = next(self._ids)
        event = Event(number if self._settings.event_ids else None, name, data)
        if not self._streams:
            if self._settings.queues_events or not self.most_streams:
                self._waiting.append(event)
        elif self._settings.second_subscriber == "shared":
            self._streams[number % len(self._streams)].put_nowait(event)
        else:
            for stream in self._streams:
                stream.put_nowait(event)

    def drop_streams(self) -> None:
        while self._streams:
            self._streams.pop().put_nowait(None)

    def close(self) -> None:
        self._closed = True
        self.drop_streams()

    def subscribe(self) -> Stream:
        if self._streams:
            self.second_subscribers += 1
            if self._settings.second_subscriber == "refused":
                raise Problem(409, "Conflict", "This Decart session has a subscriber already.")
            if self._settings.second_subscriber == "replaces":
                self.drop_streams()
        stream: Stream = asyncio.Queue()
        while self._waiting:
            stream.put_nowait(self._waiting.popleft())
        self._streams.append(stream)
        self.most_streams = max(self.most_streams, len(self._streams))
        if self._closed:
            self.drop_streams()
        return stream

    def unsubscribe(self, stream: Stream) -> None:
        if stream in self._streams:
            self._streams.remove(stream)
        stream.put_nowait(None)


class EventStream(Response):
    """Notices at once that its client left, which StreamingResponse may do only on a write."""

    def __init__(self, events: Events) -> None:
        self._events = events

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        stream = self._events.subscribe()

        async def watch_client() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            self._events.unsubscribe(stream)

        watcher = asyncio.create_task(watch_client())
        headers = [(b"content-type", b"text/event-stream"), (b"cache-control", b"no-cache")]
        try:
            await send({"type": "http.response.start", "status": 200, "headers": headers})
            while event := await stream.get():
                await send(
                    {"type": "http.response.body", "body": event.encode(), "more_body": True}
                )
            await send({"type": "http.response.body"})
        finally:
            watcher.cancel()
            self._events.unsubscribe(stream)
