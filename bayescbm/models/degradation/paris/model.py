"""Fatigue defects that grow by Paris's law."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from bayescbm import pf, prior
from bayescbm.caveats import Caveat
from bayescbm.data.records import Records
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.graph import Graph, Tensor
from bayescbm.inference.model import Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.degradation.crossing import CRACK, LINEAR
from bayescbm.models.degradation import released
from bayescbm.models.degradation.checks import (
    LEARNT,
    NO_TIME_SCALE,
    SCORES,
    Expectation,
    Trends,
    Values,
    judged,
)
from bayescbm.models.degradation.conditions import OWN, Theta
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import VALUE
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.paris import equations, kernel, levels, sampling, sizes
from bayescbm.models.degradation.paris import geometry as shapes
from bayescbm.models.degradation.paris.geometry import DEPARTURES, Law
from bayescbm.models.degradation.process import Arrays, Indicator, Process, middle, numbered
from bayescbm.prior import Prior, Support
from bayescbm.support import checks

_CATALOGUE_SHAPE = 1.5  # the Weibull slope behind a bearing catalogue's reliability factors
_OTHER_SCATTER = 0.38
_NOISIEST = 0.25  # as a share of a crack's size: a noisier reading has no place on a straight line


@released.names
@dataclass(frozen=True)
class Paris(Degradation):
    """A defect of size ``a`` that grows at ``rate * a ** (exponent / 2)`` to a critical size.

    Each unit has its own initial defect and its own rate, both lognormal. It wanders about its
    curve, and its readings are noisy. Lives alone, readings alone, or both can be fitted.

    Parameters
    ----------
    measure : str
        The column of readings.
    critical : float or prior, optional
        The size at which a unit fails. Leave it out for indirect readings, such as vibration,
        that are in proportion to the defect: it is then the typical reading at failure.
    exponent : prior or float, optional
        Paris's m. The default is between 1.8 and 5.
    initial : prior or float, optional
        The median initial defect: in the readings' units, or as a share of the critical size
        where they are indirect.
    median_life : prior or float, optional
        The life of a unit with the median defect and the median rate.
    rate : prior or float, optional
        In place of `median_life`: the median of Paris's C. For indirect readings, sizes are shares.
    initial_spread, rate_spread : prior or float, optional
        The standard deviation between units of the log of each.
    critical_spread : prior or float, optional
        For indirect readings, the same for the reading at failure: sensors differ in gain.
    wander : prior or float, optional
        The scatter that uneven growth adds to a life, as a share of that life.
    persistence : prior or float, optional
        How long a spell of fast or slow growth lasts, as a share of the life.
    noise : prior or float, optional
        The standard deviation of a reading at the critical size, as a share of that size.
    noise_growth : prior or float, optional
        0 if the noise is the same at every size, and 1 if it is in proportion. It is learnt for
        direct readings, and is 1 for indirect ones.
    indirect : bool, optional
        True if `critical` is left out. State it to give indirect readings a prior on `critical`.
    geometry : str, table or callable, optional
        The factor Y, with which growth is ``rate * (Y * sqrt(a)) ** exponent``: "centre_crack",
        "edge_crack", "edge_crack_bending", "double_edge_crack", pairs of (size, Y), or a function
        of the size. "learnt" multiplies growth by ``exp(departure @ [s**2, s**6])`` in its place,
        with ``s = a / critical``.
    width : float, optional
        The whole width of a named plate. A centre crack's size is half its length.
    departure : prior, float or dict, optional
        For a learnt geometry: one belief for both terms, or a dict with the keys 1 and 2.
    covariates, coefficients, reference
        As for `Wiener`. A column `threshold` gives a unit its own critical size.
    exact_start : bool, optional
        Whether a reading at age 0 is free of noise. By default, so if all of them are equal.
    resolution : float, optional
        The step to which ages are recorded. A failure at 0 counts as one before this age.

    Notes
    -----
    The spells of fast and slow growth are an Ornstein-Uhlenbeck process. Indirect readings teach
    the exponent and the relative growth, which above an exponent of 2 bound the life.

    A geometry needs direct readings and a stated `critical`. A learnt one needs cracks that were
    read close to the critical size, and trades off with `exponent`, which is then no longer the
    material's.

    The checks `trend` and `scatter` work on the power of size that Paris's law makes a straight
    line, and leave out readings whose noise is over a quarter of the size. A failed `trend` points
    to a wrong exponent, or to a sensor's baseline in the readings.

    - The exponent and the geometry are shared by the fleet. Other departures from the law count as
      wander.
    - The likelihood is approximate in three ways. Noise is carried into the level along a tangent,
      which holds while it is under about a fifth of the reading. The wander's scale comes from the
      unit's first and last readings. The time to failure after the last reading is matched to a
      lognormal rate. In tests on units with two or three readings, they move a unit's likelihood by
      up to 9%, and by more where its life is far from the expected. Simulation-based calibration
      checks their joint effect.
    """

    critical: Belief = parameter()
    exponent: Belief = parameter(Support.NON_NEGATIVE)
    initial: Belief = parameter()
    _: KW_ONLY
    median_life: Belief = parameter()
    rate: Belief = parameter()
    initial_spread: Belief = parameter(Support.NON_NEGATIVE)
    rate_spread: Belief = parameter(Support.NON_NEGATIVE)
    critical_spread: Belief = parameter(Support.NON_NEGATIVE)
    wander: Belief = parameter(Support.NON_NEGATIVE)
    persistence: Belief = parameter(Support.NON_NEGATIVE)
    noise: Belief = parameter(Support.NON_NEGATIVE)
    noise_growth: Belief = parameter(Support.UNIT)
    indirect: bool | None = None
    geometry: shapes.Geometry = None
    width: float | None = None
    departure: Belief | Mapping[str, Belief] = field(
        default=None, hash=False, metadata={"support": Support.REAL}
    )

    # Dense readings leave wander and persistence on a bent ridge: flat for short spells, steep for
    # long ones. No mass matrix suits both ends, and chains linger there, so they take
    # longer steps, and more of them.
    tuning = Tuning(steps=600, target_accept=0.8, adaptation="low_rank", thin=2, mild_latents=True)

    def __post_init__(self) -> None:
        checks.one_of("indirect", self.indirect, (None, True, False))
        if self.indirect is None:
            object.__setattr__(self, "indirect", self.critical is None)
        if isinstance(self.geometry, str) and self.geometry == shapes.LEARNT:
            object.__setattr__(self, "departure", numbered("departure", self.departure, 2))
        elif self.departure is not None:
            raise ValueError("departure is for geometry='learnt'.")
        super().__post_init__()
        if self.geometry is not None and (self.indirect or self.critical is None):
            raise ValueError("A geometry needs true sizes: state critical, for direct readings.")
        tidy = shapes.tidied(self.geometry, self.width, middle(self.critical))
        object.__setattr__(self, "geometry", tidy)
        if self.median_life is not None and self.rate is not None:
            raise ValueError("Give only one of median_life and rate: each sets the other.")
        if self.critical_spread not in (None, 0) and not self.indirect:
            raise ValueError("critical_spread is for indirect readings: state indirect=True.")
        size = 1.0 if self.indirect else self.critical
        if size is not None and self.initial is not None and middle(self.initial) >= middle(size):
            what = "a share of the critical size, so below 1" if self.indirect else "below critical"
            raise ValueError(f"initial must be {what}, not {self.initial}.")

    @classmethod
    def from_bearing(
        cls, measure: str, l10: prior.LogNormal, exponent: Belief = 4.2, **options: Any
    ) -> Self:
        """Make the model of a bearing of which only the catalogue life is known.

        Lives get the B10 life and the median that the catalogue's Weibull slope of 1.5 implies.

        Parameters
        ----------
        measure : str
            The column of indirect readings, such as vibration.
        l10 : LogNormal
            From `bayescbm.prior.bearing_life`.
        exponent : prior or float
            Paris's m. The default is van Zyl's.
        **options
            Further arguments of `Paris`.

        Returns
        -------
        Paris
        """
        if not isinstance(l10, prior.LogNormal):
            raise ValueError(f"l10 must come from prior.bearing_life(...), not {l10!r}.")
        ratio = math.log(math.log(0.5) / math.log(0.9)) / _CATALOGUE_SHAPE
        # The initial defect and the wander supply the rest of the scatter.
        spread = math.sqrt((ratio / special.ndtri(0.9)) ** 2 - _OTHER_SCATTER**2)
        stated: dict[str, Any] = {"median_life": prior.LogNormal(l10.mu + ratio, l10.sigma)}
        stated["rate_spread"] = prior.LogNormal(math.log(spread), 0.2)
        return cls(measure, exponent=exponent, **stated | options)

    @property
    def _process(self) -> Process:
        return PROCESS if self.geometry is None else SHAPED_PROCESS

    @property
    def grid(self) -> np.ndarray | None:
        """The geometry, as the kernels read it."""
        if self.geometry is None:
            return None
        return shapes.grid(self.geometry, self.width, middle(self.critical))

    def parameters(self) -> dict[str, Parameter]:
        unused = {"rate" if self.rate is None else "median_life"}
        unused |= set() if self.indirect else {"critical_spread"}
        unused |= {"departure"}
        return {name: found for name, found in super().parameters().items() if name not in unused}

    def with_parameters(self, beliefs: Mapping[str, Belief]) -> Self:
        if self.geometry is not None and beliefs.get("critical", 0) is None:
            beliefs = {**beliefs, "critical": prior.LogNormal(math.log(middle(self.critical)), 1.0)}
        if self.rate is not None and beliefs.get("rate", 0) is None:
            # Setting the rate free must not hand its role to the median life.
            beliefs = {**beliefs, "rate": prior.LogNormal(math.log(middle(self.rate)), 3.0)}
        return super().with_parameters(beliefs)

    def tables(self, lives: Table, readings: Table) -> Records:
        records = super().tables(lives, readings)
        sizes.require_sizes(records.readings, self.measure, bool(self.exact_start))
        return records

    def in_service(self, table: pd.DataFrame) -> Histories:
        histories = super().in_service(table)
        sizes.require_sizes(table, self.measure, bool(self.exact_start))
        return histories

    def tensors(self, graph: Graph) -> dict[str, Tensor]:
        found = super().tensors(graph)
        product = self._way(found, pt)
        given, implied = ("median_life", "rate") if self.rate is None else ("rate", "median_life")
        return found | {implied: pm.Deterministic(implied, product / found[given])}

    def _with_implied(self, theta: Theta) -> Theta:
        if self.rate is None:
            return theta
        return theta | {"median_life": self._way(theta, np) / theta["rate"]}

    def structure(self) -> tuple:
        return (*super().structure(), self.indirect, self.grid is not None and self.grid.tobytes())

    def reported(self, posterior: xr.Dataset) -> list[str]:
        return [*super().reported(posterior), "rate" if self.rate is None else "median_life"]

    def _initial_share(self, values: Values) -> float:
        size = 1.0 if self.indirect else values["critical"]
        return min(values["initial"] / size, kernel.LARGEST_INITIAL)

    def _way(self, theta: dict[str, Tensor], xp: ModuleType) -> Tensor:
        """Give the median life times the median rate."""
        law, size = (
            Law.of(theta, self.grid, xp),
            np.float64(1) if self.indirect else theta["critical"],
        )
        share = xp.minimum(theta["initial"] / size, kernel.LARGEST_INITIAL)
        return -law.level(share, xp) * size**law.power


def _default_priors(model: Paris, records: Records) -> dict[str, Belief]:
    histories = Histories.of(records, model.measure)
    values, early = histories.readings[:, VALUE], model.early_values(records)
    early = early[early > 0]
    found: dict[str, Belief] = {
        "exponent": prior.between(1.8, 5.0),
        "median_life": prior.LogNormal(math.log(model.usual_age(records) or 1.0), 1.5),
        "initial": prior.between(0.05, 0.3),
        "initial_spread": prior.Gamma(3.0, 12.0),
        "rate_spread": prior.Gamma(2.5, 6.0),
        "critical": prior.LogNormal(0.0, 7.0),
        "critical_spread": prior.Gamma(3.0, 12.0),
        "wander": prior.LogNormal(math.log(0.08), 0.8),
        "persistence": prior.LogNormal(math.log(0.02), 1.0),
        "noise": prior.LogNormal(math.log(0.05 if model.indirect else 0.015), 1.0),
        "noise_growth": 1.0 if model.indirect else prior.Beta(2.0, 2.0),
        **dict(zip(DEPARTURES, (prior.Normal(0.0, 2.0), prior.Normal(0.0, 1.0)), strict=True)),
    }
    if (values > 0).any():
        found["critical"] = prior.LogNormal(math.log(np.median(values[values > 0]) * 4), 1.5)
    if model.indirect:
        return found
    critical = middle(model.critical or found["critical"])
    centre = min(np.median(early), 0.7 * critical) if early.size else 0.12 * critical
    found["initial"] = prior.LogNormal(math.log(centre), min(math.log(critical / centre) / 4, 0.55))
    if model.exact_start and histories.starts.size > 1 and not np.ptp(histories.starts):
        found |= {"initial": float(histories.starts[0]), "initial_spread": 0.0}
    return found


def _settings(model: Paris, forecast_from: Records | None) -> kernel.Settings:
    unscaled = forecast_from is not None and not len(forecast_from.readings)
    # The default prior says nothing of a sensor's scale, so a unit's first reading must.
    unscaled &= bool(model.indirect) and model.critical == prior.LogNormal(0.0, 7.0)
    floor = equations.LEAST_START_SPREAD if model.scores_starts else -1.0
    return kernel.Settings(floor, bool(model.indirect), unscaled)


def _feasible(model: Paris, histories: Histories) -> np.ndarray:
    seen = np.bincount(histories.owners, histories.readings[:, VALUE] > 0, len(histories.units))
    return (seen > 0) | (histories.sizes == 0)


def _layout(model: Paris, histories: Histories) -> Arrays:
    times, values = histories.readings.T
    sizes.require_critical(
        histories.conditions[:, OWN], shapes.largest(model.geometry, model.width)
    )
    units, smooth = histories.units, sizes.smoothed(times, values, histories.runs)
    if model.grid is not None:
        units = np.hstack([units, np.tile(model.grid, (len(units), 1))])
    return units, np.column_stack([times, values, np.log(smooth), values / smooth - 1, 0 * times])


def _expectation(
    model: Paris, histories: Histories, x: Values, rng: np.random.Generator
) -> Expectation:
    """Expect straight lines in the power of size that Paris's law makes linear."""
    table, law = _layout(model, histories)[1], Law.of(x, model.grid, np)
    initial = model._initial_share(x)
    share = np.exp(table[:, 2]) / x["critical"]
    error = x["noise"] * share ** (x["noise_growth"] - 1)
    rows, owner = judged(histories, (error < _NOISIEST) & (share > 1e-6))
    share, age = share[rows], table[rows, 0]
    slope = np.exp(law.log_slope(share, np))
    level = law.level(share, np) + slope * table[rows, 3]
    noise, way = (slope * error[rows]) ** 2, -law.level(np.float64(initial), np)
    weight = 1 / (noise + (0.3 * x["wander"] * way) ** 2 + 1e-12)
    trends = Trends(owner, age, level, weight, lambda _: age, False)

    def wandered(lives: np.ndarray) -> np.ndarray:
        """Give the variance that uneven growth adds over so many typical lives."""
        spell = max(x["persistence"], 1e-9)
        return x["wander"] ** 2 * (lives + spell * np.expm1(-lives / spell)).clip(0)

    def scores(residuals: np.ndarray) -> np.ndarray:
        variance = way**2 * wandered(np.abs(np.diff(level - residuals)) / way)
        return np.diff(residuals) / np.sqrt(variance + noise[1:] + noise[:-1] + 1e-300)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        own = np.minimum(initial * np.exp(x["initial_spread"] * rng.permutation(SCORES)), 0.99)
        lives = ages / x["median_life"] * np.exp(x["rate_spread"] * SCORES)
        past = lives + law.level(own, np) / way
        return special.ndtr(past / np.sqrt(wandered(lives) + 1e-18)).mean(axis=0)

    return Expectation(
        trends,
        scores,
        failed_by,
        f"geometry=, a wider prior on the exponent, taking off a sensor's baseline, or {LEARNT}",
        "leaving wander and noise_growth to be learnt",
        "a fit for each kind of unit, or leaving the critical size and the spreads to be learnt",
    )


