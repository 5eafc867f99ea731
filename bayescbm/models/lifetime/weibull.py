"""Weibull lifetimes."""

import math
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.polynomial import chebyshev
from scipy import optimize, special

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief
from bayescbm.inference.graph import Graph, Tensor
from bayescbm.life.lifetime.parametric import WeibullLife
from bayescbm.models.lifetime.base import Lifetime
from bayescbm.prior import Support
from bayescbm.support import checks

_NODES = chebyshev.chebpts1(10)
_TO_NODES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_FIRST_PANEL = 1 / 16


@dataclass(frozen=True)
class Weibull(Lifetime):
    """Weibull lifetimes: survival is ``exp(-((t - location) / scale) ** shape)``.

    Parameters
    ----------
    shape : prior or float, optional
        Above 1, units wear out. The default is LogNormal(ln 2, 0.6).
    scale : prior or float, optional
        The characteristic life. The default is wide, and follows the data's time unit.
    location : prior, float or None
        The failure-free age, 0 unless given. None learns it under a default prior.
    by : str, optional
        A column of groups, such as sites, across which to pool shape and scale. The priors are
        then about the typical group.
    b_life : prior or float, optional
        In place of `scale`: the age, past any location, by which `b_percent` have failed.
    b_percent : float
        10 for the B10 life.
    rate : prior or float, optional
        In place of `scale`: ``scale ** -shape``. See `conjugate`.
    shape_spread, scale_spread : prior or float, optional
        With `by`: the standard deviation between groups of log shape, and of log scale.
    resolution : float, optional
        The step to which ages are recorded. A failure at 0 counts as one before this age.
    share : prior, float or None
        The share of units that can fail at all, 1 unless given. None learns it.
    covariates : list of str
        Columns of stress, such as a temperature. Stress multiplies the scale by
        ``exp(coefficients @ (stress - reference))``. See ``fit.life(celsius=130)``.
    coefficients : dict, optional
        A prior or a number for any of the covariates, for each unit of that stress.
    reference : dict, optional
        The stress in use. `scale`, `b_life` and ``fit.life()`` are then for that stress. Left
        out, the first two are for a stress of 0.
    central_scale : prior or float, optional
        In place of `scale`: the scale at the mean stress of the failures. With covariates, the
        default prior is on this.

    Notes
    -----
    In work lists and spares, each unit and its successors keep the stress in its row, and each
    stress gets its own replacement age.

    - A Weibull or gamma fit without a location condenses a large table into a few hundred weighted
      rows for each group. That changes the likelihood by about one part in a billion, for shapes up
      to 100.
    """

    rate: Belief = field(default=None, kw_only=True, metadata={"support": Support.POSITIVE})

    life_class = WeibullLife
    default_shape = prior.LogNormal(math.log(2), 0.6)

    @classmethod
    def conjugate(
        cls, shape: float, scale: tuple[float, float], mass: float = 0.9, **options: Any
    ) -> Self:
        """Make a Weibull of known shape that updates in closed form, even with no failures.

        Parameters
        ----------
        shape : float
            The known shape.
        scale : (float, float)
            An interval for the scale, which becomes a gamma prior on ``scale ** -shape``.
        mass : float
            How sure you are of the interval. Its tails are equal.
        **options
            Further arguments of `Weibull`.

        Returns
        -------
        Weibull
        """
        low, high = (checks.positive("Each end of scale", end) for end in scale)
        prior.between(low, high, mass)  # refuses a reversed interval or a bad mass
        tails = np.array([1 - mass, 1 + mass]) / 2
        ratio = checks.positive("shape", shape) * math.log(high / low)

        def excess(log_alpha: float) -> float:
            return float(np.ptp(np.log(special.gammaincinv(math.exp(log_alpha), tails)))) - ratio

        alpha = math.exp(optimize.brentq(excess, -4, 30))
        beta = float(special.gammaincinv(alpha, tails[0])) * high**shape
        return cls(shape, rate=prior.Gamma(alpha, beta), **options)

    @classmethod
    def from_bearing(cls, load_rating: float, load: float, **rating: Any) -> Self:
        """Make the model that a bearing's catalogue implies.

        The shape is near the 1.5 behind the catalogue's reliability factors (90% sure of 1.125
        to 2), and the B10 life is near the rated one.

        Parameters
        ----------
        load_rating, load, **rating
            As for `bayescbm.prior.bearing_life`.

        Returns
        -------
        Weibull
        """
        return cls(prior.between(1.125, 2), b_life=prior.bearing_life(load_rating, load, **rating))

    @staticmethod
    def log_survival(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return -pt.exp(shape * log_ratio)

    @staticmethod
    def log_hazard(log_ratio: Tensor, shape: Tensor) -> Tensor:
        return pt.log(shape) + shape * log_ratio

    @staticmethod
    def log_quantile(share: float, shape: Tensor) -> Tensor:
        return np.log(-np.log1p(-share)) / shape

    def scale_from(self, graph: Graph, shape: Tensor) -> Tensor:
        if self.rate is None:
            return super().scale_from(graph, shape)
        return pm.Deterministic(self.variable("scale"), graph.parameter("rate") ** (-1 / shape))

    def compacted(self, rows: Bounds, group: np.ndarray) -> tuple[Bounds, np.ndarray]:
        rows, group = super().compacted(rows, group)
        plain = self.location == 0 and self.share == 1
        return condensed_groups(rows, group) if plain else (rows, group)

    def exact_draws(
        self, records: Records, rng: np.random.Generator, size: int
    ) -> dict[str, np.ndarray] | None:
        posterior = self._rate_posterior(records)
        if posterior is None:
            return None
        return {"rate": posterior.distribution().rvs(size, random_state=rng)}

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        found = super().warnings(records, posterior)
        rate = self._rate_posterior(records)
        if rate and rate.alpha * posterior["shape"].values.flat[0] <= 1 and not records.empty:
            found.append(
                Caveat(
                    "prior",
                    "Very long lives are not ruled out, so an average of the scale does not exist.",
                    "Quote its median.",
                )
            )
        return found

    def _rate_posterior(self, records: Records) -> prior.Gamma | None:
        """Update the gamma prior: add the failures to alpha, and the exposure to beta."""
        rows, shape, location = bounds(records.lives), self.shape, self.location
        if (
            not isinstance(self.rate, prior.Gamma)
            or isinstance(shape, prior.Prior | None)
            or isinstance(location, prior.Prior | None)
            or self.by is not None
            or self.covariates
            or self.share != 1
            or np.any(rows.failed & (rows.lower < rows.upper))
        ):
            return None
        end, entry = (np.maximum(age - location, 0) ** shape for age in (rows.lower, rows.entry))
        failures = rows.weight[rows.failed].sum()
        return prior.Gamma(self.rate.alpha + failures, self.rate.beta + rows.weight @ (end - entry))


def condensed_groups(
    rows: Bounds, group: np.ndarray, power_law: bool = True
) -> tuple[Bounds, np.ndarray]:
    """Condense rows that are in order of their groups."""
    numbers, starts = np.unique(group, return_index=True)
    each = np.split(np.arange(len(group)), starts[1:])
    parts = [condense(rows.take(at), power_law) for at in each]
    merged = Bounds(*map(np.concatenate, zip(*parts, strict=True)))
    return merged, np.repeat(numbers, [len(part.lower) for part in parts])


def condense(rows: Bounds, power_law: bool = True) -> Bounds:
    """Condense one group's rows. Interval-censored rows stay as they are.

    Where the hazard is a `power_law` of age, one age can stand for all the failures.
    """
    interval = rows.failed & (rows.lower < rows.upper)
    plain = rows.take(~interval)
    ages = np.concatenate([plain.lower, plain.entry])
    ages, weights = _onto_nodes(ages, np.concatenate([plain.weight, -plain.weight]))
    upper = np.full(ages.size, np.inf)
    failed = plain.take(plain.failed)
    if not power_law:
        nodes, failures = _onto_nodes(failed.lower, failed.weight)
        others = np.append(plain.lower[~plain.failed], plain.entry)
        ages, weights = _onto_nodes(others, np.append(plain.weight[~plain.failed], -plain.weight))
        upper = np.append(np.full(ages.size, np.inf), nodes)
        ages, weights = np.append(ages, nodes), np.append(weights, failures)
    elif (failures := failed.weight.sum()) > 0:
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
