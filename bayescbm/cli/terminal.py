"""Running a command: progress, errors, and printing or saving its outcome."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from bayescbm.errors import silenced
from bayescbm.support import progress
from bayescbm.support.text import printable

if TYPE_CHECKING:
    from bayescbm.study.outcome import Outcome


def say(text: str, *, error: bool = False) -> None:
    """Print text as it is: no markup, and no control characters."""
    progress.finish()
    stream = sys.stderr if error else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


@contextmanager
def plain_errors(as_json: bool = False) -> Iterator[None]:
    """Turn bad input into one message and exit code 2. Show progress, but not amid piped JSON."""
    os.environ["MPLBACKEND"] = "agg"
    try:
        # Each FitWarning is also a caveat, and is printed with the advice.
        with silenced(), progress.shown("Starting", logged=not as_json):
            yield
    except MemoryError:
        say("Error: there is not enough memory for this. Use fewer rows or draws.", error=True)
        raise typer.Exit(2) from None
    except (ValueError, OSError) as error:
        plain = isinstance(error, OSError) and error.filename is None and error.strerror
        say(f"Error: {plain or error}", error=True)
        raise typer.Exit(2) from None


def deliver(outcome: "Outcome", folder: Path | None, as_json: bool) -> None:
    """Write the outcome's files, if there is a folder for them, and print the advice."""
    if folder is not None:
        with progress.part(progress.left(), "Writing the report"):
            outcome.write(folder)
    if as_json:
        text = outcome.to_json()
        progress.finish()
        print(text)
        return
    if outcome.changes is not None:
        say("\n".join(outcome.changes.sentences(now=False)) + "\n")
    say(outcome.for_groups(str(outcome.decision)))
    if outcome.study.layout.calendar and (work := outcome.work) is not None and len(work):
        from bayescbm.report.work import due_now

        say(f"{due_now(work, outcome.decision.time_unit)} {work.attrs['dates']}")
    if (worth := outcome.information) is not None:
        own = [f"Caution: {x}" for x in worth.caveats if x not in outcome.decision.caveats]
        say("\n".join(["", worth.advice, *own]))
    if outcome.fit is not None:
        say(f"\nBased on {outcome.fit.records}. {outcome.fit.diagnostics}")
    for note in outcome.reading_notes:
        say(note)
    if folder is not None:
        say(f"Report: {folder / 'report.html'}")
