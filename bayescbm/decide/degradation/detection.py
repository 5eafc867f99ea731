"""The P-F interval, and how often to inspect so as to catch a defect within it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize, special

from bayescbm.decide.decision import Advice
from bayescbm.decide.degradation import simulation
from bayescbm.decide.degradation.periodic import Detection, Periodic
from bayescbm.decide.extrapolation import with_reach
from bayescbm.decide.policy import ConditionBased
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life, TabulatedLife
from bayescbm.support import checks
from bayescbm.support.rounding import about, rough
from bayescbm.support.text import number, percent

_DRAWS, _UNITS = 50, 20_000
_PHASES = 4  # places of the inspection schedule that each unit is tried with
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples spread those places evenly
# Shares of life at which a path is looked at. They crowd toward failure, where a defect shows.
_LOOKS = 1 - np.linspace(1, 0, 129) ** 2
_MOST_VISITS = 300  # in a mean P-F interval: the search goes no further
_FAR = 4.0  # standard deviations of noise


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class InspectionInterval(Advice, ConditionBased):
    """The longest interval that catches a chosen share of defects. Printing it gives the advice.

    As a policy, it replaces a unit in which an inspection finds a defect.

    Attributes
    ----------
    interval : float
        The time between inspections.
    catch : float
        The chance that was asked for.
    catch_interval : (float, float)
        The 90% credible interval of the share of defects that it catches.
    pf_interval : Life
        The time from a detectable defect to failure.
    at : callable
        ``at(interval)`` gives the share of defects caught, for each draw.
    caveats : tuple of str
        What the fit warns of.
    """

    interval: float
    catch: float
    catch_interval: tuple[float, float]
    pf_interval: Life
    at: Callable[[float], xr.DataArray]
    policy: Periodic
    fit: Fit

    def check_suits(self, fit: Fit) -> None:
        simulation.require_same_signal(self.fit, fit)
        self.check_time_unit(fit)

    @property
    def advice(self) -> str:
        """The advice in plain words."""
        short, median = self.pf_interval.predictive().quantile([0.05, 0.5]).to_numpy()
        low, high = map(percent, self.catch_interval)
        spread = f" (90% interval {low} to {high})" if low != high else ""
        return (
            f"Inspect every {about(self.interval, self.time_unit)} to catch "
            f"{number(100 * self.catch, 4)}% of defects before they fail{spread}. The median P-F "
            f"interval is {about(median, self.time_unit, np.inf)}, and one in twenty is under "
            f"{rough(short)}."
        )

    def facts(self) -> Mapping[str, str]:
        return {
            "Interval": about(self.interval, self.time_unit),
            "Share caught": percent(self.catch),
        }

    def to_dict(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("interval", "catch", "catch_interval")}


def pf_interval(fit: Fit, detectable: float, *, seed: int = 0) -> Life:
    """Give the time from when a defect can first be detected until the unit fails.

    Parameters
    ----------
    fit : Fit
        A fit of a degradation model.
    detectable : float
        The least size that can be detected, in the readings' units.
    seed : int
        Sets the simulated units.

    Returns
    -------
    Life
        For some of the posterior draws. It is the whole life where a new unit is already past
        `detectable`, and 0 where a unit fails short of it.
    """
    return _Defects(fit, detectable, seed).pf_interval()


def inspection_interval(
    fit: Fit,
    detectable: float,
    *,
    catch: float = 0.95,
    detection: Detection = 1.0,
    seed: int = 0,
) -> InspectionInterval:
    """Find the longest inspection interval with a chosen chance of catching a defect in time.

    An inspection can find a defect only if its own reading shows it: a signal that wanders or is
    noisy may have fallen back. Inspections miss independently, and their schedule bears no
    relation to a unit's age.

    Parameters
    ----------
    fit, detectable, seed
        As for `pf_interval`.
    catch : float
        The posterior mean chance that some inspection finds the defect before the unit fails.
    detection : float or callable
        The probability that one inspection finds a defect from the `detectable` size on. A
        function takes an array of sizes, and gives the probability for each.

    Returns
    -------
    InspectionInterval

    Notes
    -----
    An inspection can find a defect only if its own reading, with its noise, reaches `detectable`.
    """
    checks.probability("catch", catch)
    if not callable(detection) and not 0 < checks.finite("detection", detection) <= 1:
        raise ValueError(f"detection is a probability above 0, such as 0.9, not {detection!r}.")
    defects = _Defects(fit, detectable, seed)
    at = partial(defects.caught, detection)

    def excess(log_interval: float) -> float:
        return float(at(math.exp(log_interval)).mean()) - catch

    high = math.log(2 * defects.reach.mean() / catch)
    low, shortest = high - 1, math.log(defects.windows.mean() / _MOST_VISITS)
    # Too faint a chance is known to fall short, without simulating so many inspections.
    best, visits = 1.0 if callable(detection) else detection, defects.reach / math.exp(shortest)
    if (most := float(np.mean(1 - (1 - best) ** np.ceil(visits)))) < catch:
        raise _never(catch, most)
    while (short := excess(low)) < 0:
        if low <= shortest:
            raise _never(catch, short + catch)
        high, low = low, max(low - 1, shortest)
    interval = math.exp(optimize.brentq(excess, low, high, xtol=1e-3))
    lower, upper = np.quantile(at(interval), [0.05, 0.95])
    return InspectionInterval(
        interval=interval,
        catch=catch,
        catch_interval=(lower, upper),
        pf_interval=defects.pf_interval(),
        at=at,
        policy=Periodic(interval, float(detectable), defects.direction, detection),
        fit=fit,
        time_unit=fit.time_unit,
        caveats=defects.caveats,
    )


def _never(catch: float, most: float) -> ValueError:
    return ValueError(
        f"No interval catches {catch:.1%} of defects: even very frequent inspection catches at "
        f"most {most:.1%}. Detect smaller defects, or ask for less."
    )


class _Defects:
    """Simulated units, each with the window in which its defect can be seen."""

    def __init__(self, fit: Fit, detectable: float, seed: int) -> None:
        model = simulation.monitored(fit)
        self.direction = model.direction
        self.mark = mark = model.direction * checks.finite("detectable", detectable)
        self.units = simulation.SimulatedUnits(
            fit, _DRAWS, _UNITS, (checks.whole("seed", seed, 0),)
        )
        paths = self.units.paths
        self.fit, self.draws = fit, simulation.draws_of(paths)
        self.caveats = with_reach(fit.caveats, float(np.median(paths.life)), fit)
        every = np.arange(len(paths.life))
        past, nearly = (
            self.direction
            * np.array([paths.read(every, x * paths.life, np.array(error)) for x in _LOOKS])
            - mark
            for error in (0.0, self.direction * _FAR)
        )
        after = (past >= 0).argmax(axis=0)
        before = np.maximum(after - 1, 0)
        low, high = past[before, every], past[after, every]
        part = np.divide(-low, high - low, out=np.zeros(len(every)), where=high > low)
        share = _LOOKS[before] + part * (_LOOKS[after] - _LOOKS[before])
        self.windows = np.where(high >= 0, 1 - share, 0.0) * paths.life
        if not np.median(self.windows) > 1e-4 * np.median(paths.life):
            raise ValueError(
                f"Most units fail before {model.measure} reaches {detectable:g}. State the "
                "detectable size in the units of the readings."
            )
        # How long before its failure a unit's reading could show a defect. Between two looks, its
        # signal may have strayed by some times its change from one to the next.
        nearly += _FAR * np.median(np.abs(np.diff(past, 2, axis=0)), axis=0)
        soonest = np.where(nearly.max(axis=0) >= 0, (nearly >= 0).argmax(axis=0), len(_LOOKS))
        self.reach = (1 - _LOOKS[np.maximum(soonest - 1, 0)]) * paths.life

    def pf_interval(self) -> Life:
        shares = special.ndtr(np.linspace(-3, 3, 49))
        times = np.quantile(self.windows.reshape(1, self.draws, -1), shares, axis=-1)
        tiny = 1e-9 * np.median(self.windows) * np.arange(1, 50)[:, None, None]  # keeps nodes apart
        times = np.concatenate([0 * times[:1], times + tiny])
        life = TabulatedLife(
            xr.DataArray(times, dims=("node", "chain", "draw")),
            xr.DataArray(np.append(1, 1 - shares), dims="node"),
        )
        life.time_unit, life.caveats = self.fit.time_unit, self.caveats
        return life

    def caught(self, detection: Detection, interval: float) -> xr.DataArray:
        """Give the share of each draw's units that are caught."""
        paths, interval = self.units.paths, checks.positive("interval", interval)
        every = np.arange(len(paths.life))
        places = ((every * _GOLDEN % 1)[:, None] + np.arange(_PHASES)).ravel() / _PHASES
        owner, before = every.repeat(_PHASES), places * interval
        missed, open_ = np.ones(len(owner)), np.arange(len(owner))
        # Visits are counted back from the failure.
        while (
            open_ := open_[(before[open_] < self.reach[owner[open_]]) & (missed[open_] > 1e-6)]
        ).size:
            units, ages = owner[open_], paths.life[owner[open_]] - before[open_]
            shows = self.direction * paths.signal(units, ages, noisy=True) >= self.mark
            found = np.asarray(
                detection(paths.signal(units[shows], ages[shows]))
                if callable(detection)
                else detection,
                dtype=float,
            )
            if not np.all((found >= 0) & (found <= 1)):
                raise ValueError("The detection function must give probabilities from 0 to 1.")
            missed[open_[shows]] *= 1 - found
            before[open_] += np.maximum(interval, self.reach[units] / (10 * _MOST_VISITS))
        return xr.DataArray(1 - missed.reshape(1, self.draws, -1).mean(-1), dims=("chain", "draw"))
