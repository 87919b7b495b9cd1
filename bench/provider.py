"""The cheapest provider that the proxy accepts, so that the proxy is what gets measured."""

import asyncio
import itertools
import json
import random
import sys
import time

import httptools
import uvloop

TICK_SECONDS = 5
_ids = itertools.count()
_streams: dict["Connection", None] = {}
_tasks: list[asyncio.Task[None]] = []


def _json(status: bytes, document: object) -> bytes:
    body = json.dumps(document).encode()
    head = (
        b'HTTP/1.1 %s\r\netag: "1"\r\ncontent-type: application/json\r\ncontent-length: %d\r\n\r\n'
    )
    return head % (status, len(body)) + body


class Connection(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:
        self.transport = transport
        self.parser = httptools.HttpRequestParser(self)

    def connection_lost(self, _: Exception | None) -> None:
        _streams.pop(self, None)

    def data_received(self, data: bytes) -> None:
        self.parser.feed_data(data)

    def on_message_begin(self) -> None:
        self.url = b""

    def on_url(self, url: bytes) -> None:
        self.url += url

    def on_message_complete(self) -> None:
        method = self.parser.get_method()
        if method == b"PATCH":
            self.transport.write(b'HTTP/1.1 204 No Content\r\netag: "2"\r\n\r\n')
        elif method == b"DELETE":
            summary = {"duration_seconds": 3, "billed_seconds": 3, "reason": "disconnect"}
            self.transport.write(_json(b"200 OK", summary))
        elif b"/events" in self.url:
            _streams[self] = None
            self.transport.write(
                b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n"
                b"transfer-encoding: chunked\r\n\r\n3\r\n:\n\n\r\n"
            )
        elif self.url.endswith(b"/sessions"):
            created = {
                "session_id": f"session-{next(_ids):024}",
                "sdp": {"type": "answer", "sdp": "a=x\r\n" * 600},
                "events": {"url": "http://provider/events", "event_token": "t" * 40},
            }
            self.transport.write(_json(b"201 Created", created))
        else:
            if self.url.startswith(b"/tick/"):
                _tasks.append(asyncio.create_task(_tick(int(self.url[6:]))))
            self.transport.write(_json(b"200 OK", {"streams": len(_streams)}))


async def _tick(rounds: int) -> None:
    """Gives every open stream a numbered event each period, spread evenly over it."""
    # Shuffled, so that the streams of each server under test are spread over it too.
    streams = random.Random(0).sample(list(_streams), len(_streams))
    start = time.monotonic()
    for number in range(rounds):
        for position, stream in enumerate(streams):
            due = start + (number + position / len(streams)) * TICK_SECONDS
            if due > time.monotonic():
                await asyncio.sleep(due - time.monotonic())
            data = json.dumps({"seconds": number, "sent": time.monotonic()})
            event = f"event: generation_tick\ndata: {data}\n\n".encode()
            if not stream.transport.is_closing():
                stream.transport.write(b"%x\r\n%s\r\n" % (len(event), event))


async def _serve(port: int) -> None:
    loop = asyncio.get_running_loop()
    await (await loop.create_server(Connection, "127.0.0.1", port, backlog=4096)).serve_forever()


if __name__ == "__main__":
    uvloop.run(_serve(int(sys.argv[1])))
