"""The command for a whole site, and the update of its plan."""

import json
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from bayescbm.cli import options
from bayescbm.cli.terminal import plain_errors, say
from bayescbm.support import progress
from bayescbm.support.files import holding

if TYPE_CHECKING:
    from bayescbm.site.plan import Site

_file, _costs, _run = map(options.panel, ("Reading the file", "What the log leaves out", "Running"))
_KEYS = ("per_day", "lost_production", "stop_cost", "lead_time", "seed")
_WORDS = {"failure_word": "failure", "preventive_word": "preventive", "ignore_word": "ignore"}
_LAYOUT = ("unused", "sheet", "header_row", "encoding", "decimal", "day_first")
_COMMON = (
    "fit",
    "lives",
    "out",
    "as_json",
    "end",
    "as_of",
    "register",
    "column",
    "work_orders",
    "today",
)


def site(
    context: typer.Context,
    log: Annotated[str, Argument(help="A log of work orders, a site.toml, or 'quarry' to try it.")],
    end: Annotated[str | None, Option(help="The last day to use. By default, the log's.")] = None,
    out: Annotated[Path | None, Option(help="The folder for the report and the workbook.")] = None,
    as_json: options.Json = False,
    lost_production: Annotated[
        float | None, _costs("What a failure costs beyond its work order.")
    ] = None,
    stop_cost: Annotated[
        float | None, _costs("What any stop of a machine costs. Its parts then share stops.")
    ] = None,
    lead_time: Annotated[float | None, _costs("The days to get a spare. 60 unless given.")] = None,
    register: options.Register = None,
    per_day: options.PerDay = None,
    column: Annotated[
        options.Words, _file("Map date, asset, type, text or cost.", metavar="NAME=HEADER")
    ] = None,
    failure_word: Annotated[options.Words, _file("An order type or word for a failure.")] = None,
    preventive_word: Annotated[options.Words, _file("One for planned work.")] = None,
    ignore_word: Annotated[options.Words, _file("One for an order that replaced nothing.")] = None,
    unused: Annotated[options.Words, _file("A column that plays no part.")] = None,
    sheet: Annotated[str | None, _file("A workbook's sheet.")] = None,
    header_row: Annotated[int | None, _file("The row that names the columns.")] = None,
    encoding: Annotated[str | None, _file("A code page, such as cp1250.")] = None,
    decimal: Annotated[str | None, _file("The decimal mark: . or ,")] = None,
    day_first: Annotated[
        bool | None, _file("How to read 01/02/2024.", "--day-first/--month-first")
    ] = None,
    workers: Annotated[int | None, _run("Fit in so many processes.", min=1)] = None,
    dask: Annotated[str | None, _run("Fit on the Dask scheduler at this address.")] = None,
    seed: options.Seed = None,
) -> None:
    """Plan a whole site from its log: spend, policies, dated work, budget and spares."""
    with plain_errors(as_json):
        run_site(log, context.params)


def is_site(study: str) -> bool:
    """Tell whether a name is that of a site's study file."""
    from bayescbm.study.shipped_studies import locate

    with suppress(ValueError, RecursionError):
        return "log" in tomllib.loads(locate(study).read_text("utf-8-sig"))
    return False


def run_site(log: str, given: dict[str, Any]) -> None:
    """Plan from a log or a study file."""
    from bayescbm.site.plan import Site
    from bayescbm.study.shipped_studies import locate, shipped

    path, reading = Path(log), _reading(given)
    folder = Path(re.sub(r"[^\w-]+", "-", path.name.split(".")[0]).strip("-")[:60] + "-report")
    with progress.part(0.1, "Reading"):
        if path.suffix.lower() == ".toml" or (log in shipped() and not path.is_file()):
            if reading:
                raise ValueError("A study file says how to read its log. Put such options there.")
            path = locate(log)
            found = Site.open(path, **_keys(given))
            folder = path.parent if (path.parent / "result.json").is_file() else folder
        else:
            title = f"Maintenance plan from {path.name}"
            found = Site.of({"title": title, "log": reading | {"file": log}} | _keys(given))
    _deliver(found, given["out"] or (None if given["as_json"] else folder), given)


