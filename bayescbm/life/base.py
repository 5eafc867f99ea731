"""The Life interface, and the Lives that are made from other Lives."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special, stats

from bayescbm.errors import warn
from bayescbm.numerics.quadrature import gauss_legendre, has_no_mean
from bayescbm.numerics.roots import first_reaching
from bayescbm.support import checks

DRAWS = ("chain", "draw")
_BLOCK = 2_000_000  # values in the largest array that a mixture makes at once
_NEVER = 700.0  # a cumulative hazard at which survival is 0 for every purpose
_SAMPLE_NODES = 100
_MEAN_KNOTS = np.array([0, 1e-6, 1e-4, 0.003, 0.03, 0.15, 0.5, 1, 2, 4, 7, 11, 16, 24, 36])


class Life(ABC):
    """A time-to-failure distribution for each posterior draw, and each unit or group.

    Results are DataArrays over `chain` and `draw`, then `unit` or `group` where there is one.

    A subclass passes its arrays to the constructor and defines `cumulative_hazard_values`. The
    other ``*_values`` methods have numerical defaults. They take and give plain arrays whose
    leading axes broadcast against `shape`, and whose last axis runs over the points asked for.

    Attributes
    ----------
    time_unit : str or None
        The unit of time, for labels.
    caveats : tuple of Caveat
        Those of the fit behind it, and its own. Decisions pass these on.
    """

    core_dims: tuple[str, ...] = ()  # dimensions of `arrays` that are internal to one distribution
    time_unit: str | None = None
    caveats: tuple[str, ...] = ()
    oldest: float | None = None  # the greatest age in the data behind it
    _laid: tuple[xr.Dataset, dict[str, np.ndarray]] | None = None

    def __init__(self, **arrays: object) -> None:
        self.arrays = xr.Dataset(arrays)

    @staticmethod
    def from_distribution(family: Any, **parameters: xr.DataArray | float) -> "Life":
        """Make the life of a SciPy family, with a distribution for each draw of its parameters.

        Parameters
        ----------
        family : SciPy family or str
            Such as ``stats.weibull_min``, or its name. What it puts below age 0 is cut off.
        **parameters : DataArray or float
            Under SciPy's names, such as ``c=posterior["shape"], scale=posterior["scale"]``.

        Returns
        -------
        Life
        """
        family = getattr(stats, family, family) if isinstance(family, str) else family
        if not isinstance(family, stats.rv_continuous):
            raise TypeError(
                f"family must be one of SciPy's, such as stats.weibull_min, not {family!r}. Give "
                "its parameters beside it."
            )
        shapes = (family.shapes or "").replace(",", " ").split()
        if not set(shapes) <= parameters.keys() <= {*shapes, "loc", "scale"}:
            raise TypeError(
                f"{family.name} takes {', '.join([*shapes, 'loc', 'scale'])}, of which the last "
                f"two are optional. It was given {', '.join(parameters) or 'none'}."
            )
        given = {name: _labelled(name, x) for name, x in ({"scale": 1.0} | parameters).items()}
        life = Distributed(family, given)
        with np.errstate(all="ignore"):
            alive = life._at_zero
        if np.isnan(alive).any() or not all(np.isfinite(x).all() for x in given.values()):
            raise ValueError(f"Some draws of the parameters are not valid for {family.name}.")
        if (lost := 1 - np.exp(alive).mean()) > 0.1:
            raise ValueError(f"{lost:.0%} of these lives are below 0. Choose a family above 0.")
        return life

    @staticmethod
    def from_samples(times: xr.DataArray | ArrayLike) -> "Life":
        """Make a life from simulated times to failure.

        Parameters
        ----------
        times : DataArray
            With a `sample` dimension, beside `chain`, `draw` and any `unit`. An infinite time never
            fails. Take some hundreds for each draw: their noise passes for doubt about the fleet.

        Returns
        -------
        Life
        """
        if not isinstance(times, xr.DataArray) and np.ndim(times) == 1:
            times = xr.DataArray(np.asarray(times), dims="sample")
        times = _labelled("times", times)
        if (count := times.sizes.get("sample", 0)) < 10:
            raise ValueError("times needs a dimension `sample`, with 10 or more simulated times.")
        if not bool((times >= 0).all()):
            raise ValueError("The times must be 0 or more, and not NaN.")
        times = times.drop_vars("sample", errors="ignore").transpose(..., "sample")
        # Ranks are closest in the tails. The last piece, whose hazard goes on, spans a few.
        shares = special.ndtr(np.linspace(-1, 1, _SAMPLE_NODES) * special.ndtri(1 - 0.5 / count))
        ranks = np.unique((shares * count).astype(int))
        ranks = ranks[(ranks < count - 4) | (ranks == count - 1)]
        ordered = np.sort(times.to_numpy(), axis=-1)[..., ranks].clip(1e-30, 1e30)
        nodes = np.concatenate([0 * ordered[..., :1], ordered * (1 + 1e-12 * ranks)], axis=-1)
        first = times.isel(sample=0)
        return TabulatedLife(
            xr.DataArray(nodes, first.coords, (*first.dims, "node")),
            xr.DataArray(np.append(1.0, 1 - (ranks + 0.5) / count), dims="node"),
        )

    @abstractmethod
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        """Give minus the log of survival, at times that are 0 or more."""

    def survival_values(self, t: np.ndarray) -> np.ndarray:
        """Give the chance of surviving past each time."""
        return np.exp(-self.cumulative_hazard_values(t))

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        """Give the failure rate at each time."""
        low, high = t * (1 - 1e-5), t * (1 + 1e-5) + 1e-12 * (t == 0)
        with np.errstate(invalid="ignore"):
            rise = self.cumulative_hazard_values(high) - self.cumulative_hazard_values(low)
        return np.where(np.isnan(rise), np.inf, rise / (high - low))

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        """Give the time at which the cumulative hazard reaches each level."""
        return first_reaching(self.cumulative_hazard_values, level, self.shape)

    def mean_values(self) -> np.ndarray:
        """Give the mean, as an array of `shape`."""
        knots = np.moveaxis(self.inverse_values(_MEAN_KNOTS), -1, 0)
        never_fails = np.isinf(knots[-1])
        knots = np.where(never_fails, 0.0, knots)
        mean = knots[0].copy()
        for start, end in pairwise(knots):
            nodes, weights = gauss_legendre(start, end, 8)
            mean += (self.survival_values(nodes) * weights).sum(axis=-1)
        return np.where(never_fails, np.inf, mean)

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, with `chain` and `draw` first."""
        sizes = {str(d): n for d, n in self.arrays.sizes.items() if d not in self.core_dims}
        return {dim: sizes[dim] for dim in DRAWS if dim in sizes} | sizes

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the dimensions."""
        return tuple(self.sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the dimensions."""
        return tuple(self.sizes.values())

    @property
    def coords(self) -> dict[str, xr.DataArray]:
        """The labels of the dimensions that have any."""
        return {dim: self.arrays[dim] for dim in self.dims if dim in self.arrays.coords}

    def array(self, name: str) -> np.ndarray:
        """Give one of `arrays`, laid out to broadcast against times.

        The last axis has length 1, or is the array's core dimension.
        """
        # Searches ask thousands of times. Selecting from a life gives it other `arrays`.
        if self._laid is None or self._laid[0] is not self.arrays:
            self._laid = self.arrays, {}
        if name not in (known := self._laid[1]):
            known[name] = _laid_out(self.arrays.variables[name], self.dims)
        return known[name]

    def survival(self, t: ArrayLike) -> xr.DataArray:
        """Give the chance of surviving past time `t`.

        Parameters
        ----------
        t : float, 1-D array or DataArray
            An array adds a `time` dimension. A DataArray is matched by dimension.

        Returns
        -------
        DataArray
        """
        return self._evaluate(lambda x: self.survival_values(np.maximum(x, 0)), t, "time")

    def hazard(self, t: ArrayLike) -> xr.DataArray:
        """Give the failure rate at time `t`, which is as in `survival`."""
        return self._evaluate(
            lambda x: np.where(x < 0, 0.0, self.hazard_values(np.maximum(x, 0))), t, "time"
        )

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """Give the time by which a share `q` has failed. B10 is ``quantile(0.1)``.

        An array of shares adds a `quantile` dimension.
        """
        if not np.all((np.asarray(q) >= 0) & (np.asarray(q) <= 1)):
            raise ValueError(f"q must lie from 0 to 1, such as 0.1 for the B10 life, not {q!r}.")
        with np.errstate(divide="ignore"):
            return self._evaluate(lambda x: self.inverse_values(-np.log1p(-x)), q, "quantile")

    def mean(self) -> xr.DataArray:
        """Give the mean time to failure."""
        return self.labelled(self.mean_values())

    def predictive(self) -> "Life":
        """Average the draws out, which gives the life of one unit, all things considered."""
        return self._passed_on(Mixture(self, [dim for dim in DRAWS if dim in self.dims]))

    def averaged(self, dim: str, weights: xr.DataArray | None = None) -> "Life":
        """Give the life of a unit whose kind along `dim` is unknown, with these chances of each."""
        checks.one_of("The dimension", dim, self.dims)
        if weights is not None:
            weights = _labelled("weights", weights)
            if not set(weights.dims) <= set(self.dims) or not bool((weights >= 0).all()):
                raise ValueError(f"weights must be 0 or more, and over some of {self.dims}.")
        return self._passed_on(Mixture(self, [dim], weights))

    def after(self, age: xr.DataArray | float) -> "Life":
        """Give the life that remains to a unit that is working at `age`, within each draw."""
        return self._passed_on(Residual(self, age))

    def isel(self, **positions: Any) -> Self:
        """Select by position, as in ``life.isel(unit=0)``."""
        for dim in positions:
            checks.one_of("The dimension", dim, self.dims)
        part = copy.copy(self)
        part.arrays = self.arrays.isel(positions, drop=True, missing_dims="ignore")
        return part

    def sel(self, **labels: Any) -> Self:
        """Select by label, as in ``life.sel(unit="P1")``."""
        positions = {}
        for dim, label in labels.items():
            checks.one_of("The dimension", dim, self.coords)
            order = xr.DataArray(np.arange(self.sizes[dim]), {dim: self.coords[dim]}, dim)
            positions[dim] = order.sel({dim: label}).to_numpy()
        return self.isel(**positions)

    def thin(self, draws: int) -> Self:
        """Keep about `draws` evenly spaced draws in all."""
        kept = thinning(self.sizes, draws)
        return self.isel(**kept) if kept and len(kept["draw"]) < self.sizes["draw"] else self

    def coarse(self) -> Self:
        """Give a cheaper version, if there is one, that is still good to draw many units from."""
        return self

    def labelled(self, values: np.ndarray, **extra: ArrayLike) -> xr.DataArray:
        """Label an array whose axes are this Life's dimensions, then the `extra` ones."""
        shape = (*self.shape, *(np.size(labels) for labels in extra.values()))
        if np.shape(values) != shape:
            values = np.broadcast_to(values, shape).copy()
        labels = {dim: x.variable for dim, x in self.coords.items()}
        return xr.DataArray(values, coords=labels | extra, dims=(*self.dims, *extra))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self.sizes.items())
        return f"<Life ({sizes})>"

    def _passed_on(self, life: "Life") -> "Life":
        life.time_unit, life.caveats, life.oldest = self.time_unit, self.caveats, self.oldest
        return life

    def _evaluate(
        self, function: Callable[[np.ndarray], np.ndarray], points: ArrayLike, dim: str
    ) -> xr.DataArray:
        if not isinstance(points, xr.DataArray):
            values = np.asarray(points, dtype=float)
            if values.ndim > 1:
                raise ValueError(f"Give a number, a 1-D array or a DataArray as the {dim}.")
            points = xr.DataArray(values, {dim: values} if values.ndim else {})
        if points.isnull().any():
            raise ValueError(f"The {dim} must not be NaN.")
        shared = [d for d in self.coords if d in points.indexes and d not in DRAWS]
        points = points.sel({d: self.coords[d] for d in shared})
        extra = {str(d): points[d].to_numpy() for d in points.dims if d not in self.dims}
        result = function(_laid_out(points.variable.astype(float), self.dims))
        result = np.broadcast_to(result, (*self.shape, result.shape[-1]))
        shape = (*self.shape, *map(len, extra.values()))
        return self.labelled(np.array(result).reshape(shape), **extra)


