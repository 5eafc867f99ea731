"""How many quadrature nodes to use, and whether they were enough."""

import math
from collections import Counter
from typing import TYPE_CHECKING, cast

import numpy as np

from bayescbm.data.grades import History, lives_of
from bayescbm.data.lives import bounds
from bayescbm.inference.fit import Fit
from bayescbm.life.stage_nodes import nodes_for
from bayescbm.life.stage_terms import log_likelihoods
from bayescbm.life.stages import log_miss

if TYPE_CHECKING:
    from bayescbm.models.stages.model import ThreeStage

# Each is (pairs of nodes over all histories, the most nodes along one dimension).
SAMPLING, PRECISE = (300_000, 24), (12_000_000, 96)
_FEWEST = 12
_TOLERANCE = 0.1  # in log-likelihood, for how much the error may vary over the posterior
_CHECKED_DRAWS, _BATCH = 24, 200


def order_for(histories: int, budget: tuple[int, int]) -> int:
    """Give the nodes along each dimension that a budget allows."""
    return int(np.clip(math.sqrt(budget[0] / (3 * max(histories, 1))), _FEWEST, budget[1]))


def review(fit: Fit) -> tuple[int | None, list[str]]:
    """Give the nodes for a better fit if this one was too coarse, or else any caveat on that.

    An error that is the same for every draw leaves the posterior alone, so its spread is judged.
    """
    if fit.diagnostics.method != "NUTS":
        return None, []
    model = cast("ThreeStage", fit.model)
    rows, weights = bounds(lives_of(fit.records)), Counter[History]()
    for history, entry, count in zip(
        model.histories(fit.records), rows.entry, rows.weight, strict=True
    ):
        weights.update({history: count})
        weights.subtract({History(float(entry)): count})
    order = model.nodes or order_for(len(weights), SAMPLING)
    life, histories = model.life(fit.thin(_CHECKED_DRAWS)), list(weights)
    errors = np.zeros(len(life.laws))
    for at in range(0, len(histories), _BATCH):
        batch = histories[at : at + _BATCH]
        counts = np.array([weights[history] for history in batch])
        for sign, count in ((1, order), (-1, 2 * order)):
            nodes = tuple(nodes_for(batch, count, len(model.stages) == 2))
            for d, (laws, miss) in enumerate(zip(life.laws, log_miss(life.detection), strict=True)):
                errors[d] += sign * counts @ log_likelihoods(laws, miss, nodes)[0]
    if errors.std() <= _TOLERANCE:
        return None, []
    finer = math.ceil(1.6 * order)
    if finer <= order_for(len(weights), PRECISE):
        return finer, []
    return None, [
        f"With {order} nodes, the integrals over unseen onsets are rough: their error varies by "
        f"{errors.std():.2g} in log-likelihood. Raise `nodes`, or use firmer priors on the shapes."
    ]
