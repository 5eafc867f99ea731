"""Assets in service: where each stands between its repairs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.merging.tables import joined
from bayescbm.data.readings import label_keys, last_rows
from bayescbm.data.repairs import (
    SAME_AGE,
    Runs,
    are_successive_lives,
    check_repairs,
    in_order,
    overhauls,
)
from bayescbm.data.service import Standing, in_service, standing
from bayescbm.data.source import copy_of
from bayescbm.data.time_units import in_time_unit
from bayescbm.errors import DataError
from bayescbm.life.base import Life
from bayescbm.life.repairs.process import RepairedLife, age_left, lags
from bayescbm.support.text import counted, listed


@dataclass(frozen=True, eq=False)
class Assets:
    """Each asset's running `age`, and since when it has run, in the order of the user's table."""

    life: RepairedLife
    names: np.ndarray
    age: np.ndarray
    since_overhaul: np.ndarray
    since_repair: np.ndarray
    left: np.ndarray  # the virtual age after the last repair, as (draw, asset)
    caveats: tuple[Caveat, ...] = ()

    @classmethod
    def of(cls, life: RepairedLife, table: pd.DataFrame, fitted: pd.DataFrame) -> Self:
        """Read a repairs table, or one of ages alone. The `fitted` repairs fill in the past."""
        table = in_time_unit(copy_of(table, "repairs"), life.time_unit)
        if not len(table):
            raise DataError("The table has no rows. List the assets in service.")
        ages_alone = "failed" not in table
        if ages_alone:
            fitted = fitted if "unit" in table else fitted.iloc[:0]
            table = last_rows(in_service(table, None))[["unit", "time"]].assign(failed=0)
        named = table.get("asset" if are_successive_lives(table) else "unit")
        own = check_repairs(table)
        history, known = _with_the_past(own, fitted)
        runs, keys = Runs.of(history), label_keys(history["unit"])
        last = np.flatnonzero(np.diff(runs.asset, append=-1) != 0)
        renewed = overhauls(history)[last]
        last = last[renewed | (standing(history.iloc[last]) != Standing.REMOVED)]
        if not last.size:
            raise DataError("Every asset in the table has been removed. List those in service.")
        if named is not None:
            last = last[np.argsort(pd.Index(pd.unique(label_keys(named))).get_indexer(keys[last]))]
        kept, draws = ~overhauls(history)[last], life.draws
        left = age_left(lags(runs, last, life.repair), draws.carry_over)
        run, just = runs.end[last] - runs.repaired[last], runs.failed[last]
        left = np.where(just, life.after_repair(draws.carry_over[:, None], left, run), left)
        caveats = []
        blind = runs.unseen[last] | (
            ages_alone & ~np.isin(keys[last], known) & (runs.end[last] > 0)
        )
        if not life.is_minimal and (blind := blind & kept).any():
            caveats.append(
                Caveat(
                    "records",
                    f"Earlier repairs of {listed(keys[last][blind], 5)} are not known, and are "
                    "taken to be none, so their risks may be off.",
                    "List the repairs, with `failed` 1.",
                )
            )
        if len(fitted) and (more := _unfitted(own, fitted)) > 0.2 * fitted["failed"].sum():
            caveats.append(
                Caveat(
                    "survivors",
                    f"The table has {counted(more, 'repair')} that the fit has not learnt from.",
                    "Add them with update.",
                )
            )
        labels = dict(zip(label_keys(own["unit"]), own["unit"], strict=True))
        return cls(
            life,
            pd.Series([labels[x] for x in keys[last]]).to_numpy(),
            history["time"].to_numpy()[last],
            runs.end[last] * kept,
            run * (kept & ~just),
            left * kept,
            tuple(caveats),
        )

    def some(self, rows: np.ndarray, life: RepairedLife) -> Self:
        """Keep some assets, which have this life of their own."""
        own = {
            x: vars(self)[x][..., rows]
            for x in ("names", "age", "since_overhaul", "since_repair", "left")
        }
        return replace(self, life=life, **own)

    def next_repair(self, own: RepairedLife | None = None) -> Life:
        """Give the time to each asset's next repair. They may have their `own` lives."""
        virtual = (self.left + self.since_repair).reshape(*self.life.shape, -1)
        life = (own or self.life).after(self.life.labelled(virtual, unit=self.names))
        life.caveats = self.caveats
        return life


def _with_the_past(own: pd.DataFrame, fitted: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Put the fit's jobs before those of each asset for which the table lists none so early."""
    keys, theirs = label_keys(own["unit"]), label_keys(fitted["unit"])
    seen_until = fitted["time"].groupby(theirs).max().reindex(keys).to_numpy()
    told = ((own["failed"] == 1) | overhauls(own)) & (own["time"] <= seen_until * (1 + SAME_AGE))
    now = own["time"].groupby(keys).max().drop(keys[told]).reindex(theirs).to_numpy()
    past = fitted[(fitted["time"] <= now * (1 + SAME_AGE)).to_numpy()]
    return in_order(joined(past, own)[0] if len(past) else own), theirs[~np.isnan(now)]


def _unfitted(own: pd.DataFrame, fitted: pd.DataFrame) -> int:
    seen_until = fitted["time"].groupby(label_keys(fitted["unit"])).max()
    limit = seen_until.reindex(label_keys(own["unit"])).fillna(0.0).to_numpy()
    return int(own["failed"][own["time"] > limit * (1 + SAME_AGE)].sum())
