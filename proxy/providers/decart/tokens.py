"""The client token under which Decart itself ends a session in time.

Minting one takes a round trip, so a token is used for every session with its model and its cap, for
as long as it would outlive them. That is reported to work on the socket and only assumed for HTTP.
If it is refused, each session gets a token of its own, minted while the one before is created.
"""

import re
from collections.abc import Generator
from time import monotonic

from proxy.dialect.call import Call
from proxy.dialect.checks import any_answer_to
from proxy.dialect.figures import seconds_until
from proxy.dialect.outcomes import Meanwhile
from proxy.dialect.refusals import StaleToken
from proxy.dialect.routes import Exchange
from proxy.dialect.token_cache import Terms, Token
from proxy.errors import bad_reply
from proxy.relay.messages import Answer, Forward, Reply
from proxy.telemetry.logs import log

_PATH = "/v1/client/tokens"
# A capped session answers only to the client token that created it, which lives an hour at most.
_TOKEN_SECONDS = 3600
LONGEST_CAP = _TOKEN_SECONDS - 60
_SPARE_SECONDS = 300  # By which a token outlives a cap, as a session may be slow to start.


def cap_token(
    call: Call, provider_model: str
) -> Generator[Forward | Meanwhile, Answer, tuple[str, int] | tuple[None, None]]:
    """A token for the new session, and its cap. Call `confirm` once the session exists."""
    if not call.max_seconds:
        return None, None
    terms, cache = Terms(provider_model, min(call.max_seconds, LONGEST_CAP)), call.upstream.tokens
    now, is_retry = monotonic(), call.refused_token is not None
    call.token = token = None if is_retry else cache.take(terms, now)
    if cache.order_ahead(terms, now, reuse_may_fail=is_retry):
        aside = call.aside()
        yield Meanwhile(aside, _mint_ahead(aside, terms))
    if not token:
        call.token = token = yield from _mint(call, terms)
        token.uses = 1
    call.hide(token.value)
    return token.value, terms.cap


def confirm(call: Call) -> None:
    """Only now is a new token shared, so that no other create can have used it up first."""
    cache, token, refused = call.upstream.tokens, call.token, call.refused_token
    if refused and refused.uses > 1 and cache.is_reusable:
        cache.is_reusable = False
        log.warning("token_reuse_refused", upstream=call.upstream.name)
    if token and not token.is_cached:
        cache.put(token)


def stale_token(call: Call) -> StaleToken | None:
    """For a create whose token was refused. None if that token was minted for it."""
    if not (call.token and call.token.is_cached):
        call.refused_token = None  # A new one fares no better, so reuse was not the cause.
        return None
    call.upstream.tokens.drop(call.token)
    call.refused_token, call.token = call.token, None
    return StaleToken()


def check_account(call: Call) -> Exchange:
    """Tokens can work while creates fail. A create with no model and no offer makes no session."""
    yield call.ask("POST", _PATH, {"expiresIn": 1})
    create = call.ask("POST", call.upstream.provider.route("create").path, {})
    return (yield from any_answer_to(create))


def _mint_ahead(call: Call, terms: Terms) -> Exchange:
    call.upstream.tokens.put((yield from _mint(call, terms)))
    return Reply(204)


def _mint(call: Call, terms: Terms) -> Generator[Forward, Answer, Token]:
    asked = monotonic()
    request = {
        "expiresIn": _TOKEN_SECONDS,
        "allowedModels": [terms.model],
        "constraints": {"realtime": {"maxSessionDuration": terms.cap}},
    }
    minted = (yield call.ask("POST", _PATH, request)).json()
    if not re.fullmatch(r"[!-~]+", minted["apiKey"]):
        raise bad_reply("the client token is unusable")
    # One that does not say when it expires serves this create alone.
    life = min(seconds_until(minted.get("expiresAt")) or 0, _TOKEN_SECONDS)
    spare = min(_SPARE_SECONDS, (_TOKEN_SECONDS - terms.cap) / 2)
    return Token(minted["apiKey"], terms, asked, asked + life - terms.cap - spare)
