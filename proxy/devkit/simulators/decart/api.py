"""The provider's own routes."""

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from proxy.devkit.media import Json, parse_candidate
from proxy.devkit.simulators.decart import wire
from proxy.devkit.simulators.decart.account import Account
from proxy.devkit.simulators.decart.events import EventStream
from proxy.devkit.simulators.decart.session import Session
from proxy.devkit.simulators.decart.wire import Problem, malformed, read, timestamp

SESSIONS = "/v1/realtime/sessions"


def routes(account: Account) -> list[Route]:
    api = _Api(account)
    return [
        Route(SESSIONS, api.create, methods=["POST"]),
        Route(SESSIONS + "/{id}", api.show, methods=["GET"]),
        Route(SESSIONS + "/{id}", api.patch, methods=["PATCH"]),
        Route(SESSIONS + "/{id}", api.delete, methods=["DELETE"]),
        Route(SESSIONS + "/{id}/events", api.events, methods=["GET"]),
        Route(SESSIONS + "/{id}/prompt", api.set_prompt, methods=["POST"]),
        Route(SESSIONS + "/{id}/image", api.set_image, methods=["POST"]),
        Route("/v1/client/tokens", api.mint_token, methods=["POST"]),
    ]


class _Api:
    def __init__(self, account: Account) -> None:
        self._account = account

    async def create(self, request: Request) -> Response:
        credential = self._account.authenticate(request)
        body = await read(request, wire.Create)
        session = self._account.new_session(credential, body.model)
        image = None if body.image_data is None else wire.decode_image(body.image_data)
        wire.moderate(body.prompt, body.model)

        session.steer(body.prompt, image)
        answer = await session.answer(body.sdp.sdp)
        session.start()
        self._account.add(session)
        ice_servers = {"ice_servers": session.settings.ice_servers}
        return JSONResponse(
            _describe(request, session) | _answer(answer) | ice_servers,
            201,
            {"location": _url(request, session), "etag": session.etag},
        )

    async def show(self, request: Request) -> Response:
        session = self._own_session(request, or_ended=True)
        if session.reason:
            return _after_end(session)
        state = {"model": session.model, "status": "active" if session.frames else "connecting"}
        return JSONResponse(_describe(request, session) | state, headers={"etag": session.etag})

    async def patch(self, request: Request) -> Response:
        session = self._own_session(request)
        body = await read(request, wire.Patch)
        _check_etag(request, session)
        if body.sdp and body.candidates is None:
            answer = await session.answer_restart(body.sdp.sdp)
            session.rotate_etag()
            return JSONResponse(_answer(answer), headers={"etag": session.etag})
        if body.sdp or body.candidates is None:
            raise malformed("send either a list of candidates or an offer")
        try:
            # Browsers mark the end with an empty candidate as well as with null.
            candidates = [
                parse_candidate(entry.model_dump())
                for entry in body.candidates
                if entry and entry.candidate
            ]
        except ValueError as error:
            raise malformed(str(error)) from None
        # Before any wait, so that of two PATCHes with one tag only the first is accepted.
        session.rotate_etag()
        reply = Response(status_code=204, headers={"etag": session.etag})
        await session.add_candidates(candidates)
        return reply

    async def delete(self, request: Request) -> Response:
        session = self._own_session(request, or_ended=True)
        if session.reason:
            return _after_end(session)
        return JSONResponse(await session.end("disconnect"))

    async def events(self, request: Request) -> Response:
        session = self._account.find(request, or_ended=True)
        token = request.query_params.get("event_token", "")
        if not session.issued(token):
            detail = f"'{token}' is not an event token of Decart session {session.id}."
            raise Problem(401, "Unauthorized", detail)
        if session.reason:
            return _after_end(session, is_stream=True)
        return EventStream(session.events)

    async def set_prompt(self, request: Request) -> Response:
        session = self._own_session(request)
        body = await read(request, wire.Prompt)
        wire.moderate(body.prompt, session.model)
        session.steer(body.prompt, None)
        return JSONResponse({"session_id": session.id, "prompt": body.prompt})

    async def set_image(self, request: Request) -> Response:
        session = self._own_session(request)
        body = await read(request, wire.Image)
        image = wire.decode_image(body.image_data)
        wire.moderate(body.prompt, session.model)
        session.steer(body.prompt, image)
        return JSONResponse({"session_id": session.id, "prompt": session.prompt})

    async def mint_token(self, request: Request) -> Response:
        if self._account.authenticate(request) is not self._account.master:
            raise Problem(403, "Forbidden", "A Decart client token cannot mint another.")
        terms = await read(request, wire.TokenRequest)
        token = self._account.mint(terms)
        return JSONResponse(
            {
                "apiKey": token.key,
                "token": token.key,
                "expiresAt": timestamp(token.expires_at),
                "permissions": {"models": terms.allowedModels, "origins": terms.allowedOrigins},
                "constraints": terms.constraints.model_dump(exclude_defaults=True) or None,
            }
        )

    def _own_session(self, request: Request, *, or_ended: bool = False) -> Session:
        credential = self._account.authenticate(request)
        session = self._account.find(request, or_ended=or_ended)
        if credential.key != session.owner:
            detail = f"The Decart key '{credential.key}' did not create session {session.id}."
            raise Problem(401, "Unauthorized", detail)
        return session


def _after_end(session: Session, *, is_stream: bool = False) -> Response:
    """No reading gives a figure: Decart promises none once a session has ended."""
    reading = session.settings.after_end
    if reading == "200" and is_stream:
        return Response(media_type="text/event-stream")
    if reading == "200":
        return JSONResponse({"session_id": session.id, "status": "ended"})
    if reading == "410" or (reading == "documented" and is_stream):
        raise Problem(410, "Session ended", f"Decart session {session.id} has ended.")
    raise wire.not_found(session.id)


def _check_etag(request: Request, session: Session) -> None:
    tag = request.headers.get("if-match")
    if tag is None:
        detail = f"Decart needs If-Match to change session {session.id}."
        raise Problem(428, "Precondition required", detail)
    if tag not in (session.etag, "*", '"*"'):
        detail = f"The ETag of Decart session {session.id} has changed."
        raise Problem(412, "Precondition failed", detail)


def _url(request: Request, session: Session) -> str:
    return str(request.url.replace(path=f"{SESSIONS}/{session.id}", query=""))


def _answer(sdp: str) -> Json:
    return {"sdp": {"type": "answer", "sdp": sdp}}


def _describe(request: Request, session: Session) -> Json:
    expires_at = timestamp(session.expires_at)
    return {
        "session_id": session.id,
        "events": {
            "url": f"{_url(request, session)}/events",
            "event_token": session.issue_event_token(),
            "expires_at": expires_at,
        },
        "expires_at": expires_at,
    }
