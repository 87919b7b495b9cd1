"""The HTTP side of WHIP (RFC 9725) and WHEP, for whichever URLs a simulator lays out."""

import secrets
from collections import deque
from collections.abc import Callable
from urllib.parse import quote

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from proxy.devkit.simulators.whip.forwarding import Role, Session, Stream
from proxy.devkit.simulators.whip.ice import Fragment
from proxy.devkit.simulators.whip.settings import EdgeSettings

SDP = "application/sdp"
FRAGMENT = "application/trickle-ice-sdpfrag"
METHODS = ["OPTIONS", "HEAD", "GET", "POST", "PATCH", "DELETE"]
# Where redirected POSTs go, as if to another node of a cluster.
NODE = "/_node"
CORS = {
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Allow-Methods": ", ".join(METHODS),
    "Access-Control-Allow-Headers": "Authorization, Content-Type, If-Match",
    "Access-Control-Expose-Headers": "Location, ETag, Link, Retry-After, Accept-Post",
}

# A path, and the `token` in its query.
SessionUrl = tuple[str, str | None]


class Refusal(Exception):
    def __init__(self, status: int, reason: str, headers: dict[str, str] | None = None) -> None:
        self.status, self.reason, self.headers = status, reason, headers


class Edge:
    """`find_stream` gives the stream that a request may use in a role, or raises `Refusal`."""

    def __init__(
        self,
        vendor: str,
        headers: dict[str, str],
        settings: EdgeSettings,
        find_stream: Callable[[Request, Role], Stream],
    ) -> None:
        self._vendor = vendor
        self._headers = CORS | headers
        self._settings = settings
        self._find_stream = find_stream
        # Clients close their connection and then send DELETE, so a URL outlives its session.
        self._deletable: deque[SessionUrl] = deque(maxlen=1000)

    def routes(self, publish: str, play: str) -> list[Route]:
        """Routes for two endpoint path patterns, and for the session URLs under them."""
        endpoints: dict[Role, str] = {"publish": publish, "play": play}
        return [
            self._route(prefix + endpoint + suffix, role)
            for suffix in ("", "/{session}")
            for prefix in (NODE, "")
            for role, endpoint in endpoints.items()
        ]

    def _route(self, pattern: str, role: Role) -> Route:
        async def serve(request: Request) -> Response:
            try:
                response = await self._dispatch(request, role)
            except Refusal as refusal:
                text = f"{refusal.reason} ({self._vendor}, {request.scope['path']})"
                response = PlainTextResponse(text, refusal.status, refusal.headers)
            response.headers.update(self._headers)
            return response

        return Route(pattern, serve, methods=METHODS)

    async def _dispatch(self, request: Request, role: Role) -> Response:
        if request.method == "OPTIONS" and "access-control-request-method" in request.headers:
            return Response(headers={"Accept-Post": SDP})
        # Read first, so that nothing changes between looking a stream up and acting on it.
        body = (await request.body()).decode(errors="replace")
        stream = self._find_stream(request, role)
        if "session" in request.path_params:
            return await self._serve_session(request, stream, body)
        match request.method:
            case "POST":
                return await self._open(request, stream, role, body)
            case "OPTIONS":
                return self._with_links(Response(headers={"Accept-Post": SDP}))
            case "HEAD":
                return Response(media_type=SDP)
            case "GET":
                return Response(status_code=204)
            case "DELETE" if role == "publish":
                # Cloudflare's example client hangs up here and not at the session URL.
                if stream.publisher is None:
                    raise Refusal(404, "Nobody is publishing")
                stream.close()
                return Response()
        allowed = "OPTIONS, HEAD, GET, POST" + (", DELETE" if role == "publish" else "")
        raise Refusal(405, "Method not allowed", {"Allow": allowed})

    async def _open(self, request: Request, stream: Stream, role: Role, offer: str) -> Response:
        path = request.scope["path"]
        if self._settings.redirect and not path.startswith(f"{NODE}/"):
            target = request.base_url.replace(path=NODE + quote(path), query=request.url.query)
            return Response(status_code=307, headers={"Location": str(target)})
        if _media_type(request) != SDP:
            raise Refusal(415, f"Content-Type must be {SDP}", {"Accept-Post": SDP})
        if role == "publish" and stream.publisher:
            raise Refusal(409, "Someone is already publishing")
        if role == "play" and not stream.publisher:
            raise Refusal(409, "Live broadcast not started yet", {"Retry-After": "1"})

        session = Session(stream, role, path)
        try:
            if role == "play" and self._settings.counter_offer:
                status, sdp = 406, await session.counter_offer(offer)
            else:
                status, sdp = 201, await session.answer(offer)
        except ValueError:
            session.close()
            raise Refusal(400, "Unable to parse SDP") from None
        except LookupError:
            session.close()
            raise Refusal(422, f"The offer has no video to {role} in VP8 or H.264") from None
        headers = {
            "Location": self._locate(request, session),
            "ETag": session.etag,
            "Accept-Patch": FRAGMENT if status == 201 else f"{SDP}, {FRAGMENT}",
        }
        self._deletable.append((session.path, session.token))
        return self._with_links(Response(sdp, status, headers, SDP))

    async def _serve_session(self, request: Request, stream: Stream, body: str) -> Response:
        session = stream.sessions.get(request.path_params["session"])
        url = request.scope["path"], request.query_params.get("token")
        # Only the very URL in `Location` works, so that a client which resolves it wrongly fails.
        if session and url != (session.path, session.token):
            session = None
        if request.method == "DELETE" and url in self._deletable:
            self._deletable.remove(url)
            if session is None:
                return Response()
        if session is None:
            raise Refusal(404, "Session not found")
        match request.method:
            case "DELETE":
                session.close()
                return Response()
            case "PATCH":
                try:
                    return await _patch(request, session, body)
                except ValueError:
                    raise Refusal(400, "Unable to parse SDP") from None
            case "POST":
                allowed = "OPTIONS, HEAD, GET, PATCH, DELETE"
                raise Refusal(405, "Method not allowed", {"Allow": allowed})
        return Response(status_code=204, headers={"Accept-Patch": FRAGMENT})

    def _locate(self, request: Request, session: Session) -> str:
        path = quote(session.path)
        match self._settings.location:
            case "absolute":
                return str(request.base_url.replace(path=path))
            case "root-relative":
                return path
            case "path-relative":
                return "/".join(path.split("/")[-2:])
            case "query":
                session.token = secrets.token_hex(8)
                return f"{path}?token={session.token}"

    def _with_links(self, response: Response) -> Response:
        for link in self._settings.links:
            response.headers.append("Link", link)
        return response


