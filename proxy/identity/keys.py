"""Tenant keys. They are random and long, so a plain hash is enough to store."""

import hashlib
import secrets


def new_key() -> str:
    return f"sk_{secrets.token_hex(24)}"


def hash_key(key: str) -> str:
    return f"sha256:{hashlib.sha256(key.encode()).hexdigest()}"


def key_id(key_hash: str) -> str:
    """Enough of a hash for a browser token to name the key that minted it."""
    return key_hash.removeprefix("sha256:")[:16]
