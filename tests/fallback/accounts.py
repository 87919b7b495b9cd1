"""A stand-in for one Decart account that counts its sessions, over HTTP and the socket."""

import asyncio
import json
import secrets
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from aiohttp import web
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from tests.support.proxies import auth, key_of
from tests.support.scripted import CREATE, SESSIONS, Scripted

JOIN, PROMPT = {"type": "livekit_join"}, {"type": "prompt", "prompt": "red"}
LONG = PROMPT | {"prompt": "very " * 600}
ROOM = {"type": "livekit_room_info", "livekit_url": "wss://rooms", "token": "t", "room_name": "r"}
# The status, the title, and what the socket says before its close.
REFUSALS = {
    "key": (401, "Unauthorized", {"error": "Invalid API key"}, 1008),
    "empty": (422, "Insufficient credits", {"error": "Insufficient credits"}, 1008),
    "capacity": (503, "No capacity", {"error": "Busy", "error_type": "capacity"}, 1013),
    "concurrency": (429, "Concurrent session limit reached.", None, 1013),
    "moderation": (422, "Moderation", {"error": "Moderation refused it"}, 1008),
    "mistake": (400, "Malformed SDP", {"error": "Malformed message"}, 1008),
    "plan": (403, "No such model for this key", {"error": "Model is not for this API key"}, 1008),
    "token": (401, "Unauthorized", {"error": "This token has been used"}, 1008),
}


class Minted(NamedTuple):
    cap: int | None
    expires: float


class Made(NamedTuple):
    key: str
    model: str
    at: float
    heard: list


class Account(Scripted):
    """`fault` is a key of REFUSALS, or what happens after a session has been made."""

    def __init__(self, name):
        super().__init__()
        self.api_key = f"{name}-key-MARKED"
        self.reset()

    def reset(self):
        super().reset()
        self.fault, self.single_use, self.token_seconds = None, False, None
        self.made, self.minted, self.tried = [], {}, 0

    async def tokens(self, request):
        if self.fault == "key":
            return problem(401, "Unauthorized")
        terms = await request.json()
        cap = terms.get("constraints", {}).get("realtime", {}).get("maxSessionDuration")
        token = f"ek_MARKED{secrets.token_hex(8)}"
        expires = time.time() + (self.token_seconds or terms["expiresIn"])
        self.minted[token] = Minted(cap, expires)
        expiry = datetime.fromtimestamp(expires, UTC).isoformat()
        return web.json_response({"apiKey": token, "expiresAt": expiry})

    def _refusal(self, key):
        self.tried += 1
        is_used = self.single_use and any(made.key == key for made in self.made)
        if key != self.api_key and (key not in self.minted or is_used):
            return REFUSALS["token"]
        return REFUSALS.get(self.fault)

    async def create(self, request):
        key = request.headers["x-api-key"]
        if refusal := self._refusal(key):
            return problem(*refusal[:2])
        self.made.append(Made(key, (await request.json())["model"], time.time(), []))
        if self.fault == "timeout":
            await asyncio.sleep(1.3)
        elif self.fault == "reset":
            request.transport.abort()
        elif self.fault:
            return problem(int(self.fault), "Unavailable")
        return await super().create(request)

    async def get(self, request):
        if request.path != "/v1/stream":
            return await super().get(request)
        key, heard = request.query["api_key"], []
        if not (refusal := self._refusal(key)):
            self.made.append(Made(key, request.query["model"], time.time(), heard))
        if self.fault == "timeout":
            await asyncio.sleep(1.3)
        elif self.fault in ("502", "503"):
            return problem(int(self.fault), "Unavailable")
        socket = web.WebSocketResponse(max_msg_size=0)
        await socket.prepare(request)
        async for message in socket:  # The harshest reading: it refuses only at the join.
            heard.append(message := json.loads(message.data))
            if message["type"] == "livekit_join":
                await self._join(request, socket, refusal)
            elif message.get("prompt") == LONG["prompt"]:
                await socket.send_json({"type": "error", "error": "The prompt has too many tokens"})
            else:
                await socket.send_json({"type": f"{message['type']}_ack", "success": True})
        return socket

    async def _join(self, request, socket, refusal):
        if self.fault in ("queue", "room"):
            said = ROOM if self.fault == "room" else {"type": "queue_position", "position": 1}
            await socket.send_json(said)
            refusal = REFUSALS["empty"]
        if refusal:
            if refusal[2]:
                await socket.send_json({"type": "error"} | refusal[2])
            await socket.close(code=refusal[3])
        elif self.fault == "reset":
            request.transport.abort()
        elif self.fault == "500":
            await socket.close(code=1011)
        else:
            await socket.send_json(ROOM)


def problem(status, title):
    return web.json_response({"title": title, "status": status}, status=status)


def over_http(proxy, tenant="acme", mount="", model="studio", **fields):
    """Whether it got a session, which is then ended."""
    body = CREATE | {"model": model} | fields
    reply = proxy.http.post(mount + SESSIONS, json=body, headers=auth(tenant))
    assert "MARKED" not in reply.text.replace("answer-MARKED", "")
    if reply.status_code == 201:
        proxy.http.delete(reply.headers["location"], headers=auth(tenant)).raise_for_status()
    return reply.status_code == 201


def dial(proxy, tenant="acme", mount="", model="studio"):
    query = f"api_key={key_of(tenant)}&model={model}"
    return connect(f"{proxy.url.replace('http', 'ws')}{mount}/v1/stream?{query}", max_size=None)


def heard_on_socket(proxy, tenant="acme", mount="", model="studio", messages=(JOIN, PROMPT)):
    """The types that the client hears, until its last message is answered or the socket closes."""
    heard = []
    with dial(proxy, tenant, mount, model) as socket, suppress(ConnectionClosed):
        with suppress(ConnectionClosed):
            for message in messages:
                socket.send(json.dumps(message))
        while heard[-2:] != [ROOM["type"], f"{messages[-1]['type']}_ack"]:
            text = socket.recv(10)
            assert "MARKED" not in text
            heard.append(json.loads(text)["type"])
    return heard


def over_socket(proxy, tenant="acme", mount="", model="studio"):
    return heard_on_socket(proxy, tenant, mount, model) == [ROOM["type"], "prompt_ack"]