def _limit(model: Paris) -> float | None:
    same = not model.indirect or model.critical_spread == 0
    return model.critical if same and isinstance(model.critical, int | float) else None


def _at_threshold(
    model: Paris, theta: Theta, threshold: Tensor, own: Tensor, xp: ModuleType
) -> Theta:
    noise = theta["noise"] * (theta["critical"] / threshold) ** (1 - theta["noise_growth"])
    found = {"critical": threshold, "noise": noise}
    if model.indirect:  # the reading at failure is the sensor's gain, which is then known
        return found | {"critical_spread": (1 - own) * theta["critical_spread"]}
    longer = model._way(theta | found, xp) / model._way(theta, xp)
    return found | {
        "median_life": theta["median_life"] * longer,
        "wander": theta["wander"] / xp.sqrt(longer),
        "persistence": theta["persistence"] / longer,
    }


def _progress(model: Paris, readings: np.ndarray, values: Values) -> np.ndarray:
    # A crack spends most of its life small, so its way is measured in logs.
    share = np.maximum(readings / values["critical"], 1e-300)
    return 1 - np.log(share) / math.log(model._initial_share(values))


def _reading(model: Paris, theta: Theta, level: np.ndarray, error: np.ndarray) -> np.ndarray:
    power = 1 - theta["exponent"] / 2
    if model.grid is None:
        share = np.minimum(pf.from_linear(level, power), 1e6)
    else:
        bend = np.log(theta["critical"]), *(theta[name] for name in DEPARTURES)
        given = np.stack(np.broadcast_arrays(level, power, *bend), axis=-1)
        share = levels.shares_at(given.reshape(-1, 5), model.grid).reshape(given.shape[:-1])
    noise = theta["noise"] * share ** theta["noise_growth"]
    return theta["critical"] * np.maximum(share + noise * error, 0.1 * share + 1e-12)


