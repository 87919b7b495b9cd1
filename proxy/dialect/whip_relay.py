"""WHIP (RFC 9725) and WHEP exchanges, for any provider whose media speaks them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast
from urllib.parse import urljoin

from pydantic import Field

from proxy.config.schema import UpstreamConfig
from proxy.config.values import HostPattern, IceHost, origin_of
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Alive, Outcome
from proxy.dialect.routes import KIB, Content, Exchange, Replies
from proxy.dialect.upstream import is_among
from proxy.dialect.white_label import map_ice_host
from proxy.errors import account_empty, bad_reply, key_refused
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
_UNSUPPORTED = (404, 405, 501)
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

    def allows(self, url: str) -> bool:
        return is_among(url, [origin_of(self.base_url), *self.allowed_hosts])


@dataclass(frozen=True, slots=True)
class Relay:
    """An exchange with one endpoint or session URL."""

    call: Call
    url: str
    signed: bool  # Whether the operator's key goes along. If not, the URL is the credential.

    @property
    def _config(self) -> MediaConfig:
        return cast(MediaConfig, self.call.upstream.config)

    def offer(self, open_at: Callable[[str], tuple[Outcome, str]]) -> Exchange:
        """`open_at` turns the session's URL into an outcome, and the client's URL for it."""
        forward = self._forward()
        forward.expects = (406,)
        forward.headers.setdefault("accept", SDP)
        answer = yield forward
        if answer.status == 406 and not (answer.header("location") and _is_sdp(answer)):
            return refusal(self.call, answer)
        session_url = urljoin(answer.url, answer.header("location")).partition("#")[0]
        if not answer.header("location") or not self._config.allows(session_url):
            raise bad_reply("Location is missing, or its host is not in allowed_hosts")
        outcome, location = open_at(session_url)
        yield outcome
        if not _is_sdp(answer) or not answer.body.lstrip().startswith(b"v="):
            raise bad_reply("the answer to an offer is not SDP")
        reply = self._reply(answer)
        reply.headers.append(("location", location))
        return reply

    def exchange(self) -> Exchange:
        return self._reply((yield self._forward()))

    def check(self) -> Exchange:
        """GET of a session. Servers may answer 404 to any GET, and to any PATCH.

        So a 404 counts only from a method that has been seen to succeed on this server.
        """
        forward, proven = self._forward(), self.call.upstream.proven
        forward.expects = _UNSUPPORTED if "GET" not in proven else _UNSUPPORTED[1:]
        if (answer := (yield forward)).status not in forward.expects:
            yield Alive(check="GET")
            return self._reply(answer)
        # An empty trickle under a tag that is never current changes nothing.
        headers = forward.headers | {"content-type": SDP_FRAGMENT, "if-match": '"none"'}
        unknown = _UNSUPPORTED if "PATCH" not in proven else _UNSUPPORTED[1:]
        trickle = replace(forward, method="PATCH", headers=headers, expects=_STILL_THERE + unknown)
        if (yield trickle).status not in unknown:
            yield Alive(check="PATCH")
        return Reply(204)

    def _forward(self) -> Forward:
        # Checked on every use, so that taking a host off the list also stops URLs sealed before.
        if not self._config.allows(self.url):
            raise bad_reply("the media host is not in allowed_hosts")
        forward = self.call.forward(self.url, signed=self.signed)
        for name in ("accept", "content-type"):  # Both default to JSON, which is wrong here.
            if name not in self.call.headers or name not in self.call.route.headers:
                forward.headers.pop(name, None)
        forward.may_follow = self._config.allows
        return forward

    def _reply(self, answer: Answer) -> Reply:
        is_sdp = _is_sdp(answer)
        also = ("accept-post", "accept-patch", *(["content-type"] if is_sdp else []))
        headers = from_provider(answer.headers, also) + [
            ("link", f"<{map_ice_host(uri, self._config.ice_hosts)}>{parameters}")
            for uri, parameters in ice_server_links(answer.headers)
        ]
        return Reply(answer.status, headers, answer.body if is_sdp else b"")


def _is_sdp(answer: Answer) -> bool:
    return answer.header("content-type").partition(";")[0].strip().lower() in (SDP, SDP_FRAGMENT)


def refusal(call: Call, answer: Answer) -> Reply:
    """Media servers word their errors freely, so only the status crosses."""
    if answer.status in (401, 403):
        raise key_refused(answer.status)
    if answer.status == 402:
        raise account_empty()
    return call.reply(answer, call.neutral_error(answer.status, _MEANINGS.get(answer.status)))
