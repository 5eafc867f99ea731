"""Single units that are healthy at first: their onsets, their lives, and their futures."""

from functools import cache, partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayescbm.life.degradation import crossing, passage, tables
from bayescbm.life.degradation.delayed import DelayedPaths
from bayescbm.life.degradation.paths import Paths, Trace
from bayescbm.models.degradation.family_kernels import Kernels
from bayescbm.models.degradation.kernels import hindsight
from bayescbm.models.degradation.kernels.by_unit import evaluated_each
from bayescbm.models.degradation.kernels.columns import LOWER
from bayescbm.models.degradation.kernels.dual import LANES
from bayescbm.models.degradation.kernels.operation import Request
from bayescbm.models.degradation.onset import kernel
from bayescbm.models.degradation.onset.kernel import BLOCKS, WIDTH, Healthy
from bayescbm.models.degradation.onset.layout import starts_healthy
from bayescbm.models.degradation.onset.nodes import CELLS
from bayescbm.models.degradation.process import Process

_WIDER = 1.4  # onsets are drawn wider and weighted back, since decisions turn on the early ones
_WEIGHT = crossing.State._fields.index("weight")


def kernels(model: Process) -> Kernels:
    """Give the kernels of a healthy stage before this model."""
    inner = model.kernels
    return Kernels(
        (*inner.padded, *Healthy._fields),
        kernel.onset_terms,
        partial(_states, model),
        partial(_own_effects, model),
        ("onset", "begun", *inner.effect_names),
        inner.keeps_lives,
        inner.terms,
    )


def weights(model: Process, asked: Request) -> np.ndarray:
    """Give the chance of each block, for every cell. The last is of an onset that is to come."""
    draws, units = asked.cells[:, :2].T
    both = kernel.onset_terms, model.kernels.terms
    found = evaluated_each(both, asked.thetas[draws], units, *asked[1:4], more=CELLS + 1)
    return found[:, 1 + WIDTH :]


def blocks(units: np.ndarray) -> np.ndarray:
    """View the blocks of laid-out units."""
    return units[:, BLOCKS:].reshape(len(units), CELLS + 1, -1)


class _Drawn:
    """An onset for each unit that a request asks for, and the request for what follows it."""

    def __init__(self, model: Process, asked: Request, scores: np.ndarray) -> None:
        chances = weights(model, asked)
        cell = np.arange(len(chances)).repeat(asked.each)
        draws, units = asked.cells[cell, :2].T
        ends, share = np.cumsum(chances, axis=1), special.ndtr(scores).clip(1e-12, 1 - 1e-9)
        node = (ends[:, None, :-1] < share.reshape(len(ends), -1, 1)).sum(axis=-1).ravel()
        used, which = np.unique(units * (CELLS + 1) + node, return_inverse=True)
        chosen = blocks(asked.units)[np.divmod(used, CELLS + 1)]
        begins, _, onset, count, mean, *_ = chosen[which, : kernel.REST].T

        thetas, (least, *lanes) = asked.thetas[draws], asked.units[0, kernel.LEAST_NOISE : BLOCKS]
        median, spread, noise = thetas[:, LANES : LANES + 3].T
        beyond = np.log(((1 - share) / chances[cell, -1].clip(1e-12)).clip(max=1))
        unworn = special.log_ndtr(np.log(median / begins.clip(1e-300)) / spread)
        to_come = median * np.exp(-spread * special.ndtri_exp(beyond + unworn).clip(-30, 30))
        self.onset = np.where(node == CELLS, np.maximum(to_come, begins), onset)
        self.wait = np.where(node == CELLS, self.onset - begins, 0.0)
        self.begun, self.age = 1 - chances[cell, -1], asked.units[units, LOWER]

        own = np.array(lanes, dtype=int)
        (level, between), self.noise = thetas[:, own].T, np.hypot(noise, least)
        total = self.noise**2 + count * between**2
        self.level = level + (mean - level) * count * between**2 / total
        self.doubt = between * self.noise / np.sqrt(total)
        thetas[:, own] = np.column_stack([self.level, self.doubt])
        cells = np.column_stack([np.arange(len(cell)), which, _rows(asked)])
        thetas, rest = (x.copy() for x in (thetas[:, :LANES], chosen[:, kernel.REST :]))
        self.rest = asked._replace(thetas=thetas, units=rest, cells=cells, each=1)


def _rows(asked: Request) -> np.ndarray:
    return (asked.cells[:, 2:] + np.arange(asked.each)).ravel()


@cache
def _more_scores() -> np.ndarray:
    """Give two columns that go with any family's quasi-random scores."""
    points = qmc.Sobol(hindsight.SCORES + 2, bits=52, rng=1).random(len(passage.scores()))
    return special.ndtri(points[:, -2:])


def _states(model: Process, asked: Request) -> np.ndarray:
    """Draw remaining lives. Each has its own age of wear, so a state can only count down to one."""
    when, how_long = _more_scores()[_rows(asked)].T
    drawn = _Drawn(model, asked, _WIDER * when)
    worn, ages = model.kernels.states(drawn.rest), drawn.rest.units[drawn.rest.cells[:, 1], LOWER]
    table = tables.tabulate(model.process, model.trend_code, worn, ages)
    left = drawn.wait + np.exp(tables.look_up(table, how_long[:, None].copy(), True))[:, 0]
    states = passage.clocks(drawn.age + left, drawn.age)
    states[:, _WEIGHT] = worn[:, 0, _WEIGHT] * np.exp(0.5 * (1 - _WIDER**2) * when**2)
    return states.reshape(len(asked.cells), asked.each, -1)


def _own_effects(model: Process, asked: Request) -> np.ndarray:
    drawn = _Drawn(model, asked, _more_scores()[_rows(asked) % len(passage.scores()), 0])
    found = model.kernels.own_effects(drawn.rest)
    whole = np.array([name == "life" for name in model.kernels.effect_names])
    return np.column_stack([drawn.onset, drawn.begun, found + whole * drawn.onset[:, None]])


def futures(model: Process, asked: Request, draw: np.ndarray, rng: np.random.Generator) -> Paths:
    """Draw the futures of one unit."""
    drawn = _Drawn(model, asked, rng.standard_normal(len(draw)))
    rest, order, parts = drawn.rest, np.argsort(drawn.rest.cells[:, 1], kind="stable"), []
    for node in range(len(rest.units)):  # a family follows one unit at a time
        cells = rest.cells[rest.cells[:, 1] == node] * [1, 0, 1]
        parts.append(model._futures(rest._replace(units=rest.units[[node]], cells=cells), rng))
    columns = zip(*((life, *trace[1:]) for life, trace in parts), strict=True)
    back = np.argsort(order)
    life, *arrays = (x[0] if len(parts) == 1 else np.concatenate(x)[back] for x in columns)
    trace, every = Trace(parts[0][1].process, *arrays), np.arange(len(draw))
    shown = partial(model._shown, rest.thetas, every)
    level = drawn.level + drawn.doubt * rng.standard_normal(len(draw))
    if starts_healthy(model):
        level = shown(every, trace.levels[:, 0], np.zeros(1))
    healthy = {"wait": drawn.wait, "healthy": level, "noise": drawn.noise}
    return DelayedPaths(drawn.wait + life, draw, shown, trace, **healthy)
