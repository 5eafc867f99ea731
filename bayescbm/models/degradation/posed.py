"""A fit's draws and some units, laid out for the kernels."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayescbm.models.degradation.conditioned import Conditioned
from bayescbm.models.degradation.kernels.by_unit import evaluated_each
from bayescbm.models.degradation.kernels.operation import Request, evaluated
from bayescbm.support.cores import on_all_cores

_GOLDEN = (math.sqrt(5) - 1) / 2
_MOST_PROFILES = 64  # behind one distribution
_BLOCK = 1 << 16  # cells evaluated at once
_WORTH_A_CORE = 20_000  # readings, over all draws


def named(model: Conditioned, thetas: np.ndarray) -> dict[str, np.ndarray]:
    """Name the columns of some thetas: the kernels' lanes, and then any coefficients."""
    names = (*model.kernels.padded, *model.coefficient_names)
    return dict(zip(names, np.moveaxis(thetas, -1, 0), strict=False))


@dataclass(frozen=True, eq=False)
class Posed:
    """What the kernels take, but for the cells that are asked for.

    Attributes
    ----------
    conditions : array
        A row for each unit. If there is one unit and several rows, it is equally likely under each.
    """

    model: Conditioned
    thetas: np.ndarray
    settings: np.ndarray
    units: np.ndarray
    readings: np.ndarray
    conditions: np.ndarray

    def own(self, draws: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the lanes of each of these draws, under each of these rows of conditions."""
        model = self.model
        given = model.arguments(self.conditions[rows])
        theta = model.of_units(named(model, self.thetas[draws]), given, np)
        return np.column_stack([theta[name] for name in model.kernels.padded])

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

    def states(self, cells: np.ndarray, scores: np.ndarray, each: int) -> np.ndarray:
        """Draw `each` states of every cell. That is a power of 2."""
        asked = self.request(cells, scores, each, min(max(each // 4, 1), _MOST_PROFILES))
        return self.model.kernels.states(asked).reshape(len(cells), each, -1)

    def terms(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Give the log-likelihood of each of these units, in a row over these draws."""
        work = len(draws) * (len(units) + len(self.readings) * len(units) // len(self.units))
        parts = np.array_split(draws, min(1 + work // _WORTH_A_CORE, 8, len(draws)))
        return np.hstack(on_all_cores(partial(self._terms, units), parts))

    def _terms(self, units: np.ndarray, draws: np.ndarray) -> np.ndarray:
        kernels, given = self.model.kernels, (self.settings, self.units, self.readings)
        if not self._is_conditioned and kernels.wrapped is None:
            asked = self.thetas[draws], self.settings, self.units[units], self.readings
            return np.array([out[:, 0].copy() for out in evaluated(kernels.terms, *asked)]).T
        found = []
        for part in np.array_split(units, min(1 + units.size * draws.size // _BLOCK, units.size)):
            which = part.repeat(len(draws))
            thetas = self.own(np.tile(draws, len(part)), which)
            out = evaluated_each((kernels.terms, kernels.wrapped), thetas, which, *given)
            found.append(out[:, 0].reshape(len(part), -1).copy())
        return np.concatenate(found)

    @property
    def _is_conditioned(self) -> bool:
        return bool(self.model.arguments(self.conditions))
