"""Carrying running lives on through a later log of work orders.

An export of the last year cannot tell when the life that its first order ended began. The fit
can. So the reader notes what each log covers, and each asset's first job in it.
"""

import json
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.lives import life_names
from bayescbm.data.readings import asset_keys
from bayescbm.data.time_units import DAYS_IN, standard
from bayescbm.support.text import counted

LOGS = "bayescbm_logs"  # the key in a table's `attrs`
_DAY = 86_400
_UNSEEN_JOBS = 7  # a quiet spell in which this many jobs were due is a gap between two logs


class Log(NamedTuple):
    """What a log covers. Moments are in seconds since 1970."""

    start: float  # its first order of any kind
    end: float | None  # for an asset that it does not list
    same_job: float
    first_jobs: dict[str, tuple[float, int]]  # by asset: when, and whether it was a failure

    @classmethod
    def all_of(cls, table: pd.DataFrame) -> list[Self]:
        """Give the logs behind a table of lives."""
        return [cls(*entry) for entry in json.loads(table.attrs.get(LOGS, "[]"))]


def note_logs(table: pd.DataFrame, logs: Iterable[Log]) -> None:
    """Keep logs with a table, as text, which pandas can copy and save."""
    if entries := list(logs):
        table.attrs[LOGS] = json.dumps(entries)


def seconds(dates: pd.Series) -> np.ndarray:
    """Give dates as numbers, with NaN for a blank."""
    return ((dates - pd.Timestamp(0)) / pd.Timedelta(seconds=1)).to_numpy(dtype=float)


def has_dates(table: pd.DataFrame) -> bool:
    """Tell whether lives have the assets and dates that a log gives them."""
    return "asset" in table and all(
        name in table and table[name].dtype.kind == "M" for name in ("installed", "removed")
    )


def with_whole_jobs(
    lives: pd.DataFrame, readings: pd.DataFrame, other: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Move a life back to the start of its job, where its log begins part-way through that job.

    The `other` lives show when the job began. The life's readings move with it.
    """
    reach = max((log.same_job for log in Log.all_of(lives)), default=0.0) * _DAY
    if not reach or not all(len(x) and has_dates(x) for x in (lives, other)):
        return lives, readings
    starts = [
        pd.DataFrame({"asset": asset_keys(x["asset"]), "at": seconds(x["installed"])})
        for x in (lives, other)
    ]
    found = pd.merge_asof(
        starts[0].reset_index().sort_values("at"),
        starts[1].assign(job=starts[1]["at"]).sort_values("at"),
        on="at",
        by="asset",
        tolerance=reach,
    ).sort_values("index")
    early = (found["at"] - found["job"]).fillna(0.0).to_numpy()
    if not (moved := early > 0).any():
        return lives, readings
    installed = lives["installed"] - pd.to_timedelta(early, "s").to_numpy("m8[us]")
    older = early / _length(lives)
    names = lives["unit"].mask(moved, life_names(lives["asset"], installed))
    if len(readings):
        units, was = readings["unit"], lives["unit"][moved]
        readings = readings.assign(
            time=readings["time"] + units.map(dict(zip(was, older[moved], strict=True))).fillna(0),
            unit=units.replace(dict(zip(was, names[moved], strict=True))),
        )
    return lives.assign(installed=installed, time=lives["time"] + older, unit=names), readings


def carried_on(lives: pd.DataFrame, logs: list[Log]) -> tuple[pd.DataFrame, list[Caveat]]:
    """End each running life at its asset's next job in a log, or else age it to that log's end."""
    lives, caveats, kept = lives.copy(), [], list[Log]()
    assets, began, length = asset_keys(lives["asset"]), seconds(lives["installed"]), _length(lives)
    for log in sorted(logs, key=lambda log: log.start):
        seen = began + lives["time"].to_numpy() * length
        first = np.array([log.first_jobs.get(x, (np.nan, 0)) for x in assets]).reshape(-1, 2)
        job, failed = first[:, 0], first[:, 1].astype(int)
        running = lives["removed"].isna().to_numpy()
        ends, quiet = running & (job > began + log.same_job * _DAY), running & np.isnan(job)
        # Without an order for any of the earlier assets, this is the log of another fleet.
        quiet &= (seen + 1 < (log.end or -np.inf)) & (job > began).any()
        span = max(seen.max() - began.min(), _DAY)
        gap = (log.start - seen) * max((~running).sum(), 1) / span > _UNSEEN_JOBS
        gap &= log.start - seen > 4 * _DAY  # few orders are raised over a long weekend
        if lost := int(((ends | quiet) & gap).sum()):
            caveats.append(
                Caveat(
                    "records",
                    f"A log begins on {pd.Timestamp(log.start, unit='s'):%Y-%m-%d}, long after "
                    f"the records before it end. What became of {counted(lost, 'life', 'lives')} "
                    "in between is not known, and any failures then are missing.",
                    "Export those dates too.",
                )
            )
        ends, quiet = ends & ~gap, quiet & ~gap
        lives["time"] = np.where(ends, (job - began) / length, lives["time"])
        lives["time"] = np.where(quiet, ((log.end or 0.0) - began) / length, lives["time"])
        lives["failed"] = np.where(ends, failed, lives["failed"])
        lives["removed"] = lives["removed"].mask(ends, pd.to_datetime(job, unit="s").as_unit("us"))
        if kept and not lost and kept[-1].end and log.end:
            # Only the earliest jobs can still end a life that the fit does not know.
            jobs = log.first_jobs | kept[-1].first_jobs
            kept[-1] = kept[-1]._replace(end=max(kept[-1].end, log.end), first_jobs=jobs)
        else:
            kept.append(log)
    note_logs(lives, kept)
    return lives, caveats


def _length(table: pd.DataFrame) -> float:
    """Give the seconds in the table's unit of time."""
    return DAYS_IN[standard(table.attrs.get("time_unit") or "days")] * _DAY
