"""Luxxon's errors: whose fault each is, and how the proxy's own look in its dialect."""

from datetime import UTC, datetime

from proxy.dialect.call import Call
from proxy.dialect.refusals import any_text, json_with, refused, says_gone
from proxy.errors import ProxyError, account_empty, key_refused
from proxy.relay.messages import Answer, Json

# A feed holds credit for its whole length. An account that cannot hold this much is empty.
_SHORT_FEED_SECONDS = 120
_NO_CREDIT = ("INSUFFICIENT_CREDIT", "INSUFFICIENT_POOL")
# The routes that no consumer's key can do without, and the codes that say it may not use them.
_ESSENTIAL = {"create": ("INSUFFICIENT_SCOPE", "NOT_AUTHORIZED"), "get": ("INSUFFICIENT_SCOPE",)}
_CODES = {
    "invalid_request": "INVALID_INPUT",
    "unauthorized": "NOT_AUTHENTICATED",
    "forbidden": "NOT_AUTHORIZED",
    "refused": "NOT_AUTHORIZED",
    "bad_gateway": "EXTERNAL_ERROR",
}
_is_own = json_with(lambda error: isinstance(error.get("code"), str))


def caused_error(call: Call, answer: Answer) -> Json:
    """The document of an error that the caller may see. Any other is raised."""
    error = call.error_document(answer)
    code = error.get("code")
    # A dedicated key may be an operator's, which cannot request a feed.
    essential = () if call.upstream.config.dedicated else _ESSENTIAL.get(call.route.name, ())
    if answer.status == 401 or (code in essential and _is_own(answer.body)):
        raise key_refused(answer.status)
    if answer.status == 402 or code in _NO_CREDIT:
        raise _lack_of_credit(call)
    if answer.status == 403 and (code in _ESSENTIAL["create"] or not _is_own(answer.body)):
        raise refused()
    if answer.status == 429:  # Its message may give the limits of the operator's account.
        busy = call.neutral_error(429, "The service is busy. Try again shortly.")
        return busy | {"code": code or busy["code"]}
    return error


def _lack_of_credit(call: Call) -> ProxyError:
    if not call.route.creates:  # The feed's length was fixed before, and it may be another's.
        return refused()
    if call.json()["maxDurationSeconds"] <= _SHORT_FEED_SECONDS:
        return account_empty()
    message = "A feed of this length is not available now. Ask for less in maxDurationSeconds."
    return ProxyError(400, "duration_too_long", message)


def is_gone(call: Call, answer: Answer) -> bool:
    if call.route.ticket:
        # A feed outlives its connections. But a gateway's 404 must not make a client drop one.
        if call.route.ticket.purpose == "media":
            says_gone(answer, any_text)
        return False
    if not says_gone(answer, _is_own):
        return False
    # A missing frame or settlement is a 404 too, and says nothing of the session.
    return (
        call.route.name == "get" or call.error_document(answer).get("code") == "SESSION_NOT_FOUND"
    )


def error_body(error: ProxyError, _request_id: str) -> Json:
    now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    code = _CODES.get(error.code, error.code.upper())
    return {"statusCode": error.status, "code": code, "message": error.message, "timestamp": now}
