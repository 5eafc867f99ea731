"""The three-stage process as its paper writes it, with each unit's durations in the graph."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayescbm.data import grades
from bayescbm.data.grades import STAGES, History, Inspecting
from bayescbm.data.lives import bounds
from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference.graph import Tensor
from bayescbm.life.stages.quadrature import graded

_SHORTEST, _LONGEST = 1e-100, 1e100  # stand for 0 and infinity, where gradients are not finite
_MOST_UNITS = 100_000
_TINY, _NEARLY_ONE = 1e-300, 1 - 1e-15
_NORMAL, _DEFECT = 0, 1  # grades; then comes severe, if there is such a stage, and then failed
_ENTRY_NODES = 48


@dataclass(frozen=True)
class Law(ABC):
    """A distribution of durations. Its cumulative hazard keeps its digits in both tails."""

    shape: Tensor
    scale: Tensor

    @abstractmethod
    def dist(self, size: Tensor = None) -> Tensor:
        """Give PyMC's distribution."""

    @abstractmethod
    def cumulative_hazard(self, age: Tensor) -> Tensor:
        """Give minus the log of the chance of lasting longer, at any age."""

    @abstractmethod
    def age_at(self, hazard: Tensor) -> Tensor:
        """Invert `cumulative_hazard`."""

    def log_density(self, age: Tensor) -> Tensor:
        """Give the log density."""
        return pm.logp(self.dist(), age, warn_rvs=False)

    def _log_ratio(self, age: Tensor) -> Tensor:
        return pt.log(pt.clip(age, _SHORTEST, _LONGEST)) - pt.log(self.scale)


class Weibull(Law):
    """A Weibull duration."""

    def dist(self, size: Tensor = None) -> Tensor:
        return pm.Weibull.dist(self.shape, self.scale, size=size)

    def cumulative_hazard(self, age: Tensor) -> Tensor:
        return pt.exp(pt.minimum(self.shape * self._log_ratio(age), 200.0))

    def age_at(self, hazard: Tensor) -> Tensor:
        return self.scale * hazard ** (1 / self.shape)


class LogNormal(Law):
    """A lognormal duration, whose scale is its median."""

    def dist(self, size: Tensor = None) -> Tensor:
        return pm.LogNormal.dist(pt.log(self.scale), self.shape, size=size)

    def cumulative_hazard(self, age: Tensor) -> Tensor:
        below = -self._log_ratio(age) / self.shape
        return -pm.logcdf(pm.Normal.dist(), below, warn_rvs=False)

    def age_at(self, hazard: Tensor) -> Tensor:
        return self.scale * pt.exp(-self.shape * pt.ndtri_exp(-hazard))


class Fleet(NamedTuple):
    """Each unit's record and inspections. A row with a `count` is that many units."""

    labels: np.ndarray
    time: np.ndarray
    removal: np.ndarray  # the age at which watching ended, or infinity for a failure
    entry: np.ndarray
    onset_edges: np.ndarray  # (unit, edge): the first defect's range, cut at passed inspections
    severe_edges: np.ndarray  # (unit, 2): the range of the severe stage's onset
    owner: np.ndarray  # of each inspection, in order of unit and age
    age: np.ndarray
    grade: np.ndarray  # the position of the stage

    @classmethod
    def of(cls, records: Records, inspecting: Inspecting) -> Self:
        """Lay out records that have at least one unit."""
        lives = grades.lives_of(records)
        rows = bounds(lives)
        if rows.weight.sum() > _MOST_UNITS:
            raise DataError(
                f"The latent graph has variables for each unit, and takes at most {_MOST_UNITS:,} "
                f"units, not {rows.weight.sum():,.0f}. Leave out latent=True."
            )
        row = np.repeat(np.arange(len(lives)), rows.weight.astype(int))
        histories, looks = grades.histories(records, inspecting), grades.looks(records, inspecting)
        time = np.array([history.end for history in histories])
        edges = [_onset_edges(history, inspecting.perfect) for history in histories]
        width = max(map(len, edges))
        coded = [grade_codes(seen, inspecting) for seen in looks]
        return cls(
            _distinct(lives.get("unit", lives.index).to_numpy()[row]),
            time[row],
            np.where(rows.failed, np.inf, time)[row],
            rows.entry[row],
            np.array([[x[0]] * (width - len(x)) + x for x in edges])[row],
            np.array([[history.clear, _severe_by(history)] for history in histories])[row],
            np.repeat(np.arange(len(row)), [len(looks[at]) for at in row]),
            np.array([age for at in row for age in looks[at]], dtype=float),
            np.array([grade for at in row for grade in coded[at]], dtype=np.int64),
        )

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """The labels of the graph's dimensions."""
        pairs = zip(self.labels[self.owner], self.age, strict=True)
        found = {
            "unit": self.labels,
            "inspection": np.array([f"{unit} at {age:.12g}" for unit, age in pairs]),
            "late_unit": self.labels[self.entry > 0],
        }
        return {dim: labels for dim, labels in found.items() if len(labels)}


