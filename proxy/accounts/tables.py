"""Rows as text. Cells hold users' own words, which no spreadsheet or terminal may obey."""

import csv
import io
from collections.abc import Iterable, Sequence
from decimal import Decimal

Cell = str | int | float | Decimal | None


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    output = io.StringIO()
    csv.writer(output).writerows([header, *([_inert(cell) for cell in row] for row in rows)])
    return output.getvalue()


def to_table(header: Sequence[str], rows: Iterable[Sequence[Cell]], names: int) -> str:
    """The first `names` columns stand to the left, and the figures after them to the right."""
    lines = [header, *([_printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join(
        "  ".join(
            text.ljust(width) if position < names else text.rjust(width)
            for position, (text, width) in enumerate(zip(line, widths, strict=True))
        )
        + "\n"
        for line in lines
    )


def _text(cell: Cell) -> str:
    if isinstance(cell, float | Decimal):
        return f"{Decimal(str(cell)).normalize():f}"
    return "" if cell is None else str(cell)


def _inert(cell: Cell) -> str:
    text = _text(cell)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r", "'")
    return f"'{text}" if is_formula and isinstance(cell, str) else text


def _printable(cell: Cell) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in _text(cell)) or "-"
