"""`/v1/stream`: the control socket of Decart's SDKs. Every connection is a session."""

import json
import os
import re
from collections import deque
from functools import partial
from urllib.parse import parse_qsl, urlencode

import orjson

from proxy.dialect.call import Call
from proxy.dialect.dialogue import Closing, Dialogue, Inward, Outward
from proxy.dialect.figures import duration
from proxy.dialect.outcomes import Connected, Failed, Generating, Opened, Over, Priced, Usage
from proxy.dialect.provider_errors import PROMPT_CHARACTERS, note_error
from proxy.dialect.refusals import names_a_choice
from proxy.dialect.routes import KIB, Exchange, Route
from proxy.errors import (
    ProxyError,
    UpstreamFault,
    account_empty,
    account_full,
    forbidden,
    invalid,
    key_refused,
)
from proxy.identity.sessions import Session
from proxy.providers.decart import messages, tokens
from proxy.providers.decart.terms import choose_model
from proxy.relay.messages import Forward, Json, Reply, parse_object

_NORMAL_CLOSES = (1000, 1005)
_ID_PREFIX = "socket:"  # The provider names a session late or never, so the proxy names it.
_FREE_CANDIDATES = 100  # They come one to a message, where HTTP takes them in batches.
_SMALL_BYTES = 256 * KIB  # A message, less its image.
_AWAITED_ACKS = 16

_QUERY = {
    "resolution": ("720p", "1080p"),
    "speed": ("fast",),
    "livekit_early_room_info": ("true", "false"),
    "livekit_server_codec": ("vp8", "vp9", "h264"),
}
_CONNECTING = ("livekit_room_info", "answer")
_FROM_PROVIDER = (
    *("queue_position", "status", "livekit_room_info", "prompt_ack", "set_image_ack", "error"),
    *("generation_started", "generation_tick", "generation_ended"),
    *("ready", "session_id", "offer", "answer", "ice-candidate"),
)
_NO_CREDIT = re.compile(r"insufficient[ _]credit", re.IGNORECASE)
_BAD_KEY = re.compile(r"api key|unauthorized|\b401\b", re.IGNORECASE)
_FULL = re.compile(r"(concurrent )?session limit reached", re.IGNORECASE)
_BAD_TOKEN = re.compile(rf"{_BAD_KEY.pattern}|token|forbidden|permission denied", re.IGNORECASE)
_OF_THE_ACCOUNT = re.compile(f"{_BAD_KEY.pattern}|{_NO_CREDIT.pattern}", re.IGNORECASE)
_NOT_BINDING = ("status", "ready", "prompt_ack", "set_image_ack", "error")
_STOPS_ON_POLICY = re.compile(r"decart-js-sdk/(?!0\.[01]\.)\d")  # From 0.2 on.


