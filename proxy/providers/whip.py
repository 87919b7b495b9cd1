"""Any standard WHIP or WHEP server. Each tenant's streams live in a namespace of their own."""

import re
import secrets
from typing import Annotated, Self, cast

from pydantic import AfterValidator, Field, SecretStr, model_validator

from proxy.config.schema import TenantConfig
from proxy.config.sections import KeyMistake, Section
from proxy.config.values import ApiKey, Name
from proxy.dialect import whip_relay
from proxy.dialect.call import Call
from proxy.dialect.outcomes import Alive, Opened, Outcome, Over
from proxy.dialect.refusals import any_text, problem, says_gone
from proxy.dialect.routes import Exchange, Provider, Route, bearer
from proxy.dialect.whip_relay import (
    EMPTY,
    HEADERS,
    OFFER,
    OPENED,
    PATCH,
    PATCHED,
    SDP,
    MediaConfig,
    Relay,
)
from proxy.errors import ProxyError, account_empty, forbidden, invalid, key_refused
from proxy.identity.callers import Direction
from proxy.relay.messages import Answer, Reply, json_reply

_COUNTERED = ".406"  # Ends the id of a session whose server awaits an answer.
_REMEMBERED_ENDPOINTS = 1000
# MediaMTX takes whatever follows the first such segment for a session's id.
_INNER_KEYWORD = re.compile(r"(?<=.)/wh[ie]p(?=/)")


def _template(text: str) -> str:
    parts = re.split(r"(\{tenant\}|\{stream\})", text)
    literal = "".join(parts[::2])
    if sorted(parts[1::2]) != ["{stream}", "{tenant}"]:
        raise ValueError("expected a path with {tenant} and {stream} once each")
    if not text.startswith("/") or not re.fullmatch(r"[\w./~:?&=+@-]*", literal, re.ASCII):
        raise ValueError("expected a path that starts with / and needs no escaping")
    # Otherwise tenant `a` with stream `b-c` would be tenant `a-b` with stream `c`.
    if re.fullmatch(r"[\w.-]*", parts[2]):
        raise ValueError("put a separator such as / or ~ between {tenant} and {stream}")
    return text


Template = Annotated[str, AfterValidator(_template)]


class FixedStream(Section):
    """For a server that gives each stream a secret URL, which no template can spell."""

    publish_url: SecretStr | None = None
    play_url: SecretStr | None = None


class WhipConfig(MediaConfig):
    api_key: ApiKey | None = None
    publish_path: Template = "/{tenant}/{stream}/whip"
    play_path: Template = "/{tenant}/{stream}/whep"
    fixed_streams: dict[Name, dict[Name, FixedStream]] = Field({})
    trickle: bool = True  # If not, the server gets no GET, and no PATCH that it did not ask for.

    def key(self) -> str | None:
        return self.api_key.get_secret_value() if self.api_key else None

    def has_model(self, name: str) -> bool:
        return name.startswith(("publish:", "play:"))

    @model_validator(mode="after")
    def _fixed_hosts_are_allowed(self) -> Self:
        for tenant, streams in self.fixed_streams.items():
            for stream, urls in streams.items():
                for name, url in urls:
                    if url and not self.allows(url.get_secret_value()):
                        message = "expected a URL on the host of base_url or in allowed_hosts"
                        raise KeyMistake(f"fixed_streams.{tenant}.{stream}.{name}", message)
        return self


def _config(call: Call) -> WhipConfig:
    return cast(WhipConfig, call.upstream.config)


def _endpoint(call: Call) -> Relay:
    config = _config(call)
    direction: Direction = "publish" if call.route.path.endswith("/whip") else "play"
    # The router has admitted only letters, digits, '.', '_' and '-' as a stream's name.
    tenant, stream = call.caller.tenant, call.params["stream"]
    if not call.caller.may_stream(direction, stream):
        raise forbidden(f"This credential may not {direction} that stream.")
    if fixed := config.fixed_streams.get(tenant, {}).get(stream):
        if not (url := getattr(fixed, f"{direction}_url")):
            raise ProxyError(404, "not_found", f"That stream has no endpoint to {direction} on.")
        return Relay(call, url.get_secret_value(), signed=True)
    template = getattr(config, f"{direction}_path")
    path = template.format(tenant=tenant, stream=stream)
    is_ambiguous = len(_INNER_KEYWORD.findall(path)) > len(_INNER_KEYWORD.findall(template))
    if is_ambiguous and call.route.method != "DELETE":
        raise invalid("A stream or an account cannot be named whip or whep on this server.")
    return Relay(call, config.base_url + path, signed=True)


def offer(call: Call) -> Exchange:
    endpoint = _endpoint(call)
    call.model = f"{call.route.name}:{call.params['stream']}"

    def open_at(session_url: str, is_countered: bool) -> tuple[list[Outcome], str]:
        _note_accepted(call.upstream.accepted, endpoint.url)
        # Some servers give every session one URL. The fragment, never sent, tells them apart.
        session = call.about(
            f"{session_url}#{secrets.token_urlsafe(6)}{_COUNTERED if is_countered else ''}",
            model=call.model,
            max_seconds=call.caller.max_seconds,
        ).session
        return [Opened(session), Alive()], f"{call.base}/sessions/{session.public_id}"

    return endpoint.offer(open_at)


