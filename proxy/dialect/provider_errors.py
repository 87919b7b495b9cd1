"""Says for the operator why the provider refused a call or ended a session.

Free text is kept only if every prompt that it could quote is at hand. That holds for a create, on
a socket, and at a provider that takes none. Elsewhere an earlier call may have brought a prompt,
through any replica, so only the code, the title and common error words are kept.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from urllib.parse import parse_qsl, urlsplit

from proxy.dialect.call import Call
from proxy.dialect.outcomes import Failed
from proxy.dialect.refusals import is_page
from proxy.relay.messages import Answer, Body, Forward, parse_json
from proxy.telemetry.redaction import plain_opening, plain_title, redact

LONGEST_ERROR = 300
PROMPT_CHARACTERS = 32 * 1024  # With more than this, the prompts count as unknown.
_PARSED_BYTES = 2 * 1024 * 1024  # Parsing more would hold up the loop.
_SCANNED_BYTES = 64 * 1024

_CODE = re.compile(r"[A-Za-z][\w.-]{0,63}", re.ASCII)
_CODE_KEYS = ("code", "error_code", "error_type", "errorReason", "type")
_TEXT_KEYS = ("message", "detail", "error", "errorMessage", "error_description", "msg", "reason")
_USERS_TEXT = re.compile(r"prompt|metadata", re.I)
_SECRET_KEY = re.compile(r"token|key|secret|password|signature|authorization|url|image", re.I)
_SECRET_IN_BODY = re.compile(rb"(?:ice-pwd:|ice-ufrag:|://)([^\s\"\\]{4,500})")


def note_refusal(call: Call, answer: Answer, sent: Forward | None = None) -> Failed:
    target = urlsplit(answer.url)
    parts = [*target.path.split("/"), *(value for _, value in parse_qsl(target.query))]
    secrets = [part for part in parts if len(part) >= 8 and part not in call.route.path]
    secrets += [value for name, value in sent.headers.items() if _is_secret(name)] if sent else []
    said = answer.body[:_SCANNED_BYTES].decode(errors="replace")
    if is_page(answer.body):
        said = "".join(re.findall(r"<title>([^<]*)", said, re.I)[:1])
    return note_error(call, said, str(answer.status), secrets=secrets)


def note_error(
    call: Call,
    said: object,
    label: str = "",
    *,
    secrets: Sequence[str] = (),
    all_prompts: Sequence[str] | None = None,
) -> Failed:
    """`said` is text or JSON. The result goes on the request's log line, and can be yielded."""
    if isinstance(said, str):
        with suppress(ValueError):
            said = parse_json(said)
    code, title, texts = _parts_of(said)
    prompts, in_body = _read_body(call.body)
    secrets = [*secrets, *in_body, *_secrets_of(call)]
    if call.logging.prompts:
        prompts = []
    elif all_prompts is not None:
        prompts = list(all_prompts)
    elif call.upstream.provider.takes_prompts and (prompts is None or call.known_session):
        title, texts = title and plain_title(title), list(map(plain_opening, texts))
    words = [redact(text, secrets, prompts or ()) for text in (title, *texts)]
    head = f"{label} {redact(code, secrets)}".strip()
    text: str = call.scrub(": ".join(dict.fromkeys(filter(None, [head, *words]))) or "error")
    if len(text) > LONGEST_ERROR:
        text = text[: LONGEST_ERROR - 1] + "…"
    call.trace.fields["provider_error"] = text
    return Failed(text)


def safe_reason(call: Call, reason: str) -> str:
    """The reason of an end is meant to be a code. It goes to the log, the store and webhooks."""
    if not _CODE.fullmatch(reason):
        may_quote = call.upstream.provider.takes_prompts and not call.logging.prompts
        reason = redact(plain_opening(reason) if may_quote else reason, _secrets_of(call))
    return reason


def _parts_of(said: object) -> tuple[str, str, list[str]]:
    """The code, the title and the free text, in the forms that APIs commonly give them."""
    if isinstance(said, str):
        return "", "", [said]
    if isinstance(said, list):  # Of validation errors, whose `input` repeats the request.
        return "", "", [text for one in said[:3] for text in _parts_of(one)[2]]
    if not isinstance(said, dict):
        return "", "", []
    # A problem's type is a URL, whose last part names it.
    named = (re.split("[/#]", str(said.get(key) or "").rstrip("/"))[-1] for key in _CODE_KEYS)
    code = next((one for one in named if _CODE.fullmatch(one) and one != "error"), "")
    title, texts = title if isinstance(title := said.get("title"), str) else "", list[str]()
    for inner_code, inner_title, inner in (_parts_of(said.get(key)) for key in _TEXT_KEYS):
        code, title, texts = inner_code or code, title or inner_title, [*texts, *inner]
    return code, title, texts[:3]


def _read_body(body: Body) -> tuple[list[str] | None, list[str]]:
    """A request's prompts, or None if they cannot be told, and its secrets."""
    ends = bytes(body[:_SCANNED_BYTES]) + b" " + bytes(body[-_SCANNED_BYTES:])
    secrets = [found.decode(errors="replace") for found in _SECRET_IN_BODY.findall(ends)[:20]]
    if len(body) > _PARSED_BYTES:
        return None, secrets
    try:
        strings = list(_strings_in(parse_json(body or b"{}", max_values=2000), ""))
    except ValueError:
        return None, secrets
    secrets += [text[:500] for path, text in strings if _is_secret(path)][:20]
    prompts = [text for path, text in strings if _USERS_TEXT.search(path)]
    return prompts if sum(map(len, prompts)) <= PROMPT_CHARACTERS else None, secrets


def _strings_in(value: object, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str) and value:
        yield path, value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _strings_in(inner, f"{path[-100:]} {key[:100]}")
    elif isinstance(value, list):
        for inner in value:
            yield from _strings_in(inner, path)


def _is_secret(name: str) -> bool:
    return bool(_SECRET_KEY.search(name))


def _secrets_of(call: Call) -> list[str]:
    ticket = [text for _, text in _strings_in(call.ticket, "")]
    return [*call.private_values, *ticket]
