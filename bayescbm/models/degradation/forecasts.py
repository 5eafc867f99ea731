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
from bayescbm.life.degradation.resampling import Resampling, spaced
from bayescbm.models.degradation.conditions import removed
from bayescbm.models.degradation.courses import removal_of, steadied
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
from bayescbm.models.degradation.likelihood import with_courses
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
        A row for each draw: the process's padded parameters, those `_beside` them, and then the log
        speed of each group.
    conditions, group : array
        A row for each unit. If there is one unit and several rows, it is equally likely under each.
    removed : array or None
        What services have taken from each unit.
    layouts, nearest
        Where units' pasts depend on the draw: the batch at each of a few draws, and the one of
        those that stands for each draw.
    """

    model: AnyModel
    thetas: np.ndarray
    settings: np.ndarray
    units: np.ndarray
    readings: np.ndarray
    conditions: np.ndarray
    group: np.ndarray | None = None
    removed: np.ndarray | None = None
    layouts: tuple["Batch", ...] = ()
    nearest: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        model: AnyModel,
        thetas: np.ndarray,
        settings: np.ndarray,
        histories: Histories,
        group: np.ndarray | None,
        most: int,
    ) -> "Batch":
        """Lay out units, in at `most` so many ways."""
        if histories.courses is None:
            units, readings = model._process.layout(model, histories)
            return cls(model, thetas, settings, units, readings, histories.conditions, group)
        theta = dict(zip(model._beside, thetas.T[len(model._process.padded) :], strict=False))
        kept = theta.get("carry_over", np.ones(len(thetas)))
        moving = np.column_stack([*(theta[x] for x in model._acceleration.coefficients), kept])
        chosen, nearest = _representatives(moving, most)
        regrows, (*arrays, courses) = (
            model._process.regrows,
            with_courses(model, histories, float(np.median(kept))),
        )
        removal = None if regrows else removal_of(histories).get("removal")

        def at(values: np.ndarray) -> "Batch":
            units, readings = steadied(*arrays, values, courses, regrows)
            gone = None if removal is None else removed(removal, values[-1], np)
            return cls(model, thetas, settings, units, readings, histories.conditions, group, gone)

        layouts = tuple(map(at, moving[chosen]))
        return replace(layouts[len(layouts) // 2], layouts=layouts, nearest=nearest)

    def own(self, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the theta of each of these draws, under each of these rows of conditions."""
        padded, acceleration = self.model._process.padded, self.model._acceleration
        names = (*padded, *self.model._beside)
        theta = dict(zip(names, self.thetas[draws].T, strict=False))
        given = acceleration.inputs(self.conditions[rows])
        if self.group is not None:
            given["group"] = self.thetas[draws, len(names) + self.group[rows]]
        if self.removed is not None:  # as a polynomial that is constant
            given["removal"], theta["carry_over"] = self.removed[rows, None], np.float64(0)
        theta = acceleration.apply(theta, given, np)
        return np.column_stack([theta[name] for name in padded])

    def by_layout(
        self, draws: np.ndarray, function: Callable[["Batch", np.ndarray | slice], np.ndarray]
    ) -> np.ndarray:
        """Join ``function(batch, rows)``, over the rows of `draws` that each layout stands for."""
        if self.nearest is None:
            return function(self, slice(None))
        order = np.argsort(nearest := self.nearest[draws], kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(nearest[order])) + 1)
        found = np.concatenate([function(self.layouts[nearest[x[0]]], x) for x in parts])
        return found[np.argsort(order)]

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

        def drawn(batch: Batch, own: np.ndarray | slice) -> np.ndarray:
            request = batch.request(cells[own], passage.scores(), each, parts)
            found = self.model._process.sample(request, None).reshape(len(cells[own]), each, -1)
            if batch is self:
                return found
            ages = batch.units[cells[own, 1], LOWER].repeat(each).reshape(-1, each, 1)
            return np.concatenate([found, ages], axis=-1)

        return self.by_layout(draws, drawn)

    def terms(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give the log-likelihood of each of these units, in a row over these draws."""
        work = len(draws) * (len(units) + len(self.readings) * len(units) // len(self.units))
        count = max(min(1 + work // _WORTH_A_CORE, 8), 1 + len(draws) * len(units) // _BLOCK)
        parts = np.array_split(draws, min(count, len(draws)))

        def of(part: np.ndarray) -> np.ndarray:
            return self.by_layout(part, lambda batch, own: batch._terms(units, part[own]))

        return np.vstack(on_all_cores(of, parts)).T.copy()

    def _terms(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        thetas, which = self.thetas[draws], None
        if self._is_conditioned:
            which = np.tile(np.arange(len(units)), len(draws))
            thetas = self.own(draws.repeat(len(units)), units[which])
        given = self.settings, self.units[units], self.readings
        out = evaluate(self.model._process.kernels, thetas, *given, which=which)
        return out[:, 0].reshape(len(draws), len(units))

    @property
    def _is_conditioned(self) -> bool:
        moved = self.group is not None or self.removed is not None
        return moved or bool(self.model._acceleration.inputs(self.conditions))


def _representatives(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose a few rows that span all, and give each row the position of the nearest of them."""
    scores = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    scores[:, np.ptp(values, axis=0) == 0] = 0.0
    order = np.argsort(
        scores[:, np.abs(scores).max(axis=0).argmax()] if most > 1 else (scores**2).sum(axis=1)
    )
    chosen = spaced(order, min(most, len(order))) if most > 1 and scores.any() else order[:1]
    return chosen, ((scores[:, None] - scores[chosen]) ** 2).sum(axis=-1).argmin(axis=1)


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
    every = working.taken(np.append(np.arange(len(held)), np.flatnonzero(held >= 0)))
    every = replace(every, units=np.vstack([units, *earlier]))
    every = every.before_services(np.arange(len(held), len(every.units)))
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
    names = batch.model._process.effects
    rng, size = np.random.default_rng(fit.seed), len(histories.units)
    points = qmc.Sobol(SCORES, bits=52, rng=rng).random_base2((len(draws) - 1).bit_length())
    scores, found = special.ndtri(points), np.empty((len(names), len(draws), size))
    for part in np.array_split(np.arange(size), min(1 + size * len(draws) // _BLOCK, size)):
        units, own = part.repeat(len(draws)), np.tile(draws, len(part))
        # Each unit takes the scores in an order of its own, so that units are independent.
        rows = np.concatenate([rng.permutation(len(draws)) for _ in part])
        cells = np.column_stack([resampling(own, units) if resampling else own, units, rows])
        drawn = batch.by_layout(cells[:, 0], partial(_effects, cells, scores))
        found[..., part] = drawn.reshape(len(part), len(draws), -1).T
    shaped = found.reshape(len(names), len(coords["chain"]), -1, size)
    return xr.Dataset(
        {name: (("chain", "draw", "unit"), x) for name, x in zip(names, shaped, strict=True)},
        {**coords, "unit": histories.names, "read_at": ("unit", histories.units[:, LAST])},
    )


def _effects(
    cells: np.ndarray, scores: np.ndarray, batch: Batch, own: np.ndarray | slice
) -> np.ndarray:
    process = batch.model._process
    drawn = process.sample(batch.request(cells[own], scores, 1), True).reshape(len(cells[own]), -1)
    if batch.removed is not None:  # in the user's readings, and not as if never serviced
        levels = np.isin(process.effects, ("level", batch.model.limit_name))
        drawn[:, levels] -= batch.removed[cells[own, 1], None]
    return drawn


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
