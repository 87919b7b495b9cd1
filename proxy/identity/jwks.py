"""An issuer's published keys. PyJWT's own client blocks the loop and has no cool-down."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import jwt

from proxy.config.public_keys import algorithms_for
from proxy.errors import ProxyError, UpstreamFault, bad_reply
from proxy.telemetry.logs import log

FRESH_SECONDS = 300
STALE_SECONDS = 3600  # How long known keys outlast an issuer that is failing.
COOL_DOWN_SECONDS = 5

Fetch = Callable[[str], Awaitable[dict[str, Any]]]


class Key(NamedTuple):
    material: Any
    algorithms: list[str]


class KeySet:
    def __init__(self, url: str, fetch: Fetch, clock: Callable[[], float] = time.monotonic) -> None:
        self._url = url
        self._fetch = fetch
        self._clock = clock
        self._keys: dict[str | None, Key] = {}
        self._fetched = self._tried = -math.inf
        self._fetching: asyncio.Task[None] | None = None

    async def find(self, kid: str | None) -> Key | None:
        age = self._clock() - self._fetched
        usable = kid in self._keys and age < STALE_SECONDS
        if not usable or age > FRESH_SECONDS:
            if not self._fetching and self._clock() - self._tried >= COOL_DOWN_SECONDS:
                self._fetching = asyncio.create_task(self._refresh())
            if self._fetching and not usable:
                await asyncio.shield(self._fetching)
        if self._clock() - self._fetched >= STALE_SECONDS:
            message = "The keys of the token's issuer cannot be fetched."
            raise ProxyError(503, "jwks_unavailable", message, COOL_DOWN_SECONDS)
        return self._keys.get(kid)

    async def _refresh(self) -> None:
        try:
            self._keys = _signing_keys(await self._fetch(self._url))
            self._fetched = self._clock()
        except UpstreamFault as fault:
            log.warning("jwks_failed", url=self._url.partition("?")[0], cause=fault.cause)
        finally:
            self._tried = self._clock()
            self._fetching = None


def _signing_keys(document: dict[str, Any]) -> dict[str | None, Key]:
    entries = document.get("keys")
    if not isinstance(entries, list):
        raise bad_reply("the document has no list of keys")
    keys: dict[str | None, Key] = {}
    for entry in entries[:100]:
        try:
            material = jwt.PyJWK(entry).key
            # Shared secrets get no algorithm: a published one would let anyone sign.
            algorithms = [a for a in algorithms_for(material) if entry.get("alg") in (None, a)]
            if algorithms and entry.get("use", "sig") == "sig":
                keys[entry.get("kid")] = Key(material, algorithms)
        except Exception:
            continue  # One key of an unknown kind must not hide the others.
    if len(keys) == 1:
        keys[None] = next(iter(keys.values()))
    return keys
