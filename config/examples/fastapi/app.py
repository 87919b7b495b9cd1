"""A FastAPI app with a login of its own, and the proxy under /rtc. docs/embedding.md runs it."""

import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field
from starlette.middleware.sessions import SessionMiddleware

from proxy import Identity, create_app, load_config

HERE = Path(__file__).parent
PASSWORD = os.environ["APP_PASSWORD"].encode()  # Stands in for your table of users.


async def authenticate(request: Request) -> Identity | None:
    user = request.session.get("user")
    return Identity(tenant="app", user=user) if user else None


rtc = create_app(load_config(HERE / "proxy.yaml"), authenticate=authenticate)


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with rtc.router.lifespan_context(rtc):  # A mounted app gets no lifespan of its own.
        yield


app = FastAPI(lifespan=lifespan)
app.add_middleware(SessionMiddleware, secret_key=os.environ["COOKIE_SECRET"])
app.mount("/rtc", rtc)


class Login(BaseModel):
    user: str = Field(min_length=1, max_length=64)
    password: str = Field(max_length=256)


@app.post("/login", status_code=204)
async def log_in(login: Login, request: Request) -> None:
    if not secrets.compare_digest(login.password.encode(), PASSWORD):
        raise HTTPException(401, "Wrong password.")
    request.session["user"] = login.user


@app.get("/")
async def page() -> FileResponse:
    return FileResponse(HERE / "index.html")
