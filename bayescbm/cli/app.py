"""The commands. Slow imports wait inside them, so that --help answers at once."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from bayescbm.cli.terminal import deliver, plain_errors, step

if TYPE_CHECKING:
    from bayescbm.study.study import Study

app = typer.Typer(
    help="Bayesian condition-based maintenance: from failure records to a decision.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

Out = Annotated[Path | None, Option(help="The folder for the report, the results and the fit.")]
Seed = Annotated[int | None, Option(help="The seed of the random draws.", min=0)]
Json = Annotated[bool, Option("--json", help="Print JSON, and write files only if --out is given.")]


@app.command()
def run(
    study: Annotated[str, Argument(help="A TOML file, or the name of a shipped study.")],
    out: Out = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Run a study: fit its model, make its decision and write its report."""
    with plain_errors():
        from bayescbm.study.study import Study

        _run(Study.open(study).seeded(seed), out, as_json)


def _run(study: "Study", out: Path | None, as_json: bool) -> None:
    from bayescbm.study.outcome import Outcome

    with step("Fitting (the first fit of each model also compiles it)"):
        fit = study.fit()
    with step("Deciding"):
        outcome = Outcome.of(study, fit)
    name = re.sub(r"[^\w-]+", "-", Path(study.file).name.split(".")[0]).strip("-")[:80]
    deliver(outcome, out or (None if as_json else Path(f"{name or 'study'}-report")), as_json)


def main() -> None:
    """Run the command line."""
    app()


@app.command()
def template() -> None:
    """Copy."""
