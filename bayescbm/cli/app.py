"""The commands. Slow imports wait inside them, so that --help answers at once."""

import gc
import re
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

from bayescbm.cli import options
from bayescbm.cli.site import is_site, run_site, site, update_site
from bayescbm.cli.terminal import deliver, plain_errors, say
from bayescbm.support.files import holding
from bayescbm.support.progress import part
from bayescbm.support.text import suggestion
from bayescbm.version import __version__

if TYPE_CHECKING:
    from bayescbm.inference.fit import Fit
    from bayescbm.study.study import Study

app = typer.Typer(
    help="Bayesian condition-based maintenance: from failure records to a decision.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_DURATIONS = ("preventive_duration", "failure_duration")
_COSTS = ("preventive", "failure", "inspection", *_DURATIONS, "downtime_cost", "discount_rate")
_FAMILIES = {
    "weibull": {"family": "Weibull"},
    "lognormal": {"family": "LogNormal"},
    "modes": {"family": "FailureModes"},
    "repairable": {"family": "Repairable"},
    "kijima1": {"family": "Repairable", "repair": "kijima1"},
    "kijima2": {"family": "Repairable", "repair": "kijima2"},
}
_model, _decision = options.model, options.decision


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayescbm {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


app.command()(site)


@app.command()
def run(
    context: typer.Context,
    study: Annotated[str, Argument(help="A TOML file, or the name of a shipped study.")],
    out: options.Out = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    today: options.Today = None,
    per_day: options.PerDay = None,
    register: options.Register = None,
) -> None:
    """Run a study: fit its model, make its decision and write its report."""
    with plain_errors(as_json):
        from bayescbm.study.study import Study

        if is_site(study):
            run_site(study, context.params)
        else:
            _advise(Study.open(study), context.params)


@app.command()
@options.reads_files
def replace(
    context: typer.Context,
    lives: Annotated[Path, Argument(help="A file of lives, repairs or work orders.")],
    preventive: Annotated[float, Option(help="The cost of a planned replacement or overhaul.")],
    failure: Annotated[float, Option(help="The whole cost of a failure, or of a repair.")],
    out: options.Out = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    time_unit: options.TimeUnit = None,
    family: Annotated[
        str,
        _model(
            "A family of lives, such as weibull or lognormal; modes; or for an overhaul age, "
            "repairable, kijima1 or kijima2."
        ),
    ] = "weibull",
    modes: options.Modes = None,
    shape: options.Shape = None,
    scale: options.Scale = None,
    by: options.By = None,
    stress: Annotated[
        options.Words, _model("A column of stress, such as a temperature. Repeatable.")
    ] = None,
    at: Annotated[
        options.Words, _model("A stress in use, which the advice is for.", metavar="COLUMN=VALUE")
    ] = None,
    preventive_duration: Annotated[float | None, _decision("How long a planned one takes.")] = None,
    failure_duration: options.FailureDuration = None,
    downtime_cost: options.DowntimeCost = None,
    discount_rate: options.DiscountRate = None,
    objective: Annotated[Literal["cost", "availability"], _decision("What to optimise.")] = "cost",
    max_failure_probability: Annotated[float | None, _decision("A cap, such as 0.05.")] = None,
    shutdown_every: Annotated[
        float | None, _decision("Planned work waits for shutdowns, which come so often.")
    ] = None,
    block: Annotated[
        bool, _decision("Replace all units together, on set dates.", "--block")
    ] = False,
    first: Annotated[float | None, _decision("The time until the next shutdown or block.")] = None,
    kind: Annotated[str | None, _decision("Any other kind of decision that a study takes.")] = None,
    option: Annotated[
        options.Words, _decision("An option of that kind. Repeatable.", metavar="NAME=VALUE")
    ] = None,
    in_service: options.InService = None,
    today: options.Today = None,
    per_day: options.PerDay = None,
    register: options.Register = None,
    **_reading: object,
) -> None:
    """Find when to replace, by age, at shutdowns or in blocks, from a file of lives and costs."""
    with plain_errors(as_json):
        decision = options.stated(context.params, "max_failure_probability", "first")
        decision |= {"objective": objective} if kind is None or objective != "cost" else {}
        if kind is not None and (block or shutdown_every is not None):
            raise ValueError("--block and --shutdown-every each set the kind. Leave out --kind.")
        if block and shutdown_every is not None:
            raise ValueError("Give --block or --shutdown-every. The latter's report compares both.")
        if block:
            decision["kind"] = "block_replacement"
        elif shutdown_every is not None:
            decision |= {"kind": "shutdown_replacement", "every": shutdown_every}
        elif first is not None and kind is None:
            raise ValueError("--first needs --shutdown-every or --block.")
        if "kind" in decision and max_failure_probability is not None:
            raise ValueError("--max-failure-probability is for replacement by age alone.")
        decision |= options.stated(context.params, "kind") | options.decision_keys(option or ())
        title = "Overhaul" if _family(family)["family"] == "Repairable" else "Replacement"
        study = _study_of_lives(lives, f"{title} advice", decision, context.params)
        _advise(study, context.params, lives.name)


@app.command()
@options.reads_files
def failure_finding(
    context: typer.Context,
    lives: Annotated[Path, Argument(help="A file of lives or work orders.")],
    unavailability: Annotated[
        float | None, _decision("The most time to spend failed, such as 0.05.")
    ] = None,
    confidence: Annotated[float | None, _decision("The chance with which to meet that.")] = None,
    inspection: Annotated[float | None, _decision("The cost of one test.")] = None,
    failure: Annotated[float | None, _decision("The cost of renewing a failed unit.")] = None,
    failure_duration: options.FailureDuration = None,
    downtime_cost: options.DowntimeCost = None,
    discount_rate: options.DiscountRate = None,
    in_service: options.InService = None,
    out: options.Out = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    time_unit: options.TimeUnit = None,
    family: Annotated[str, _model("A family of lives, such as lognormal; or modes.")] = "weibull",
    modes: options.Modes = None,
    shape: options.Shape = None,
    scale: options.Scale = None,
    by: options.By = None,
    today: options.Today = None,
    per_day: options.PerDay = None,
    register: options.Register = None,
    **_reading: object,
) -> None:
    """Find how often to test for a hidden failure, by cost or for a stated unavailability."""
    with plain_errors(as_json):
        if unavailability is None and not (inspection and downtime_cost):
            raise ValueError("Give --unavailability, or both --inspection and --downtime-cost.")
        decision = options.stated(context.params, "unavailability", "confidence")
        decision["kind"] = "failure_finding"
        study = _study_of_lives(lives, "Tests for hidden failures", decision, context.params)
        _advise(study, context.params, lives.name)


@app.command()
@options.reads_files
def monitor(
    context: typer.Context,
    readings: Annotated[Path, Argument(help="A file of readings: unit, age and measurement.")],
    preventive: Annotated[float, Option(help="The cost of a planned replacement.")],
    failure: Annotated[float, Option(help="The whole cost of a failure.")],
    threshold: Annotated[
        float | None, Option(help="The reading at which a unit fails. Or learnt from --lives.")
    ] = None,
    inspection: Annotated[float | None, Option(help="The cost of one inspection.")] = None,
    measure: Annotated[
        list[str] | None,
        Option(help="A column to follow. Repeat it, or leave it out, to follow several."),
    ] = None,
    lives: Annotated[Path | None, Option(help="A file of the units' lives.")] = None,
    max_risk: Annotated[float | None, Option(help="A cap on the risk of each wait.")] = None,
    by: options.By = None,
    covariate: Annotated[
        options.Words, _model("A column that speeds wear up, such as a load. Repeatable.")
    ] = None,
    conditions: options.Conditions = None,
    ahead: Annotated[
        options.Words, _decision("A covariate from now on.", metavar="COLUMN=VALUE")
    ] = None,
    service: Annotated[
        float | None, _decision("The cost of a service. Plans services, from a column `serviced`.")
    ] = None,
    service_of: Annotated[
        Literal["all", "recent"], _model("Which wear a service takes a share of.")
    ] = "all",
    time_unit: options.TimeUnit = None,
    out: options.Out = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    today: options.Today = None,
    per_day: options.PerDay = None,
    register: options.Register = None,
    **_reading: object,
) -> None:
    """Say which units to inspect or replace, and when, from a file of readings."""
    with plain_errors(as_json):
        from bayescbm.study.study import Study

        given = context.params
        files = {"readings": readings, "lives": lives, "conditions": conditions}
        model = options.stated(given, "measure", "threshold", "by")
        model |= {"covariates": covariate} if covariate else {}
        decision = options.stated(given, "max_risk", "service")
        decision |= {"ahead": options.values_ahead(ahead)} if ahead else {}
        settings: dict[str, Any] = options.stated(given, "time_unit") | {
            "title": f"{'Work list' if service is None else 'Services'} from {readings.name}",
            "data": options.data_table(files, given),
            "model": {"family": "Ensemble"} | model,
            "costs": options.stated(given, "preventive", "failure", "inspection"),
            "decision": decision | ({} if service is None else {"kind": "servicing"}),
            "sampling": {"draws": 750, "chains": 2},  # each chain is tuned, for each model
        }
        study = Study.of(settings, "The command")
        if service is not None:
            from bayescbm.study.analyses.signal import serviced_model

            study = study.with_only_model(serviced_model(study, service_of))
        _advise(study, given, readings.name)


@app.command()
@options.reads_files
def update(
    context: typer.Context,
    fit: Annotated[Path, Argument(help="A saved fit, or the folder of an earlier report.")],
    lives: Annotated[Path | None, Argument(help="A file of new lives, or work orders.")] = None,
    readings: Annotated[Path | None, Option(help="A file of new readings.")] = None,
    conditions: options.Conditions = None,
    in_service: options.InService = None,
    preventive: Annotated[float | None, Option(help="A new cost of planned replacement.")] = None,
    failure: Annotated[float | None, Option(help="A new cost of failure.")] = None,
    out: options.Out = None,
    seed: options.Seed = None,
    as_json: options.Json = False,
    today: options.Today = None,
    per_day: options.PerDay = None,
    register: options.Register = None,
    **_reading: object,
) -> None:
    """Add new records to a saved fit or to a site, and give the same kind of advice again.

    --end ages the units that ran on: to a date, to an age, or with +30 by so much.
    """
    with plain_errors(as_json), ExitStack() as locks:
        if (fit / "site.toml").is_file() and not (fit / "fit.nc").is_file():
            update_site(fit, context.params)
            return
        file = fit / "fit.nc" if fit.is_dir() else fit
        target = None if out is None else out / "fit.nc"
        if target is not None and file.is_file() and target.resolve() == file.resolve():
            with part(0, "Waiting for any other run on this folder"):
                locks.enter_context(holding(file.parent))
        found = _stamp(target)

        from bayescbm.study.outcome import Outcome
        from bayescbm.study.study import folder_for

        study, new = _updated(file, fit.name, lives, context.params)
        with part(0.2, "Deciding"):
            outcome = Outcome.of(study, new)
        if out is None and not as_json:
            locks.enter_context(holding(Path()))
            out = folder_for(new)
        if out is not None:
            locks.enter_context(holding(out))
        if _stamp(target) != found:
            raise ValueError(
                f"Another run wrote to {out} while this one worked, and its records would be "
                f"lost. Nothing was written. To keep both, update {out} with these records."
            )
        deliver(outcome, out, as_json)


@app.command()
@options.reads_files
def read(
    context: typer.Context,
    file: Annotated[Path, Argument(help="A file of lives, or of what an option names.")],
    readings: Annotated[bool, Option("--readings", help="The file holds readings.")] = False,
    repairs: Annotated[bool, Option("--repairs", help="The file holds repairs.")] = False,
    demand: Annotated[bool, Option("--demand", help="The file holds demand for parts.")] = False,
    lives: Annotated[Path | None, Option(help="The lives in which dated readings fall.")] = None,
    time_unit: options.TimeUnit = None,
    out: Annotated[
        Path | None, Option(help="Write the table, as it was read, to this file.")
    ] = None,
    **_reading: object,
) -> None:
    """Show how a file will be read, without fitting anything."""
    with plain_errors():
        from bayescbm.data.account import described
        from bayescbm.data.export import write_table
        from bayescbm.study.inputs import StudyInputs
        from bayescbm.study.schema import Layout

        kinds = [x for x in ("readings", "repairs", "demand") if context.params[x]]
        if len(kinds) > 1 or (lives and not readings):
            raise ValueError(
                "Give one of --readings, --repairs and --demand. --lives is for the first."
            )
        files = {"lives": lives} if lives else {}
        (key, entry), *other = options.data_table(
            {[*kinds, "lives"][0]: file} | files, context.params
        ).items()
        study = StudyInputs(Layout(time_unit=time_unit), "The command", Path())
        dated = [study.read(x, f"data.{name}") for name, x in other]
        table = study.read(entry, f"data.{key}", *dated)
        say(described(table))
        if out is not None:
            write_table(table, out)


@app.command()
def template(
    name: Annotated[str | None, Argument(help="A shipped study. Left out, all are listed.")] = None,
    folder: Annotated[Path, Argument(help="Where to put it.")] = Path(),
) -> None:
    """Copy a shipped study and its data, to edit as your own."""
    with plain_errors():
        from bayescbm.study.shipped_studies import copy_template, titles

        if name is None:
            say("\n".join(f"{study:20}{title}" for study, title in titles().items()))
            return
        study, *data = copy_template(name, folder)
        say("\n".join(f"Wrote {path}" for path in (study, *data)))
        say(f"Edit it, then: bayescbm run {study}")


def _stamp(file: Path | None) -> tuple[int, int] | None:
    """Give what changes when a file is replaced."""
    return (file.stat().st_ino, file.stat().st_mtime_ns) if file and file.exists() else None


def _updated(
    file: Path, name: str, lives: Path | None, given: dict[str, Any]
) -> tuple["Study", "Fit"]:
    """Give a saved fit's study with the files that the options name, and the fit with those."""
    from bayescbm.assess.loading import load
    from bayescbm.study.study import revised, updated

    with part(0.15, "Opening the fit"):
        saved = load(file)
    earlier = saved.notes.get("study", {}).get("data", {})
    end = given["end"] and (given["as_of"] or given["end"])
    # Only the fit can place an end such as +30, or one that comes with no lives.
    placed = lives is None or (given["end"] or "").strip().startswith("+")
    files = {"lives": lives} | options.stated(given, "readings", "conditions", "in_service")
    data = options.data_table(files, given | {"end": None} if placed else given, earlier)
    study = revised(saved, name, data, options.stated(given, "preventive", "failure"))
    study = study.on_calendar(**options.calendar(given))
    with part(0.45, "Updating"):
        return study, updated(saved, study, given["seed"], given["resolution"], end)


def _family(word: str) -> dict[str, Any]:
    """Give the `model` table that --family stands for."""
    if word in _FAMILIES:
        return _FAMILIES[word]
    from bayescbm.models.families import lifetime_families

    known = {name.lower(): {"family": name} for name in lifetime_families()} | _FAMILIES
    if word not in known:
        raise ValueError(f"--family cannot be {word!r}. {suggestion(word, known)}")
    return known[word]


def _study_of_lives(
    lives: Path, title: str, decision: dict[str, Any], given: dict[str, Any]
) -> "Study":
    """Turn a command's options into the study of one file of lives."""
    from bayescbm.study.study import Study

    intervals, modes = options.stated(given, "shape", "scale"), given["modes"]
    settings: dict[str, Any] = options.stated(given, "time_unit") | {
        "title": f"{title} from {lives.name}",
        "data": options.data_table({"lives": lives, "in_service": given["in_service"]}, given),
        "model": _family("modes" if modes else given["family"])
        | {name: {"between": list(ends)} for name, ends in intervals.items()}
        | options.stated(given, "by", "resolution", "modes")
        | options.stress_keys(given.get("stress") or (), given.get("at") or ()),
        "costs": options.stated(given, *_COSTS) or None,
        "decision": decision,
    }
    study = Study.of(settings, "The command")
    if given["family"] == "modes" and not modes:
        from bayescbm.models.lifetime import labels

        if not labels.named(study.tables["lives"]):
            study = study.with_model(modes=2)
    return study


def _advise(study: "Study", given: dict[str, Any], name: str | None = None) -> None:
    from bayescbm.study.outcome import Outcome

    out, as_json = given["out"] and Path(given["out"]), given["as_json"]
    study = study.seeded(given["seed"]).on_calendar(**options.calendar(given))
    with part(0.15, "Reading"):
        _ = study.tables
    with part(0.45, "Fitting (and compiling, the first time)"):
        fit = study.fit()
    stem = re.sub(r"[^\w-]+", "-", (name or study.file).split(".")[0]).strip("-")[:60]
    folder = out or (None if as_json else Path(f"{stem or 'study'}-report"))
    with part(0.2, "Deciding"):
        outcome = Outcome.of(study, fit)
    deliver(outcome, folder, as_json)


def main() -> None:
    """Run the command line."""
    gc.set_threshold(700_000)  # imports make lasting objects, which are slow to search for garbage
    sys.setswitchinterval(0.0005)  # a thread that is back from compiled code waits this long
    try:
        app()
    finally:
        gc.freeze()  # collecting the compilers' objects at exit would take half a second
