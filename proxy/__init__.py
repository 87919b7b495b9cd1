"""A white-label proxy for realtime media APIs. Only the names exported here are public.

app.mount("/rtc", create_app(load_config("proxy.yaml"), authenticate=authenticate))
"""

from importlib import import_module
from typing import TYPE_CHECKING

__all__ = ["Identity", "create_app", "load_config"]

if TYPE_CHECKING:
    from proxy.app import create_app
    from proxy.identity.callers import Identity
    from proxy.providers import load_config
else:
    # Imported on first use, so that a command loads only what it needs.
    _HOMES = {"Identity": "identity.callers", "create_app": "app", "load_config": "providers"}

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
