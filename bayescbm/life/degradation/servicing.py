"""The lives of simulated units that are serviced at a fixed interval."""

import math

import numpy as np
import xarray as xr

from bayescbm.caveats import Caveat
from bayescbm.life.base import TabulatedLife
from bayescbm.life.degradation.crossing import BROWNIAN
from bayescbm.life.degradation.paths import Paths

HORIZON = 30.0  # the most that is simulated, in units' usual lives with no service
_MOST_SERVICES = 400
_POINTS = np.linspace(0, 1, 25)  # at which a run between services is searched for a failure
_NODES = 60
LEFT_ALONE = Caveat(
    "assumption",
    "This takes units to get no further service.",
    "For regular service, state every= in a forecast, or use decide.servicing.",
)


def first_service(paths: Paths, every: float) -> float:
    """Give the time until the next service. One that is overdue comes at once."""
    return max(every - paths.service.since, 0.0) if paths.service else every


def serviced_lives(paths: Paths, every: float, until: float = math.inf) -> tuple[np.ndarray, float]:
    """Give when each unit fails, and for how long that was simulated. Later lives are infinite."""
    service = paths.service
    if service is None:
        raise TypeError("These units' model does not say what a service does. Use Serviced.")
    if math.isinf(every):
        return paths.life, math.inf
    usual = service.since + float(np.median(paths.life))
    horizon = min(until, HORIZON * usual, _MOST_SERVICES * every)
    running: np.ndarray = np.arange(len(paths.life))
    limit = paths.level(running, paths.life)
    lives = np.full(len(running), np.inf)
    removed: np.ndarray = np.zeros(len(running))
    floor, begun, end = service.floor, 0.0, first_service(paths, every)
    before = paths.level(running, np.zeros(1))
    while running.size and begun < horizon:
        level = paths.level(running, np.array([end]))
        ends = np.column_stack([before, level])
        failed = _failures(paths, running, (begun, end), ends, limit + removed)
        # Until a service has taken something away, the path's own life stands, and is exact.
        untouched = removed <= 0
        failed[untouched] = np.where(paths.life[running] <= end, paths.life[running], np.inf)[
            untouched
        ]
        lives[running], going = failed, np.isinf(failed)
        worn = paths.shown(running, level - removed, np.zeros(1))
        left = floor + service.kept[running] * (worn - floor)
        removed = removed + np.maximum(
            np.subtract(*(service.level_of(running, x) for x in (worn, left))), 0
        )
        floor = left if service.of_recent else floor
        running, before, removed, floor, limit = (
            x[going] for x in (running, level, removed, floor, limit)
        )
        begun, end = end, end + every
    return lives, begun if running.size else math.inf


def _failures(
    paths: Paths,
    units: np.ndarray,
    run: tuple[float, float],
    ends: np.ndarray,
    limits: np.ndarray,
) -> np.ndarray:
    """Give when some units' paths reach these limits within one run, or infinity."""
    found, wanders, few = np.full(len(units), np.inf), paths.trace.process == BROWNIAN, slice(200)
    middle = paths.level(units[few], np.array([sum(run) / 2]))
    reach = 6 * wanders * np.std(middle - ends[few].mean(axis=1))
    near = np.flatnonzero(ends.max(axis=1) + reach >= limits)
    times = run[0] + (run[1] - run[0]) * _POINTS
    past = paths.level(units[near, None], times) - limits[near, None]
    # A Brownian bridge can touch the limit between two points that are below it.
    variance = wanders * np.var(np.diff(past, 2), axis=1, keepdims=True) / 2
    luck = np.random.default_rng(0).standard_exponential(past[:, 1:].shape)
    touched = (past[:, 1:] >= 0) | (2 * past[:, :-1] * past[:, 1:] < variance * luck)
    crossed = touched.any(axis=1)
    past, at = np.abs(past[crossed]), touched[crossed].argmax(axis=1)
    below, above = (np.take_along_axis(past, (at + x)[:, None], 1)[:, 0] for x in (0, 1))
    share = below / (below + above + 1e-300)
    found[near[crossed]] = times[at] + share * (times[1] - times[0])
    return found


def tabulated_lives(
    lives: np.ndarray, horizon: np.ndarray | float, **coords: object
) -> TabulatedLife:
    """Make a Life of simulated ones, whose last axis is summed up. The first is the draws'."""
    size, ends = lives.shape[-1], np.asarray(horizon)[..., None]
    shares = np.sin(np.linspace(0, np.pi / 2, min(max(_NODES, size // 100), size))) ** 2
    ranks = np.unique(np.rint((size - 1) * shares)).astype(int)
    times = np.sort(lives)[..., ranks]
    survival = np.broadcast_to(1 - (ranks + 0.5) / size, times.shape)
    # Past the horizon, the hazard goes on as it was on average over the second half of it.
    left, halfway = ((lives > x * ends).mean(axis=-1, keepdims=True) for x in (1.0, 0.5))
    later = np.cumsum(np.isinf(times), axis=-1)
    with np.errstate(invalid="ignore"):
        fall = np.minimum(left / halfway, 1 - 0.5 / size) ** (later - 1.0)
        survival = np.where(later > 0, left * fall, survival)
        times = np.where(later > 0, ends * (1 + later) / 2, times)
    times = np.concatenate([0.999 * times[..., :1] * [0, 1], times * (1 + 1e-9 * ranks)], axis=-1)
    survival = np.concatenate([np.ones((*survival.shape[:-1], 2)), survival], axis=-1)
    dims, labels = ("chain", "draw", *coords, "node"), {"chain": [0], "draw": np.arange(len(lives))}
    return TabulatedLife(*(xr.DataArray(x[None], labels | coords, dims) for x in (times, survival)))
