"""Decart's errors: whose fault each is, and whether it says that a session is over."""

import time

from proxy.dialect.call import Call
from proxy.dialect.refusals import blames_the_key, json_with, refused, says_gone
from proxy.errors import account_empty, key_refused
from proxy.providers.decart.tokens import stale_token
from proxy.relay.messages import Answer, Json

_is_own = json_with(lambda error: error.keys() & {"type", "title", "detail"})


def caused_error(call: Call, answer: Answer) -> Json:
    """The document of an error that the caller may see. Any other is raised."""
    error = call.error_document(answer)
    if is_empty_account(error) or (answer.status == 402 and not call.known_session):
        raise account_empty()
    if answer.status == 429:  # Its message may give the limits of the operator's account.
        return call.neutral_error(429, "The service is busy. Try again shortly.")
    if call.token and _concerns_the_token(answer) and (stale := stale_token(call)):
        raise stale
    if _has_outlived_its_token(call, answer):
        answer.status = 404
        return call.neutral_error(404, "There is no such session.")
    if answer.status in (401, 402, 403) and not call.route.ticket:
        raise key_refused(answer.status) if _concerns_our_key(call, answer) else refused()
    return error


def is_empty_account(error: object) -> bool:
    title = error.get("title") if isinstance(error, dict) else None
    return (
        str(title).lower().startswith("insufficient credit")
    )  # Further on, it may quote a caller.


def is_gone(call: Call, answer: Answer) -> bool:
    return says_gone(answer, _is_own) or _has_outlived_its_token(call, answer)


def _concerns_the_token(answer: Answer) -> bool:
    """How a token's second session would be refused is unknown. After a 4xx, no session exists."""
    return answer.status in (401, 403, 409) or (
        answer.status < 500 and b"token" in answer.body.lower()
    )


def _concerns_our_key(call: Call, answer: Answer) -> bool:
    """A capped session runs under a client token, and only the request for that has our key."""
    if session := call.known_session:
        return answer.status == 401 and not session.credential
    has_our_key = not call.max_seconds or answer.url.endswith("/tokens")
    return has_our_key and blames_the_key(answer, _is_own)


def _has_outlived_its_token(call: Call, answer: Answer) -> bool:
    """The session's own token has expired, and the session before it."""
    session = call.known_session
    is_denied = answer.status == 401 or (answer.status == 403 and _is_own(answer.body))
    if not is_denied or call.route.ticket or not (session and session.max_seconds):
        return False
    return time.time() > session.started + session.max_seconds
