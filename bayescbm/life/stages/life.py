"""The life of a unit that passes through stages, from new or from its inspections so far."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from bayescbm.data.grades import History
from bayescbm.life.base import DRAWS, Life, TabulatedLife
from bayescbm.life.lifetime.parametric import LogNormalLife, WeibullLife
from bayescbm.life.stages.laws import (
    ABSENT,
    FAMILY,
    FIRST,
    LOG_SCALE,
    SECOND,
    SHAPE,
    THIRD,
    VALUE,
    WEIBULL,
    cumulative,
    log_survivals,
    mean,
    mean_up_to,
    quick_exp,
    reach,
    survival,
)
from bayescbm.life.stages.quadrature import (
    AGE,
    RUN_LENGTH,
    nodes_for,
    shares,
)
from bayescbm.numerics.compiling import compiled

_ORDER = 20
_TABLE = 16_000_000  # nodes over all draws and units, beyond which each table gets coarser


class Present(NamedTuple):
    """The chance of each stage now, and of each time already spent in it, for each draw."""

    normal: np.ndarray  # (draw,)
    minor: np.ndarray  # (draw, node)
    severe: np.ndarray
    minor_for: np.ndarray  # (node,)
    severe_for: np.ndarray


def log_miss(detection: np.ndarray) -> np.ndarray:
    """Give the log of the chance of a miss, finite even when there is none."""
    return np.log(np.maximum(1 - detection, 1e-300))


def present(laws: np.ndarray, detection: np.ndarray, history: History) -> Present:
    """Weigh where a working unit can be, given its history. `laws` is (draw, stage, 3)."""
    nodes = nodes_for([history], _ORDER, bool(laws[0, THIRD, FAMILY] == ABSENT))
    terms, pairs = shares(laws, log_miss(detection), nodes, 0), len(nodes.between)
    starts = np.cumsum(nodes.runs[RUN_LENGTH]) - nodes.runs[RUN_LENGTH]
    by_run = np.add.reduceat(terms[:, :pairs], starts, axis=1) if pairs else terms[:, :0]
    ages, which = np.unique(nodes.severe[AGE], return_inverse=True)
    severe = by_run @ (which[:, None] == np.arange(len(ages)))
    minor = np.ascontiguousarray(terms[:, pairs:-1])
    return Present(terms[:, -1].copy(), minor, severe, np.exp(nodes.minor), np.exp(ages))


def completed(laws: np.ndarray, spent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the whole length of a stage that has lasted so long. `spent` has a row for each law."""
    family = WeibullLife if laws[0, FAMILY] == WEIBULL else LogNormalLife
    life = family(
        *(xr.DataArray(x, dims="draw") for x in (laws[:, SHAPE], np.exp(laws[:, LOG_SCALE])))
    )
    level = life.cumulative_hazard_values(spent) + rng.exponential(size=spent.shape)
    return np.maximum(life.inverse_values(level), spent)


