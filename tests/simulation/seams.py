"""Every place where the simulation reaches into the proxy. All else goes through ASGI."""

import sqlite3
import sys
from collections import UserDict
from contextvars import Context
from datetime import datetime
from enum import Enum
from functools import cache
from time import time

import proxy.app
import proxy.cli.load_usage
from proxy.accounts import webhook_sender
from proxy.relay import alarms, websocket
from proxy.relay.files import open_files
from proxy.sessions import replica
from proxy.store.outages import OutageGuard
from proxy.store.sqlite import file as sqlite_file
from proxy.telemetry import logs
from tests.simulation.machine import PROCESS, serial_hash

_open_database = sqlite_file.open_database


def _empty_context():
    """Even a task that inherits nothing belongs to its process."""
    context = Context()
    context.run(PROCESS.set, PROCESS.get())
    return context


def install():
    _replace(proxy.service.open_store, _open_store)
    _replace(websocket.open_socket, _open_socket, within="proxy.sessions")
    _replace(_open_database, _open_from_template)
    for name in (
        "proxy.telemetry.logs",
        "proxy.admin.parameters",
        "proxy.providers.luxxon.refusals",
    ):
        sys.modules[name].datetime = _Datetime
    for level in ("debug", "info", "warning", "error"):
        setattr(logs._sink, level, lambda line: PROCESS.get().log(line))
    logs._unbuffered.info = logs._sink.info
    sys.modules["proxy.identity.tenants.shared_read"].Context = _empty_context
    alarms._buckets = _OfThisProcess()
    for module in _modules("proxy"):
        for kind in list(vars(module).values()):
            if _is_hashed_by_address(kind):
                kind.__hash__ = serial_hash


def begin_run():
    open_files.__init__()


def set_heartbeat(seconds):
    replica.BEAT_SECONDS = seconds
    webhook_sender.POLL_SECONDS = max(1, 2 * seconds)


def _open_store(config, metrics):
    return OutageGuard(PROCESS.get().connect_to_store(), config, metrics)


async def _open_socket(client, upstream, forward, seconds, frame_bytes):
    return await PROCESS.get().world.internet.open_socket(forward, seconds)


@cache
def _template():
    return _open_database(None).serialize()


def _open_from_template(_path):
    """Copying an empty database is much faster than creating its tables."""
    database = sqlite3.connect(":memory:", isolation_level=None)
    database.execute("PRAGMA temp_store = MEMORY")
    database.deserialize(_template())
    return database


class _Datetime(datetime):
    @classmethod
    def now(cls, tz=None):
        return datetime.fromtimestamp(time(), tz)


class _OfThisProcess(UserDict):
    """For a module's dictionary, which real replicas would not share."""

    def __init__(self):
        pass

    @property
    def data(self):
        return vars(PROCESS.get()).setdefault("alarms", {})


def _modules(package):
    return [module for name, module in sys.modules.items() if f"{name}.".startswith(f"{package}.")]


def _replace(old, new, within="proxy"):
    places = [
        (module, name)
        for module in _modules(within)
        for name, value in vars(module).items()
        if value is old
    ]
    assert places, f"nothing in {within} uses {old.__name__}"
    for module, name in places:
        setattr(module, name, new)


def _is_hashed_by_address(kind):
    return (
        isinstance(kind, type)
        and kind.__module__.startswith("proxy.")
        and kind.__hash__ is object.__hash__
        and not issubclass(kind, BaseException | Enum)
    )
