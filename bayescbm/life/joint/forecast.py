"""What a joint model knows of some units: their remaining lives, and draws of their futures."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy import special

from bayescbm.life.base import DRAWS, Life, segment
from bayescbm.life.degradation.resampling import Resampling, spaced
from bayescbm.life.joint.paths import MOST_STATES, Effects, Evidence, Law, blocks, normal_scores

_BUDGET = 1 << 21  # states behind one Life, unless that leaves too few for each distribution
_LEAST_STATES, _AMPLE_STATES, _POOLED_DRAWS = 32, 256, 128


class Futures(NamedTuple):
    """Simulated units: the `law` of each, its `paths`, and a table of its life from now."""

    law: Law
    paths: np.ndarray
    covariates: np.ndarray
    times: np.ndarray
    hazard: np.ndarray
    source: "Forecast"

    def lives(self, chances: np.ndarray) -> np.ndarray:
        """Give the times by which each unit has failed with some chances."""
        return time_at(self.times, self.hazard, -np.log1p(-chances))

    def read(self, units: np.ndarray, ages: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Read all the signals of some units, with errors of so many standard deviations."""
        levels = np.einsum("cmq,cq->cm", self.paths[units], self.law.trend.basis(ages))
        values = levels + self.law.noise[units] * errors
        return self.source.unstandardised(values, slice(values.shape[1]))


