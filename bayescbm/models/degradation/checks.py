"""Checks of a degradation model: its trend, the scatter about it, and the spread of lives.

Each process gives an `Expectation`, at one set of values and in plain NumPy: the checks run after
every fit, so they must not wait for the kernels of forecasts to compile. Stated values are checked
in `stated_values.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds
from bayescbm.inference.findings import FALSE_ALARMS, Finding
from bayescbm.life.base import TabulatedLife
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import LOWER, TIME, UPPER, VALUE
from bayescbm.models.lifetime import checks
from bayescbm.models.residuals import Residuals, curve
from bayescbm.support.text import counted, number, percent, span

type Values = dict[str, float]

ALARM = FALSE_ALARMS / 5  # for trend, scatter, lives, a healthy stage, and all that was stated
_PARTS = ("at the start", "early on", "midway", "late on", "at the end")  # of a unit's record
_LEAST_MISFIT = 0.015  # as a share of a unit's rise
# Records end where a path first touches the threshold, which bends them by a part of their scatter.
_STOPPING = 0.4
_LEAST_UNITS, _LEAST_STEPS, _LEAST_FAILURES = 3, 30, 5
_FAR_OUT, _WILD = 4.0, 8.0  # in standard deviations
_LEAST_TEETH, _LEAST_TOOTH = 3, 0.1  # in a fleet; as a share of the wear so far
_WORN = 0.75  # as a share of the way to the threshold
SCORES = special.ndtri((np.arange(400) + 0.5) / 400)[:, None]  # of simulated units
APART = "a fit for each kind of unit, or leaving the threshold and the spreads to be learnt"
LEARNT = "GeneralPath with trend='learnt' (or Onset, if the signal is level at first)"
NO_TIME_SCALE = "Nothing sets the time scale: no record and no prior says how fast units wear."
CURVES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "linear": lambda share, _: share,
    "power": np.power,
    "exponential": lambda share, shape: np.exp(shape * (share - 1)),
    "logarithmic": lambda share, shape: np.log1p(shape * share),
}


class Trends(NamedTuple):
    """The readings as a process sees them: about ``a + b * curve(shape)``, for each unit."""

    owner: np.ndarray  # counted from 0, among the units that are used
    age: np.ndarray
    level: np.ndarray
    weight: np.ndarray
    curve: Callable[[float], np.ndarray]  # at so many standard deviations from the usual shape
    own_shapes: bool

    def total(self, values: np.ndarray) -> np.ndarray:
        """Give each reading the weighted sum of its unit's values."""
        return np.bincount(self.owner, self.weight * values)[self.owner]

    def without(self, values: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        """Take out of each unit's values their mean, and their regression on some columns."""
        rest = [x - self.total(x) / self.total(np.ones(1)) for x in (*columns, values)]
        while len(rest) > 1:
            column = rest.pop(0)
            size = self.total(column**2) + 1e-300
            rest = [x - column * self.total(x * column) / size for x in rest]
        return rest[0]

    def residuals(self) -> np.ndarray:
        """Give each reading's distance from its unit's own best curve."""
        if not self.own_shapes:
            return self.without(self.level, self.curve(0.0))
        best, least = np.zeros((2, len(self.age))), np.full(len(self.age), np.inf)
        for score in np.linspace(-4, 4, 9):
            curve = self.curve(score)
            misfit = self.total(self.without(self.level, curve) ** 2)
            best = np.where(misfit < least, [curve, self.curve(score + 0.01) - curve], best)
            least = np.minimum(misfit, least)
        return self.without(self.level, *best)


class Expectation(NamedTuple):
    """What a process expects of its data, and what to try for each kind of misfit."""

    trends: Trends
    scores: Callable[[np.ndarray], np.ndarray]  # from residuals, a normal score for each step
    failed_by: Callable[[np.ndarray], np.ndarray]  # the chance, for a new unit, at each age
    other_trend: str
    other_scatter: str
    other_lives: str


def judged(histories: Histories, usable: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Give the readings of the units that have enough to show a shape, and whose each is."""
    owners, usable = histories.owners, np.broadcast_to(usable, len(histories.readings))
    rows = np.flatnonzero(usable & (np.bincount(owners, usable)[owners] >= 4))
    return rows, np.unique(owners[rows], return_inverse=True)[1]


def trends_of(
    histories: Histories,
    direction: float,
    trend: str,
    shape: float,
    spread: float,
    life: float | None = None,
) -> Trends:
    """Lay out a signal whose log shape has this spread, and is for this `life` if it needs one."""
    rows, owner = judged(histories)
    age, level = histories.readings[rows].T
    last = age[np.searchsorted(owner, owner, "right") - 1].clip(1e-300)
    usual = shape * (last / life if life else 1.0)

    def curve(score: float) -> np.ndarray:
        return CURVES[trend](
            age / last, np.clip(usual * np.exp(min(score * spread, 100)), 1e-3, 200)
        )

    own = trend != "linear" and spread > 0
    return Trends(owner, age, direction * level, np.ones(len(age)), curve, own)


def power_trend(ages: np.ndarray, power: float | np.ndarray, x: Values) -> np.ndarray:
    """Give the rise from age 0 for a drift of 1."""
    reference = x.get("reference_age", 1.0)
    return reference * (ages / reference) ** np.minimum(power, 20)


def varied(mean: float, spread: float, law: str, rng: np.random.Generator) -> np.ndarray:
    """Give simulated units their own values, of this mean and standard deviation."""
    scores = rng.permutation(SCORES)
    if law == "lognormal":
        variance = np.log1p((spread / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * scores - variance / 2)
    return mean + spread * (12**0.5 * (special.ndtr(scores) - 0.5) if law == "uniform" else scores)


def gaps_when_new(x: Values, direction: float, rng: np.random.Generator) -> np.ndarray:
    """Give simulated units their own ways from start to threshold."""
    spread = float(np.hypot(x["start_spread"], x["threshold_spread"]))
    return varied(direction * (x["threshold"] - x["start"]), spread, "normal", rng).clip(0)


def examine(
    expected: Expectation,
    histories: Histories,
    way: np.ndarray,
    words: tuple[str, str | None],
    rng: np.random.Generator,
) -> list[Finding]:
    """Make each check that the data allows.

    `way` is each reading's share of the way to failure. `words` are the measure and the unit of
    time.
    """
    measure, time_unit = words
    trends, found = expected.trends, []
    if len(trends.age):
        residuals = trends.residuals()
        found += _trend(trends, residuals, measure, expected.other_trend)
        if all(x.passed for x in found):  # about a wrong curve, the scatter means nothing
            scores = expected.scores(residuals)
            found += _scatter(trends, scores, expected.other_scatter, time_unit)
    return found + _lives(expected, histories, way, time_unit, rng)


def sawtooth(
    histories: Histories, undeclared: np.ndarray, direction: float, measure: str
) -> list[Finding]:
    """Look for wear that falls back again and again, far beyond its scatter, and stays there."""
    owners, level = histories.owners, direction * histories.readings[:, VALUE]
    within, steps = np.diff(owners) == 0, np.diff(level)
    if within.sum() < _LEAST_STEPS / 3:
        return []
    # Where teeth are many, only the other steps show the scatter.
    usual = np.median(steps[within])
    scatter = np.median(np.abs(steps[within] - usual)) / special.ndtri(0.75)
    lowest = np.full(len(histories.units), np.inf)
    np.minimum.at(lowest, owners, level)
    least = np.maximum(_FAR_OUT * scatter - usual, _LEAST_TOOTH * (level - lowest[owners])[:-1])
    # One wild reading is a fall too, but the step before it or the next undoes that.
    others = np.pad(np.where(within, steps - usual, 0.0), 1)
    stays = np.maximum(others[:-2], others[2:]) < 0.5 * (usual - steps)
    falls = within & undeclared[:-1] & (-steps > np.maximum(least, 0)) & stays
    teeth = np.bincount(owners[1:], falls)
    repeated = teeth > 1
    if teeth[repeated].sum() < max(_LEAST_TEETH, 0.01 * within.sum()):
        return [Finding("sawtooth", True, "The wear does not keep falling back.")]
    text = (
        f"The readings of {measure} make a sawtooth: in {counted(int(repeated.sum()), 'unit')} the "
        f"wear falls back {int(teeth[repeated].sum())} times, as it does at a service that nobody "
        "declared. Forecasts take that for scatter, and may be far off."
    )
    remedy = (
        "Mark the last reading before each service with 1 in a column `serviced`, and fit "
        "Serviced(model) (--service COST)."
    )
    return [Finding("sawtooth", False, Caveat("misfit", text, remedy))]


def _latest(histories: Histories, way: np.ndarray) -> np.ndarray:
    return way[np.diff(histories.owners, append=-1) != 0]


def _trend(trends: Trends, residuals: np.ndarray, measure: str, remedy: str) -> list[Finding]:
    """Test whether units stray from their curves alike. They are independent, if steps are not."""
    owner, age = trends.owner, trends.age
    first, last = (np.flatnonzero(np.diff(owner, **{x: -1})) for x in ("prepend", "append"))
    place = (age - age[first][owner]) / (age[last] - age[first]).clip(1e-300)[owner]
    part = np.rint(place * (len(_PARTS) - 1)).astype(int)
    rise = np.median(np.abs(trends.level[last] - trends.level[first]))
    tests = []
    for at, name in enumerate(_PARTS):
        counts = np.bincount(owner[part == at])
        gaps = (
            np.bincount(owner[part == at], residuals[part == at])[counts > 0] / counts[counts > 0]
        )
        if len(gaps) < _LEAST_UNITS or not rise:
            continue
        mean, spread = gaps.mean() / rise, max(gaps.std(ddof=1) / rise, 1e-9)
        excess = (abs(mean) / spread - _STOPPING) * np.sqrt(len(gaps))
        p = 2 * special.stdtr(len(gaps) - 1, -excess) if abs(mean) > _LEAST_MISFIT else 1.0
        tests.append((p * len(_PARTS) < ALARM, abs(mean), mean, name))
    if not tests:
        return []
    fails, size, mean, name = max(tests)
    if not fails:
        return [Finding("trend", True, "The trend follows the readings.")]
    text = (
        f"The trend does not fit {measure}: {name} in their records, units show "
        f"{'more' if mean > 0 else 'less'} wear than their own best curves, by about "
        f"{percent(size)} of their whole change. Remaining lives may be far off."
    )
    return [Finding("trend", False, Caveat("misfit", text, f"Try {remedy}."))]


def _scatter(
    trends: Trends, scores: np.ndarray, remedy: str, time_unit: str | None
) -> list[Finding]:
    """Test the steps between readings for heavy tails, for their size, and for growth with age."""
    used = (np.diff(trends.owner) == 0) & np.isfinite(scores)
    sizes, owner, age = np.abs(scores[used]), trends.owner[1:][used], trends.age[1:][used]
    if len(sizes) < _LEAST_STEPS:
        return []
    # Wild steps inflate the fitted scatter, so they are measured by the bulk of the others.
    usual = np.quantile(sizes, 0.8) / special.ndtri(0.9)
    margin = np.exp(3 / np.sqrt(len(sizes)))
    ratios = sizes / max(usual * np.sqrt(margin), 0.1)
    far = int(np.sum(ratios > _FAR_OUT))
    # One wild reading makes two wild steps.
    many = far and special.gammainc(far / 2, 0.001 * len(sizes) + 0.02) < ALARM
    if many or ratios.max() > _WILD:
        text = (
            f"The scatter has heavy tails, with {counted(far, 'step')} between readings of over "
            f"{_FAR_OUT:g} times the usual size, the largest at age "
            f"{span(age[sizes.argmax()], time_unit)}."
        )
        remedy = (
            f"Look for faulty readings, shocks and repairs. If the steps are real, try {remedy}."
        )
    elif not 0.3 / margin < np.sqrt(np.mean(sizes**2)) < 1.4 * margin:
        text = (
            f"The readings scatter {number(np.sqrt(np.mean(sizes**2)), 2)} times as much as the "
            "model expects."
        )
        remedy = f"Try leaving the scatter to be learnt, or {remedy}."
    elif growth := _growth(sizes, owner, margin):
        text = (
            f"Late in a unit's record the readings scatter {number(growth, 2)} times as much as "
            "early on, beyond what the model allows for."
        )
        remedy = f"Try the log of the readings, or {remedy}."
    else:
        return [Finding("scatter", True, "The readings scatter as the model expects.")]
    return [Finding("scatter", False, Caveat("misfit", text, remedy))]


def _growth(sizes: np.ndarray, owner: np.ndarray, margin: float) -> float | None:
    """Give the ratio of late steps to early ones, if it is clearly far from 1."""
    first, stop = (np.searchsorted(owner, owner, side) for side in ("left", "right"))
    late = 2 * np.arange(len(owner)) >= first + stop
    if late.sum() < _LEAST_STEPS / 3:
        return None
    ratio = (sizes[late].mean() + 0.01) / (sizes[~late].mean() + 0.01)
    return ratio if abs(np.log(ratio)) > np.log(1.3 * margin**1.5) else None


def _lives(
    expected: Expectation,
    histories: Histories,
    way: np.ndarray,
    time_unit: str | None,
    rng: np.random.Generator,
) -> list[Finding]:
    """Set the recorded lives against those of new units."""
    units = histories.units
    rows = Bounds(units[:, LOWER], units[:, UPPER], histories.entry, histories.count)
    rows = rows.take((rows.lower >= 0) & (rows.weight > 0))
    if rows.weight[rows.failed].sum() < _LEAST_FAILURES:
        return []
    worn = _latest(histories, way) > _WORN
    if np.sum(worn & ~histories.failed) > worn.sum() / 3:
        return []  # units that are removed for their wear would pass for long lives
    last = max(rows.time.max(), histories.readings[:, TIME].max(initial=0.0))
    ages = np.union1d(last * np.geomspace(1e-3, 1, 40), np.linspace(0, last, 60)[1:])
    failed = np.maximum.accumulate(expected.failed_by(ages)).clip(0, 1 - 1e-6)
    survival = np.append(1, (1 - failed) * np.exp(-1e-4 * ages / last))
    life = TabulatedLife(*(xr.DataArray(x, dims="node") for x in (np.append(0, ages), survival)))
    remedies = (expected.other_lives, expected.other_lives)
    seen = checks.life_residuals(life, rows, rng)
    found = checks.curve(seen, time_unit, remedies)
    if found.passed or not _misfit_confirmed(seen.residuals):
        return [Finding("lives", True, "Lives differ between units as the model expects.")]
    return [found._replace(check="lives")]


def _misfit_confirmed(found: Residuals) -> bool:
    """Test again, after fitting a level and a power of age to the lives alone.

    The test of a curve assumes such a fit, and here it was mostly the readings that set them.
    """
    entry, end = found.entry.clip(0), found.end.clip(1e-12)
    count, powers = found.observed.sum(), np.geomspace(0.1, 10, 93)
    exposure = np.array([found.weight @ (end**k - entry**k) for k in powers]).clip(1e-300)
    gains = count * (np.log(powers * count / exposure) - 1) + found.expected.sum()
    gains += (powers - 1) * (found.observed @ np.log(end))
    power, level = powers[gains.argmax()], count / exposure[gains.argmax()]
    refitted = found._replace(entry=level * entry**power, end=level * end**power)
    return min(np.exp(-gains.max()), curve(refitted)) < ALARM / 2