def _level(model: Paris, theta: Theta, reading: np.ndarray) -> np.ndarray:
    share = np.maximum(reading / theta["critical"], 1e-9)
    return Law.of(theta, model.grid, np).level(share, np)


def _caveats(model: Paris, records: Records) -> list[Caveat]:
    histories, found = Histories.of(records, model.measure), []
    if model.median_life is None and model.rate is None and model.usual_age(records) is None:
        remedy = "State a prior on median_life or rate."
        found.append(Caveat("prior", NO_TIME_SCALE, remedy))
    seen_to_fail = histories.failed.any() or not np.isnan(histories.conditions[:, OWN]).all()
    if model.limit is None and model.indirect and not seen_to_fail and not records.empty:
        finding = (
            "Indirect readings cannot tell a large initial defect from a sensitive sensor, so "
            "the prior on initial sets the reading at failure."
        )
        remedy = (
            "Units that are monitored until they fail would settle it, as would one defect "
            "measured directly."
        )
        found.append(Caveat("prior", finding, remedy))
    return found


PROCESS = Process(
    indicator=Indicator(
        limit_name="critical",
        limit=_limit,
        direction=lambda model: 1.0,
        exact_starts=lambda model: model.exact_start,
        scores_starts=lambda model: isinstance(model.initial, Prior) or model.initial_spread != 0,
        at_threshold=_at_threshold,
        progress=_progress,
        reading=_reading,
        level=_level,
        caveats=_caveats,
    ),
    parameters=(*kernel.ParisParameters._fields[: -len(DEPARTURES)], *DEPARTURES),
    default_priors=_default_priors,
    time_powers={"rate": 1.0, "median_life": -1.0},
    paces=("rate", "median_life"),
    typical_life=lambda theta: theta["median_life"],
    graph=equations.write,
    expectation=_expectation,
    log_likelihood=kernel.log_likelihood,
    sample=partial(sampling.sample, shaped=None),
    effects=sampling.EFFECTS,
    settings=_settings,
    layout=_layout,
    passage=lambda model: (CRACK, LINEAR),
    feasible=_feasible,
    regrows=True,
)
SHAPED_PROCESS = PROCESS._replace(
    log_likelihood=kernel.shaped_log_likelihood, sample=partial(sampling.sample, shaped=True)
)
