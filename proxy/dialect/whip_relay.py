"""WHIP (RFC 9725) and WHEP exchanges, for any provider whose media speaks them."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import cast

from pydantic import Field

from proxy.config.schema import UpstreamConfig
from proxy.config.values import HostPattern, IceHost, origin_of
from proxy.dialect.call import Call
from proxy.dialect.locations import resolve
from proxy.dialect.outcomes import Alive, Outcome, Over, Proof, Sent
from proxy.dialect.provider_errors import note_refusal
from proxy.dialect.refusals import ERRORS, any_text, is_page, refused, says_gone
from proxy.dialect.routes import KIB, Content, Exchange, Replies
from proxy.dialect.upstream import is_among
from proxy.dialect.white_label import map_ice_host
from proxy.errors import bad_reply
from proxy.relay.headers import from_provider, ice_server_links
from proxy.relay.messages import Answer, Forward, Reply

SDP = "application/sdp"
SDP_FRAGMENT = "application/trickle-ice-sdpfrag"
OFFER = Content(str, (SDP,), 256 * KIB)
PATCH = Content(str, (SDP_FRAGMENT, SDP), 256 * KIB)
HEADERS = ("content-type", "accept", "if-match")
OPENED: Replies = {201: OFFER, 406: Content(object, (SDP, "application/json"))}
PATCHED: Replies = {204: None, 200: Content(str, (SDP_FRAGMENT,))}
EMPTY: Replies = {200: None, 204: None}

_STILL_THERE = (400, 409, 412, 422)
_NO_GET = (400, 403, 405, 501)
_NO_PATCH = (405, 415, 501)
_REDIRECTS = (307, 308)
_MAX_REDIRECTS = 3
_MEANINGS = {
    400: "The media server could not use the SDP.",
    409: "The stream has no publisher yet, or already has one.",
    412: "If-Match does not hold the current ETag.",
    415: "The media server does not take this content type.",
    422: "The media server does not support these tracks or this kind of PATCH.",
    428: "This request needs If-Match.",
}


class MediaConfig(UpstreamConfig):
    allowed_hosts: list[HostPattern] = Field([])
    ice_hosts: dict[IceHost, IceHost] = Field({})

    @property
    def origins(self) -> list[str | None]:
        return [origin_of(self.base_url), *self.allowed_hosts]

    def allows(self, url: str) -> bool:
        return is_among(url, self.origins)


@dataclass(frozen=True, slots=True)
class Relay:
    """An exchange with one endpoint or session URL."""

    call: Call
    url: str
    signed: bool  # Whether the operator's key goes along. If not, the URL is the credential.

    @property
    def _config(self) -> MediaConfig:
        return cast(MediaConfig, self.call.upstream.config)

    def offer(self, open_at: Callable[[str, bool], tuple[list[Outcome], str]]) -> Exchange:
        """`open_at` gives outcomes, and the client's URL for the session.

        It gets the session's URL, and whether the server has made a counter-offer.
        """
        forward = self._forward()
        forward.expects = (406,)
        forward.headers.setdefault("accept", SDP)
        answer = yield from self._send(forward)
        if answer.status == 406 and not (answer.header("location") and _is_sdp(answer)):
            note_refusal(self.call, answer)
            return refusal(self.call, answer)
        if not (session_url := self._location(answer)):
            yield Sent()
            raise bad_reply("Location is missing, or its host is not in allowed_hosts")
        outcomes, location = open_at(session_url, answer.status == 406)
        yield from outcomes
        if not _is_sdp(answer) or not answer.body.lstrip().startswith(b"v="):
            raise bad_reply("the answer to an offer is not SDP")
        reply = self._reply(answer)
        reply.headers.append(("location", location))
        return reply

    def exchange(self) -> Exchange:
        return self._reply((yield from self._send(self._forward())))

    def is_refused(self) -> Generator[Forward, Answer, bool]:
        """Whether the server refuses this request, and not because it is busy or failing."""
        answer = yield from self._send(replace(self._forward(), expects=ERRORS))
        return 400 <= answer.status < 500 and answer.status not in (408, 429)

    def check(self) -> Exchange:
        """Whether a session lives, by GET or else by PATCH.

        A server may answer 404 to either whatever the URL, so a 404 counts only from a method that
        has been seen to succeed.
        """
        get, proven = replace(self._forward(), expects=(404, *_NO_GET)), self.call.upstream.proven
        shown = yield from self._send(get)
        if _is_success(shown) and (yield from self._shows_life(get, shown)):
            return self._reply(shown)
        is_gone = shown.status == 404 and "GET" in proven and says_gone(shown, any_text)

        # An empty trickle under a tag that is never current changes nothing.
        headers = get.headers | {"content-type": SDP_FRAGMENT, "if-match": '"none"'}
        expects = _STILL_THERE + _NO_PATCH + (() if "PATCH" in proven else (404,))
        trickle = replace(get, method="PATCH", headers=headers, expects=expects)
        answer = yield from self._send(replace(trickle, expects=ERRORS) if is_gone else trickle)
        if is_gone and answer.status != 412:  # Only a session that exists has a tag to compare.
            yield Over()
            return refusal(self.call, shown)
        if _is_success(answer) or answer.status in _STILL_THERE:
            yield from self._shows_life(trickle, answer)
        return Reply(204)

    def _shows_life(
        self, forward: Forward, answer: Answer
    ) -> Generator[Forward | Outcome, Answer, bool]:
        """A server that says the same of any URL would keep a dead session's clock running."""
        method, proven = forward.method, self.call.upstream.proven
        blind, sharp = f"{method}:blind", f"{method}:sharp"
        yield Proof(method)
        if blind in proven:
            return False
        if sharp not in proven:
            made_up = replace(forward, url=forward.url + "00", expects=ERRORS)
            status = (yield from self._send(made_up)).status
            if status == answer.status:
                yield Proof(blind)
                return False
            if status < 500:
                yield Proof(sharp)
        yield Alive()
        return True

    def _send(self, forward: Forward) -> Generator[Forward, Answer, Answer]:
        """Follows redirects, whose targets need the same corrections as a session's URL."""
        forward = replace(forward, expects=forward.expects + _REDIRECTS)
        for _ in range(_MAX_REDIRECTS + 1):
            if (answer := (yield forward)).status not in _REDIRECTS:
                return answer
            if not (target := self._location(answer)):
                raise bad_reply("a redirect to a host that is not allowed")
            forward = replace(forward, url=target)
        raise bad_reply(f"more than {_MAX_REDIRECTS} redirects")

    def _location(self, answer: Answer) -> str | None:
        config = self._config
        return resolve(answer.header("location"), answer.url, config.base_url, config.origins)

    def _forward(self) -> Forward:
        # Checked on every use, so that taking a host off the list also stops URLs sealed before.
        if not self._config.allows(self.url):
            raise bad_reply("the media host is not in allowed_hosts")
        forward = self.call.forward(self.url, signed=self.signed)
        for name in ("accept", "content-type"):  # Both default to JSON, which is wrong here.
            if name not in self.call.headers or name not in self.call.route.headers:
                forward.headers.pop(name, None)
        return forward

    def _reply(self, answer: Answer) -> Reply:
        is_sdp = _is_sdp(answer)
        also = ("accept-post", "accept-patch", *(["content-type"] if is_sdp else []))
        headers = from_provider(answer.headers, also) + [
            ("link", f"<{map_ice_host(uri, self._config.ice_hosts)}>{parameters}")
            for uri, parameters in ice_server_links(answer.headers)
        ]
        return Reply(answer.status, headers, answer.body if is_sdp else b"")


def _is_success(answer: Answer) -> bool:
    # A page is what a web server in front gives for any path.
    return answer.status < 300 and not is_page(answer.body)


def _is_sdp(answer: Answer) -> bool:
    return answer.header("content-type").partition(";")[0].strip().lower() in (SDP, SDP_FRAGMENT)


def refusal(call: Call, answer: Answer) -> Reply:
    """Media servers word their errors freely, so only the status is passed on."""
    if answer.status in (401, 402, 403):
        raise refused()
    return call.reply(answer, call.neutral_error(answer.status, _MEANINGS.get(answer.status)))