@dataclass(frozen=True, eq=False)
class Forecast:
    """Units under the draws of a fit. Methods take a draw and a unit for each cell.

    Attributes
    ----------
    lower, upper : array
        The bounds of each unit's life. For one that is working, its age and infinity.
    covariates : array
        As (unit, profile, covariate), with several equally likely profiles for a new unit.
    resampling : Resampling
        How each unit's readings weight the draws.
    centres, spreads : array
        By which the measures, and then the covariates, are standardised.
    """

    law: Law
    evidence: Evidence
    lower: np.ndarray
    upper: np.ndarray
    read_at: np.ndarray
    covariates: np.ndarray
    resampling: Resampling
    centres: np.ndarray
    spreads: np.ndarray

    def standardised(self, values: np.ndarray, columns: slice) -> np.ndarray:
        """Put values in the terms of the law."""
        return (values - self.centres[columns]) / self.spreads[columns]

    def unstandardised(self, values: np.ndarray, columns: slice) -> np.ndarray:
        """Put values in the user's terms."""
        return self.centres[columns] + self.spreads[columns] * values

    def table(
        self, draws: np.ndarray, units: np.ndarray, states: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Tabulate remaining lives, each pooled over a row of `draws`."""
        pooled, parts = draws.shape[1], []
        for rows in blocks(len(units), pooled * max(states, 64)):
            own, owners = draws[rows].ravel(), units[rows].repeat(pooled)
            # Draws take different scores, so that their errors cancel.
            turns = own if pooled == 1 else np.tile(np.arange(pooled), len(rows))
            law, _, risk, logs = self._states(own, owners, self._scores(turns, states), turns)
            weights = special.softmax(logs, axis=1)
            parts.append(law.tabulated(risk, weights, self.lower[owners], pooled))
        times, hazard = map(np.concatenate, zip(*parts, strict=True))
        return times, hazard

    def loglik(self, draws: np.ndarray, units: np.ndarray, states: int) -> np.ndarray:
        """Give the log-likelihood of the readings and the life, with the paths integrated out."""
        found = np.empty(len(units))
        for rows in blocks(len(units), states):
            scores = self._scores(units[rows], states)
            _, effects, _, logs = self._states(draws[rows], units[rows], scores, units[rows])
            found[rows] = effects.loglik + special.logsumexp(logs, axis=1) - math.log(states)
        return found

    def drawn(
        self, draws: np.ndarray, units: np.ndarray, states: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the paths and the risk of each cell, by resampling one of so many states."""
        parts = []
        for rows in blocks(len(units), states):
            scores = rng.standard_normal((len(rows), self.law.trend.own, states))
            turns = np.arange(len(units))[rows]
            law, effects, risk, logs = self._states(draws[rows], units[rows], scores, turns)
            at = np.arange(len(rows)), ..., (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
            parts.append((law.paths_at(effects, scores[at], rng), risk[at][..., None]))
        paths, risks = map(np.concatenate, zip(*parts, strict=True))
        return paths, risks

    def futures(self, draws: np.ndarray, rng: np.random.Generator) -> Futures:
        """Simulate a future of the first unit under each of these draws."""
        units, states = np.zeros(len(draws), dtype=int), 128 if self.lower[0] else 1
        paths, risk = self.drawn(draws, units, states, rng)
        law = self.law.take(self.resampling(draws, units))
        table = law.tabulated(risk, np.ones((len(draws), 1)), self.lower[units])
        profiles = self.covariates[0, np.arange(len(draws)) % self.covariates.shape[1]]
        profiles = self.unstandardised(profiles, slice(paths.shape[1], None))
        return Futures(law, paths, profiles, *table, self)

    def _scores(self, turns: np.ndarray, states: int) -> np.ndarray:
        scores = normal_scores(states)
        return scores[turns % len(scores), : self.law.trend.own]

    def _states(
        self, draws: np.ndarray, units: np.ndarray, scores: np.ndarray, turns: np.ndarray
    ) -> tuple[Law, Effects, np.ndarray, np.ndarray]:
        """Give risks that follow the readings, and the log-likelihood of the life under each."""
        law, states = self.law.take(self.resampling(draws, units)), scores.shape[-1]
        effects = law.given(self.evidence.take(units))
        offsets = np.einsum("cpk,ck->cp", self.covariates[units], law.coefficients)
        profiles = (turns[:, None] * states + np.arange(states)) % offsets.shape[1]
        risk = law.risks(effects, scores, np.take_along_axis(offsets, profiles, 1))
        if not self.lower.any() and np.isinf(self.upper).all():
            return law, effects, risk, np.zeros((len(units), states))
        return law, effects, risk, law.log_ending(risk, self.lower[units], self.upper[units])


class JointLife(Life):
    """A life with each unit's paths integrated out. It is tabulated when it is first needed.

    Parameters
    ----------
    forecast : Forecast
    draws, units : DataArray
        Positions in the forecast. A `pool` dimension of `draws` is averaged out.
    states : int, optional
        The states behind each distribution. By default, fewer for a larger table.
    """

    core_dims = ("pool",)

    def __init__(
        self,
        forecast: Forecast,
        draws: xr.DataArray,
        units: xr.DataArray,
        states: int | None = None,
    ) -> None:
        super().__init__(draws=draws, units=units)
        self.forecast, self._asked = forecast, states
        cells = math.prod(self.shape)
        fair = states or min(_BUDGET // cells, max(MOST_STATES // cells, _AMPLE_STATES))
        fair //= self.arrays.sizes.get("pool", 1)
        self._states = 1 << int(math.log2(max(fair, _LEAST_STATES)))

    def predictive(self) -> Life:
        if not set(DRAWS) & set(self.dims):
            return self
        draws, most = self.arrays["draws"].to_numpy().ravel(), _POOLED_DRAWS
        most = min(most, max((self._asked or MOST_STATES) // _LEAST_STATES, 32))
        # In this order, a few evenly spaced draws stand well for all.
        draws = draws[np.argsort(self.forecast.resampling.ranks[draws])]
        pool = xr.DataArray(spaced(draws, min(most, draws.size)), dims="pool")
        return self._passed_on(JointLife(self.forecast, pool, self.arrays["units"], self._asked))

    def coarse(self) -> Self:
        return self.thin(200)

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        if "_table" in vars(part):
            cells = self.labelled(np.arange(math.prod(self.shape)).reshape(self.shape))
            kept = cells.isel(positions).transpose(*part.dims).to_numpy()
            part._table = tuple(x.reshape(-1, x.shape[-1])[kept] for x in self._table)
        return part

    @np.errstate(divide="ignore", over="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return np.exp(_straight(self._table[0], self._table[1], np.log(t)))

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        t = np.maximum(t, 1e-6 * np.exp(self._table[0][..., :1]))
        power = segment(self._table[0], self._table[1], np.log(t))[2]
        return power * self.cumulative_hazard_values(t) / t

    @np.errstate(divide="ignore", over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return np.exp(_straight(self._table[1], self._table[0], np.log(level)))

    @cached_property
    def _table(self) -> tuple[np.ndarray, ...]:
        """The logs of times and of the cumulative hazard, between which a Weibull is straight."""
        draws = self.array("draws")
        draws = np.broadcast_to(draws, (*self.shape, draws.shape[-1])).reshape(-1, draws.shape[-1])
        units = np.broadcast_to(self.array("units")[..., 0], self.shape).ravel()
        table = self.forecast.table(draws, units, self._states)
        return tuple(np.log(x).reshape(*self.shape, -1) for x in table)


@np.errstate(divide="ignore", over="ignore")
def time_at(times: np.ndarray, hazard: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Give the times at which each row of a table reaches some cumulative hazards."""
    return np.exp(_straight(np.log(hazard), np.log(times), np.log(levels)))


def _straight(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    start, level, slope = segment(x, y, np.asarray(at))
    return level + slope * (at - start)
