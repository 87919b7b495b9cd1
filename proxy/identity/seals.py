"""Sealed values: authenticated encryption that carries state through the client.

Format 1 is unpadded base64url of the byte 0x01 and the AES-SIV (RFC 5297) encryption of a JSON
value, with the purpose as associated data. SIV needs no nonce, so equal values seal equally, and
a session has the same id in every reply.
"""

import base64
from collections.abc import Iterable
from typing import Any

import orjson
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_FORMAT = b"\x01"


class BrokenSeal(Exception):
    """Damaged, sealed for another purpose, or sealed under a secret that is gone."""


class Sealer:
    def __init__(self, secrets: Iterable[str], accounts: Iterable[str] = ()) -> None:
        self.accounts = tuple(accounts)  # Upstreams that may have paid for another's session.
        self._ciphers = [
            AESSIV(
                HKDF(SHA256(), 64, None, b"signaling-proxy seal 1").derive(
                    secret.encode(errors="surrogateescape")
                )
            )
            for secret in secrets
        ]

    def __len__(self) -> int:
        return len(self._ciphers)

    def seal(self, purpose: str, value: object, secret: int = 0) -> str:
        sealed = self._ciphers[secret].encrypt(orjson.dumps(value), [purpose.encode()])
        return _encode(_FORMAT + sealed)

    def unseal(self, purpose: str, text: str) -> Any:
        return self.unseal_with_secret(purpose, text)[0]

    def unseal_with_secret(self, purpose: str, text: str) -> tuple[Any, int]:
        """The value, and the position of the secret that sealed it."""
        try:
            raw = base64.urlsafe_b64decode(text + "==")
        except ValueError:
            raise BrokenSeal from None
        # The decoder forgives stray characters and spare bits. A seal has one spelling.
        if raw[:1] == _FORMAT and _encode(raw) == text:
            for position, cipher in enumerate(self._ciphers):
                try:
                    return orjson.loads(cipher.decrypt(raw[1:], [purpose.encode()])), position
                except InvalidTag:
                    continue
        raise BrokenSeal


def _encode(raw: bytes) -> str:
    return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()
