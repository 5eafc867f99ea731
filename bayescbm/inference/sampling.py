"""Drawing from a compiled graph: by importance sampling where that is sound, or else by NUTS."""

from functools import cache, partial

import numpy as np
import xarray as xr

from bayescbm.inference import importance, warm_start
from bayescbm.inference.compiled import Problem
from bayescbm.inference.description import Description
from bayescbm.inference.diagnostics import IMPORTANCE, STATISTICS, Diagnostics
from bayescbm.inference.experts import Drawn
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import DRAWS

_MOST_NEAR = 2000  # draws of an earlier fit that are looked at


def sampled(
    model: Description, problem: Problem, tuning: Tuning, size: tuple[int, int], seed: int
) -> Drawn:
    """Give so many (chains, draws) of the posterior."""

    @cache
    def near() -> np.ndarray | None:
        earlier = warm_start.draws_for(model)
        if earlier is None or (points := problem.points(earlier)) is None:
            return None
        points = points[np.isfinite(points).all(axis=1)][:: 1 + len(points) // _MOST_NEAR]
        return points if len(points) >= 100 else None

    (density, buffer), rng = problem.density(), np.random.default_rng([seed, 1])
    at_each, count = partial(density.at_each, buffer=buffer), size[0] * size[1]
    found = None
    if tuning.mild_latents or not problem.program.latent:
        found = importance.importance_sample(at_each, problem.start, count, rng, near)
    if found is None:
        from bayescbm.inference.nuts import sample_posterior  # nutpie is slow to import

        return sample_posterior(problem, tuning, size, seed, near())
    chosen = importance.resampled(found.weights, count, rng)
    posterior = problem.posterior(found.points[chosen].reshape(*size, -1))
    worth = min(count**2 / float(np.sum(np.bincount(chosen) ** 2.0)), found.effective)
    # No steps were taken, but programs and ArviZ's plots look for the statistics of NUTS.
    logp = found.logp[chosen].reshape(size)
    values = {x: np.zeros(size, bool if x == "diverging" else float) for x in STATISTICS}
    values |= {"logp": logp, "energy": rng.chisquare(problem.start.size, size) / 2 - logp}
    statistics = xr.Dataset(
        {name: (DRAWS, x) for name, x in values.items()}, {x: posterior[x] for x in DRAWS}
    )
    return posterior, statistics, Diagnostics(IMPORTANCE, 0, 1.0, worth, worth)
