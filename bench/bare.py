"""The ceiling of our libraries: uvicorn and httpx on pyqwest, and nothing else."""

import asyncio
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import uvicorn
from pyqwest import HTTPTransport
from pyqwest.httpx import AsyncPyqwestTransport
from starlette.types import Receive, Scope, Send

from proxy.server.tuning import tune_threads

tune_threads()  # As the proxy does, so that only its own work makes the difference.
_transport = AsyncPyqwestTransport(
    HTTPTransport(tls_ca_cert=Path(sys.argv[3]).read_bytes(), enable_otel=False)
)


async def app(scope: Scope, receive: Receive, send: Send) -> None:
    headers = [header for header in scope["headers"] if header[0] in (b"content-type", b"if-match")]
    body, url = (await receive())["body"], sys.argv[2] + scope["path"]
    request = httpx.Request(scope["method"], url, headers=headers, content=body)
    answer = await _transport.handle_async_request(request)
    headers = [header for header in answer.headers.raw if header[0] in (b"content-type", b"etag")]
    await send({"type": "http.response.start", "status": answer.status_code, "headers": headers})
    # A relay has to notice that its client has left.
    leaving = None
    if url.endswith("/events"):
        relaying = asyncio.current_task()
        leaving = asyncio.create_task(receive())
        leaving.add_done_callback(lambda _: relaying.cancel())
    with suppress(asyncio.CancelledError):
        async for chunk in answer.stream:
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
    if leaving:
        await answer.aclose()
    await send({"type": "http.response.body"})


if __name__ == "__main__":
    uvicorn.run(
        app,
        port=int(sys.argv[1]),
        lifespan="off",
        log_level="critical",
        timeout_graceful_shutdown=1,
    )
