"""An issuer's published keys. PyJWT's own client blocks the loop and has no cool-down."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from jwt.algorithms import ECAlgorithm, OKPAlgorithm, RSAAlgorithm

from proxy.config.public_keys import EDWARDS, algorithms_for
from proxy.errors import ProxyError, UpstreamFault, bad_reply
from proxy.telemetry.logs import log

FRESH_SECONDS = 300
STALE_SECONDS = 3600  # How long known keys outlast an issuer that is failing.
COOL_DOWN_SECONDS = 5
_UNNAMED = ""  # In place of the `kid` of a key that has none.
_MAX_KEYS = 1000
_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "RSA": RSAAlgorithm.from_jwk,
    "EC": ECAlgorithm.from_jwk,
    "OKP": OKPAlgorithm.from_jwk,
}

Fetch = Callable[[str], Awaitable[dict[str, Any]]]


class Key(NamedTuple):
    material: Any
    algorithms: list[str]


class KeySet:
    def __init__(self, url: str, fetch: Fetch, clock: Callable[[], float] = time.monotonic) -> None:
        self._url = url
        self.fetch = fetch
        self._clock = clock
        self._keys: dict[str | None, list[Key]] = {}
        self._fetched = self._tried = -math.inf
        self._fetching: asyncio.Task[None] | None = None

    async def find(self, kid: str | None, *, afresh: bool = False) -> list[Key] | None:
        """RFC 7517 lets keys share a `kid`, or have none. A token with none may be any key's."""
        age = self._clock() - self._fetched
        usable = not afresh and self._named(kid) and age < STALE_SECONDS
        if not usable or age > FRESH_SECONDS:
            if not self._fetching and self._clock() - self._tried >= COOL_DOWN_SECONDS:
                self._fetching = asyncio.create_task(self._refresh())
            if self._fetching and not usable:
                await asyncio.shield(self._fetching)
        if self._clock() - self._fetched >= STALE_SECONDS:
            message = "The keys of the token's issuer cannot be fetched."
            raise ProxyError(503, "jwks_unavailable", message, COOL_DOWN_SECONDS)
        return self._named(kid)

    def _named(self, kid: str | None) -> list[Key] | None:
        return self._keys.get(kid) or self._keys.get(_UNNAMED)

    async def _refresh(self) -> None:
        try:
            self._keys = _signing_keys(await self.fetch(self._url))
            self._fetched = self._clock()
        except UpstreamFault as fault:
            log.warning("jwks_failed", url=self._url.partition("?")[0], cause=fault.cause)
        finally:
            self._tried = self._clock()
            self._fetching = None


def _signing_keys(document: dict[str, Any]) -> dict[str | None, list[Key]]:
    entries = document.get("keys")
    if not isinstance(entries, list):
        raise bad_reply("the document has no list of keys")
    keys: dict[str | None, list[Key]] = {}
    for entry in entries[:_MAX_KEYS]:
        try:
            if key := _signing_key(entry):
                for name in (entry.get("kid") or _UNNAMED, None):
                    keys.setdefault(name, []).append(key)
        except Exception:
            continue  # One key of an unknown kind must not hide the others.
    return keys


def _signing_key(entry: dict[str, Any]) -> Key | None:
    if entry.get("use") not in (None, "sig") or not isinstance(entry.get("kid"), str | None):
        return None
    if "verify" not in (entry.get("key_ops") or ["verify"]):
        return None
    # PyJWK would go by `alg`, which is optional. Shared secrets have no reader here, as a
    # published one would let anyone sign.
    material = _READERS[entry["kty"]](entry)
    algorithms = algorithms_for(material)
    if (named := entry.get("alg")) and not (named in EDWARDS and "EdDSA" in algorithms):
        algorithms = [named] if named in algorithms else []
    return Key(material, algorithms) if algorithms else None
