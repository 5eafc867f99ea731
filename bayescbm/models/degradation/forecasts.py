"""From a fit's draws to the futures of single units.

A unit's readings weight the draws, as far as the fit does not hold them already. For each draw, its
process's one sampler then gives the unit's states, its own variables, or its paths.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special
from scipy.stats import qmc

from bayescbm.caveats import Caveat
from bayescbm.data.readings import label_keys
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation import passage
from bayescbm.life.degradation.resampling import Resampling
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import (
    EXACT,
    LAST,
    LOWER,
    START,
    TIME,
    UPPER,
    VALUE,
    Request,
    evaluate,
)
from bayescbm.models.degradation.kernels.effects import SCORES
from bayescbm.models.degradation.process import AnyModel
from bayescbm.support.cores import on_all_cores
from bayescbm.support.text import listed

_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_PROFILES = 64  # behind one distribution
_BLOCK = 1 << 16  # cells evaluated at once
_WORTH_A_CORE = 20_000  # readings, over all draws
_KNOWN_FLEET_DRAWS = 1000  # a fit of known values has one draw, which would show no doubt


@dataclass(frozen=True, eq=False)
class Batch:
    """A fit's draws and some units, laid out for the kernels.

    Attributes
    ----------
    thetas : array
        A row for each draw: the process's padded parameters, and then any coefficients.
    conditions : array
        A row for each unit. If there is one unit and several rows, it is equally likely under each.
    """

    model: AnyModel
    thetas: np.ndarray
    settings: np.ndarray
    units: np.ndarray
    readings: np.ndarray
    conditions: np.ndarray

    def own(self, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the theta of each of these draws, under each of these rows of conditions."""
        padded, acceleration = self.model._process.padded, self.model._acceleration
        names = (*padded, *acceleration.coefficients)
        theta = dict(zip(names, self.thetas[draws].T, strict=True))
        theta = acceleration.apply(theta, acceleration.inputs(self.conditions[rows]), np)
        return np.column_stack([theta[name] for name in padded])

    def rows(self, cells: np.ndarray, each: int, parts: int) -> tuple[np.ndarray, np.ndarray]:
        """Split cells into parts if the conditions are in doubt, and give each its row of those."""
        if len(self.conditions) == len(self.units):
            return cells, cells[:, 1]
        part, cells = np.tile(np.arange(parts), len(cells)), cells.repeat(parts, axis=0)
        place = (part + (0.5 + cells[:, 2] // each * _GOLDEN) % 1) / parts
        cells[:, 2] += part * (each // parts)
        return cells, (place * len(self.conditions)).astype(np.int64)

    def request(self, cells: np.ndarray, scores: np.ndarray, each: int, parts: int = 1) -> Request:
        """Ask for `each` draws of every cell, which is a draw, a unit and a first row of scores."""
        thetas, size = self.thetas, len(cells)
        if self._is_conditioned:
            cells, rows = self.rows(cells, each, parts)
            thetas, each = self.own(cells[:, 0], rows), each * size // len(cells)
            cells = np.column_stack([np.arange(len(cells)), cells[:, 1:]])
        return Request(thetas, self.settings, self.units, self.readings, cells, scores, each)

    def states(
        self, draws: np.ndarray, units: np.ndarray, rows: np.ndarray, each: int
    ) -> np.ndarray:
        """Draw states, as `passage.Forecast` asks for them. `each` is a power of 2."""
        cells, parts = np.column_stack([draws, units, rows]), min(max(each // 4, 1), _MOST_PROFILES)
        request = self.request(cells, passage.scores(), each, parts)
        return self.model._process.sample(request, None).reshape(len(cells), each, -1)

    def terms(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give the log-likelihood of each of these units, in a row over these draws."""
        work = len(draws) * (len(units) + len(self.readings) * len(units) // len(self.units))
        count = max(min(1 + work // _WORTH_A_CORE, 8), 1 + len(draws) * len(units) // _BLOCK)
        parts = np.array_split(draws, min(count, len(draws)))
        return np.hstack(on_all_cores(partial(self._terms, units), parts))

    def _terms(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        thetas, which = self.thetas[draws], None
        if self._is_conditioned:
            which = np.tile(np.arange(len(units)), len(draws))
            thetas = self.own(draws.repeat(len(units)), units[which])
        given = self.settings, self.units[units], self.readings
        out = evaluate(self.model._process.kernels, thetas, *given, which=which)
        return out[:, 0].reshape(len(draws), len(units)).T.copy()

    @property
    def _is_conditioned(self) -> bool:
        return bool(self.model._acceleration.inputs(self.conditions))


class Evidence(NamedTuple):
    """All that is known of each unit, followed by the part of it that the fit holds, if any.

    A unit's survival is in neither, unless the fit holds it.
    """

    histories: Histories
    held: np.ndarray  # for each unit, the position of that part, or -1
    fresh: np.ndarray  # whether each unit has anything that the fit lacks


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """The log-likelihood of units' new readings, given what the fit holds of them."""

    terms: Callable[[np.ndarray, np.ndarray], np.ndarray]  # by unit, then by draw
    held: np.ndarray

    @np.errstate(invalid="ignore")
    def __call__(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give a row for each of these units, and a column for each draw."""
        held = self.held[units]
        terms = self.terms(np.append(units, held[held >= 0]), draws)
        terms[np.flatnonzero(held >= 0)] -= terms[len(units) :]
        return terms[: len(units)]


def evidence(working: Histories, fitted: Histories, names: np.ndarray) -> Evidence:
    """Set units in service against the fitted units of the same `names`."""
    twins = {name: at for at, name in enumerate(label_keys(list(fitted.labels)))}
    units, held = working.units.copy(), np.full(len(names), -1)
    units[:, LOWER], fresh = -1.0, (working.sizes > 0) | (units[:, EXACT] > 0)
    owners, readings = [working.owners], [working.readings]
    earlier: list[np.ndarray] = []
    for at in np.flatnonzero(fresh & [name in twins for name in names]).tolist():
        twin = twins[names[at]]
        before, old, new = fitted.units[twin].copy(), fitted.of_unit(twin), working.of_unit(at)
        # Ages that were converted between units of time differ in their last digits.
        then, now = (x[:, TIME].astype(np.float32) for x in (old, new))
        _, again, same = np.intersect1d(then, now, return_indices=True)
        agreed = np.isclose(old[again, VALUE], new[same, VALUE], rtol=1e-9, atol=0)
        if not _is_one_unit(before, old, working.units[at], new, agreed[new[same, TIME] > 0]):
            continue
        fresh[at] = agreed.sum() < len(new) or units[at, EXACT] > before[EXACT]
        if not fresh[at]:
            continue
        if before[UPPER] < np.inf:
            before[[LOWER, UPPER]] = -1.0, np.inf
        rest = np.delete(old, again, axis=0)
        if before[LOWER] >= 0:
            units[at, LOWER] = new[:, TIME].max(initial=before[LOWER])
        if before[EXACT]:
            units[at, [EXACT, START]] = before[[EXACT, START]]
        held[at] = len(units) + len(earlier)
        earlier.append(before)
        owners += [np.full(len(rest), at), np.full(len(old), held[at])]
        readings += [rest, old]
    own = np.vstack([working.conditions, working.conditions[held >= 0]])
    every = replace(working, units=np.vstack([units, *earlier]), conditions=own)
    return Evidence(every.with_readings(np.concatenate(owners), np.vstack(readings)), held, fresh)


def _is_one_unit(
    before: np.ndarray, old: np.ndarray, now: np.ndarray, new: np.ndarray, agreed: np.ndarray
) -> bool:
    """Tell a fitted unit from another that reuses its name. New units often read alike."""
    if agreed.size:
        return bool(agreed.mean() > 0.5)  # a few may have been corrected
    if before[EXACT] and now[EXACT] and before[START] != now[START]:
        return False
    later = (new[new[:, TIME] > 0, TIME] > old[:, TIME].max(initial=0.0)).all()
    return bool(later and before[UPPER] == np.inf and before[LOWER] <= now[LOWER])


def unit_effects(
    fit: Fit, histories: Histories, batch: Batch, resampling: Resampling | None
) -> xr.Dataset:
    """Draw each unit's own variables, which the fit's sampler never sees, for each of its draws."""
    coords = {dim: fit.posterior[dim].to_numpy() for dim in ("chain", "draw")}
    draws = np.arange(len(coords["chain"]) * len(coords["draw"]))
    if len(draws) == 1:
        draws, coords["draw"] = draws.repeat(_KNOWN_FLEET_DRAWS), np.arange(_KNOWN_FLEET_DRAWS)
    process = batch.model._process
    names = process.effects
    rng, size = np.random.default_rng(fit.seed), len(histories.units)
    points = qmc.Sobol(SCORES, bits=52, rng=rng).random_base2((len(draws) - 1).bit_length())
    scores, found = special.ndtri(points), np.empty((len(names), len(draws), size))
    for part in np.array_split(np.arange(size), min(1 + size * len(draws) // _BLOCK, size)):
        units, own = part.repeat(len(draws)), np.tile(draws, len(part))
        # Each unit takes the scores in an order of its own, so that units are independent.
        rows = np.concatenate([rng.permutation(len(draws)) for _ in part])
        cells = np.column_stack([resampling(own, units) if resampling else own, units, rows])
        drawn = process.sample(batch.request(cells, scores, 1), True)
        found[..., part] = drawn.reshape(len(part), len(draws), -1).T
    shaped = found.reshape(len(names), len(coords["chain"]), -1, size)
    return xr.Dataset(
        {name: (("chain", "draw", "unit"), x) for name, x in zip(names, shaped, strict=True)},
        {**coords, "unit": histories.names, "read_at": ("unit", histories.units[:, LAST])},
    )


def past_the_limit(labels: np.ndarray) -> tuple[Caveat, ...]:
    """Say that these units have read their limit, if there are any."""
    if not len(labels):
        return ()
    finding = (
        f"The readings of {listed(labels)} have reached the limit, so by this model no life is "
        "left, whatever was read later."
    )
    return (
        Caveat(
            "threshold", finding, "If they still work, check the threshold, or learn the noise."
        ),
    )


def rough(labels: np.ndarray) -> tuple[Caveat, ...]:
    """Say that too few draws carry the weight of these units, if there are any."""
    if not len(labels):
        return ()
    finding = (
        f"Too few of the fit's draws explain the readings of {listed(labels)}, so those forecasts "
        "are rough."
    )
    return (
        Caveat("precision", finding, "Check the readings, and add them to the fit with update."),
    )
