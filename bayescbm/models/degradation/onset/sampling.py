"""Single units that are healthy at first: their onsets, their lives, and their futures."""

from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayescbm.life.degradation import crossing, passage, tables
from bayescbm.life.degradation.paths import DelayedPaths, Paths, Trace
from bayescbm.models.degradation.kernels import effects
from bayescbm.models.degradation.kernels.convention import LOWER, Request, evaluate
from bayescbm.models.degradation.kernels.dual import MOST_PARAMETERS
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.onset import kernel
from bayescbm.models.degradation.onset.grid import CELLS
from bayescbm.models.degradation.onset.kernel import BLOCKS, WIDTH
from bayescbm.models.degradation.onset.layout import starts_healthy
from bayescbm.models.degradation.process import as_paths

_WIDER = 1.4  # onsets are drawn wider and weighted back, since decisions turn on the early ones
_WEIGHT = crossing.State._fields.index("weight")


def weights(model: Degradation, request: Request) -> np.ndarray:
    """Give the chance of each block, for every cell. The last is of an onset that is to come."""
    draws, units = request.cells[:, :2].T
    both = kernel.log_likelihood, model._process.log_likelihood
    found = evaluate(both, request.thetas[draws], *request[1:4], which=units, more=CELLS + 1)
    return found[:, 1 + WIDTH :]


def blocks(units: np.ndarray) -> np.ndarray:
    """View the blocks of laid-out units."""
    return units[:, BLOCKS:].reshape(len(units), CELLS + 1, -1)


class _Drawn:
    """An onset for each unit that a request asks for, and the request for what follows it."""

    def __init__(self, model: Degradation, request: Request, scores: np.ndarray) -> None:
        chances = weights(model, request)
        cell = np.arange(len(chances)).repeat(request.each)
        draws, units = request.cells[cell, :2].T
        ends, share = np.cumsum(chances, axis=1), special.ndtr(scores).clip(1e-12, 1 - 1e-9)
        node = (ends[:, None, :-1] < share.reshape(len(ends), -1, 1)).sum(axis=-1).ravel()
        used, which = np.unique(units * (CELLS + 1) + node, return_inverse=True)
        chosen = blocks(request.units)[np.divmod(used, CELLS + 1)]
        begins, _, onset, count, mean, *_ = chosen[which, : kernel.REST].T

        thetas, (least, *parameters) = (
            request.thetas[draws],
            request.units[0, kernel.LEAST_NOISE : BLOCKS],
        )
        median, spread, noise = thetas[:, MOST_PARAMETERS : MOST_PARAMETERS + 3].T
        beyond = np.log(((1 - share) / chances[cell, -1].clip(1e-12)).clip(max=1))
        unworn = special.log_ndtr(np.log(median / begins.clip(1e-300)) / spread)
        to_come = median * np.exp(-spread * special.ndtri_exp(beyond + unworn).clip(-30, 30))
        self.onset = np.where(node == CELLS, np.maximum(to_come, begins), onset)
        self.wait = np.where(node == CELLS, self.onset - begins, 0.0)
        self.begun, self.age = 1 - chances[cell, -1], request.units[units, LOWER]

        own = np.array(parameters, dtype=int)
        (level, between), self.noise = thetas[:, own].T, np.hypot(noise, least)
        total = self.noise**2 + count * between**2
        self.level = level + (mean - level) * count * between**2 / total
        self.level_spread = between * self.noise / np.sqrt(total)
        thetas[:, own] = np.column_stack([self.level, self.level_spread])
        cells = np.column_stack([np.arange(len(cell)), which, _rows(request)])
        thetas, rest = (x.copy() for x in (thetas[:, :MOST_PARAMETERS], chosen[:, kernel.REST :]))
        self.rest = request._replace(thetas=thetas, units=rest, cells=cells, each=1)


def _rows(request: Request) -> np.ndarray:
    return (request.cells[:, 2:] + np.arange(request.each)).ravel()


@cache
def _more_scores() -> np.ndarray:
    """Give two columns that go with any process's quasi-random scores."""
    points = qmc.Sobol(effects.SCORES + 2, bits=52, rng=1).random(len(passage.scores()))
    return special.ndtri(points[:, -2:])


def sample(model: Degradation, request: Request, variables: bool | None) -> np.ndarray:
    """Draw each unit's onset, and then its wear by the sampler of this model of wear.

    Each draw has its own age of wear, so a state can only count down to a remaining life.
    """
    process, size = model._process, (len(request.cells), request.each, -1)
    when, how_long = _more_scores()[_rows(request) % len(passage.scores())].T
    if variables:
        drawn = _Drawn(model, request, when)
        whole = np.array([name == "life" for name in process.effects])
        found = process.sample(drawn.rest, True)[:, 0] + whole * drawn.onset[:, None]
        return np.column_stack([drawn.onset, drawn.begun, found]).reshape(size)
    drawn = _Drawn(model, request, _WIDER * when)
    worn, ages = process.sample(drawn.rest, None), drawn.rest.units[drawn.rest.cells[:, 1], LOWER]
    table = tables.tabulate(*process.passage(model), worn, ages)
    left = drawn.wait + np.exp(tables.look_up(table, how_long[:, None].copy(), True))[:, 0]
    states = passage.clocks(drawn.age + left, drawn.age)
    states[:, _WEIGHT] = worn[:, 0, _WEIGHT] * np.exp(0.5 * (1 - _WIDER**2) * when**2)
    return states.reshape(size)


def simulate(model: Degradation, request: Request, rng: np.random.Generator) -> Paths:
    """Draw the futures of one unit, which wears by this model once it has begun."""
    drawn = _Drawn(model, request, rng.standard_normal(len(request.cells) * request.each))
    rest, order, parts = drawn.rest, np.argsort(drawn.rest.cells[:, 1], kind="stable"), []
    for node in range(len(rest.units)):  # a process follows one unit at a time
        cells = rest.cells[rest.cells[:, 1] == node] * [1, 0, 1]
        parts.append(
            model._process.simulate(
                model, rest._replace(units=rest.units[[node]], cells=cells), rng
            )
        )
    columns, back = zip(*((x.life, *x.trace[1:]) for x in parts), strict=True), np.argsort(order)
    life, *arrays = (x[0] if len(parts) == 1 else np.concatenate(x)[back] for x in columns)
    worn = as_paths(model, rest, life, Trace(parts[0].trace.process, *arrays))
    level = drawn.level + drawn.level_spread * rng.standard_normal(len(life))
    if starts_healthy(model):
        level = worn.shown(np.arange(len(life)), worn.trace.levels[:, 0], np.zeros(1))
    healthy = {"wait": drawn.wait, "healthy": level, "noise": drawn.noise}
    return DelayedPaths(drawn.wait + life, worn.draw, worn.shown, worn.trace, **healthy)
