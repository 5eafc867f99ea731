"""What drives a component in the plant simulation: when units fail, and when that can be seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import xarray as xr
from scipy import special

from bayescbm import pf
from bayescbm.decide.degradation.simulation import draws_of, simulated
from bayescbm.decide.renewals import QuantileTable
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life, TabulatedLife, require_fleet_life
from bayescbm.life.repairs.process import RepairedLife
from bayescbm.support import checks

_SMALLEST = 0.01  # a normal initial defect is cut off here, since one of 0 would never fail
_MOST_DRAWS = 1000
_PATH_DRAWS, _PATH_UNITS, _PATH_POINTS = 64, 64 * 512, 48


class Wear(Protocol):
    """A source of units, with times in its own unit."""

    @property
    def life(self) -> Life:
        """The life of a new unit."""

    @property
    def critical(self) -> float:
        """The size, or the reading, at failure."""

    def units(self, place: np.ndarray, chance: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
        """Give each unit's life, then the age at which it reaches each size, as rows.

        `place` picks the posterior draw and `chance` the unit. Both lie from 0 to 1.
        """


@dataclass(frozen=True)
class Defect:
    """Stated parameters of a defect that grows by Paris's law to a critical size of 1.

    Parameters
    ----------
    initial, initial_sd : float
        The mean and standard deviation of the initial defect. It is normal, cut off at 0.01 and 1.
    rate : float
        Paris's C, for each day.
    exponent : float
        Paris's m. The default is the one that van Zyl writes as -1.1.
    """

    initial: float
    initial_sd: float
    rate: float
    exponent: float = 4.2
    critical = 1.0
    time_unit = "days"
    caveats = ()

    def __post_init__(self) -> None:
        if checks.probability("initial", self.initial) <= _SMALLEST:
            raise ValueError(f"initial must be above {_SMALLEST}, not {self.initial!r}.")
        checks.non_negative("initial_sd", self.initial_sd)
        checks.positive("rate", self.rate)
        checks.non_negative("exponent", self.exponent)

    @cached_property
    def life(self) -> Life:
        """The life of a new unit, in days."""
        failed = special.ndtr(np.linspace(-6, 6, 601))
        ages = self.units(failed, failed, ())[0] * np.linspace(1, 1 + 1e-9, failed.size)
        nodes = np.append(0, ages), np.append(1, 1 - failed)
        life = TabulatedLife(*(xr.DataArray(x, dims="node") for x in nodes))
        life.time_unit = self.time_unit
        return life

    def units(self, place: np.ndarray, chance: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
        sd = max(self.initial_sd, 1e-12)
        low, high = special.ndtr((np.array([_SMALLEST, 1]) - self.initial) / sd)
        initial = self.initial + sd * special.ndtri(high - chance * (high - low))
        reached = np.array([1.0, *sizes])[:, None]
        return np.maximum(
            pf.time_to(reached, initial.clip(_SMALLEST, 1), self.rate, self.exponent), 0
        )


class AssumedCurve:
    """Lives from any Life. As in van Zyl's method, each unit follows one assumed P-F curve."""

    critical = 1.0

    def __init__(self, life: Life, initial: float, exponent: float) -> None:
        require_fleet_life(life)
        self.life, self._curve = life.thin(_MOST_DRAWS), (initial, 1.0, exponent)
        self._table = QuantileTable(self.life)

    def units(self, place: np.ndarray, chance: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
        lives = self._table((place * self._table.draws).astype(np.intp), -np.log1p(-chance))
        return self._shares(sizes) * lives

    def _shares(self, sizes: Sequence[float]) -> np.ndarray:
        shares = pf.time_to(np.array([1.0, *sizes]), *self._curve) / pf.life(*self._curve)
        return np.maximum(shares, 0)[:, None]


class RepairedCurve(AssumedCurve):
    """Assets that are repaired. The assumed curve is stretched to each run between repairs."""

    life: RepairedLife

    def runs(
        self, place: np.ndarray, chance: np.ndarray, sizes: Sequence[float], virtual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `units` from some virtual ages, and give those that the next repairs leave."""
        own = self.life.draws.take((place * self._table.draws).astype(np.intp))
        run = own.run(virtual, -np.log1p(-chance))
        return self._shares(sizes) * run, self.life.after_repair(own.carry_over, virtual, run)


class FittedPaths:
    """Units from a model of degradation, whose sizes are its own readings."""

    def __init__(self, fit: Fit) -> None:
        self.life = fit.thin(200).life()
        paths = simulated(fit, _PATH_DRAWS, _PATH_UNITS, np.random.default_rng(0))
        self._lives = paths.life.reshape(draws_of(paths), -1)
        self._shares = np.sqrt(np.linspace(0, 1, _PATH_POINTS))  # closer together near failure
        every = np.arange(paths.life.size)[:, None]
        signal = paths.signal(every, paths.life[:, None] * self._shares)
        start, self.critical = (float(np.median(signal[:, at])) for at in (0, -1))
        self._direction = np.sign(self.critical - start)
        self._worst = np.maximum.accumulate(self._direction * signal, axis=1)
        self._reached: dict[float, np.ndarray] = {}

    def units(self, place: np.ndarray, chance: np.ndarray, sizes: Sequence[float]) -> np.ndarray:
        draws, each = self._lives.shape
        unit = (place * draws).astype(np.intp) * each + (chance * each).astype(np.intp)
        shares = [np.ones(unit.size), *(self._share_at(size)[unit] for size in sizes)]
        return np.array(shares) * self._lives.ravel()[unit]

    def by_rank(self, place: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """Give the `chance` of the unit whose life has this rank, from 0 to 1, in its draw."""
        draws, each = self._lives.shape
        at = (place * draws).astype(np.intp), (rank * each).astype(np.intp)
        return (self._order[at] + 0.5) / each

    @cached_property
    def _order(self) -> np.ndarray:
        return self._lives.argsort(axis=1)

    def _share_at(self, size: float) -> np.ndarray:
        """Give the share of each unit's life by which it first reaches a size."""
        if size not in self._reached:
            level = self._direction * size
            after = (self._worst < level).sum(axis=1, keepdims=True).clip(1, _PATH_POINTS - 1)
            low, high = (np.take_along_axis(self._worst, after + k, 1) for k in (-1, 0))
            part = ((level - low) / np.maximum(high - low, 1e-12 * abs(level) + 1e-100)).clip(0, 1)
            steps = (after - 1 + part)[:, 0]
            self._reached[size] = np.interp(steps, np.arange(_PATH_POINTS), self._shares)
        return self._reached[size]


def survivors(
    wear: Wear, place: np.ndarray, chance: np.ndarray, sizes: Sequence[float], age: np.ndarray
) -> np.ndarray:
    """Do as `units`, among those that outlast an age. Where none would, the unit fails at it."""

    def ranked(rank: np.ndarray, sizes: Sequence[float] = ()) -> np.ndarray:
        rank = rank.clip(1e-15, 1 - 1e-15)
        own = wear.by_rank(place, rank) if isinstance(wear, FittedPaths) else rank
        return wear.units(place, own, sizes)

    failed = np.zeros(age.size)  # the share that fails by each age, found by bisection
    for step in 0.5 ** np.arange(1, 31):
        failed += step * (ranked(failed + step)[0] < age)
    ages = ranked(failed + (1 - failed) * chance, sizes)
    ages[0] = np.maximum(ages[0], age)
    return ages
