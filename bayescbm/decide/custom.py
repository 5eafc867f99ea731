"""A decision from a cost function of the user's own."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.decide.costs import OBJECTIVES, Objective
from bayescbm.decide.decision import Decision
from bayescbm.decide.search import checked_tail, expected
from bayescbm.life.base import DRAWS, Life
from bayescbm.support import checks, limits


def choose(
    life: Life,
    function: Callable[..., xr.DataArray],
    *,
    objective: Objective = "cost",
    tail: float | None = None,
    **options: Sequence[float],
) -> Decision:
    """Find the best option on a grid, for a cost function of your own.

    Parameters
    ----------
    life : Life
        From `Fit.life`. Its caveats follow the advice.
    function : callable
        ``function(life, **option)`` gives the objective of one option, for each draw.
    objective : {"cost", "availability"}
        Whether to lower the function, or to raise it.
    tail : float, optional
        Choose by the mean of this worst share of the draws, such as 0.1, and not of all.
    **options
        The values to try for each of the function's options. Every combination is tried.

    Returns
    -------
    Decision
    """
    checks.one_of("objective", objective, OBJECTIVES)
    grids = {name: np.unique(np.asarray(values)) for name, values in options.items()}
    sizes = [grid.size for grid in grids.values()]
    checks.whole("The number of options", math.prod(sizes) * bool(sizes), most=limits.GRID_POINTS)

    life = life.thin(max(min(limits.DECISION_DRAWS, limits.SIMULATED_CELLS // math.prod(sizes)), 1))
    evaluate = partial(_evaluate, life, function)
    tried = [dict(zip(grids, x, strict=True)) for x in itertools.product(*grids.values())]
    values = np.stack([evaluate(**option).to_numpy() for option in tried], axis=-1)
    sign = 1 if objective == "cost" else -1
    losses, tail = sign * values.reshape(-1, len(tried)), checked_tail(tail)
    best, neutral = (
        {name: value.item() for name, value in tried[int(expected(losses, 0, x).argmin())].items()}
        for x in (tail, None)
    )
    edges = [
        Caveat("search", f"The best {name} is at an end of the values tried.", "Try a wider range.")
        for name, grid in grids.items()
        if grid.size > 2 and best[name] in (grid[0], grid[-1]) and best[name] != math.inf
    ]
    return Decision(
        best=best,
        objective=objective,
        surface=life.labelled(values.reshape(*life.shape, *sizes), **grids),
        evaluate=evaluate,
        informed=life.labelled(sign * (sign * values).min(axis=-1)),
        basis=life,
        tail=tail,
        neutral=neutral,
        time_unit=life.time_unit,
        caveats=(*life.caveats, *edges),
    )


def _evaluate(
    life: Life, function: Callable[..., xr.DataArray], /, **option: float
) -> xr.DataArray:
    values = xr.DataArray(function(life, **option))
    if set(values.dims) - set(DRAWS) or values.isnull().any():
        raise ValueError(f"The function must give one number for each draw, also at {option}.")
    return life.labelled(values.transpose(*DRAWS, missing_dims="ignore").to_numpy())
