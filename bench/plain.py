"""The reference: a pass-through of Starlette and httpx, with no auth, limit or log."""

import ssl
import sys

import httpx
import uvicorn
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route


def create_app(provider_url: str, ca_file: str) -> Starlette:
    tls = ssl.create_default_context(cafile=ca_file)
    client = httpx.AsyncClient(base_url=provider_url, verify=tls, timeout=None, trust_env=False)

    async def forward(request: Request) -> Response:
        headers = {k: v for k, v in request.headers.items() if k in ("content-type", "if-match")}
        outgoing = client.build_request(
            request.method, request.url.path, headers=headers, content=await request.body()
        )
        answer = await client.send(outgoing)
        headers = {k: v for k, v in answer.headers.items() if k in ("content-type", "etag")}
        return Response(answer.content, answer.status_code, headers)

    return Starlette(routes=[Route("/{path:path}", forward, methods=["PATCH"])])


if __name__ == "__main__":
    uvicorn.run(
        create_app(*sys.argv[2:]),
        port=int(sys.argv[1]),
        log_level="error",
        timeout_graceful_shutdown=1,
    )
