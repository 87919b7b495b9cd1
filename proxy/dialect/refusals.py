"""Errors: writing the proxy's own, and telling the provider's from those of its gateway."""

from proxy.errors import ProxyError, bad_reply
from proxy.relay.messages import Answer, Json, parse_object

# All that Kong, APISIX and the clouds' API gateways say when they have no route.
_GATEWAY_KEYS = {"message", "error_msg", "request_id", "statusCode"}


def problem(error: ProxyError, _request_id: str) -> Json:
    """An error as problem details (RFC 9457)."""
    title = error.code.replace("_", " ").capitalize()
    fields = {"type": error.code, "title": title, "detail": error.message, "status": error.status}
    return fields | error.details


def is_from_gateway(answer: Answer, *, speaks_json: bool = True) -> bool:
    try:
        document = parse_object(answer.body)
    except ValueError:
        return speaks_json or answer.body.lstrip().startswith(b"<")
    return speaks_json and bool(document) and document.keys() <= _GATEWAY_KEYS


def says_gone(answer: Answer, *, speaks_json: bool = True) -> bool:
    """Only the provider's own word ends a session.

    Its gateway's 404 is a fault: passed on, it would make the client hang up.
    """
    if answer.status not in (404, 410):
        return False
    if (answer.body or answer.status == 404) and is_from_gateway(answer, speaks_json=speaks_json):
        raise bad_reply(f"a {answer.status} that is not in the provider's own form")
    return True
