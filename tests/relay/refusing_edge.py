"""A TLS edge that refuses requests in the ways that HTTP/2 allows, and also speaks HTTP/1.1."""

import asyncio
import re
import ssl
from contextlib import suppress

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection
from hyperframe.frame import GoAwayFrame

from tests.support.edges import server_certificate


def reset(code):
    return lambda link, stream: link.h2.reset_stream(stream, code)


def go_away(code, *, is_processed=False):
    """The frame says whether the stream may have been acted on."""

    def refuse(link, stream):
        last = stream if is_processed else max(0, stream - 2)
        frame = GoAwayFrame(last_stream_id=last, error_code=code)
        link.writer.write(link.h2.data_to_send() + frame.serialize())
        if is_processed:
            link.writer.close()

    return refuse


class RefusingEdge:
    """Each HTTP/2 request gets the next of `refusals`, or else 201."""

    def __init__(self, folder, refuses_early):
        certificate, key = server_certificate(folder)
        self.egress = {"ca_file": str(certificate)}
        self.refusals = []
        self.refuses_early = refuses_early
        self.attempts = 0
        self.answered = []  # The protocol and the body of each.
        self._writers = {}
        self._tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self._tls.load_cert_chain(certificate, key)
        self._tls.set_alpn_protocols(["h2", "http/1.1"])

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=self._tls)
        self.url = f"https://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()
        await asyncio.gather(*self._writers.values())

    async def _serve(self, reader, writer):
        self._writers[writer] = asyncio.current_task()
        with suppress(OSError, asyncio.IncompleteReadError):
            if writer.get_extra_info("ssl_object").selected_alpn_protocol() == "h2":
                await _Link(self, writer).serve(reader)
            else:
                await self._serve_http1(reader, writer)

    async def _serve_http1(self, reader, writer):
        while head := await reader.readuntil(b"\r\n\r\n"):
            self.attempts += 1
            length = int(re.search(rb"content-length: (\d+)", head)[1])
            self.answered.append(("HTTP/1.1", await reader.readexactly(length)))
            writer.write(b"HTTP/1.1 201 Created\r\ncontent-length: 0\r\n\r\n")


class _Link:
    def __init__(self, edge, writer):
        self.h2, self.writer = H2Connection(H2Configuration(client_side=False)), writer
        self._edge, self._bodies = edge, {}

    async def serve(self, reader):
        self.h2.initiate_connection()
        while data := await reader.read(65536):
            for event in self.h2.receive_data(data):
                self._take(event)
            self.writer.write(self.h2.data_to_send())

    def _take(self, event):
        edge, stream = self._edge, getattr(event, "stream_id", None)
        if isinstance(event, events.RequestReceived):
            edge.attempts += 1
            if edge.refusals and edge.refuses_early:
                edge.refusals.pop(0)(self, stream)
            else:
                self._bodies[stream] = bytearray()
        elif isinstance(event, events.DataReceived) and stream in self._bodies:
            self._bodies[stream] += event.data
            self.h2.acknowledge_received_data(event.flow_controlled_length, stream)
        elif isinstance(event, events.StreamEnded) and stream in self._bodies:
            if edge.refusals:
                edge.refusals.pop(0)(self, stream)
            else:
                edge.answered.append(("HTTP/2", self._bodies.pop(stream)))
                self.h2.send_headers(stream, [(":status", "201")], end_stream=True)