class Residual(Life):
    """The life that remains after surviving to an age, which may add a `unit` dimension."""

    def __init__(self, life: Life, age: xr.DataArray | float) -> None:
        age = xr.DataArray(age)
        if not bool((np.isfinite(age) & (age >= 0)).all()):
            raise ValueError("The age must be a finite number, 0 or more.")
        super().__init__(age=age)
        self.life = life

    @property
    def sizes(self) -> dict[str, int]:
        return self.life.sizes | super().sizes

    @property
    def coords(self) -> dict[str, xr.DataArray]:
        return self.life.coords | super().coords

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        part.life = self.life.isel(**{d: p for d, p in positions.items() if d in self.life.dims})
        return part

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        hazard, age = self.life.cumulative_hazard_values, self.array("age")
        with np.errstate(invalid="ignore"):
            since = self._inner(hazard, age + t) - self._inner(hazard, age)
        return np.where(np.isnan(since), np.where(t > 0, np.inf, 0.0), np.maximum(since, 0))

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self._inner(self.life.hazard_values, self.array("age") + t)

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        age = self.array("age")
        so_far = self._inner(self.life.cumulative_hazard_values, age)
        end = self._inner(self.life.inverse_values, so_far + level)
        return np.where(np.isinf(so_far), 0.0, np.maximum(end - age, 0))

    def _inner(self, function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Call the whole life's method, with the axes that it lacks folded into the last."""
        lead = len(self.life.dims)
        tail = (*self.shape[lead:], x.shape[-1])
        folded = np.broadcast_to(x, x.shape[:lead] + tail).reshape(*x.shape[:lead], -1)
        result = function(folded)
        return result.reshape(result.shape[:-1] + tail)


class Mixture(Life):
    """A Life with some of its dimensions averaged out, with equal or given weights."""

    def __init__(self, life: Life, over: Sequence[str], weights: xr.DataArray | None = None):
        self.life, self.over = life, tuple(over)
        super().__init__(weights=1.0 if weights is None else weights)

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: size for dim, size in self.life.sizes.items() if dim not in self.over}

    @property
    def coords(self) -> dict[str, xr.DataArray]:
        return {dim: labels for dim, labels in self.life.coords.items() if dim not in self.over}

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        part.life = self.life.isel(**positions)
        return part

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        def mixed(x: np.ndarray) -> np.ndarray:
            least, relative = self._relative_survival(x)
            with np.errstate(divide="ignore"):
                return np.maximum(least - np.log(self._average(relative)), 0)

        return self._in_blocks(mixed, t)

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        def mixed(x: np.ndarray) -> np.ndarray:
            _, relative = self._relative_survival(x)
            hazard = np.where(relative > 0, self.life.hazard_values(x), 0.0)
            return self._average(relative * hazard) / self._average(relative)

        return self._in_blocks(mixed, t)

    def mean_values(self) -> np.ndarray:
        means = self.life.mean_values()
        if "draw" in self.over and not self.dims and has_no_mean(means):
            warn(
                "The posterior mean of the mean life may not exist: a few draws of very long "
                "lives dominate it. Quote the median, quantile(0.5), instead."
            )
        return self._average(means[..., None])[..., 0]

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(self.life.dims.index(dim) for dim in self.over)

    def _relative_survival(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give survival as a share of the best component's, so that far tails keep their digits."""
        hazard = self.life.cumulative_hazard_values(t)
        hazard = np.broadcast_to(hazard, (*self.life.shape, hazard.shape[-1]))
        least = hazard.min(axis=self._axes, keepdims=True)
        with np.errstate(invalid="ignore"):
            relative = np.where(hazard == least, 1.0, np.exp(least - hazard))
        return least.squeeze(self._axes), relative

    def _average(self, values: np.ndarray) -> np.ndarray:
        weights = _laid_out(self.arrays.variables["weights"], self.life.dims)
        weights = np.broadcast_to(weights, (*self.life.shape, 1))
        total = (np.where(weights > 0, values, 0.0) * weights).sum(axis=self._axes)
        return total / weights.sum(axis=self._axes)

    def _in_blocks(self, function: Callable[[np.ndarray], np.ndarray], t: np.ndarray) -> np.ndarray:
        t = t.reshape((1,) * (len(self.dims) + 1 - t.ndim) + t.shape)
        t = np.expand_dims(t, self._axes)
        step = max(1, _BLOCK // max(1, math.prod(self.life.shape)))
        blocks = [function(t[..., at : at + step]) for at in range(0, max(t.shape[-1], 1), step)]
        return np.concatenate(blocks, axis=-1)


class Distributed(Life):
    """The life of one of SciPy's families, given that it is above 0."""

    def __init__(self, family: Any, parameters: Mapping[str, Any]) -> None:
        super().__init__(**parameters)
        self.family = family

    @property
    def _given(self) -> dict[str, np.ndarray]:
        return {str(name): self.array(str(name)) for name in self.arrays}

    @np.errstate(all="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return np.maximum(self._at_zero - self.family.logsf(t, **self._given), 0)

    @np.errstate(all="ignore")
    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        alive = self.family.logsf(t, **self._given)
        return np.where(
            np.isinf(alive), np.inf, np.exp(self.family.logpdf(t, **self._given) - alive)
        )

    @np.errstate(all="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        alive, given = self._at_zero - level, self._given
        # Each of the two keeps its digits only in its own tail.
        early, late = (
            self.family.ppf(-np.expm1(alive), **given),
            self.family.isf(np.exp(alive), **given),
        )
        return np.maximum(np.where(alive > -0.7, early, late), 0)

    @np.errstate(all="ignore")
    def mean_values(self) -> np.ndarray:
        closed = {"_stats", "_munp"} & vars(type(self.family)).keys()  # or SciPy integrates each
        if not closed or self._at_zero.any():
            return super().mean_values()
        mean = self.family.mean(**self._given)
        return np.broadcast_to(np.where(np.isnan(mean), np.inf, mean)[..., 0], self.shape)

    @property
    def _at_zero(self) -> np.ndarray:
        return self.family.logsf(np.zeros(1), **self._given)


class TabulatedLife(Life):
    """A Life with constant hazard between nodes, and the last such hazard beyond them.

    Parameters
    ----------
    times, survival : DataArray
        Both have a `node` dimension. Times rise from 0 along it, and may differ by draw or unit.
    """

    core_dims = ("node",)

    def __init__(self, times: xr.DataArray, survival: xr.DataArray) -> None:
        hazard = -np.log(survival.transpose(..., "node").clip(np.exp(-_NEVER), 1))
        rising = np.maximum.accumulate(np.asarray(hazard), axis=-1)
        super().__init__(cumulative=survival.transpose(..., "node").copy(data=rising), times=times)

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        start, level, slope = segment(self.array("times"), self.array("cumulative"), t)
        return level + slope * np.where(slope > 0, t - start, 0.0)

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        return segment(self.array("times"), self.array("cumulative"), t)[2]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        reached, start, slope = segment(self.array("cumulative"), self.array("times"), level)
        return np.where(level > reached, start + slope * (level - reached), start)

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def mean_values(self) -> np.ndarray:
        hazard, widths = self.array("cumulative"), np.diff(self.array("times"))
        rise, survival = np.diff(hazard), np.exp(-hazard)
        inside = survival[..., :-1] * widths * np.where(rise > 0, -np.expm1(-rise) / rise, 1.0)
        beyond = survival[..., -1] * widths[..., -1] / rise[..., -1]
        return inside.sum(axis=-1) + np.where(survival[..., -1] < 1e-9, 0.0, beyond)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def segment(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """Find the start and slope of the straight piece of y(x) that holds each point."""
    at = at.reshape((1,) * (x.ndim - at.ndim) + at.shape)
    last = x.shape[-1] - 2
    piece = np.zeros(np.broadcast_shapes((*x.shape[:-1], 1), at.shape), dtype=np.intp)
    for bit in reversed(range(max(last, 1).bit_length())):
        trial = np.minimum(piece + (1 << bit), last)
        piece = np.where(np.take_along_axis(x, trial, -1) <= at, trial, piece)
    x0, x1, y0, y1 = (np.take_along_axis(v, piece + k, -1) for v in (x, y) for k in (0, 1))
    return x0, y0, np.where(y1 > y0, (y1 - y0) / (x1 - x0), 0.0)


def require_fleet_life(life: Life) -> None:
    """Refuse anything but the Life of one kind of unit."""
    if not isinstance(life, Life):
        raise TypeError(f"Expected a Life, such as fit.life(), not a {type(life).__name__}.")
    if extra := [dim for dim in life.dims if dim not in DRAWS]:
        raise ValueError(
            f"This Life has one distribution for each {extra[0]}, and only one can be used here. "
            f"Choose it with life.sel({extra[0]}=...)."
        )


def unit_ages(units: pd.DataFrame) -> xr.DataArray:
    """Give the `time` of a table with one row for each unit, over a `unit` dimension."""
    return xr.DataArray(units["time"].to_numpy(), {"unit": units["unit"].to_numpy()}, "unit")


def thinning(sizes: Mapping[Any, int], draws: int) -> dict[str, np.ndarray]:
    """Choose the positions along `draw` that keep about `draws` draws over all chains."""
    if "draw" not in sizes:
        return {}
    keep = min(sizes["draw"], math.ceil(checks.whole("draws", draws) / sizes.get("chain", 1)))
    return {"draw": np.arange(keep) * sizes["draw"] // keep}


def _labelled(name: str, values: Any) -> xr.DataArray:
    if not isinstance(values, xr.DataArray) and np.ndim(values):
        raise TypeError(
            f"{name} must be a number or a DataArray, such as posterior['scale']. A plain array "
            "does not say which of its axes are the draws."
        )
    return xr.DataArray(values).reset_coords(drop=True).astype(float)


def _laid_out(variable: xr.Variable, dims: Sequence[str]) -> np.ndarray:
    """Order axes as `dims`, with length 1 where absent, and fold the rest into a last axis."""
    present = [dim for dim in dims if dim in variable.dims]
    rest = [dim for dim in variable.dims if dim not in dims]
    values = variable.values.transpose([variable.dims.index(dim) for dim in (*present, *rest)])
    lead = [variable.sizes.get(dim, 1) for dim in dims]
    return values.reshape(*lead, math.prod(variable.sizes[dim] for dim in rest))