class StagedLife(Life):
    """The time until a unit has passed through all of its stages.

    Survival is tabulated when first needed, so thinning and selecting come cheaply before that.

    Parameters
    ----------
    laws : DataArray
        Over `stage` and `law`: each duration's family, shape and log scale.
    detection : DataArray
        The chance that an inspection finds a minor defect.
    histories : list of History, optional
        With `units` to name them: what is known of units in service. Otherwise the unit is new.
    """

    core_dims = ("stage", "law")

    def __init__(
        self,
        laws: xr.DataArray,
        detection: xr.DataArray,
        histories: Sequence[History] = (History(0.0),),
        units: np.ndarray | None = None,
    ) -> None:
        self.histories = histories
        order = 0 if units is None else xr.DataArray(np.arange(len(units)), {"unit": units}, "unit")
        super().__init__(laws=laws, detection=detection, history=order)

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        vars(part).pop("_table", None)
        return part

    @property
    def laws(self) -> np.ndarray:
        """The laws as (draw, stage, 3), with chains and draws along one axis."""
        return np.array(self.array("laws").reshape(-1, 3, 3), order="C")

    @property
    def detection(self) -> np.ndarray:
        """The chance of detection, for each of those draws."""
        return np.array(self.array("detection").ravel())

    def stage_values(self) -> np.ndarray:
        """Give the chance of being in each of the three places now, along a last axis."""
        laws, detection = self.laws, self.detection
        states = (present(laws, detection, history) for history in self._histories)
        chances = [[x.normal, x.minor.sum(axis=1), x.severe.sum(axis=1)] for x in states]
        return np.moveaxis(np.array(chances), 2, 0).reshape(*self.shape, 3)

    def sample_ends(self, rows: np.ndarray, each: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the ages at which the stages end, as (stage, row, unit, each), for these draws.

        A stage that is already over gets the unit's age now.
        """
        laws, detection, histories = self.laws, self.detection, self._histories
        used, rows = np.unique(rows, return_inverse=True)
        laws, detection = laws[used], detection[used]
        stage = np.zeros((len(rows), len(histories), each), dtype=np.int64)
        spent = np.zeros(stage.shape)
        for u, history in enumerate(histories):
            x = present(laws, detection, history)
            total = np.cumsum(np.column_stack([x.normal, x.minor, x.severe]), axis=1)
            # Each draw's running total gets its own stretch of one line, for a single search.
            line = (total / total[:, -1:] + 2 * np.arange(len(total))[:, None]).ravel()
            node = np.searchsorted(line, 2 * rows[:, None] + 1 - rng.random((len(rows), each)))
            node %= total.shape[1]
            stage[:, u] = np.repeat([0, 1, 2], [1, len(x.minor_for), len(x.severe_for)])[node]
            spent[:, u] = np.concatenate([[history.end], x.minor_for, x.severe_for])[node]
        lengths = np.zeros((3, *stage.shape))
        for at in np.flatnonzero(laws[0, :, FAMILY] != ABSENT):
            begun = np.where(stage == at, spent, 0.0).reshape(len(rows), -1)
            rest = completed(laws[rows, at], begun, rng) - begun
            lengths[at] = np.where(stage <= at, rest.reshape(stage.shape), 0.0)
        return np.array([history.end for history in histories])[:, None] + lengths.cumsum(axis=0)

    def until(self, stages: int) -> "StagedLife":
        """Give the time that a new unit takes to pass through its first stages alone."""
        laws = self.arrays["laws"].copy()
        laws[{"stage": slice(stages, None), "law": FAMILY}] = ABSENT
        return StagedLife(laws, self.arrays["detection"])

    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self._table.cumulative_hazard_values(t)

    def hazard_values(self, t: np.ndarray) -> np.ndarray:
        return self._table.hazard_values(t)

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        return self._table.inverse_values(level)

    def mean_values(self) -> np.ndarray:
        if self._histories != [History(0.0)]:
            return self._table.mean_values()
        return np.reshape([sum(map(mean, laws)) for laws in self.laws], self.shape)

    @property
    def _histories(self) -> list[History]:
        return [self.histories[at] for at in self.array("history").ravel()]

    @cached_property
    def _table(self) -> TabulatedLife:
        laws, detection, histories = self.laws, self.detection, self._histories
        nodes = int(np.clip(_TABLE // math.prod(self.shape), 48, 128))
        times = _times(laws, 1024 if len(laws) <= 4 else nodes)
        states = {history: present(laws, detection, history) for history in set(histories)}
        alive = np.empty((len(laws), len(histories), times.shape[1]))
        for d, grid in enumerate(times):
            second, third = _adding(laws[d, SECOND], grid), _adding(laws[d, THIRD], grid)
            for u, history in enumerate(histories):
                x = states[history]
                state = x.normal[d], history.end, x.minor[d], x.minor_for, x.severe[d], x.severe_for
                _survive(alive[d, u], laws[d], grid, second, third, state)
        draws = {dim: size for dim, size in self.sizes.items() if dim in DRAWS}
        return TabulatedLife(
            xr.DataArray(times.reshape(*draws.values(), -1), dims=(*draws, "node")),
            xr.DataArray(alive.reshape(*self.shape, -1), dims=(*self.dims, "node")),
        )


def _times(laws: np.ndarray, nodes: int) -> np.ndarray:
    """Choose times that follow the whole life, and the last stage too, however short it is."""
    far = np.array([[reach(law) for law in draw] for draw in laws])
    usual = np.exp(laws[..., LOG_SCALE]) * (far > 0)
    last = int((far[0] > 0).sum()) - 1

    def spread(end: np.ndarray, middle: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return end[:, None] * steps ** np.maximum(np.log2(end / middle) / 1.2, 1.5)[:, None]

    few = nodes // 4
    whole = spread(far.sum(axis=1), usual.sum(axis=1), np.linspace(0, 1, nodes - few))
    short = spread(far[:, last], usual[:, last], (np.arange(few) + 0.4321) / few)
    return np.sort(np.hstack([whole, short]), axis=1)


@compiled
def _adding(law: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Give the chance that a stage begun evenly within each cell outlasts each later time."""
    size = len(grid)
    matrix, served, alive = np.zeros((size, size)), np.empty(size), np.empty(size)
    if law[FAMILY] == ABSENT:
        return matrix
    for k in range(size):
        served[k], alive[k] = mean_up_to(law, grid[k]), survival(law, grid[k])
    for k in range(1, size):
        j, previous = k - 1, served[k]
        for cell in range(k):
            left, width = grid[k] - grid[cell + 1], grid[cell + 1] - grid[cell]
            while j and grid[j] > left:
                j -= 1
            # Survival is the slope of `served`, which gives a cubic between the grid's own times.
            step = grid[j + 1] - grid[j]
            u, rise = (left - grid[j]) / step, served[j + 1] - served[j]
            bend = (1 - u) * (alive[j] * step - rise) - u * (alive[j + 1] * step - rise)
            value = served[j] + u * rise + u * (1 - u) * bend
            chance = (previous - value) / width if width > 1e-7 * grid[k] else alive[k]
            matrix[k, cell], previous = min(max(chance, 0.0), 1.0), value
    return matrix


@compiled
def _survive(
    out: np.ndarray,
    laws: np.ndarray,
    grid: np.ndarray,
    second: np.ndarray,
    third: np.ndarray,
    state: tuple,
) -> None:
    """Carry the chance of not having left each stage through to the next."""
    normal, age, minor, minor_for, severe, severe_for = state
    out.fill(0.0)
    _add_remainders(out, laws[FIRST], grid, np.full(1, normal), np.full(1, age))
    _pass_on(out, second)
    _add_remainders(out, laws[SECOND], grid, minor, minor_for)
    _pass_on(out, third)
    _add_remainders(out, laws[THIRD], grid, severe, severe_for)
    whole = out[0]
    for k in range(len(out)):
        out[k] /= whole
        if k > 1 and out[k - 1] < 1e-9:  # rounding takes over, so the latest hazard goes on
            ratio = min(out[k - 1] / (out[k - 2] + 1e-300), 0.999)
            out[k] = out[k - 1] * ratio ** ((grid[k] - grid[k - 1]) / (grid[k - 1] - grid[k - 2]))
            out[k] = max(out[k], 0.9 * out[k - 1] if out[k] < 1e-100 else 0.0)
        elif k:
            out[k] = max(out[k], 1e-6 * out[k - 1])


@compiled
def _pass_on(out: np.ndarray, adding: np.ndarray) -> None:
    leaving = np.empty(len(out))
    for cell in range(len(out) - 1):
        leaving[cell] = out[cell] - out[cell + 1]
    for k in range(len(out)):
        total = 0.0
        for cell in range(k):
            total += adding[k, cell] * leaving[cell]
        out[k] += total


@compiled
def _add_remainders(
    out: np.ndarray, law: np.ndarray, grid: np.ndarray, chances: np.ndarray, spent: np.ndarray
) -> None:
    log_age, values = np.empty(len(grid)), np.empty((3, len(grid)))
    for node in range(len(chances)):
        if chances[node] > 1e-7:
            for k in range(len(grid)):
                log_age[k] = math.log(spent[node] + grid[k] + 1e-300)
            log_survivals(law, log_age, values)
            so_far, later = cumulative(law, spent[node]), values[VALUE]
            for k in range(1, len(grid)):
                out[k] += chances[node] * quick_exp(min(later[k] + so_far, 0.0))
            out[0] += chances[node]
