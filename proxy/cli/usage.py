import argparse
import dataclasses
import json
import sys
from datetime import date

from proxy.accounts.tables import Cell, to_csv, to_table
from proxy.accounts.usage_reader import read_records
from proxy.accounts.usage_totals import Total, Totals
from proxy.errors import UsageError

_SHOWN_WARNINGS = 10
_GROUPS = ["tenant", "day", "user", "model", "tier", "upstream", "reference", "session"]
_OF_A_SESSION = [
    "started",
    "session",
    "user",
    "upstream",
    "model",
    "tier",
    "ended",
    "basis",
    "reason",
]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_log_arguments(parser)
    parser.add_argument(
        "--by",
        choices=_GROUPS,
        action="append",
        default=[],
        help="split each tenant's total by this column; may be repeated",
    )
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--csv", action="store_true", help="print CSV instead of a table")
    formats.add_argument("--json", action="store_true", help="print JSON instead of a table")


def run(arguments: argparse.Namespace) -> int:
    totals, status = read_logs(arguments)
    # Two tenants may each have a user or a model of the same name.
    wanted = [_OF_A_SESSION if group == "session" else [group] for group in arguments.by]
    groups = list(dict.fromkeys(["tenant", *(name for names in wanted for name in names)]))
    figures = [field.name for field in dataclasses.fields(Total)]
    header = groups + figures
    rows: list[list[Cell]] = [
        [*names, *(getattr(total, figure) for figure in figures)]
        for names, total in totals.by(groups).items()
    ]
    if arguments.json:
        objects = [dict(zip(header, row, strict=True)) for row in rows]
        text = json.dumps(objects, indent=2, default=float) + "\n"
    else:
        text = to_csv(header, rows) if arguments.csv else to_table(header, rows, len(groups))
    sys.stdout.buffer.write(text.encode())
    return status


def add_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a log file, plain or gzip, or - for standard input",
    )
    parser.add_argument(
        "--tenant",
        action="append",
        default=[],
        metavar="NAME",
        help="take only this tenant; may be repeated",
    )
    for flag, name, default in (("--from", "first", date.min), ("--to", "last", date.max)):
        meaning = f"the {name} UTC day, such as 2026-12-31; a session belongs to the day it started"
        parser.add_argument(
            flag, dest=name, type=_day, default=default, metavar="DAY", help=meaning
        )
    parser.add_argument(
        "--allow-gaps",
        action="store_true",
        help="exit with 0 even if records are damaged or missing",
    )


def read_logs(arguments: argparse.Namespace) -> tuple[Totals, int]:
    """Also gives the exit status, which is 1 if the totals may be short."""
    if arguments.first > arguments.last:
        raise UsageError("--from is later than --to")
    totals = Totals(arguments.first, arguments.last, arguments.tenant)
    damaged, barren = 0, 0

    def skip(warning: str) -> None:
        nonlocal damaged
        damaged += 1
        if damaged <= _SHOWN_WARNINGS:
            _warn(warning)

    for name in arguments.files:
        if not read_records(name, skip, totals.add):
            barren += 1
            _warn(f"{name}: no usage record was found in it")
    if damaged > _SHOWN_WARNINGS:
        _warn(f"{damaged} lines in all are damaged or report missing text")
    if not (totals.sessions or totals.grants) and barren < len(arguments.files):
        _warn(f"no usage record was found for these days{' and tenants' * bool(arguments.tenant)}")
    if (damaged or barren) and not arguments.allow_gaps:
        print("error: the totals may be too low; pass --allow-gaps to accept them", file=sys.stderr)
        return totals, 1
    return totals, 0


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr)


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError("expected a day such as 2026-12-31") from None
