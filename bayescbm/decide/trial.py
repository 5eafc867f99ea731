"""What a trial of new units could show, and what each outcome would do to a decision."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from bayescbm.life.base import Life
from bayescbm.life.failure_ages import failure_ages
from bayescbm.life.lifetime.competing import Competing

_BINS = 96  # of the age at failure, which is fine enough to lose next to no information
_OUTCOMES = 4000
_CELLS = 2_000_000  # weights held at once
_BATCHES = 40  # of neighbouring draws, whose means are nearly independent


class Worth(NamedTuple):
    """A trial's expected gain, with the figures that say how far to trust it."""

    value: float
    error: float
    optimism: float  # what choosing and judging on the same draws adds
    carrying: float  # the effective number of draws after a usual outcome


@dataclass(frozen=True, eq=False)
class Trial:
    """Each draw's chances of what may befall a unit, and its gain from each change of option."""

    chances: np.ndarray  # (draw, what befalls)
    gains: np.ndarray  # (draw, option), over the option that is best now

    @classmethod
    def of(cls, life: Life, duration: float, losses: np.ndarray) -> Self:
        """Watch units of a life for a duration. The `losses` are as (draw, option)."""
        return cls(_chances(life, duration), losses[:, [losses.mean(axis=0).argmin()]] - losses)

    def worth(self, units: int, seed: int) -> Worth:
        """Simulate outcomes, reweight the draws by each, and choose again."""
        draws, rng = len(self.gains), np.random.default_rng(seed)
        if draws < 2:
            return Worth(0.0, 0.0, 0.0, math.inf)
        # Much of the value can lie in a few draws, so their outcomes are simulated more often.
        regret = self.gains.max(axis=1)
        tilt = (1 + regret / regret.mean()) / 2 if regret.any() else np.ones(draws)
        places = (np.arange(_OUTCOMES) + rng.random(_OUTCOMES)) * draws / _OUTCOMES
        truths = np.searchsorted(tilt.cumsum(), places).clip(max=draws - 1)
        counts = rng.multinomial(units, self.chances[truths]).astype(float)
        logs, by_option = np.log(self.chances.clip(1e-300)).T, np.ascontiguousarray(self.gains.T)
        rows, by_draw = [], np.zeros(draws)
        for part in np.array_split(counts, math.ceil(_OUTCOMES * draws / _CELLS)):
            weights = part @ logs
            weights -= weights.max(axis=1, keepdims=True)
            weights = np.exp(weights.clip(-200, out=weights), out=weights)
            carrying = weights.sum(axis=1) ** 2 / np.einsum("od,od->o", weights, weights)
            weights /= (weights @ tilt)[:, None]  # which also undoes that favour
            even, odd = (weights[:, k::2].copy() @ self.gains[k::2] for k in (0, 1))
            each, best = np.arange(len(part)), (even + odd).argmax(axis=1)
            crossed = even[each, odd.argmax(axis=1)] + odd[each, even.argmax(axis=1)]
            rows.append([(even + odd)[each, best], crossed, carrying])
            by_draw += np.einsum("od,od->d", weights, by_option[best]) * draws / _OUTCOMES
        gained, crossed, carrying = np.hstack(rows)
        # Choosing on half of the draws and judging on the rest loses twice what choosing and
        # judging on all of them gains by luck.
        optimism = max(float((gained - crossed).mean()), 0.0) / 3
        batches = [x.mean() for x in np.array_split(by_draw, min(_BATCHES, draws))]
        variance = gained.var() / _OUTCOMES + np.var(batches, ddof=1) / len(batches)
        value, error = max(gained.mean() - optimism, 0.0), math.sqrt(variance + optimism**2)
        return Worth(float(value), error, optimism, float(np.median(carrying)))


def _chances(life: Life, duration: float) -> np.ndarray:
    """Give the chance of failing in each bin of age, by each named mode, and of not failing."""
    ages = failure_ages(life, special.ndtr(np.linspace(-3.7, 3.7, 48)), duration).ravel()
    edges = np.quantile(ages, np.linspace(0, 1, _BINS)) if ages.size else ages
    edges = np.unique([*edges[(edges > 0) & (edges < duration)], min(duration, 1e40)])
    failed = -np.expm1(-life.cumulative_hazard_values(edges))
    bins = np.diff(np.broadcast_to(failed, (*life.shape, edges.size)), prepend=0.0).clip(0)
    if isinstance(life, Competing) and not all(name.isdigit() for name in life.modes):
        rises = [
            np.diff(mode.cumulative_hazard_values(edges).clip(max=1e100), prepend=0.0) + 1e-300
            for mode in life.modes.values()
        ]
        bins = np.concatenate([bins * rise / sum(rises) for rise in rises], axis=-1)
    bins = bins.reshape(-1, bins.shape[-1])
    chances = np.column_stack([bins, (1 - bins.sum(axis=1)).clip(0)])
    return chances / chances.sum(axis=1, keepdims=True)
