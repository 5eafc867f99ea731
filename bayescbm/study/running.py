"""Which of a fit's own units still run, for a study that lists none."""

import numpy as np
import pandas as pd

from bayescbm.assess.backtest import Measured
from bayescbm.caveats import Caveat
from bayescbm.data.lives import bounds
from bayescbm.data.merging.tables import stacked
from bayescbm.data.readings import label_keys
from bayescbm.data.service import ENDINGS, Standing, standing
from bayescbm.data.source import Source
from bayescbm.inference.fit import Fit
from bayescbm.support.text import listed, plain_name

_MOST_UNREAD, _MOST_NAMED = 500, 100
_PAST = ("failed", "entry", "lower", "upper", "count", "last_inspection", "mode", *ENDINGS)
UNSAID = Caveat(
    "assumption",
    "The records do not say which units were removed and which still run, so the work list "
    "has all that did not fail.",
    "Pass over any that are gone, or list those in service (--in-service).",
)


def running_units(fit: Fit) -> tuple[pd.DataFrame, list[Caveat]]:
    """Give a table for `next_action` of the units that have not ended, and what it assumes."""
    if fit.records.of_repairs:
        return fit.records.lives, []
    lives, readings, caveats = _named(fit.lives), fit.readings, []
    read = pd.Series(label_keys(readings["unit"]), readings.index, dtype=object)
    names = pd.Series(label_keys(lives["unit"]), lives.index, dtype=object)
    ends = np.where(bounds(lives).failed, Standing.FAILED, standing(lives))
    state = pd.Series(ends, lives.index, dtype=int)
    if "entry" in lives:  # a life in several rows stands as its last one does
        state = state.loc[lives["time"].groupby(names).transform("idxmax")].set_axis(lives.index)
    said = (state == Standing.RUNNING).any()
    unsaid = (state == Standing.SUSPENDED) & (names.isin(read) | (not said))
    runs = (state == Standing.RUNNING) | unsaid
    ended = set(names[~runs]) - set(names[runs])
    ended |= set(read[standing(readings, findings_end_lives=False) <= Standing.REMOVED])
    if isinstance(fit.model, Measured) and len(readings):
        crossed = label_keys(fit.model.failure_ages(readings).index)
        if unrecorded := [x for x in crossed if x not in ended]:
            caveats.append(
                Caveat(
                    "records",
                    "Units that read past the threshold count as failed, and are not listed: "
                    f"{listed(unrecorded, _MOST_NAMED)}.",
                    "If any of them still runs, replace it now.",
                )
            )
        ended |= set(unrecorded)
    runs &= ~names.isin(ended)
    caveats += [UNSAID] * bool(runs.any() and not said and not len(readings))
    rows, readings = lives[runs], readings[~read.isin(ended)]
    if not len(readings) and "entry" not in rows and len(rows) > _MOST_UNREAD:
        caveats.append(
            Caveat(
                "records",
                f"The work list has the oldest {_MOST_UNREAD} of {len(rows):,} entries.",
                "For all of them, list the units in service (--in-service).",
            )
        )
        rows = rows.nlargest(_MOST_UNREAD, "time")
    if "last_inspection" in rows:  # a unit that runs on passed it
        passed = rows[(rows["last_inspection"] > 0) & ~names[rows.index].isin(read)]
        looks = passed[["unit"]].assign(time=passed["last_inspection"], grade="normal")
        readings = stacked(readings, looks)
    latest = readings["time"].groupby(label_keys(readings["unit"])).max().reindex(names[rows.index])
    ages_now = _without_the_past(
        _with_starts(rows[~(latest.to_numpy(float) >= rows["time"].to_numpy())])
    )
    return stacked(_without_the_past(readings), ages_now).reset_index(drop=True), caveats


def _named(lives: pd.DataFrame) -> pd.DataFrame:
    """Name nameless lives by their row of the file, and say where a row stands for several."""
    source, lives = Source.of(lives), lives.reset_index(drop=True)
    names = pd.Series(label_keys(lives["unit"]) if "unit" in lives else "", lives.index, object)
    if (nameless := names == "").any():
        rows = [source.row(x) if source else x + 1 for x in lives.index[nameless]]
        names[nameless] = [f"{'row' if source else 'record'} {x}" for x in rows]
        if "count" in lives and (lots := nameless & (lives["count"] > 1)).any():
            names[lots] += lives["count"][lots].map(" ({:,.0f} units)".format)
        lives = lives.assign(unit=names)
    return lives if "unit" in lives else lives.assign(unit=names)


def _with_starts(rows: pd.DataFrame) -> pd.DataFrame:
    """Date the readings in (entry, time] rows from their entry, as a table of readings does."""
    if "entry" not in rows or not rows["unit"].duplicated().any():
        return rows
    ends = rows.loc[rows.groupby("unit", sort=False)["time"].idxmax(), ["unit", "time"]]
    return pd.concat([rows.assign(time=rows["entry"]), ends], ignore_index=True)


def _without_the_past(table: pd.DataFrame) -> pd.DataFrame:
    past = {plain_name(x) for x in _PAST}
    return table[[x for x in table if plain_name(str(x)) not in past]]
