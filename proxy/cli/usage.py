import argparse
import csv
import dataclasses
import io
import json
import sys
from datetime import date
from decimal import Decimal

from proxy.accounts.usage_reader import read_records
from proxy.accounts.usage_totals import Total, Totals
from proxy.errors import UsageError

Cell = str | int | Decimal | None
_SHOWN_WARNINGS = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a log, plain or gzip; - for stdin"
    )
    parser.add_argument("--by", choices=["tenant", "user", "model"], default="tenant")
    for flag, name, default in (("--from", "first", date.min), ("--to", "last", date.max)):
        meaning = f"the {name} UTC day on which a counted session started"
        parser.add_argument(
            flag, dest=name, type=_day, default=default, metavar="DAY", help=meaning
        )
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--csv", action="store_true", help="print CSV, not a table")
    formats.add_argument("--json", action="store_true", help="print JSON, not a table")


def run(arguments: argparse.Namespace) -> int:
    if arguments.first > arguments.last:
        raise UsageError("--from is later than --to")
    totals, damaged = Totals(arguments.first, arguments.last), 0

    def warn(place: str) -> None:
        nonlocal damaged
        damaged += 1
        if damaged <= _SHOWN_WARNINGS:
            print(f"warning: {place}: skipped a damaged usage record", file=sys.stderr)

    for name in arguments.files:
        read_records(name, warn, totals.add)
    if damaged > _SHOWN_WARNINGS:
        print(f"warning: skipped {damaged} damaged usage records in all", file=sys.stderr)

    # Two tenants may each have a user or a model of the same name.
    groups = list(dict.fromkeys(["tenant", arguments.by]))
    figures = [field.name for field in dataclasses.fields(Total)]
    rows: list[list[Cell]] = [
        [*names, *(getattr(total, figure) for figure in figures)]
        for names, total in totals.by(groups).items()
    ]
    if not rows:
        print("warning: no usage record was found for these days", file=sys.stderr)
    render = _json if arguments.json else _csv if arguments.csv else _table
    sys.stdout.buffer.write(render(groups + figures, rows).encode())
    sys.stdout.flush()
    return 0


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError("expected a day such as 2026-12-31") from None


def _text(cell: Cell) -> str:
    return (
        f"{cell.normalize():f}" if isinstance(cell, Decimal) else "" if cell is None else str(cell)
    )


def _json(header: list[str], rows: list[list[Cell]]) -> str:
    return (
        json.dumps([dict(zip(header, row, strict=True)) for row in rows], indent=2, default=float)
        + "\n"
    )


def _csv(header: list[str], rows: list[list[Cell]]) -> str:
    def inert(text: str) -> str:
        # A spreadsheet would run a user's name that looks like a formula.
        is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r", "'")
        return f"'{text}" if is_formula else text

    output = io.StringIO()
    csv.writer(output).writerows([header, *([inert(_text(cell)) for cell in row] for row in rows)])
    return output.getvalue()


def _table(header: list[str], rows: list[list[Cell]]) -> str:
    def shown(cell: Cell) -> str:
        # A terminal would obey the control characters in a user's name.
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in _text(cell)) or "-"

    lines = [header, *([shown(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    names = header.index("sessions")
    return "".join(
        "  ".join(
            text.ljust(width) if position < names else text.rjust(width)
            for position, (text, width) in enumerate(zip(line, widths, strict=True))
        )
        + "\n"
        for line in lines
    )
