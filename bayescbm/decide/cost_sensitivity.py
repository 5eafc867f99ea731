"""How far advice leans on the costs, and what it would be worth to know them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from bayescbm.decide.search import expected

_NEAR = 1.01
_FACTORS = np.geomspace(1e-3, 1e3, 37)  # on the cost of a failure
_DRAWS = 2000


def cost_slope(plain: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give each option's loss as (draw, option), and its rise for each unit of one cost.

    `plain` is a decision at exact costs, with the advice to judge as its `best` and first option.
    """
    costs = plain.recipe.costs
    step = vars(costs)[name] or costs.preventive_total
    dearer = plain.recipe.again(costs=replace(costs, **{name: vars(costs)[name] + step}), tail=None)
    here, there = plain.option_losses(dearer)
    return here, (there - here) / step


def failure_cost_range(
    losses: np.ndarray, slopes: np.ndarray, cost: float, tail: float | None
) -> tuple[float, float]:
    """Give the failure costs at which the first option is within 1% of the best, or NaNs."""
    if tail is None:
        losses, slopes = (x.mean(axis=0, keepdims=True) for x in (losses, slopes))

    def excess(other: float) -> float:
        scores = expected(losses + (other - cost) * slopes, tail=tail)
        return float(scores[0] - _NEAR * scores.min())

    tried = np.append(0.0, cost * _FACTORS)
    near = np.flatnonzero([excess(x) <= 0 for x in tried])
    if not near.size:
        return math.nan, math.nan
    first, last = near[[0, -1]]
    low = optimize.brentq(excess, *tried[first - 1 : first + 1], rtol=1e-4) if first else 0.0
    if last == tried.size - 1:
        return float(low), math.inf
    return float(low), float(optimize.brentq(excess, *tried[last : last + 2], rtol=1e-4))


def value_of_knowing_costs(plain: Any, costs: Any) -> float:
    """Give the gain from choosing once the uncertain costs are known, and the life is not."""
    drawn, losses = costs.ranked(np.arange(_DRAWS)), np.zeros(())
    for name, cost in drawn.uncertain.items():
        at_means, slopes = plain.cost_slope(name)
        if losses.ndim == 0:
            losses = at_means.mean(axis=0)
        losses = losses + np.outer(cost.draws - cost, slopes.mean(axis=0))
    return float(losses.mean(axis=0).min() - losses.min(axis=1).mean())