def update_site(folder: Path, given: dict[str, Any]) -> None:
    """Add an export to the plan in a folder, which is updated in place unless told otherwise."""
    from bayescbm.site import outputs
    from bayescbm.site.plan import Site

    foreign = options.stated(given, *given.keys() - {*_KEYS, *_WORDS, *_LAYOUT, *_COMMON})
    if names := {name for name, x in foreign.items() if x is not False}:
        flag = min(names).replace("_", "-")
        raise ValueError(f"--{flag} is not for a site. Its settings are in {outputs.STUDY}.")
    if given["lives"] is None and "end" not in _keys(given):
        raise ValueError(
            f"Name the new export too: bayescbm update {folder} EXPORT. If no work was done, say "
            "until when: --end DATE."
        )
    with holding(folder):
        before, keys = outputs.earlier_result(folder), _keys(given)
        end = keys.pop("end", None)
        with progress.part(0.1, "Reading"):
            known = Site.open(folder / outputs.STUDY, **keys)
            found, added = known.with_export(
                given["lives"] and Path(given["lives"]), _reading(given), end
            )
        out = given["out"] or (None if given["as_json"] else folder)
        _deliver(found, out, given, (before, added))


def _keys(given: dict[str, Any]) -> dict[str, Any]:
    """Give the keys of a site's study that the options state."""
    from bayescbm.data.read.dates import stated_date

    keys = options.stated(given, *_KEYS)
    keys |= {_WORDS[name]: list(x) for name, x in options.stated(given, *_WORDS).items()}
    if (end := given.get("as_of") or given.get("end") or given.get("today")) not in (None, "last"):
        keys["end"] = stated_date(end, "--end").date()
    if given.get("register"):
        keys["register"] = str(Path(given["register"]).resolve())
    return keys


def _reading(given: dict[str, Any]) -> dict[str, Any]:
    columns = options.columns(given)
    return options.stated(given, *_LAYOUT) | ({"columns": columns} if columns else {})


@contextmanager
def _executor(workers: int | None, dask: str | None) -> Iterator[Any]:
    if workers and dask:
        raise ValueError("Give --workers or --dask.")
    if dask:
        try:
            from distributed import Client
        except ImportError:
            raise ValueError('--dask needs Dask: pip install "bayescbm[dask]".') from None
        with Client(dask) as client:
            yield client
    elif workers and workers > 1:
        from concurrent.futures import ProcessPoolExecutor
        from multiprocessing import get_context

        with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
            yield pool
    else:
        yield None


def _deliver(
    found: "Site",
    out: str | Path | None,
    given: dict[str, Any],
    earlier: tuple[dict[str, Any], str] | None = None,
) -> None:
    from bayescbm.caveats import FAILED_CHECKS
    from bayescbm.site import outputs
    from bayescbm.site.report import SiteReport

    folder = None if out is None else Path(out)
    with (
        progress.part(0.7, "Fitting and planning"),
        _executor(given.get("workers"), given.get("dask")) as pool,
    ):
        plan = found.plan(pool, folder and folder / "fits")
    report = SiteReport(
        plan, f"{earlier[1]} {outputs.changes(earlier[0], plan)}" if earlier else ""
    )
    if folder is not None:
        with progress.part(0.2, "Writing the report"):
            outputs.write(report, folder)
    if given["as_json"]:
        progress.finish()
        print(json.dumps(outputs.result(report), indent=2))
        return
    say("\n\n".join([report.action, *(f"{x}\n{y}" for x, y in report.answers().items())]) + "\n")
    for caveat in plan.caveats:
        say(f"{'Failed check' if caveat.kind in FAILED_CHECKS else 'Caution'}: {caveat}")
    say(" ".join(report.notes))
    if folder is not None:
        say(f"Report: {folder / 'report.html'}\nWorkbook: {folder / 'plan.xlsx'}")
        say(f"To correct what was found, edit and run: bayescbm site {folder / outputs.STUDY}")