def _note_accepted(accepted: dict[str, None], url: str) -> None:
    accepted[url] = accepted.pop(url, None)
    if len(accepted) > _REMEMBERED_ENDPOINTS:
        del accepted[next(iter(accepted))]


def at_endpoint(call: Call) -> Exchange | Reply:
    endpoint = _endpoint(call)
    if _config(call).trickle or call.route.method not in ("GET", "HEAD"):
        return endpoint.exchange()
    return Reply(204) if call.route.method == "GET" else Reply(200, [("content-type", SDP)])


def _session(call: Call) -> Relay:
    return Relay(call, call.session.id.partition("#")[0], signed=True)


def patch(call: Call) -> Exchange:
    is_sdp = call.headers.get("content-type", "").lower().startswith(SDP)
    if not (_config(call).trickle or (is_sdp and call.session.id.endswith(_COUNTERED))):
        message = "This server takes no trickled candidates or ICE restart. Put them in the offer."
        return json_reply(405, call.neutral_error(405, message), [("allow", "GET, DELETE")])
    reply = yield from _session(call).exchange()
    yield Alive()
    return reply


def get(call: Call) -> Exchange:
    return (yield from _session(call).check()) if _config(call).trickle else Reply(204)


def delete(call: Call) -> Exchange:
    reply = yield from _session(call).exchange()
    if not call.is_overdue or (yield from _session(call).is_refused()):
        yield Over(by_clock=True)
    else:  # Some servers, such as SRS, answer 200 whether or not the session still ran.
        cap = call.session.max_seconds
        yield Over(by_clock=bool(cap), lasted=cap)
    return reply


def refusal(call: Call, answer: Answer) -> Reply:
    if answer.status in (401, 402) and call.route.creates and _concerns_every_stream(call):
        raise key_refused(401) if answer.status == 401 else account_empty()
    return whip_relay.refusal(call, answer)


def _concerns_every_stream(call: Call) -> bool:
    """A server may want another key for some streams, and callers choose the stream."""
    accepted = call.upstream.accepted
    return not accepted or _endpoint(call).url in accepted


def _is_gone(call: Call, answer: Answer) -> bool:
    # The client writes a PATCH, and may know one that gets a 404 from a live session.
    return says_gone(answer, any_text) and call.route.name != "patch"


def _caveats(config: WhipConfig, tenant: TenantConfig) -> list[str]:
    caveats = []
    if not tenant.streams.publish and not tenant.streams.play:
        caveats.append("no stream can be used until streams.publish or streams.play grants one")
    if not config.trickle and not tenant.limits.max_session_seconds:
        caveats.append(
            "with trickle off, a session that is never deleted counts for lease_seconds and ends "
            "with an estimate; max_session_seconds bounds it"
        )
    if not config.trickle and tenant.limits.has_balances:
        caveats.append("prepaid cannot be enforced: with trickle off, a client can leave unnoticed")
    if config.api_key and config.base_url.startswith("https:"):
        plain = [host for host in config.allowed_hosts if host.startswith("http:")]
        caveats += [f"allowed_hosts lets the key be sent unencrypted to {host}" for host in plain]
    return caveats


_SESSION = "/sessions/{id}"

# fmt: off
PROVIDER = Provider(
    section=WhipConfig,
    routes=[
        *(
            route
            for verb, path in (("publish", "/{stream}/whip"), ("play", "/{stream}/whep"))
            for route in (
                Route(verb, "POST", path, offer, f"Offer to {verb} a stream",
                      takes=OFFER, gives=OPENED, headers=HEADERS, rate="create", creates=True),
                *(
                    Route(f"{verb}_{method.lower()}", method, path, at_endpoint,
                          "Discover the endpoint and its ICE servers", gives=EMPTY)
                    for method in ("OPTIONS", "GET", "HEAD")
                ),
            )
        ),
        # Some publishers end a session here, and not at its Location.
        Route("unpublish", "DELETE", "/{stream}/whip", at_endpoint, "End the stream's publishing",
              gives=EMPTY, rate=None),
        Route("patch", "PATCH", _SESSION, patch, "Trickle, restart ICE or answer an offer",
              takes=PATCH, gives=PATCHED, headers=HEADERS),
        Route("get", "GET", _SESSION, get, "Check that a session exists", gives=EMPTY),
        Route("delete", "DELETE", _SESSION, delete, "End a session", gives=EMPTY, rate=None),
    ],
    sign=bearer,
    error_body=problem,
    refusal=refusal,
    brand_pattern=lambda _: "",
    is_gone=_is_gone,
    takes_prompts=False,
    check="get",
    end=("delete",),
    capped_by="proxy",
    has_meter=False,
    caveats=_caveats,
)
# fmt: on
