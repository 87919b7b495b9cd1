"""What `backup` and `restore` show."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

KINDS = {
    "closed": "Closed sessions",
    "live": "Live sessions",
    "unended": "Sessions that may still run",
    "grant": "Grants of credit",
    "charge": "Charges to balances",
    "tenant": "Tenants' settings, keys and removals",
    "revocation": "Revocations",
    "early_jwt": "JWTs that were dated ahead",
    "webhook": "Waiting webhooks",
    "note": "Notes, such as announced thresholds",
}
_REDRAW_SECONDS = 0.2


@contextmanager
def progress(action: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Gives a function to call for each item. It counts on standard error if that is a terminal."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda: None
        return
    count, due = 0, 0.0

    def draw() -> None:
        text = f"{count:,} of {total:,}" if total else f"{count:,}"
        print(f"\r{action}: {text} items", end="", file=sys.stderr, flush=True)

    def advance() -> None:
        nonlocal count, due
        count += 1
        if time.monotonic() >= due:
            due = time.monotonic() + _REDRAW_SECONDS
            draw()

    draw()
    try:
        yield advance
    finally:
        draw()
        print(file=sys.stderr)