def _severe_by(history: History) -> float:
    return min(history.severe, history.end if history.failed else math.inf)


def _onset_edges(history: History, perfect: bool) -> list[float]:
    edges = [0.0, *history.passed, min(history.minor, _severe_by(history))]
    return edges[-2:] if perfect else edges


def grade_codes(looks: dict[float, str], inspecting: Inspecting) -> np.ndarray:
    """Give the position of the stage that each inspection counts as showing."""
    codes = np.array([STAGES.index(grade) for grade in looks.values()], dtype=np.int64)
    codes = np.minimum(codes, 1) if inspecting.two_stage else codes
    return np.maximum.accumulate(codes) if inspecting.remembered else codes


def _distinct(names: np.ndarray) -> np.ndarray:
    """Number the units that share a name."""
    column = pd.Series(names)
    if column.is_unique and column.notna().all():
        return names
    text = column.astype("str").fillna("")
    numbered = text + " #" + (text.groupby(text).cumcount() + 1).astype("str")
    return numbered.where(text.duplicated(keep=False), text).to_numpy(dtype=str)


class _Pieces(NamedTuple):
    """A law cut into weighted pieces. The arrays are over unit and piece."""

    law: Law
    edges: Tensor
    hazard: Tensor  # at the start of the piece
    ending: Tensor  # the chance of ending within the piece, once there
    share: Tensor  # of the weighted whole
    before: Tensor  # the share of the earlier pieces
    log_factor: Tensor  # from the law's density to that of the weighted whole


