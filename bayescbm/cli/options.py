"""The options that commands share, and what they mean in a study."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.models import OptionInfo

from bayescbm.errors import DataError


def panel(title: str) -> Callable[..., OptionInfo]:
    """Give a maker of options that --help lists under one title."""
    return lambda text, *names, **more: Option(*names, help=text, rich_help_panel=title, **more)


_file, _logs = panel("Reading the file"), panel("Dates and work orders")

Words = list[str] | None
Out = Annotated[Path | None, Option(help="The folder for the report, the results and the fit.")]
Seed = Annotated[int | None, Option(help="The seed of the random draws.", min=0)]
TimeUnit = Annotated[str | None, Option(help="The unit of the ages, such as days.")]
Json = Annotated[bool, Option("--json", help="Print JSON, and write files only if --out is given.")]

model, decision = panel("Model"), panel("Decision")
Modes = Annotated[
    int | None, model("The number of modes, if no column names them. 2 unless given.")
]
Shape = Annotated[
    tuple[float, float] | None, model("Your 90% interval for the shape.", metavar="LOW HIGH")
]
Scale = Annotated[
    tuple[float, float] | None, model("Your 90% interval for the scale.", metavar="LOW HIGH")
]
Conditions = Annotated[Path | None, model("A file of covariates, on dates of their own.")]
By = Annotated[str | None, model("A column of groups to pool across.")]
FailureDuration = Annotated[float | None, decision("How long a failure takes.")]
DowntimeCost = Annotated[float | None, decision("For each unit of time down.")]
DiscountRate = Annotated[float | None, decision("Continuous, per unit of time.")]
InService = Annotated[Path | None, Option(help="The units to make a work list for.")]
_dates = panel("Dates in the work list")
Today = Annotated[str | None, _dates("The day of the units' ages. By default, that of --end.")]
PerDay = Annotated[float | None, _dates("The hours, or cycles, that a unit runs in a day.")]
Register = Annotated[
    Path | None, _dates("A file of assets: dates of service, and hours or meters.")
]


@dataclass
class _Reading:
    """How to read the files of a command."""

    column: Annotated[
        Words, _file("Map a column: time=Hours. Repeatable.", metavar="NAME=HEADER")
    ] = None
    failure_word: Annotated[Words, _file("A status or order type that means failure.")] = None
    preventive_word: Annotated[Words, _file("One that means a planned replacement.")] = None
    all_failed: Annotated[
        bool, _file("What is not marked otherwise is a failure.", "--all-failed")
    ] = False
    unused: Annotated[Words, _file("A column that plays no part. Repeatable.")] = None
    running_ages: Annotated[
        bool | None,
        _file(
            "Whether an asset's ages all count from when it was new.",
            "--running-ages/--separate-lives",
        ),
    ] = None
    resolution: Annotated[float | None, _file("The step of the ages, for a failure at age 0.")] = (
        None
    )
    wide: Annotated[
        bool | None, _file("Whether each column of readings is a unit.", "--wide/--one-machine")
    ] = None
    sheet: Annotated[str | None, _file("A workbook's sheet.")] = None
    header_row: Annotated[int | None, _file("The row that names the columns.")] = None
    encoding: Annotated[str | None, _file("A code page, such as cp1250.")] = None
    decimal: Annotated[str | None, _file("The decimal mark: . or ,")] = None
    day_first: Annotated[
        bool | None, _logs("How to read 01/02/2024.", "--day-first/--month-first")
    ] = None
    end: Annotated[
        str | None, _logs("The date when the records end, or 'last' for work orders.")
    ] = None
    start: Annotated[str | None, _logs("The date when the records begin.")] = None
    skip_outside: Annotated[
        bool, _logs("Leave out dated readings that fall in no known life.", "--skip-outside")
    ] = False
    as_of: Annotated[str | None, _logs("Use only what was known on this date.")] = None
    work_orders: Annotated[bool, _logs("The file is a log of work orders.", "--work-orders")] = (
        False
    )
    contains: Annotated[Words, _logs("Use the work orders whose text holds this.")] = None
    also: Annotated[Words, _logs("A word that must be in the text too. Repeatable.")] = None
    without: Annotated[Words, _logs("A word that must not be. Repeatable.")] = None
    least_cost: Annotated[float | None, _logs("The least that a replacement costs.")] = None
    ignore_word: Annotated[Words, _logs("An order type or word to leave out.")] = None
    installed: Annotated[str | None, _logs("The date when the units were new.")] = None
    same_job: Annotated[float | None, _logs("Orders within this many days are one job.")] = None


_RENAMED = {"failure_word": "failure", "preventive_word": "preventive", "ignore_word": "ignore"}
_LOGS_ONLY = ("contains", "also", "without", "least_cost", "ignore_word", "installed", "same_job")
_NOT_A_READERS = ("column", "resolution", "work_orders")
_READING = [x.name for x in fields(_Reading) if x.name not in _NOT_A_READERS]


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options for reading files, in place of its closing ``**`` argument."""
    *own, _ = inspect.signature(command).parameters.values()
    shared = inspect.signature(_Reading).parameters.values()
    vars(command)["__signature__"] = inspect.Signature([*own, *shared])  # which Typer reads
    return command