class Stream(Dialogue):
    def __init__(self, call: Call) -> None:
        query = dict(parse_qsl(call.query))
        self._request = self._call = call
        self.model, provider_model = choose_model(call, query.get("model"))
        self._query = {"model": provider_model} | _options(call, query)
        self._opened_with: str | None = None
        self._candidates = 0
        self._has_no_credit = self._has_given_error = False
        self._prompts: str | None = ""  # All so far, for the provider may quote any. Or too many.
        # Prompts as the provider got them, and as the client wrote them.
        self._repaired: deque[tuple[str, str]] = deque(maxlen=_AWAITED_ACKS)
        self.tier, self.agent = self._query.get("speed"), self._query.get("user_agent", "")
        self._may_be_quoted = bool(_OF_THE_ACCOUNT.search(f"{self.model} {self.agent}"))
        self.reconnects = not _STOPS_ON_POLICY.match(self.agent)

    def prepare(self) -> Exchange:
        call = self._request
        self._has_no_credit = self._has_given_error = False
        _, self._query["model"] = choose_model(call, self.model)
        token, cap = yield from tokens.cap_token(call, self._query["model"])
        query = urlencode({"api_key": token or call.upstream.key} | self._query)
        self.forward = Forward("GET", f"{call.provider_url()}?{query}", {})
        name = _ID_PREFIX + os.urandom(16).hex()
        self._call = call.about(name, credential=token, model=self.model, max_seconds=cap)
        yield Opened(self._call.session)
        if self.tier:
            yield Priced(self.tier)
        return Reply(101)

    def from_client(self, message: bytes) -> Inward:
        try:
            document = messages.only_listed(parse_object(message))
        except ValueError as error:
            raise invalid(f"A message {error}.") from None
        if document is None:
            return Inward(None)
        kind, steering = document["type"], document.get("initial_state") or document
        prompt, image = steering.get("prompt"), steering.get("image_data")
        # Written anew, so that the provider reads exactly what has been checked.
        checked = orjson.dumps(document)
        if len(checked) - len(image or "") > _SMALL_BYTES:
            cause = f"Apart from its image, a message may have {_SMALL_BYTES} bytes."
            raise ProxyError(413, "too_large", cause)
        self._call.note(prompt, image)
        if not self.is_connected:
            said = f"{prompt} {document.get('sdp')} {document.get('candidate')} {image!s:.1000}"
            self._may_be_quoted |= bool(_OF_THE_ACCOUNT.search(said))
        if prompt and self._prompts is not None and prompt not in self._prompts:
            fits = len(self._prompts) + len(prompt) < PROMPT_CHARACTERS
            self._prompts = f"{self._prompts} {prompt}" if fits else None
        if steering["type"] == "prompt" and prompt and "\ufffd" in prompt:
            self._repaired.append((prompt, messages.prompt_as_written(message)))
        if kind in messages.STEERING:
            return Inward(checked, decline=partial(self._failed_ack, kind, prompt))
        if kind == "answer":  # To the provider's offer, when it restarts ICE.
            return Inward(checked)
        if kind == "ice-candidate":
            self._candidates += 1
            return Inward(checked, is_counted=self._candidates > _FREE_CANDIDATES)
        # A second join might be a second session under one slot. A later offer restarts ICE.
        earlier, self._opened_with = self._opened_with, kind
        if earlier and "livekit_join" in (earlier, kind):
            raise invalid("A socket carries one session, so it can join only once.")
        return Inward(checked, is_counted=earlier is not None)

    def from_provider(self, message: bytes) -> Outward:
        try:
            document = parse_object(message)
        except ValueError:
            return Outward(None)
        kind = document.get("type")
        if kind not in _FROM_PROVIDER:
            return Outward(None)
        if kind in _CONNECTING and not self.is_connected:
            self.is_connected = True
            tokens.confirm(self._request)
        text = self._text_of(self._public(document))
        if kind == "error" or document.get("success") is False:
            self._has_given_error |= kind == "error"
            refusal = None
            if kind == "error" and not self.is_connected:
                is_full = document.get("error_type") == "capacity"
                refusal = self._refusal(document.get("error"), is_full)
            return Outward(text, self._explain(document), refusal=refusal)
        return Outward(text, _meter(document), is_binding=kind not in _NOT_BINDING)

    def refusal_in_close(self, code: int, reason: str) -> ProxyError | None:
        return self._refusal(reason, code == messages.TRY_AGAIN_LATER)

    def _refusal(self, text: object, is_full: bool) -> ProxyError | None:
        """A caller who has used the provider's words must not get the account skipped."""
        if fault := self._operators_fault(text):
            return None if self._may_be_quoted else fault
        if is_full:
            return account_full()
        return tokens.stale_token(self._request) if _BAD_TOKEN.search(str(text)) else None

    def explain_close(self, code: int, reason: str) -> Failed | None:
        if code in _NORMAL_CLOSES or self._has_given_error:  # An error message says more.
            return None
        return self._explain(reason, f"close {code}")

    def _explain(self, said: object, label: str = "") -> Failed:
        prompts = None if self._prompts is None else self._prompts.split()
        return note_error(self._call, said, label, all_prompts=prompts)

    def closing(self, code: int, reason: str) -> Closing:
        fault = self._operators_fault(reason)
        if self._has_no_credit:
            # The client is not told the provider's reason, on which newer SDKs would have stopped.
            return Closing(messages.POLICY_VIOLATION, "unavailable")
        return Closing(code, messages.code_of(fault) if fault else str(self._call.scrub(reason)))

    def _failed_ack(self, kind: str, prompt: str | None, error: ProxyError) -> str:
        ack = {"type": f"{kind}_ack", "success": False, "error": messages.words_for(error)}
        return self._text_of(ack | {"prompt": prompt} if kind == "prompt" else ack)

    def _text_of(self, message: Json) -> str:
        """An SDK matches an ack by its prompt's exact text, even with half an emoji in it."""
        if message["type"] == "prompt_ack":
            for sent, written in self._repaired:
                if sent == message.get("prompt"):
                    self._repaired.remove((sent, written))
                    return json.dumps(message | {"prompt": written})
        return orjson.dumps(message).decode()

    def _public(self, document: Json) -> Json:
        call = self._call
        for name in ("session_id", "room_name"):
            if isinstance(private := document.get(name), str):
                # Not the sealed id: no HTTP route may act on this session.
                call.hide(private, call.session.fingerprint)
        public: Json = call.scrub(document)
        public["type"] = document["type"]
        if document["type"] == "livekit_room_info":
            public |= {name: document.get(name) for name in ("livekit_url", "token")}
        if document["type"] == "error" and (fault := self._operators_fault(document.get("error"))):
            return messages.error_message(fault)
        if self._operators_fault(document.get("reason")):
            public["reason"] = "error"
        return public

    def _operators_fault(self, text: object) -> UpstreamFault | None:
        """Words about the operator's account would mislead the client, and must raise an alert."""
        # The provider may quote the caller, who must not be able to raise that alert.
        words = str(text).replace(self._query["model"], "")
        has_our_key = not (self.is_connected or self._call.session.credential)
        if _NO_CREDIT.match(str(text)):
            fault, self._has_no_credit = account_empty(), True
        elif _FULL.match(words):
            fault = account_full()
        elif has_our_key and _BAD_KEY.search(words) and not names_a_choice(str(text)):
            fault = key_refused(401)
        else:
            return None
        self._call.trace.error = fault
        return fault


