"""The integral over unseen onsets: as an operation in a graph, and how many nodes it needs."""

import math
from collections import Counter

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bayescbm.caveats import Caveat
from bayescbm.data.grades import History, Inspecting, histories, lives_of
from bayescbm.data.lives import bounds
from bayescbm.inference.diagnostics import SAMPLERS
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Tensor
from bayescbm.inference.internals import in_numba, numba_njit
from bayescbm.life.stages.laws import SHAPE
from bayescbm.life.stages.life import StagedLife, log_miss
from bayescbm.life.stages.quadrature import (
    BY_MISS,
    Nodes,
    log_likelihoods,
    nodes_for,
)

# Each is (pairs of nodes over all histories, the most nodes along one dimension).
SAMPLING, PRECISE = (300_000, 24), (12_000_000, 96)
_REFINED, _FEWEST = (3_000_000, 96), 12
_TOLERANCE = 0.1  # in log-likelihood, for how much the error may vary over the posterior
CHECKED_DRAWS, _BATCH = 48, 200


class StageIntegral(Op):
    """From (laws, log_miss, *nodes) to each history's log-likelihood, and its slopes."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(x) for x in inputs], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: list, outputs: list) -> None:
        laws, log_miss, *nodes = (np.array(x, order="C") for x in inputs)
        outputs[0][0], outputs[1][0] = log_likelihoods(laws, float(log_miss), Nodes(*nodes))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[at < 2, at < 2] for at in range(len(node.inputs))]

    def pullback(self, inputs: list, outputs: list, cotangents: list) -> list[Tensor]:
        constant = [DisconnectedType()() for _ in inputs[2:]]
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, at, inputs[at]) for at in (0, 1)] + constant
        slopes = (cotangents[0][:, None] * outputs[1]).sum(axis=0)
        return [
            pt.zeros((3, 3))[:, SHAPE:].set(slopes[:BY_MISS].reshape((3, 2))),
            slopes[BY_MISS],
            *constant,
        ]


@in_numba(StageIntegral)
def _for_numba(op: StageIntegral) -> object:
    plain = np.ascontiguousarray

    @numba_njit
    def integral(laws, log_miss, onset, minor, severe, runs, between, starts, ends):  # type: ignore[no-untyped-def]
        inner = plain(onset), plain(minor), plain(severe), plain(runs), plain(between)
        nodes = Nodes(*inner, plain(starts), plain(ends))
        return log_likelihoods(plain(laws), log_miss.item(), nodes)

    return integral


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
    if fit.diagnostics.method not in SAMPLERS:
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
            f"The likelihood is worked out only roughly, with {order} nodes for when each defect "
            f"began: its logarithm varies by {spread:.2g}, so the estimates may be a little off.",
            "Raise `nodes`, or use firmer priors on the shapes.",
        )
    ]
