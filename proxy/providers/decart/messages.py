"""The socket's wire: what a client may send, and how the proxy words its own errors."""

import json
from types import NoneType

import orjson

from proxy.dialect.dialogue import Closing
from proxy.errors import ProxyError, forbidden, invalid
from proxy.relay.messages import Json

POLICY_VIOLATION, TRY_AGAIN_LATER = 1008, 1013
STEERING = ("prompt", "set_image")
_TEXT, _FLAG = (str, NoneType), (bool, NoneType)
_FROM_CLIENT: dict[str, dict[str, tuple[type, ...]]] = {
    "livekit_join": {
        "passthrough": _FLAG,
        "client_capabilities": (dict, NoneType),
        "initial_state": (dict, NoneType),
    },
    "prompt": {"prompt": _TEXT, "enhance_prompt": _FLAG},
    "set_image": {"image_data": _TEXT, "prompt": _TEXT, "enhance_prompt": _FLAG},
    "offer": {"sdp": _TEXT},
    "answer": {"sdp": _TEXT},
    "ice-candidate": {"candidate": (dict, NoneType)},
}


def only_listed(document: Json, kinds: tuple[str, ...] = tuple(_FROM_CLIENT)) -> Json | None:
    """A client's message with its listed fields only, or None if its type is not listed."""
    if (kind := document.get("type")) not in kinds:
        return None
    if document.get("image_ref") is not None:
        raise forbidden("image_ref cannot be used here: send the image itself.")
    listed: Json = {"type": kind}
    for name, types in _FROM_CLIENT[kind].items():
        if name in document:
            if not isinstance(document[name], types):
                raise invalid(f"The {name} of a {kind} message has the wrong type.")
            listed[name] = document[name]
    if state := listed.get("initial_state"):
        listed["initial_state"] = only_listed(state, STEERING)
    if able := listed.get("client_capabilities"):
        listed["client_capabilities"] = {"frame_timing": able.get("frame_timing") is True}
    return listed


def prompt_as_written(message: bytes) -> str:
    """The standard library's parser, unlike ours, keeps half a surrogate pair."""
    document = json.loads(message)
    return str((document if document["type"] == "prompt" else document["initial_state"])["prompt"])


def _is_final(error: ProxyError) -> bool:
    return error.status < 500 and not error.is_capacity


def code_of(error: ProxyError) -> str:
    return "capacity" if error.is_capacity else error.code


def words_for(error: ProxyError) -> str:
    """The SDKs connect again after any error, unless its text has certain words.

    All know "permission denied". Apps that were written for release 0.2.0 look for "Not allowed".
    """
    stop = "Not allowed: permission denied. " if _is_final(error) else ""
    return f"{stop}{error.message} ({code_of(error)})"


def error_message(error: ProxyError) -> Json:
    message: Json = {
        "type": "error",
        "error": words_for(error),
        "code": code_of(error),
    } | error.details
    if error.is_capacity:
        message["error_type"] = "capacity"
    if error.retry_after:
        message["retry_after"] = error.retry_after
    return message


def reject(error: ProxyError) -> Closing:
    text = orjson.dumps(error_message(error)).decode()
    if _is_final(error):
        return Closing(POLICY_VIOLATION, f"not allowed: {error.code}", text)
    return Closing(TRY_AGAIN_LATER, code_of(error), text)