class Range(Transform):
    """From the real line, through a logistic quantile, to the durations that a record allows."""

    name = "range"
    ndim_supp = 0

    def __init__(self, family: type[Law], fleet: Fleet) -> None:
        self.family, self.fleet = family, fleet

    @abstractmethod
    def layout(self, given: Tensor) -> tuple[Tensor, Tensor]:
        """Give each unit's edges, and the log weight of each piece between them."""

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x = self._pieces(*inputs)
        at = self._place(x.edges[:, :-1], value)
        within = -pt.expm1(x.hazard[at] - x.law.cumulative_hazard(value)) / x.ending[at]
        quantile = x.before[at] + x.share[at] * within
        return pt.log(quantile) - pt.log1p(-quantile)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._duration(value, self._pieces(*inputs))[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        x = self._pieces(*inputs)
        duration, at = self._duration(value, x)
        logistic = -pt.softplus(value) - pt.softplus(-value)
        return logistic - x.log_factor[at] - x.law.log_density(duration)

    def _pieces(self, _size: Tensor, shape: Tensor, scale: Tensor, *rest: Tensor) -> _Pieces:
        law, (edges, log_weight) = self.family(shape, scale), self.layout(rest[0])
        hazard = law.cumulative_hazard(edges)
        ending = pt.maximum(-pt.expm1(hazard[:, :-1] - hazard[:, 1:]), _TINY)
        log_mass = log_weight - hazard[:, :-1] + pt.log(ending)
        top = log_mass.max(axis=1, keepdims=True)
        log_total = top + pt.log(pt.exp(log_mass - top).sum(axis=1, keepdims=True))
        share = pt.exp(log_mass - log_total)
        before = share.cumsum(axis=1) - share
        return _Pieces(law, edges, hazard[:, :-1], ending, share, before, log_weight - log_total)

    def _duration(self, value: Tensor, x: _Pieces) -> tuple[Tensor, tuple]:
        quantile = pt.sigmoid(value)
        at = self._place(x.before, quantile)
        within = pt.clip((quantile - x.before[at]) / x.share[at], _TINY, _NEARLY_ONE)
        return x.law.age_at(x.hazard[at] - pt.log1p(-within * x.ending[at])), at

    def _place(self, starts: Tensor, value: Tensor) -> tuple:
        """Index the piece in which each unit's value lies."""
        return np.arange(len(self.fleet.time)), (starts[:, 1:] < value[:, None]).sum(axis=1)


class NormalRange(Range):
    """The first defect began before it was found, and each inspection since then missed it."""

    def layout(self, given: Tensor) -> tuple[Tensor, Tensor]:
        edges = self.fleet.onset_edges
        misses = np.arange(edges.shape[1] - 1)[::-1] + 0 * edges[:, :1]
        return pt.as_tensor(edges), misses * pt.log(pt.maximum(1 - given, _TINY))


class MinorRange(Range):
    """The severe stage began after the last milder grade, and before it was seen."""

    def layout(self, given: Tensor) -> tuple[Tensor, Tensor]:
        edges = self.fleet.severe_edges
        return edges - given[:, None], pt.zeros((len(edges), 1))


def write(laws: dict[str, Law], detection: Tensor, fleet: Fleet, remembered: bool) -> None:
    """Add each unit's durations, and what was seen of them, to the open model."""
    *earlier, last = laws
    ends = [_duration("unit_normal", laws["normal"], NormalRange, fleet, detection)]
    if "minor" in earlier:
        ends.append(ends[0] + _duration("unit_minor", laws["minor"], MinorRange, fleet, ends[0]))
    life = _life(laws[last], ends[-1], fleet)

    # A failure shows how long the last stage was. Otherwise it outlasts what was seen of it.
    seen, failed = pt.maximum(life - ends[-1], 0.0), life < fleet.removal
    beyond = pm.Exponential("hazard_to_come", 1.0, dims="unit")
    whole = laws[last].age_at(laws[last].cumulative_hazard(seen) + beyond)
    pm.Deterministic(f"unit_{last}", pt.where(failed, seen, whole), dims="unit")

    if len(fleet.age):
        stage = sum((end[fleet.owner] < fleet.age).astype("int64") for end in (*ends, life))
        grading = pt.eye(len(laws) + 1)[_DEFECT, :2].set(pt.stack([1 - detection, detection]))
        if remembered:
            _remembered_grades(grading[stage], fleet)
        else:
            pm.Categorical("grade", grading[stage], observed=fleet.grade, dims="inspection")
    if fleet.entry.any():
        _late_entry(list(laws.values()), life, fleet)


def _duration(name: str, law: Law, kind: type[Range], fleet: Fleet, given: Tensor) -> Tensor:
    """Add a duration with the stage's own law. `given` and the range serve only the sampler."""
    family = type(law)
    allowed = kind(family, fleet)
    return pm.CustomDist(
        name,
        law.shape,
        law.scale,
        given,
        dist=lambda shape, scale, _, size: family(shape, scale).dist(size),
        logp=lambda value, shape, scale, _: family(shape, scale).log_density(value),
        support_point=lambda rv, *inputs: allowed.backward(pt.zeros(len(fleet.time)), *inputs),
        default_transform=allowed,
        class_name=family.__name__,
        dims="unit",
    )


def _life(law: Law, onset: Tensor, fleet: Fleet) -> Tensor:
    """Observe the end of the last stage, censored at the age of removal."""
    family = type(law)

    def dist(shape: Tensor, scale: Tensor, onset: Tensor, size: Tensor) -> Tensor:
        return pt.minimum(onset + family(shape, scale).dist(size), fleet.removal)

    def logp(life: Tensor, shape: Tensor, scale: Tensor, onset: Tensor) -> Tensor:
        last, spent = family(shape, scale), life - onset
        failing = pt.where(spent > 0, last.log_density(pt.where(spent > 0, spent, 1.0)), -np.inf)
        lasting = pt.where(life > fleet.removal, -np.inf, -last.cumulative_hazard(spent))
        return pt.where(life < fleet.removal, failing, lasting)

    return pm.CustomDist(
        "life",
        law.shape,
        law.scale,
        onset,
        dist=dist,
        logp=logp,
        observed=fleet.time,
        class_name=f"Censored{family.__name__}",
        dims="unit",
    )


def _remembered_grades(chances: Tensor, fleet: Fleet) -> None:
    """Observe grades that copy a unit's first minor finding, instead of passing the defect."""
    first = np.searchsorted(fleet.owner, fleet.owner)

    def known(grade: Tensor) -> Tensor:
        found = pt.eq(grade, _DEFECT).astype("int64")
        before = found.cumsum() - found
        return before > before[first]

    def dist(chances: Tensor, size: Tensor) -> Tensor:
        grade = pm.Categorical.dist(chances, size=size)
        return pt.where(known(grade), pt.maximum(grade, _DEFECT), grade)

    def logp(grade: Tensor, chances: Tensor) -> Tensor:
        passing = known(grade) * chances[:, _NORMAL]
        copied = chances[:, _NORMAL].inc(-passing)[:, _DEFECT].inc(passing)
        return pm.logp(pm.Categorical.dist(copied), grade)

    pm.CustomDist(
        "grade",
        chances,
        dist=dist,
        logp=logp,
        signature="(grade)->()",
        dtype="int64",
        observed=fleet.grade,
        class_name="RememberedGrade",
        dims="inspection",
    )


def _late_entry(laws: list[Law], life: Tensor, fleet: Fleet) -> None:
    """Observe that units lived to enter, and divide by that chance: no others were recorded."""
    late = fleet.entry > 0
    ages, which = np.unique(fleet.entry[late], return_inverse=True)

    def logp(entered: Tensor, _: Tensor, *values: Tensor) -> Tensor:
        pairs = zip(laws, values[::2], values[1::2], strict=True)
        chance = _log_survival([type(law)(shape, scale) for law, shape, scale in pairs], ages)
        return pt.where(pt.eq(entered, 1), -chance[which], -np.inf)

    pm.CustomDist(
        "entered",
        (life[np.flatnonzero(late)] >= fleet.entry[late]).astype(float),
        *(value for law in laws for value in (law.shape, law.scale)),
        dist=lambda alive, *rest: pm.Bernoulli.dist(alive, size=rest[-1]),
        logp=logp,
        dtype="int64",
        observed=np.ones(late.sum(), dtype=np.int64),
        class_name="Selection",
        dims="late_unit",
    )


def _log_survival(laws: list[Law], age: np.ndarray) -> Tensor:
    """Give log P(X1 + rest > t), which is S1(t) plus the integral of f1(x) P(rest > t - x)."""
    first, *rest = laws
    if not rest:
        return -first.cumulative_hazard(age)
    spent, left, weight = (age[..., None] * row for row in graded(_ENTRY_NODES, 4, 3))
    moved_on = np.log(weight) + first.log_density(spent) + _log_survival(rest, left)
    return pt.logaddexp(-first.cumulative_hazard(age), pt.logsumexp(moved_on, axis=-1))
