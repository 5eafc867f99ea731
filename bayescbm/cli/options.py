"""The options that commands share, and what they mean in a study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bayescbm.errors import DataError


def _reading(text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel="Reading the file", **more)


def _logs(text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel="Dates and work orders", **more)


Out = Annotated[Path | None, Option(help="The folder for the report, the results and the fit.")]
Seed = Annotated[int | None, Option(help="The seed of the random draws.", min=0)]
Json = Annotated[bool, Option("--json", help="Print JSON, and write files only if --out is given.")]

Column = Annotated[
    list[str] | None, _reading("Map a column: time=Hours. Repeatable.", metavar="NAME=HEADER")
]
FailureWord = Annotated[list[str] | None, _reading("A status or order type that means failure.")]
PreventiveWord = Annotated[list[str] | None, _reading("One that means a planned replacement.")]
AllFailed = Annotated[bool, _reading("What is not marked otherwise is a failure.", "--all-failed")]
Resolution = Annotated[float | None, _reading("The step of the ages, for a failure at age 0.")]
SheetName = Annotated[str | None, _reading("A workbook's sheet.")]
HeaderRow = Annotated[int | None, _reading("The row that names the columns.")]
Encoding = Annotated[str | None, _reading("A code page, such as cp1250.")]
Decimal = Annotated[str | None, _reading("The decimal mark: . or ,")]

DayFirst = Annotated[bool | None, _logs("How to read 01/02/2024.", "--day-first/--month-first")]
End = Annotated[str | None, _logs("The date when the records end, or 'last' for work orders.")]
WorkOrders = Annotated[bool, _logs("The file is a log of work orders.", "--work-orders")]
Contains = Annotated[list[str] | None, _logs("Use the work orders whose text holds this.")]
IgnoreWord = Annotated[list[str] | None, _logs("An order type or word to leave out.")]
Installed = Annotated[str | None, _logs("The date when the first lives in the log began.")]
SameJob = Annotated[float | None, _logs("Orders within this many days are one job.")]

_RENAMED = {"failure_word": "failure", "preventive_word": "preventive", "ignore_word": "ignore"}
_LOGS_ONLY = ("contains", "ignore_word", "installed", "same_job")
_FORM = ("sheet", "header_row", "encoding", "decimal", "day_first")
_READING = ("failure_word", "preventive_word", "end", *_FORM, *_LOGS_ONLY)


def stated(given: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Keep the options that the user gave."""
    values = {name: given.get(name) for name in names}
    return {name: x for name, x in values.items() if x is not None and x != () and x != []}


def lives_entry(
    path: Path, given: Mapping[str, Any], earlier: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Give the `data` table of a study for a file of lives or work orders.

    `earlier` is that of the study being updated, whose way of reading carries over.
    """
    earlier = earlier or {}
    is_log = given["work_orders"] or stated(given, *_LOGS_ONLY) or "work_orders" in earlier
    key = "work_orders" if is_log else "lives"
    entry = dict(earlier[key]) if isinstance(earlier.get(key), dict) else {}
    if entry.get("end") != "last":
        entry.pop("end", None)  # the new records end later
    entry |= {_RENAMED.get(name, name): x for name, x in stated(given, *_READING).items()}
    if given["all_failed"]:
        entry["all_failed"] = True
    for pair in given["column"] or ():
        name, equals, header = pair.partition("=")
        if not (name.strip() and equals and header.strip()):
            raise DataError(f"--column takes NAME=HEADER, such as time=Hours, not {pair!r}.")
        entry["columns"] = entry.get("columns", {}) | {name.strip(): header}
    return {key: entry | {"file": str(path)}}
