"""What lies ahead of each asset in service: its overhaul, and its repairs."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.data.repairs import Runs
from bayescbm.decide.costs import Costs
from bayescbm.decide.extrapolation import beyond_the_data
from bayescbm.decide.repairs.overhaul import Overhaul, overhaul, repaired_life
from bayescbm.decide.work_table import work_table
from bayescbm.inference.fit import Fit
from bayescbm.life.repairs.assets import Assets
from bayescbm.support import checks

_FUTURES = 4000  # of each asset
_BLOCK = 250  # assets simulated at once


def work_by_overhaul(
    fit: Fit, table: pd.DataFrame, costs: Costs, *, plan: Overhaul | None = None, **options: Any
) -> pd.DataFrame:
    """Overhaul each asset at the best age since its last overhaul, or now if it is past that.

    This follows a `plan`, or `overhaul` with these options. `risk` is that of a repair before then.
    """
    assets = Assets.of(repaired_life(fit, 1000), table, fit.records.lives)
    plan = plan or overhaul(fit, costs, **options)
    due = assets.age + np.maximum(plan.best["age"] - assets.since_overhaul, 0.0)
    work = work_table(assets.next_repair(), assets.age, True, due).assign(action="overhaul")
    work.attrs["caveats"] = [*plan.caveats, *assets.caveats]
    return work


def expected_repairs(
    fit: Fit, table: pd.DataFrame | None = None, *, within: float, mass: float = 0.9, seed: int = 0
) -> pd.DataFrame:
    """Forecast each asset's repairs over some further running time, without an overhaul.

    Parameters
    ----------
    fit : Fit
        A fit of `Repairable`.
    table : DataFrame, optional
        The assets in service, with their repairs so far. Left out, the fitted assets.
    within : float
        The running time ahead.
    mass : float
        The least probability in the interval. Counts are whole, so it often holds more.
    seed : int
        The seed of the simulated futures.

    Returns
    -------
    DataFrame
        For each `unit`, its `age`, the `expected` repairs, and the interval of their number from
        `lower` to `upper`. ``attrs["caveats"]`` holds what the fit warns of.
    """
    within, tails = checks.positive("within", within), checks.tails(mass)
    life, rng = repaired_life(fit, _FUTURES), np.random.default_rng(seed)
    assets = Assets.of(life, fit.records.lives if table is None else table, fit.records.lives)
    draws, size = life.draws, len(assets.names)
    draw = np.tile(np.arange(len(draws.shape)), math.ceil(_FUTURES / len(draws.shape)))
    parts = []
    for block in np.array_split(np.arange(size), math.ceil(size / _BLOCK)):
        if life.is_minimal:
            now, each = assets.since_overhaul[block, None], draws.take(draw)
            means = each.level(now + within) - each.level(now)
            counts = rng.poisson(means.clip(max=1e15))
        else:
            means = counts = np.zeros((block.size, draw.size))
            for jobs in assets.futures(
                np.tile(draw, block.size), block.repeat(draw.size), within, rng
            ):
                counts.ravel()[jobs.future] += 1
        edges = np.quantile(counts, tails, axis=1, method="inverted_cdf")
        parts.append(np.column_stack([means.mean(axis=1), *edges]))
    found = pd.DataFrame(np.concatenate(parts), columns=["expected", "lower", "upper"])
    found.insert(0, "age", assets.age)
    found.insert(0, "unit", assets.names)
    reach = float(assets.since_overhaul.max() + within)
    far = beyond_the_data(reach, Runs.of(fit.records.lives).oldest, fit.time_unit)
    found.attrs["caveats"] = [*fit.caveats, *assets.caveats, *far]
    return found
