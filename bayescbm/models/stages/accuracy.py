"""How many quadrature nodes to use, and whether they were enough."""

import math
from collections import Counter

import numpy as np

from bayescbm.caveats import Caveat
from bayescbm.data.grades import History, Inspecting, histories, lives_of
from bayescbm.data.lives import bounds
from bayescbm.inference.fit import Fit
from bayescbm.life.stages.life import StagedLife, log_miss
from bayescbm.life.stages.nodes import nodes_for
from bayescbm.life.stages.terms import log_likelihoods

# Each is (pairs of nodes over all histories, the most nodes along one dimension).
SAMPLING, PRECISE = (300_000, 24), (12_000_000, 96)
_REFINED, _FEWEST = (3_000_000, 96), 12
_TOLERANCE = 0.1  # in log-likelihood, for how much the error may vary over the posterior
CHECKED_DRAWS, _BATCH = 48, 200


def order_for(count: int, budget: tuple[int, int]) -> int:
    """Give the nodes along each dimension that a budget allows for this many histories."""
    return int(np.clip(math.sqrt(budget[0] / (3 * max(count, 1))), _FEWEST, budget[1]))


def review(
    fit: Fit, life: StagedLife, inspecting: Inspecting, nodes: int | None
) -> tuple[int | None, list[Caveat]]:
    """Give the nodes for a better fit if this one was too coarse, or else any caveat on that.

    An error that is the same for every draw leaves the posterior alone, so its spread is judged.
    `life` holds the draws at which to check.
    """
    if fit.diagnostics.method != "NUTS":
        return None, []
    rows, weights = bounds(lives_of(fit.records)), Counter[History]()
    for history, entry, count in zip(
        histories(fit.records, inspecting), rows.entry, rows.weight, strict=True
    ):
        weights.update({history: count})
        weights.subtract({History(float(entry)): count})
    order = nodes or order_for(len(weights), SAMPLING)
    distinct = list(weights)

    def totals(count: int) -> np.ndarray:
        found = np.zeros(len(life.laws))
        for at in range(0, len(distinct), _BATCH):
            batch = distinct[at : at + _BATCH]
            counts = np.array([weights[history] for history in batch])
            laid = nodes_for(batch, count, inspecting.two_stage)
            for d, (laws, miss) in enumerate(zip(life.laws, log_miss(life.detection), strict=True)):
                found[d] += counts @ log_likelihoods(laws, miss, laid)[0]
        return found

    needed, most, coarse = order, order_for(len(weights), _REFINED), totals(order)
    while True:
        fine = totals(math.ceil(1.5 * needed))
        # A central range, so that one draw from a far tail does not set the cost of all.
        spread = np.ptp(np.quantile(fine - coarse, [0.05, 0.95])) / 3.3
        if spread <= _TOLERANCE or math.ceil(1.5 * needed) > most:
            break
        needed, coarse = math.ceil(1.5 * needed), fine
    if needed > order:
        return needed, []
    if spread <= _TOLERANCE:
        return None, []
    return None, [
        Caveat(
            "precision",
            f"With {order} nodes, the integrals over unseen onsets are rough: their error varies "
            f"by {spread:.2g} in log-likelihood.",
            "Raise `nodes`, or use firmer priors on the shapes.",
        )
    ]