async def _patch(request: Request, session: Session, body: str) -> Response:
    if _media_type(request) == SDP:
        if not session.awaits_answer:
            raise Refusal(422, "Tracks cannot be renegotiated")
        await session.accept_answer(body)
        return Response(status_code=204)
    if _media_type(request) != FRAGMENT:
        raise Refusal(415, f"Content-Type must be {FRAGMENT}", {"Accept-Patch": FRAGMENT})

    tag = request.headers.get("if-match")
    wildcard = tag in ("*", '"*"')
    # The WHEP client of npm's whip-whep trickles without a tag.
    if tag is None and session.role == "publish":
        raise Refusal(428, "If-Match is required")
    if not wildcard and tag not in (None, session.etag):
        raise Refusal(412, "The ICE session has changed")
    if session.awaits_answer:
        raise Refusal(409, "Answer the counter-offer first")

    fragment = Fragment.parse(body)
    if fragment.ufrag is None or fragment.ufrag == session.remote_ufrag:
        await session.trickle(fragment)
        return Response(status_code=204)
    if not wildcard or fragment.password is None:
        raise Refusal(400, "An ICE restart needs ice-pwd and a wildcard If-Match")
    reply = session.restart(fragment.ufrag, fragment.password)
    await session.trickle(fragment)
    return Response(reply, headers={"ETag": session.etag}, media_type=FRAGMENT)


def _media_type(request: Request) -> str:
    return request.headers.get("content-type", "").partition(";")[0].strip().lower()
