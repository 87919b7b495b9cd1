"""Takes credentials and prompts out of a provider's text, however it has quoted them."""

import html
import re
import unicodedata
from collections.abc import Collection
from urllib.parse import unquote

HIDDEN = "[hidden]"
_READ_CHARACTERS = 2000

# Text that has only these words cannot be quoting a prompt.
# fmt: off
_ERROR_WORDS = frozenset({
    "a", "aborted", "access", "account", "active", "after", "again", "all", "allowed", "already",
    "an", "and", "answer", "api", "are", "at", "authentication", "available", "backend", "bad",
    "balance", "be", "because", "been", "before", "blocked", "body", "busy", "by", "can",
    "cancelled", "candidate", "cannot", "capacity", "client", "closed", "codec", "concurrent",
    "conflict", "connect", "connection", "content", "could", "crashed", "credit", "cuda", "decode",
    "denied", "detected", "did", "disconnected", "does", "down", "due", "duration", "during",
    "empty", "ended", "error", "exceeded", "exhausted", "exist", "expired", "failed", "failure",
    "field", "filter", "flagged", "for", "forbidden", "format", "found", "frame", "from", "full",
    "gateway", "generation", "gone", "gpu", "has", "have", "ice", "idle", "image", "in",
    "inactivity", "inference", "input", "insufficient", "internal", "invalid", "is", "key", "large",
    "later", "limit", "long", "longer", "lost", "maintenance", "malformed", "many", "maximum",
    "media", "memory", "missing", "model", "moderation", "must", "no", "node", "not", "occurred",
    "of", "offer", "or", "our", "out", "overloaded", "payment", "peer", "permission", "please",
    "policy", "pool", "process", "processing", "prompt", "quota", "rate", "reached", "ready",
    "received", "refused", "rejected", "request", "required", "reset", "restart", "retry", "room",
    "safety", "sdp", "second", "server", "service", "session", "shutting", "something", "state",
    "stopped", "stream", "such", "suspended", "temporarily", "terminated", "the", "this", "timed",
    "timeout", "to", "token", "too", "try", "unable", "unauthorized", "unavailable", "unexpected",
    "unknown", "unsupported", "upstream", "valid", "validation", "video", "violate", "violation",
    "was", "went", "while", "worker", "wrong", "your",
})
# fmt: on

_WORD = re.compile(r"[^\W_]+")
_ESCAPE = re.compile(r"\\+(?:u([0-9a-fA-F]{4})|x([0-9a-fA-F]{2})|U[0-9a-fA-F]{8}|[nrtbf])")
_OPENING_QUOTE = r"(?:[\"`\u00ab\u201c\u201e\u300c]|(?<!\w)['\u2018])"
# To the last quote, as an earlier one may be the prompt's own. A truncated text has none.
_QUOTATION = re.compile(
    _OPENING_QUOTE + r"(?:.*[\"`'\u00bb\u2019\u201d\u300d](?!\w)|.*)", re.DOTALL
)
_ASIDE = re.compile(_OPENING_QUOTE + r"|[:=(\[{<\n\u2013\u2014]| - ")
_CLAUSE = re.compile(r"[^.,;!?]+[.,;!?]*")
_NEVER_SHOWN = re.compile(
    r"(?:\bv=0\b|\b[acmo]=\w|\bcandidate:\S).*"  # SDP, to the end.
    r"|\b[a-z][a-z0-9+]{1,9}:(?:\\?/){2}\S+|\b(?:data|stuns?|turns?):\S+"
    r"|(?<!\w)/\S*[/?]\S+"  # A URL's path.
    r"|\b\d{1,3}(?:\.\d{1,3}){3}\b|\b(?:[0-9a-f]{0,4}:){3,7}[0-9a-f]{1,4}\b"
    r"|(?<=\bbearer )\S+|(?:(?<=key=)|(?<=token=)|(?<=secret=)|(?<=password=))\S+",
    re.DOTALL | re.IGNORECASE,
)
_RUN = re.compile(r"[\w+/=~*-]+(?:\.+[\w+/=~*-]+)*", re.ASCII)
_NAME = re.compile(r"(?:[A-Z]?[a-z]{2,20}[_./-]?|[A-Z]{2,20}(?:[_./-]|$))++")
_HIDDEN_RUN = re.compile(r"\0(?:[^\w\0]*\0|_+\0)+")


def redact(text: str, secrets: Collection[str], prompts: Collection[str] = ()) -> str:
    """One line without any part of these, or anything that looks like a credential, id or SDP."""
    if len(text) > _READ_CHARACTERS:  # The cut must not leave half of a word.
        text = text[:_READ_CHARACTERS].rpartition(" ")[0] + " \0"
    text = _plain(text)
    for secret in sorted(map(_plain, secrets), key=len, reverse=True):
        if len(secret) >= 4:
            text = text.replace(secret, "\0")
    text = _RUN.sub(_unless_random, _NEVER_SHOWN.sub("\0", text))
    if prompts:  # The provider may quote a prompt as it has rewritten it.
        text = _QUOTATION.sub("\0", text)
    private, said = " ".join(secrets).casefold(), _plain(" ".join(prompts)).casefold()
    said_words = set(_WORD.findall(said))

    def unless_private(found: re.Match[str]) -> str:
        word = found[0].casefold()
        if word in said_words or (said and not word.isascii()):
            return "\0"
        is_part = (word if len(word) > 1 else f" {word}") in said
        is_part |= len(word) >= 4 and word in private
        return "\0" if is_part and not _is_error_word(word) else found[0]

    text = _WORD.sub(unless_private, text)
    if said:
        text = re.sub(r"[^\0-\x7f]+", "\0", text)  # Emoji, and marks that belong to no word.
    return " ".join(_HIDDEN_RUN.sub("\0", text).replace("\0", HIDDEN).split())


def plain_opening(text: str) -> str:
    """The first clauses, as far as they cannot be quoting a prompt."""
    kept = ""
    for clause in _CLAUSE.findall(_ASIDE.split(text[:_READ_CHARACTERS], 1)[0]):
        if not clause.isascii() or not all(map(_is_error_word, _WORD.findall(clause.lower()))):
            break
        kept += clause
    return text if kept == text else f"{kept.strip()} {HIDDEN}".strip()


def plain_title(title: str) -> str:
    """A title names a kind of error (RFC 9457). What follows that name may quote a prompt."""
    name = _ASIDE.split(title[:_READ_CHARACTERS], 1)[0]
    if len(name.split()) > 6 or "prompt" in name.lower():
        return plain_opening(title)
    return title if name == title else f"{name.strip()} {HIDDEN}".strip()


def _is_error_word(word: str) -> bool:
    is_number = word.isdigit() and len(word) < 4
    return is_number or word in _ERROR_WORDS or word.removesuffix("s") in _ERROR_WORDS


def _plain(text: str) -> str:
    """Undoes the escapes of JSON, Python, URLs and HTML, also one inside another."""
    for _ in range(2):
        text = html.unescape(unquote(_ESCAPE.sub(_unescaped, text)))
    return unicodedata.normalize("NFKC", text).encode(errors="replace").decode()


def _unescaped(found: re.Match[str]) -> str:
    return chr(int(digits, 16)) if (digits := found[1] or found[2]) else " "


def _unless_random(found: re.Match[str]) -> str:
    """Keys, tokens, ids and base64 are long, and do not read as words."""
    run = found[0]
    is_id = "_" in run and any(map(str.isdigit, run))
    is_long = len(run) >= (8 if is_id else 14)
    return "\0" if is_long and not (len(run) <= 48 and _NAME.fullmatch(run)) else run
