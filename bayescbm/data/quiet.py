"""A file with nothing in it. An update takes it for a quiet spell, and all else refuses it."""

from collections.abc import Callable
from functools import wraps

import pandas as pd

from bayescbm.data.lives import no_lives
from bayescbm.data.source import QUIET, Source
from bayescbm.errors import NoRecords


def quiet_table(error: NoRecords, end: object) -> pd.DataFrame:
    """Give a table without rows that knows why it has none, and when the spell ended."""
    table = no_lives()
    table.attrs[QUIET] = {"why": str(error), "end": end}
    note = f"{error.finding} It was taken for a spell in which nothing happened."
    return Source(error.file, notes=[note]).attach(table)


def or_quiet[**P](reader: Callable[P, pd.DataFrame]) -> Callable[P, pd.DataFrame]:
    """Let a reader that is told the `end` of the records accept a file without any."""

    @wraps(reader)
    def read(*args: P.args, **options: P.kwargs) -> pd.DataFrame:
        try:
            return reader(*args, **options)
        except NoRecords as error:
            end = options.get("as_of") or options.get("end")
            # A log in which no order matches may as well be read with a mistyped word.
            if end is None or (error.filtered and not options.get("may_be_quiet")):
                raise
            return quiet_table(error, end)

    return read