def stated(given: Mapping[str, Any], *names: str) -> dict[str, Any]:
    """Keep the options that the user gave."""
    values = {name: given.get(name) for name in names}
    return {name: x for name, x in values.items() if x is not None and x != () and x != []}


def columns(given: Mapping[str, Any]) -> dict[str, str]:
    """Give the headers that --column maps."""
    return _pairs(given.get("column") or (), "--column takes NAME=HEADER, such as time=Hours")


def calendar(given: Mapping[str, Any]) -> dict[str, Any]:
    """Give the keys of a study's `calendar` table that the options state."""
    keys = stated(given, "today", "per_day", "register")
    if keys and "today" not in keys and re.match(r"\d{4}-", given.get("end") or ""):
        keys["today"] = given.get("as_of") or given["end"]
    return keys | {x: str(Path(keys[x]).resolve()) for x in keys.keys() & {"register"}}


def data_table(
    files: Mapping[str, Path | None],
    given: Mapping[str, Any],
    earlier: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Give the `data` table of a study for a command's files, by their keys.

    The reading options are for the first file. Another takes those that suit it if it cannot be
    read without. `earlier` is the table of a study being updated, whose reading carries over.
    """
    from bayescbm.study.inputs import IF_NEEDED, suited

    earlier = earlier or {}
    paths = {_kind(key, given, earlier): Path(x) for key, x in files.items() if x is not None}
    asked = {_RENAMED.get(name, name): x for name, x in stated(given, *_READING).items()}
    asked = {
        name: x for name, x in asked.items() if x or name not in ("all_failed", "skip_outside")
    }
    if mapped := columns(given):
        asked["columns"] = mapped
    shares = {
        key: suited(asked, key, path) if len(paths) > 1 else asked for key, path in paths.items()
    }
    data: dict[str, Any] = {}
    for key, path in paths.items():
        entry = dict(earlier[key]) if isinstance(earlier.get(key), dict) else {}
        if entry.get("end") != "last":
            entry.pop("end", None)  # the new records end later
        entry.pop("as_of", None)
        if data:
            entry = {} if key == "in_service" else entry
            entry |= {IF_NEEDED: entry.get(IF_NEEDED, {}) | shares[key]} if shares[key] else {}
        else:
            own = _with_the_unclaimed(shares[key], asked, shares.values())
            both = entry.get("columns", {}) | own.get("columns", {})
            entry |= own | ({"columns": both} if both else {})
        data[key] = entry | {"file": str(path)}
    return data


def _kind(key: str, given: Mapping[str, Any], earlier: Mapping[str, Any]) -> str:
    """Tell what a file of lives holds."""
    if key != "lives":
        return key
    if given["work_orders"] or stated(given, *_LOGS_ONLY) or "work_orders" in earlier:
        return "work_orders"
    return "repairs" if "repairs" in earlier else key


def _with_the_unclaimed(
    own: dict[str, Any], asked: Mapping[str, Any], shares: Iterable[Mapping[str, Any]]
) -> dict[str, Any]:
    """Give the first file what suits no file, so that its reader says what is wrong with that."""
    own, shares = dict(own), list(shares)
    for name, value in asked.items():
        if name not in ("columns", "unused"):
            own |= {} if any(name in x for x in shares) else {name: value}
            continue
        others = [y for x in shares for y in x.get(name, ()) if y not in own.get(name, ())]
        kept = [x for x in value if x not in others]
        own[name] = {x: value[x] for x in kept} if name == "columns" else kept
    return {name: x for name, x in own.items() if x not in ({}, [])}


def decision_keys(pairs: Iterable[str]) -> dict[str, Any]:
    """Read each NAME=VALUE as a key of a study's `decision` table. Text needs no quotes."""
    import tomllib

    keys: dict[str, Any] = _pairs(pairs, "--option takes NAME=VALUE, such as every=120")
    for name, text in keys.items():
        with suppress(ValueError, RecursionError):
            keys[name] = tomllib.loads(f"value = {text}")["value"]
    return keys


def values_ahead(pairs: Iterable[str]) -> dict[str, float | str]:
    """Read --ahead."""
    stated = _pairs(pairs, usage := "--ahead takes COLUMN=NUMBER or COLUMN=usual, such as load=0.8")
    return {name: x if x == "usual" else _number(x, usage) for name, x in stated.items()}


def _number(text: str, usage: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{usage}, not {text!r}.") from None


def stress_keys(columns: Iterable[str], in_use: Iterable[str]) -> dict[str, Any]:
    """Give the keys of a `model` table for --stress and --at, of which either names a stress."""
    usage = "--at takes COLUMN=NUMBER, such as celsius=130"
    reference = {name: _number(x, usage) for name, x in _pairs(in_use, usage).items()}
    keys = {"covariates": list(dict.fromkeys([*columns, *reference])), "reference": reference}
    return {name: x for name, x in keys.items() if x}


def _pairs(pairs: Iterable[str], usage: str) -> dict[str, str]:
    found = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (name.strip() and equals and value.strip()):
            raise DataError(f"{usage}, not {pair!r}.")
        found[name.strip()] = value
    return found
