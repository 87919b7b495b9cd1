"""Puts the script together. Its durations are in milliseconds."""

from importlib import resources

from proxy.store import credits, interface
from proxy.store.queries import PLACE_DIGITS

_PARTS = (
    *("common", "rates", "slots", "outbox", "accounts", "balances", "heartbeats"),
    *("old_totals", "indexes", "closed", "logs", "sessions", "replicas", "archive", "batch"),
)
_LINK_SECONDS = 86400  # A replica that is away for longer takes the store to have lost data.


def script_source() -> str:
    durations = {
        "DEAD_AFTER": interface.DEAD_AFTER_SECONDS,
        "LIVE": interface.LIVE_SECONDS,
        "BACKLOG": interface.BACKLOG_SECONDS,
        "ORDER": interface.ORDER_SECONDS,
        "REVOCATION": interface.REVOCATION_SECONDS,
        "ONCE": interface.ONCE_SECONDS,
        "OUTBOX": interface.OUTBOX_SECONDS,
        "LINK": _LINK_SECONDS,
    }
    constants = {name: round(seconds * 1000) for name, seconds in durations.items()} | {
        "WINDOW_SLICES": interface.WINDOW_SLICES,
        "ORDERS_PER_BEAT": interface.ORDERS_PER_BEAT,
        "OUTBOX_MESSAGES": interface.OUTBOX_MESSAGES,
        "MOST": credits.MOST,
        "PLACE_DIGITS": PLACE_DIGITS,
    }
    folder = resources.files(__package__) / "script"
    lines = [f"local {name} = {value}" for name, value in constants.items()]
    return "\n".join(lines + [(folder / f"{part}.lua").read_text() for part in _PARTS])
