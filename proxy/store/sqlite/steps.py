"""Steps run on the event loop: each takes less time than a trip to a thread would."""

import functools
import math
import sqlite3
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar

from proxy.store.backend import Outage

_P = ParamSpec("_P")
_T = TypeVar("_T")
SWEEP_ROWS = 500  # Of each table, in one beat.
SWEEP_SECONDS = 5


class Tables:
    _db: sqlite3.Connection
    _sweep_due: float  # On the monotonic clock.

    def _run(self, statement: str, *values: object) -> sqlite3.Cursor:
        return self._db.execute(statement, values)

    def _row(self, query: str, *values: object) -> Any:
        return self._db.execute(query, values).fetchone()

    def _value(self, query: str, *values: object) -> Any:
        row = self._db.execute(query, values).fetchone()
        return row and row[0]

    def _sweep(self, table: str, key: str, condition: str, *values: object) -> None:
        """Deletes only some of the rows that match, so that no step is long."""
        rows = f"SELECT {key} FROM {table} WHERE {condition} LIMIT {SWEEP_ROWS}"
        deleted = self._run(f"DELETE FROM {table} WHERE ({key}) IN ({rows})", *values).rowcount
        if deleted == SWEEP_ROWS:
            self._sweep_due = -math.inf


def step(method: Callable[_P, _T]) -> Callable[_P, Coroutine[Any, Any, _T]]:
    """Makes a method of `Tables` one transaction. It never yields, so nothing can cancel it."""

    @functools.wraps(method)
    async def transact(*arguments: _P.args, **options: _P.kwargs) -> _T:
        tables = arguments[0]
        assert isinstance(tables, Tables)
        database = tables._db
        try:
            database.execute("BEGIN")
            result = method(*arguments, **options)
            database.execute("COMMIT")
        except Exception as error:
            with suppress(sqlite3.Error):
                database.rollback()
            if isinstance(error, sqlite3.Error):
                raise Outage(str(error)) from None
            raise
        return result

    return transact
