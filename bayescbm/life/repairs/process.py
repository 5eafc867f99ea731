"""An asset whose risk follows a Weibull hazard at its virtual age, which each repair sets back."""

from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import qmc

from bayescbm.data.repairs import Runs
from bayescbm.errors import DataError
from bayescbm.life.lifetime.parametric import WeibullLife
from bayescbm.numerics.compiling import entry

type Repair = Literal["minimal", "kijima1", "kijima2"]
REPAIR_KINDS: tuple[Repair, ...] = ("minimal", "kijima1", "kijima2")
_MOST_LAGS = 20_000_000
SIMULATED_DRAWS = 400  # as many as it is quick to simulate
_FOLLOWED = 512  # repairs of one history. Later ones come at the rate that they have settled to.


def lags(runs: Runs, rows: np.ndarray, repair: Repair) -> np.ndarray:
    """Lay out, for each of some runs, what its last repair left of the asset's age.

    That age is the sum of the columns, times the carry-over to the power 1, 2 and so on.
    """
    if repair != "kijima2":
        return runs.repaired[rows, None]
    most = max(int(runs.earlier[rows].max(initial=0)), 1)
    if most * len(rows) > _MOST_LAGS:
        raise DataError(
            f"With {most:,} repairs of one asset, this table is too large for Kijima II. Use "
            'repair="kijima1" or "minimal".'
        )
    found, at = np.zeros((len(rows), most)), runs.previous[rows]
    for lag in range(most):
        found[:, lag] = np.where(at < 0, 0.0, runs.end[at] - runs.repaired[at])
        at = np.where(at < 0, -1, runs.previous[at])
    return found


def age_left(laid_out: np.ndarray, carry_over: np.ndarray | float) -> np.ndarray:
    """Sum the `lags` for each carry-over. The last axis runs over their rows."""
    return np.asarray(carry_over)[..., None] ** np.arange(1, laid_out.shape[1] + 1) @ laid_out.T


class Draws(NamedTuple):
    """The parameters of a repair process, as plain arrays."""

    shape: np.ndarray
    scale: np.ndarray
    carry_over: np.ndarray

    def take(self, at: np.ndarray) -> "Draws":
        """Pick some draws."""
        return Draws(*(x[at] for x in self))

    @np.errstate(over="ignore")
    def level(self, virtual_age: np.ndarray) -> np.ndarray:
        """Give the cumulative hazard."""
        return (virtual_age / self.scale) ** self.shape

    @np.errstate(over="ignore")
    def run(self, virtual_age: np.ndarray, rise: np.ndarray) -> np.ndarray:
        """Give the running time in which the cumulative hazard rises by so much."""
        level = self.level(virtual_age) + rise
        return np.maximum(self.scale * level ** (1 / self.shape) - virtual_age, 0.0)


class RepairedLife(WeibullLife):
    """The time to a new asset's first repair, with what each repair then does."""

    def __init__(
        self,
        shape: xr.DataArray,
        scale: xr.DataArray,
        carry_over: xr.DataArray | float,
        repair: Repair,
    ) -> None:
        super().__init__(shape, scale)
        self.arrays["carry_over"], self.repair = carry_over, repair

    @property
    def draws(self) -> Draws:
        """The parameters, with the chains laid end to end."""
        full = (*self.shape, 1)
        return Draws(*(np.broadcast_to(self.array(x), full).ravel() for x in Draws._fields))

    @property
    def is_minimal(self) -> bool:
        """Whether a repair leaves the age as it was, so that closed forms hold."""
        return bool((self.draws.carry_over == 1).all())

    def after_repair(self, carry_over: np.ndarray, left: np.ndarray, run: np.ndarray) -> np.ndarray:
        """Give the virtual age after a repair, from that after the last and the run since."""
        return carry_over * (left + run) if self.repair == "kijima2" else left + carry_over * run


def mean_repairs(life: RepairedLife, ages: np.ndarray) -> np.ndarray:
    """Give the mean repairs of a new asset by each of some rising ages, as (draw, age).

    Under Kijima's repairs, every draw meets the same quasi-random histories. Their cumulative
    hazard has the same mean as their count, and is smooth in age and far less noisy.
    """
    draws = life.draws
    standard = ages / draws.scale[:, None]
    if life.is_minimal:
        with np.errstate(over="ignore"):
            return standard ** draws.shape[:, None]
    levels = _levels(256 if len(standard) > 16 else 4096)
    shape, carry_over = np.array(draws.shape, float), np.array(draws.carry_over, float)
    return _mean_hazard(standard, shape, carry_over, life.repair == "kijima2", levels)


@cache
def _levels(histories: int) -> np.ndarray:
    return -np.log1p(-qmc.Sobol(_FOLLOWED, seed=0).random(histories)) + 1e-12


@entry
def _mean_hazard(
    ages: np.ndarray, shapes: np.ndarray, carry_overs: np.ndarray, whole: bool, levels: np.ndarray
) -> np.ndarray:
    """Average the cumulative hazard over histories. With `whole`, a repair acts on all the age."""
    total, count = np.zeros(ages.shape), ages.shape[1]
    for draw in range(len(shapes)):
        shape, carry_over = shapes[draw], carry_overs[draw]
        for history in range(len(levels)):
            now, virtual, spent, at = 0.0, 0.0, 0.0, 0
            for level in levels[history]:
                before = virtual**shape
                run = (before + level) ** (1 / shape) - virtual
                while at < count and ages[draw, at] <= now + run:
                    total[draw, at] += spent + (virtual + ages[draw, at] - now) ** shape - before
                    at += 1
                if at == count:
                    break
                now, spent = now + run, spent + level
                virtual = carry_over * (virtual + run) if whole else virtual + carry_over * run
            # The virtual age either settles, or grows in step with the running age.
            settles = carry_over == 0 or (whole and (1 - carry_over) * levels.shape[1] > 1)
            for later in range(at, count):
                total[draw, later] += spent * (ages[draw, later] / now) ** (
                    1.0 if settles else shape
                )
    return total / len(levels)