def is_socket(session: Session) -> bool:
    return session.id.startswith(_ID_PREFIX)


def _options(call: Call, query: dict[str, str]) -> dict[str, str]:
    options = {name: query[name] for name in _QUERY if name in query}
    for name, value in options.items():
        if value not in _QUERY[name]:
            raise invalid(f"{name} must be {' or '.join(_QUERY[name])}.")
    if (speed := options.get("speed")) and speed not in call.caller.config.tiers:
        raise ProxyError(403, "tier_refused", f"This account may not use speed={speed}.")
    call.tier = speed
    if re.fullmatch(r"[ -~]{1,256}", agent := query.get("user_agent", "")):
        options["user_agent"] = agent
    return options


def _meter(document: Json) -> Connected | Generating | Usage | Over | None:
    kind, seconds = document["type"], duration(document.get("seconds"))
    if kind in _CONNECTING:
        return Connected()
    if kind == "generation_started":
        return Generating()
    if kind == "generation_ended":
        reason = document.get("reason")
        return Over(seconds, reason if isinstance(reason, str) else None, kind)
    return Usage(seconds, kind) if kind == "generation_tick" else None


def _watch(_: Call) -> Reply:
    """All tenants share one account, in which a room's name is all that a viewer needs."""
    raise forbidden("Watching a stream is not allowed here.")


# fmt: off
ROUTES = [
    Route("stream", "GET", "/v1/stream", Stream, "Run a session over the SDKs' WebSocket",
          gives={101: None}, query=("api_key", "model", *_QUERY, "user_agent"), rate="create",
          creates=True, websocket=True, key_in_query="api_key", reject=messages.reject),
    Route("watch", "POST", "/watch-stream/{room}", _watch, "Always refused", gives={}, local=True),
]
# fmt: on
