"""The two workspaces. Their ids are fixed, so that a configuration can name them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Workspace:
    id: str
    name: str
    wallet: str
    scopes: frozenset[str]


_READING = frozenset({"sessions:read", "pricing:read"})

CONSUMER = Workspace(
    "c0c0c0c0-5e1d-4a7b-9c33-0a1b2c3d4e5f",
    "Luxxon consumer",
    "0x" + "c0" * 20,
    _READING | {"sessions:create"},
)
OPERATOR = Workspace(
    "0b0b0b0b-7f2e-4c8d-8a44-5f4e3d2c1b0a",
    "Luxxon operator",
    "0x" + "0b" * 20,
    _READING | {"sessions:operate"},
)
