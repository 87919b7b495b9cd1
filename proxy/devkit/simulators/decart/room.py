"""As much of LiveKit's signaling as Decart's SDKs need: one client, one track each way."""

import asyncio
import json
import time
from contextlib import suppress

from aiortc import MediaStreamError, MediaStreamTrack, RTCSessionDescription
from av import VideoFrame
from google.protobuf.message import DecodeError
from livekit.protocol import models, rtc
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute, Route, WebSocketRoute
from starlette.websockets import WebSocket, WebSocketDisconnect

from proxy.devkit.media import parse_candidate, peer_connection
from proxy.devkit.simulators.decart.account import Account
from proxy.devkit.simulators.decart.effects import ReturnedVideo
from proxy.devkit.simulators.decart.session import Session

PATH = "/livekit"
_PROTOCOL = 15
# The SDKs take video only from a participant whose identity starts like this.
_MODEL = models.ParticipantInfo(
    sid="PA_model",
    identity="inference-server-1",
    state=models.ParticipantInfo.ACTIVE,
    is_publisher=True,
    tracks=[models.TrackInfo(sid="TR_model", type=models.VIDEO, source=models.CAMERA)],
)
_CLIENT = models.ParticipantInfo(
    sid="PA_client",
    identity="client",
    state=models.ParticipantInfo.JOINED,
    permission=models.ParticipantPermission(can_subscribe=True, can_publish=True),
)


def routes(account: Account) -> list[BaseRoute]:
    async def join(socket: WebSocket) -> None:
        scheme, _, bearer = socket.headers.get("authorization", "").partition(" ")
        token = bearer if scheme == "Bearer" else socket.query_params.get("access_token", "")
        session = next((s for s in account.sessions.values() if s.room_token == token), None)
        if session is None or session.reason:
            await socket.send_denial_response(PlainTextResponse("invalid token", 401))
        else:
            await _Room(socket, session).run()

    # Clients try a newer protocol first, with one connection for both ways. A 404 turns them back.
    async def deny_newer(socket: WebSocket) -> None:
        await socket.send_denial_response(Response(status_code=404))

    async def validate_newer(_: Request) -> Response:
        return Response(status_code=404, headers={"access-control-allow-origin": "*"})

    return [
        WebSocketRoute(f"{PATH}/rtc", join),
        WebSocketRoute(f"{PATH}/rtc/v1", deny_newer),
        Route(f"{PATH}/rtc/v1/validate", validate_newer),
    ]


class _Room:
    def __init__(self, socket: WebSocket, session: Session) -> None:
        self._socket = socket
        self._session = session
        self._publisher = peer_connection(loopback_only=True)
        self._subscriber = peer_connection(loopback_only=True)
        self._returned = ReturnedVideo()
        self._tasks: list[asyncio.Task[None]] = []
        self._publisher.on("track", self._on_track)

    async def run(self) -> None:
        await self._socket.accept()
        self._tasks.append(asyncio.create_task(self._leave_at_the_end()))
        try:
            await self._send(rtc.SignalResponse(join=self._welcome()))
            while not (request := await self._receive()).HasField("leave"):
                await self._handle(request)
        except (WebSocketDisconnect, RuntimeError, DecodeError):
            pass  # Starlette raises RuntimeError for a socket that has closed.
        finally:
            for task in self._tasks:
                task.cancel()
            if self._session.settings.ends_when_room_empties:
                await self._session.end("disconnect")
            await self._publisher.close()
            await self._subscriber.close()

    def _welcome(self) -> rtc.JoinResponse:
        # It lists no ICE server, so neither SDK asks one.
        return rtc.JoinResponse(
            room=models.Room(sid="RM_simulated", name=self._session.room_name),
            participant=_CLIENT,
            server_info=models.ServerInfo(version="1.8.0", protocol=_PROTOCOL),
            enabled_publish_codecs=[models.Codec(mime=m) for m in ("video/H264", "video/VP8")],
            ping_interval=5,
            ping_timeout=30,
        )

    async def _handle(self, request: rtc.SignalRequest) -> None:
        match request.WhichOneof("message"):
            case "offer":
                await self._answer(request.offer)
            case "answer":
                answer = RTCSessionDescription(request.answer.sdp, "answer")
                await self._subscriber.setRemoteDescription(answer)
            case "trickle":
                is_publisher = request.trickle.target == rtc.PUBLISHER
                with suppress(ValueError):
                    candidate = parse_candidate(json.loads(request.trickle.candidateInit))
                    peer = self._publisher if is_publisher else self._subscriber
                    await peer.addIceCandidate(candidate)
            case "add_track":
                added = request.add_track
                track = models.TrackInfo(sid=f"TR_{added.cid}", type=added.type, name=added.name)
                published = rtc.TrackPublishedResponse(cid=added.cid, track=track)
                await self._send(rtc.SignalResponse(track_published=published))
                if added.type == models.VIDEO and not self._subscriber.getSenders():
                    await self._offer_returned_video()
            case "ping_req":
                now = int(time.time() * 1000)
                pong = rtc.Pong(last_ping_timestamp=request.ping_req.timestamp, timestamp=now)
                await self._send(rtc.SignalResponse(pong_resp=pong))

    async def _answer(self, offer: rtc.SessionDescription) -> None:
        await self._publisher.setRemoteDescription(RTCSessionDescription(offer.sdp, "offer"))
        await self._publisher.setLocalDescription()
        sdp = self._publisher.localDescription.sdp
        answer = rtc.SessionDescription(type="answer", sdp=sdp, id=offer.id)
        await self._send(rtc.SignalResponse(answer=answer))

    async def _offer_returned_video(self) -> None:
        await self._send(rtc.SignalResponse(update=rtc.ParticipantUpdate(participants=[_MODEL])))
        sender = self._subscriber.addTransceiver(self._returned, "sendonly").sender
        await self._subscriber.setLocalDescription()
        # LiveKit's clients learn whose track it is from the name of its stream.
        sdp = self._subscriber.localDescription.sdp
        stream_id = sdp.partition("a=msid:")[2].split()[0]
        assert sender.track
        sdp = sdp.replace(stream_id, f"{_MODEL.sid}|{_MODEL.tracks[0].sid}")
        sdp = sdp.replace(sender.track.id, _MODEL.tracks[0].sid)
        await self._send(rtc.SignalResponse(offer=rtc.SessionDescription(type="offer", sdp=sdp)))

    def _on_track(self, track: MediaStreamTrack) -> None:
        self._tasks.append(asyncio.create_task(self._read(track)))

    async def _read(self, track: MediaStreamTrack) -> None:
        with suppress(MediaStreamError):
            while True:
                frame = await track.recv()
                if isinstance(frame, VideoFrame) and (effect := self._session.on_frame()):
                    self._returned.put(effect, frame)

    async def _leave_at_the_end(self) -> None:
        await self._session.ended.wait()
        leave = rtc.LeaveRequest(reason=models.ROOM_DELETED, action=rtc.LeaveRequest.DISCONNECT)
        with suppress(WebSocketDisconnect, RuntimeError):
            await self._send(rtc.SignalResponse(leave=leave))
            await self._socket.close()

    async def _receive(self) -> rtc.SignalRequest:
        return rtc.SignalRequest.FromString(await self._socket.receive_bytes())

    async def _send(self, response: rtc.SignalResponse) -> None:
        await self._socket.send_bytes(response.SerializeToString())
