"""`/v1/stream`: the control socket that Decart's SDKs open."""

import asyncio
from contextlib import suppress
from typing import Annotated, Literal

from pydantic import Field, TypeAdapter, ValidationError
from starlette.routing import BaseRoute, WebSocketRoute
from starlette.websockets import WebSocket, WebSocketDisconnect

from proxy.devkit.media import Json, parse_candidate
from proxy.devkit.simulators.decart import room, wire
from proxy.devkit.simulators.decart.account import Account
from proxy.devkit.simulators.decart.events import Event
from proxy.devkit.simulators.decart.session import Session
from proxy.devkit.simulators.decart.wire import Body, Problem

POLICY_VIOLATION, TRY_AGAIN_LATER = 1008, 1013
_FOR_POLICY = ("moderation_violation", "insufficient_credits")
_FULL = {"type": "error", "error": "Concurrent session limit reached."}


class _Prompt(Body):
    type: Literal["prompt"]
    prompt: str


class _Image(Body):
    type: Literal["set_image"]
    image_data: str | None = None
    prompt: str | None = None


class _Join(Body):
    type: Literal["livekit_join"]
    initial_state: _Prompt | _Image | None = None


class _Candidate(Body):
    type: Literal["ice-candidate"]
    candidate: wire.Candidate | None


class _Answer(Body):
    type: Literal["answer"]
    sdp: str


_Message = _Join | _Prompt | _Image | wire.Offer | _Answer | _Candidate
_MESSAGES: TypeAdapter[_Message] = TypeAdapter(Annotated[_Message, Field(discriminator="type")])


def routes(account: Account) -> list[BaseRoute]:
    async def stream(socket: WebSocket) -> None:
        await socket.accept()  # Decart refuses only after the upgrade.
        with suppress(WebSocketDisconnect):
            if account.settings.full:
                await socket.send_json(_FULL)
                await socket.close(TRY_AGAIN_LATER, "session limit reached")
                return
            try:
                session = _admit(account, socket)
            except Problem as problem:
                await _refuse(socket, problem)
            else:
                await _Control(socket, session).run()

    return [WebSocketRoute("/v1/stream", stream)]


def _admit(account: Account, socket: WebSocket) -> Session:
    credential = account.authenticate(socket, socket.query_params.get("api_key", ""))
    session = account.new_session(credential, socket.query_params.get("model", ""))
    session.query = {name: text for name, text in socket.query_params.items() if name != "api_key"}
    session.start()
    account.add(session)
    return session


async def _refuse(socket: WebSocket, problem: Problem) -> None:
    text = f"{problem.body['title']}: {problem.body['detail']}"
    if problem.status == 503:
        capacity = {"error_type": "capacity", "retry_after": 5}
        await socket.send_json({"type": "error", "error": text} | capacity)
        await socket.close(TRY_AGAIN_LATER, "Try Again Later")
    else:
        await socket.send_json({"type": "error", "error": text})
        await socket.close(POLICY_VIOLATION, "Refused by Decart")


class _Control:
    def __init__(self, socket: WebSocket, session: Session) -> None:
        self._socket = socket
        self._session = session

    async def run(self) -> None:
        reporter = asyncio.create_task(self._report())
        try:
            while (frame := await self._socket.receive())["type"] == "websocket.receive":
                await self._answer(frame.get("text") or "")
        except RuntimeError:
            pass  # Starlette's error for a reply on a socket that the session's end has closed.
        finally:
            reporter.cancel()
            await self._session.end("disconnect")

    async def _answer(self, text: str) -> None:
        try:
            message = _MESSAGES.validate_json(text)
            self._session.messages.append(message.type)
            await self._handle(message)
        except ValidationError as error:
            if error.errors()[0]["type"] != "union_tag_invalid":
                await self._send("error", error="Decart could not read the message.")
        except Problem as problem:
            await self._send("error", error=problem.body["detail"])

    async def _handle(self, message: _Message) -> None:
        session = self._session
        match message:
            case _Join():
                if session.settings.queue_seconds:
                    await self._send("status", status="queued")
                    await self._send("queue_position", position=1, queue_size=1)
                    await asyncio.sleep(session.settings.queue_seconds)
                await self._send(
                    "livekit_room_info",
                    livekit_url=str(self._socket.url.replace(path=room.PATH, query="")),
                    token=session.room_token,
                    room_name=session.room_name,
                    session_id=session.id,
                )
                if message.initial_state:
                    await self._handle(message.initial_state)
            case _Prompt():
                outcome = self._steer(message.prompt, None)
                await self._send("prompt_ack", prompt=message.prompt, **outcome)
            case _Image():
                await self._send("set_image_ack", **self._steer(message.prompt, message.image_data))
            case wire.Offer():
                if session.messages.count("offer") > 1:
                    raise wire.malformed("a socket takes one offer")
                await self._send("answer", sdp=await session.answer(message.sdp))
                port = self._socket.url.port
                await self._send(
                    "session_id", session_id=session.id, server_ip="127.0.0.1", server_port=port
                )
            case _Candidate(candidate=candidate) if candidate and candidate.candidate:
                with suppress(ValueError):
                    await session.add_candidates([parse_candidate(candidate.model_dump())])

    def _steer(self, prompt: str | None, image_data: str | None) -> Json:
        try:
            wire.moderate(prompt, self._session.model)
            image = None if image_data is None else wire.decode_image(image_data)
        except Problem as problem:
            return {"success": False, "error": problem.body["detail"]}
        self._session.steer(prompt, image)
        return {"success": True, "error": None}

    async def _report(self) -> None:
        events = self._session.events.subscribe()
        with suppress(WebSocketDisconnect, RuntimeError):
            while event := await events.get():
                await self._socket.send_json(self._message_for(event))
            reason = self._session.reason
            if reason is None:
                await self._socket.close(1011, "Decart lost its worker")
            elif reason in _FOR_POLICY and not self._session.settings.always_closes_normally:
                await self._socket.close(POLICY_VIOLATION, f"Decart ended {self._session.id}")
            else:
                await self._socket.close()

    def _message_for(self, event: Event) -> Json:
        fields = event.data
        if event.name == "error":
            fields = {"error": fields["detail"]}
        elif event.name == "ice-candidate":
            fields = {"candidate": fields if fields["candidate"] else None}
        elif "seconds" in fields:
            fields = fields | {"seconds": int(fields["seconds"])}
        return {"type": event.name} | fields

    async def _send(self, kind: str, **fields: object) -> None:
        await self._socket.send_json({"type": kind} | fields)
