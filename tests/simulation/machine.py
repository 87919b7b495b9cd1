"""Virtual time, seeded randomness, and processes that can be frozen.

`install` changes the standard library for good, so the simulation needs an interpreter of its own.
"""

import asyncio
import os
import random
import secrets
import time
from collections import deque
from contextvars import Context, ContextVar, copy_context

import async_solipsism

EPOCH = 1_781_092_800  # Noon on 10 June 2026, so that no run crosses into another month.
START = 1000  # A run begins this long after the monotonic clock's zero, as no host boots with it.
PROCESS = ContextVar("process", default=None)  # None is the outside world, which never stops.

_loop = None
_serials = {}


class Host:
    def __init__(self):
        self.clock_error = 0


class Process:
    """Every task and timer that it starts inherits it, through the context."""

    def __init__(self, name, host):
        self.name, self.host = name, host
        self.is_frozen = False
        self._context = Context()
        self._context.run(PROCESS.set, self)
        self._missed = deque()

    def spawn(self, coroutine):
        return _loop.create_task(coroutine, context=self._context.copy())

    def call(self, function, *arguments):
        return self._context.copy().run(function, *arguments)

    def freeze(self):
        """A kill is a freeze that lasts, so no `finally` block runs."""
        self.is_frozen = True

    def thaw(self):
        self.is_frozen = False
        for _ in range(len(self._missed)):
            call = self._missed.popleft()
            _loop.call_soon(call.run_late, context=call.context)


class _Call:
    """A callback of a process, which is put aside while that is frozen."""

    __slots__ = ("arguments", "callback", "context", "handle", "process")

    def run(self):
        if self.process.is_frozen:
            self.process._missed.append(self)
        else:
            self.callback(*self.arguments)

    def run_late(self):
        if not self.handle.cancelled():
            self.callback(*self.arguments)


def serial_hash(value):
    """In place of a hash by address, with which a set's order would differ from run to run.

    It also keeps the value alive, so the collector never closes a killed process's coroutine.
    """
    return _serials.setdefault(id(value), (len(_serials), value))[0]


class _Task(asyncio.Task):
    __hash__ = serial_hash


class Loop(async_solipsism.EventLoop):
    def __init__(self, seed):
        global _loop
        super().__init__()
        _loop = self
        _serials.clear()
        random.seed(seed)
        self.run_until_complete(asyncio.sleep(START))
        self.set_task_factory(
            lambda loop, coroutine, **options: _Task(coroutine, loop=loop, **options)
        )

    def call_soon(self, callback, *arguments, context=None):
        if call := _call(callback, arguments, context):
            call.handle = super().call_soon(call.run, context=call.context)
            return call.handle
        return super().call_soon(callback, *arguments, context=context)

    def call_at(self, when, callback, *arguments, context=None):
        # On a real clock some time always passes, so code that waits for a moment gets past it.
        when = max(when, self.time()) + 2e-6
        if call := _call(callback, arguments, context):
            call.handle = super().call_at(when, call.run, context=call.context)
            return call.handle
        return super().call_at(when, callback, *arguments, context=context)

    def close(self):
        global _loop
        super().close()
        _loop = None


def _call(callback, arguments, context):
    context = copy_context() if context is None else context
    if not (process := context.get(PROCESS)):
        return None
    call = _Call()
    call.process, call.context = process, context
    call.callback, call.arguments = callback, arguments
    return call


def now():
    """Seconds since the run began. No fault touches this clock."""
    return _loop.time() - START


def later(seconds, callback, *arguments):
    """A timer of the outside world, whichever process sets it."""
    return _loop.call_later(seconds, callback, *arguments, context=Context())


class Pipe:
    """One direction of a connection."""

    def __init__(self):
        self._items, self._readers = deque(), []

    @property
    def is_empty(self):
        return not self._items

    def put(self, item):
        self._items.append(item)
        for reader in self._readers:
            if not reader.done():
                reader.set_result(None)
        self._readers.clear()

    async def get(self):
        while not self._items:
            self._readers.append(reader := _loop.create_future())
            await reader
        return self._items.popleft()


def install():
    """Call it before the proxy is imported. Outside a run the real functions answer."""
    real_time, real_monotonic, real_urandom = time.time, time.monotonic, os.urandom

    def wall():
        if not _loop:
            return real_time()
        process = PROCESS.get()
        return EPOCH + now() + (process.host.clock_error if process else 0)

    def monotonic():
        return _loop.time() if _loop else real_monotonic()

    def urandom(size=32):
        return random.randbytes(size) if _loop else real_urandom(size)

    time.time, time.monotonic, time.perf_counter = wall, monotonic, monotonic
    os.urandom = secrets.token_bytes = urandom
