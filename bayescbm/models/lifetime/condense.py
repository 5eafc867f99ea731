"""Many Weibull records as a few weighted ones with the same likelihood.

The likelihood needs only the mean log age of the failures, and the sum of ``age ** shape`` over
exits less that over entries. Each term of that sum is smooth in log age, so Chebyshev
interpolation moves the records' weights onto a few nodes. The panels double in width away from
the oldest age, which keeps the relative error near 1e-9 for every shape up to 100.
"""

import numpy as np
from numpy.polynomial import chebyshev

from bayescbm.data.lives import Bounds

_NODES = chebyshev.chebpts1(10)
_TO_NODES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_FIRST_PANEL = 1 / 16


def condense(rows: Bounds) -> Bounds:
    """Condense one group's rows. Interval-censored rows stay as they are."""
    interval = rows.failed & (rows.lower < rows.upper)
    plain = rows.take(~interval)
    ages = np.concatenate([plain.lower, plain.entry])
    ages, weights = _onto_nodes(ages, np.concatenate([plain.weight, -plain.weight]))
    upper = np.full(ages.size, np.inf)
    failed = plain.take(plain.failed)
    if (failures := failed.weight.sum()) > 0:
        # A failure is a hazard and a survival term. The second is among the nodes already.
        middle = np.exp(np.average(np.log(failed.lower), weights=failed.weight))
        ages, weights = np.append(ages, [middle, middle]), np.append(weights, [failures, -failures])
        upper = np.append(upper, [middle, np.inf])
    condensed = Bounds(ages, upper, np.zeros(ages.size), weights)
    if ages.size >= plain.lower.size:
        return rows
    return Bounds(*map(np.concatenate, zip(condensed, rows.take(interval), strict=True)))


def _onto_nodes(ages: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_ages, which = np.unique(np.log(ages[ages > 0]), return_inverse=True)
    weights = np.bincount(which, weights[ages > 0], log_ages.size)
    depth = log_ages.max(initial=-np.inf) - log_ages
    panels = np.floor(np.log2(1 + depth / _FIRST_PANEL))
    nodes, moved = [np.empty(0)], [np.empty(0)]
    for panel in np.unique(panels):
        inside, weight = log_ages[panels == panel], weights[panels == panel]
        if inside.size > _NODES.size:
            middle, half = (inside[-1] + inside[0]) / 2, (inside[-1] - inside[0]) / 2
            basis = chebyshev.chebvander((inside - middle) / half, _NODES.size - 1)
            inside, weight = middle + half * _NODES, weight @ basis @ _TO_NODES
        nodes.append(inside)
        moved.append(weight)
    return np.exp(np.concatenate(nodes)), np.concatenate(moved)
