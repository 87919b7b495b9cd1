"""Errors: writing the proxy's own, and telling whose fault a provider's is.

`key_refused` and `account_empty` page the operator. They are for refusals that no choice of a
caller can bring about: not of a prompt, a model, a stream, a session or a size.
"""

import re
from collections.abc import Callable

from proxy.errors import ProxyError, bad_reply
from proxy.relay.messages import Answer, Json, parse_object

ERRORS = tuple(range(400, 600))  # For a request whose failure the handler deals with.

# Whether a body is one that the provider itself would write.
OwnForm = Callable[[bytes], bool]

# All that Kong, APISIX and the clouds' API gateways say when they have no route.
_GATEWAY_KEYS = {"message", "error_msg", "request_id", "statusCode", "code"}
_GATEWAY_WORDS = re.compile(rb"no route|route not found|page not found|default backend", re.I)
_OF_THE_ACCOUNT = re.compile(r"key|account|credential|organi[sz]ation|suspended", re.I)
_OF_THE_REQUEST = re.compile(
    r"model|prompt|image|moderat|polic|avatar|quality|duration|resolution|speed|codec", re.I
)
_NO_ROOM = re.compile(r"capacity|concurren|session limit", re.I)


class StaleToken(ProxyError):
    """The provider has refused a token that was minted before this create. No session exists."""

    def __init__(self) -> None:
        super().__init__(503, "unavailable", "The service is unavailable for now.", 1)


def problem(error: ProxyError, _request_id: str) -> Json:
    """An error as problem details (RFC 9457)."""
    title = error.code.replace("_", " ").capitalize()
    fields = {"type": error.code, "title": title, "detail": error.message, "status": error.status}
    return fields | error.details


def refused() -> ProxyError:
    """For a 401, 402 or 403 that concerns one request. The caller's own credential is good."""
    return ProxyError(403, "refused", "The service refused this request.")


def json_with(is_own: Callable[[Json], object]) -> OwnForm:
    def matches(body: bytes) -> bool:
        try:
            document = parse_object(body)
        except ValueError:
            return False
        return not document or bool(is_own(document))

    return matches


any_json = json_with(lambda document: document.keys() - _GATEWAY_KEYS)


def is_page(body: bytes) -> bool:
    return body.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"<")


def any_text(body: bytes) -> bool:
    """For servers that word their errors freely."""
    return not (is_page(body) or _GATEWAY_WORDS.search(body))


def says_gone(answer: Answer, is_own: OwnForm = any_json) -> bool:
    """Whether the provider itself, and not its gateway, says that the session is gone.

    Its gateway's 404 is a fault: passed on, it would make the client hang up.
    """
    if answer.status not in (404, 410):
        return False
    if (answer.body or answer.status == 404) and not is_own(answer.body):
        raise bad_reply(f"a {answer.status} that is not in the provider's own form")
    return True


def says_full(answer: Answer, model: str | None) -> bool:
    """Whether the provider is at capacity. A bare 503 may only be its gateway's failure."""
    if answer.status not in (429, 503) or not any_json(answer.body):
        return False
    text = answer.body.decode(errors="replace")
    # The provider may quote the model's name, which a caller can choose.
    if model and _NO_ROOM.search(model):
        text = text.replace(model, "")
    return bool(_NO_ROOM.search(text))


def blames_the_key(answer: Answer, is_own: OwnForm) -> bool:
    """Whether an answer to a request under the operator's key says that the key is bad.

    A 403 can also mean that a firewall blocked a prompt, or be about a model that the plan lacks.
    So it counts only if the provider itself names the account, and nothing that a caller chooses.
    """
    if answer.status != 403 or not is_own(answer.body):
        return answer.status == 401
    text = answer.body.decode(errors="replace")
    return bool(_OF_THE_ACCOUNT.search(text)) and not names_a_choice(text)


def names_a_choice(text: str) -> bool:
    """Whether a refusal mentions something that a caller chooses."""
    return bool(_OF_THE_REQUEST.search(text))
