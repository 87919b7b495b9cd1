"""A FastAPI app with a login of its own, and the proxy under /rtc. docs/embedding.md runs it."""

import hashlib
import os
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from uuid import UUID

import httpx
from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import FileResponse
from pydantic import BaseModel, Field
from starlette.middleware.sessions import SessionMiddleware

from proxy import Identity, create_app, load_config

HERE = Path(__file__).parent
PASSWORD = os.environ["APP_PASSWORD"].encode()  # Stands in for your table of users.
KEY = secrets.token_urlsafe(32)  # The tenant's key. It never leaves this process.
os.environ["APP_KEY_HASH"] = f"sha256:{hashlib.sha256(KEY.encode()).hexdigest()}"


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
    await top_up(login.user, 30, f"trial {login.user}")  # The same id counts only once.
    request.session["user"] = login.user


class Order(BaseModel):
    id: UUID


@app.post("/buy")
async def buy(order: Order, request: Request) -> dict[str, float]:
    """Stands in for a checkout. A real app tops up when its payment provider's webhook comes."""
    if not (user := request.session.get("user")):
        raise HTTPException(401, "Log in first.")
    return {"seconds": await top_up(user, 60, f"order {order.id}")}


async def top_up(user: str, credits: int, payment: str) -> float:
    """Gives the user's new balance."""
    grant = {"user": user, "credits": credits, "id": payment}
    async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://app") as api:
        reply = await api.post("/rtc/v1/tenant/credits", json=grant, headers={"x-api-key": KEY})
    if not reply.is_success:
        raise HTTPException(reply.status_code, reply.json()["detail"])
    return float(reply.json()["balance"])


@app.get("/")
async def page() -> FileResponse:
    return FileResponse(HERE / "index.html")
