"""Protoface's errors: whose fault each is, and how the proxy's own look in its dialect."""

from proxy.dialect.call import Call
from proxy.dialect.refusals import blames_the_key, json_with, refused, says_gone
from proxy.errors import ProxyError, account_empty, key_refused
from proxy.relay.messages import Answer, Json, Reply

_ERROR_TYPES = {
    401: "authentication",
    403: "permission",
    404: "not_found",
    409: "conflict",
    422: "unprocessable",
    429: "rate_limit",
    500: "internal",
}
_is_own = json_with(
    # Google's gateways also nest an `error`, with a number for its code.
    lambda body: isinstance(error := body.get("error"), dict) and type(error.get("code")) is not int
)


def refusal(call: Call, answer: Answer) -> Reply:
    error = call.error_document(answer).get("error")
    if answer.status in (401, 402, 403):
        raise _denial(call, answer, error)
    if not isinstance(error, dict):
        return call.reply(answer, call.neutral_error(answer.status))
    public = call.scrub(error) | {"request_id": call.trace.id}
    if answer.status == 429:
        public["message"] = "The service is busy. Try again shortly."  # Theirs names our plan.
    return call.reply(answer, {"error": public})


def _denial(call: Call, answer: Answer, error: object) -> ProxyError:
    if isinstance(error, dict) and error.get("param"):  # Such as the room's token.
        return refused()
    if answer.status == 402 and call.route.creates:
        return account_empty()
    is_about_one = answer.status == 403 and call.params  # A session or an avatar.
    if blames_the_key(answer, _is_own) and not is_about_one:
        return key_refused(answer.status)
    return refused()


def is_gone(_call: Call, answer: Answer) -> bool:
    return says_gone(answer, _is_own)


def error_body(error: ProxyError, request_id: str) -> Json:
    kind = _ERROR_TYPES.get(
        error.status, "service_unavailable" if error.status > 500 else "invalid_request"
    )
    if error.code == "concurrent_sessions":
        kind = "quota_exceeded"
    fields = {"type": kind, "code": error.code, "message": error.message}
    return {"error": fields | {"param": None, "request_id": request_id}}
