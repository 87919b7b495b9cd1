import argparse
import asyncio
import sys
from collections import Counter

from proxy.accounts.usage_loader import Result, load
from proxy.accounts.usage_totals import Totals
from proxy.cli import add_config_argument
from proxy.cli.usage import add_log_arguments, read_logs
from proxy.config.schema import Config
from proxy.errors import UsageError
from proxy.providers import load_config
from proxy.store import open_store
from proxy.store.interface import StoreDown
from proxy.telemetry import logs
from proxy.telemetry.metrics import Metrics

_TIMEOUT_SECONDS = 5  # No caller waits on these steps.
_RESULTS: dict[Result, str] = {
    "added": "Added",
    "corrected": "Corrected",
    "known": "Already in the store",
    "entered": "Added as live, for a replica to check",
    "live": "Skipped, because they may still be live",
    "unbounded": "Skipped, because the logs show no end and no time limit",
    "expired": "Skipped, because they are older than usage_retention_days",
    "charged": "Only charged to balances, because they are older than usage_retention_days",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log_arguments(parser)
    add_config_argument(parser)


def run(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    if config.storage is None:
        raise UsageError("storage: memory:// keeps nothing; set it to sqlite:///FILE or to Redis")
    logs.configure("error", sys.stderr.buffer)
    totals, status = read_logs(arguments)
    results = asyncio.run(_load(config, totals))
    print(f"Sessions in the logs: {len(totals.sessions)}")
    for result, meaning in _RESULTS.items():
        if results[result] or result == "added":
            print(f"  {meaning}: {results[result]}")
    if totals.grants:
        print(f"Grants in the logs: {len(totals.grants)}\n  Added: {results['granted']}")
    return status


async def _load(config: Config, totals: Totals) -> Counter[Result]:
    timeout = max(config.storage_timeout_seconds, _TIMEOUT_SECONDS)
    store = open_store(config.model_copy(update={"storage_timeout_seconds": timeout}), Metrics())
    await store.start()
    try:
        return await load(store, totals)
    except StoreDown:
        message = "storage: the store is down. Run this again when it is back; nothing is lost"
        raise UsageError(message) from None
    finally:
        await store.stop()
