"""A healthy stage of unknown length, and then any process of wear."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.readings import check_readings
from bayescbm.data.records import Records
from bayescbm.data.source import numbers
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.crossing import BROWNIAN, LINEAR
from bayescbm.life.degradation.resampling import spaced
from bayescbm.models.degradation import released
from bayescbm.models.degradation.checks import ALARM, Expectation, Values, judged
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import UPPER, VALUE, Request
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.onset import equations, kernel, layout, sampling
from bayescbm.models.degradation.onset.kernel import ONSET, Healthy
from bayescbm.models.degradation.process import Arrays, Process, middle
from bayescbm.models.degradation.wrapper import Wrapper, wrapper
from bayescbm.prior import Support
from bayescbm.support.text import number

_TIED_TO_START = ("start_on_life", "start_on_shape", "threshold_on_start")
_LEVELS = ("healthy_level", "healthy_spread")
_LEAST_NOISE = 1e-4  # of the way to failure, so that readings may rest at one value
_PLAINLY = 10  # deviations of the noise, past which a reading shows wear
_DRAWS = 64  # behind the chance that a unit has begun
_QUANTILES = special.ndtri((np.arange(200) + 0.5) / 200)[:, None]
_LEAST_UNITS = 3
_LEAST_DRIFT = 1.0  # over the healthy stage, in deviations of the noise
_SURELY = 0.8  # of the age at onset: later readings may hold the first of the wear


@released.names
@dataclass(frozen=True)
@wrapper
class Onset(Wrapper):
    """Units stay healthy until a lognormal age, and then wear as `model` says.

    While healthy, a unit reads its own steady level, with noise. Its wear starts from that level,
    which is the model's `start`. A `Paris` defect starts at its own initial size instead.
    `Fit.unit_effects` gives each unit's `onset` and the chance that it has `begun`, and the work
    list has that chance too.

    Parameters
    ----------
    model : Wiener, GammaProcess, GeneralPath or Paris
        The wear, in ages that count from the onset. Its parameters keep their names, and its
        covariates speed up both stages alike.
    onset, onset_spread : prior or float, optional
        The median age at onset, and the standard deviation of its log.
    healthy_noise : prior or float, optional
        The standard deviation of a healthy unit's readings.
    healthy_level, healthy_spread : prior or float, optional
        Before `Paris`: the mean of healthy units' levels, and their standard deviation.

    Notes
    -----
    - The length of the healthy stage says nothing of the speed of the wear that follows.
    - Each onset is summed over up to 32 ages, so a fit takes longer than that of the model alone.
    """

    measure: str = field(init=False)  # the model's, as are the other fields of `Degradation`
    model: Degradation
    _: KW_ONLY
    onset: Belief = parameter()
    onset_spread: Belief = parameter()
    healthy_noise: Belief = parameter(Support.NON_NEGATIVE)
    healthy_level: Belief = parameter(Support.REAL)
    healthy_spread: Belief = parameter(Support.NON_NEGATIVE)

    def __post_init__(self) -> None:
        model = self.model
        if not isinstance(model, Degradation) or model._wear is not model:
            raise TypeError(
                f"Onset takes a model of wear, such as Wiener('x', 10), not {model!r}. Serviced "
                "goes outside it."
            )
        if model.exact_start:
            raise ValueError("Before an onset, readings have healthy_noise: leave exact_start out.")
        tied = {name: x.belief for name, x in model.parameters().items() if name in _TIED_TO_START}
        for name in (name for name, belief in tied.items() if belief not in (None, 0)):
            raise ValueError(f"{name} must be 0 after a healthy stage, which sets the start.")
        if layout.starts_healthy(model) and any(vars(self)[x] is not None for x in _LEVELS):
            raise ValueError("The healthy level of this model is its start, with start_spread.")
        model = replace(model, exact_start=False).with_parameters(dict.fromkeys(tied, 0.0))
        self.wrap(model)
        super().__post_init__()

    @property
    def _process(self) -> Process:
        model, wear = self.model, self.model._process
        return wear._replace(
            parameters=(*wear.padded, *Healthy._fields),
            default_priors=_default_priors,
            time_powers={**wear.time_powers, "onset": -1.0},
            typical_life=lambda theta: theta["onset"] + wear.typical_life(theta),
            graph=_graph,
            expectation=_expectation,
            log_likelihood=kernel.log_likelihood,
            sample=partial(sampling.sample, model),
            effects=("onset", "begun", *wear.effects),
            settings=lambda _, forecast_from: wear.settings(model, forecast_from),
            layout=_layout,
            passage=lambda _: (BROWNIAN, LINEAR),  # with no diffusion
            simulate=lambda _, request, rng: sampling.simulate(model, request, rng),
            closed_form=None,
            ages=layout.ages_in_blocks,
            wrapped=wear.log_likelihood,
        )

    @property
    def _own(self) -> dict[str, Parameter]:
        unused = _LEVELS if layout.starts_healthy(self.model) else ()
        return {name: x for name, x in super()._own.items() if name not in unused}

    def settled(self, histories: Histories) -> Self:
        model = self.model.settled(self._worn(histories)[0]).settled(histories)
        return replace(self, model=model)

    # The records.

    def prepared(self, histories: Histories) -> Histories:
        return histories  # a healthy reading is never exact

    def check(self, records: Records) -> None:
        self.model.check(Records(readings=self._plainly_worn(records.readings)))

    def in_service(self, table: pd.DataFrame) -> Histories:
        histories = super().in_service(table)
        self.check(Records(readings=check_readings(table)))
        return histories

    def while_healthy(self, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
        """Give roughly when each unit began to wear, and the level at which it read until then."""
        onsets = self._worn(histories)[1]
        return onsets, layout.before(histories, onsets[:, None])[1, :, 0]

    def begun(self, fit: Fit, table: pd.DataFrame) -> pd.Series:
        """Give the chance that each unit in service has begun to wear."""
        histories = self._now(self.with_conditions(fit, table))[0]
        own, every = self._resampling(fit, histories, _DRAWS, None), np.arange(len(histories.units))
        draws = spaced(own.order, min(_DRAWS, len(own.order)))
        which = every.repeat(len(draws))
        cells = np.column_stack([own(np.tile(draws, len(every)), which), which, 0 * which])
        request = self._batch(fit, histories, layouts=1).request(cells, np.empty(0), 1)
        healthy = sampling.weights(self._wear, request)[:, -1].reshape(len(every), -1)
        return pd.Series(1 - healthy.mean(axis=1), histories.labels)

    # The checks.

    def _form(
        self, recorded: Histories, histories: Histories, values: Values, fit: Fit
    ) -> list[Finding]:
        onsets, noise = self._likeliest(histories, values), values["healthy_noise"]
        level = _steadiness(histories, onsets, noise + self._least_noise, self.measure)
        return [*level, *super()._form(recorded, histories, values, fit)]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        worn = self._worn(self.recorded(records))[0]
        return self.model.warnings(layout.as_records(self.model, worn), posterior)

    def _assumptions(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        worn, onsets = self._worn(self.recorded(records))
        found = self.model._assumptions(layout.as_records(self.model, worn), posterior)
        if np.isfinite(onsets).any() or records.empty:
            return found
        finding = (
            f"No unit's readings of {self.measure} plainly leave their healthy level, so the "
            "priors say how fast wear is once it begins."
        )
        return [Caveat("prior", finding, "State them, or fit again when one does."), *found]

    @property
    def _least_noise(self) -> float:
        given = {name: middle(x.belief) for name, x in self.model.parameters().items()}
        return _LEAST_NOISE * abs(given[self.limit_name] - given.get("start", 0.0))

    def _worn(self, histories: Histories) -> tuple[Histories, np.ndarray]:
        running = histories.units.copy()
        running[:, UPPER] = np.inf  # the direction is all that is asked for
        direction = self.model.settled(replace(histories, units=running)).direction
        return layout.worn(self.model, histories, direction)

    def _likeliest(self, histories: Histories, values: Values) -> np.ndarray:
        """Give each unit's median onset at these values, or infinity if it may be to come."""
        theta = np.array([[values.get(name, 0.0) for name in self._process.parameters]])
        arrays, every = _layout(self, histories), np.arange(len(histories.units))
        cells = np.column_stack([0 * every, every, 0 * every])
        request = Request(theta, np.array(self.settings(), float), *arrays, cells, np.empty(0), 1)
        chances = sampling.weights(self.model, request)
        median = (np.cumsum(chances, axis=1) < 0.5).sum(axis=1)
        found = sampling.blocks(arrays[0])[every, median, ONSET]
        return np.where(chances[:, -1] < 0.1, found, np.inf)

    def _plainly_worn(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give the rows from each unit's first reading that is far from its first of all."""
        if self.measure not in table or not len(table):
            return table
        noise = middle(self.healthy_noise) or layout.usual_noise(
            Histories.of(Records(readings=table), self.measure)
        )
        table = table.iloc[np.argsort(table["time"].to_numpy(), kind="stable")]
        names = table["unit"].to_numpy()
        values = self.direction * pd.Series(numbers(table, self.measure, blanks=True))
        far = values - values.groupby(names).transform("first") > _PLAINLY * noise
        return table[far.groupby(names).cummax().to_numpy()]


def _default_priors(model: Onset, records: Records) -> dict[str, Belief]:
    histories = model.recorded(records)
    (worn, onsets), noise = model._worn(histories), layout.usual_noise(histories)
    found = model._wear.default_priors(layout.as_records(model._wear, worn))
    seen, firsts = np.sort(onsets[np.isfinite(onsets)]), np.sort(histories.ends[0][:, VALUE])
    age = np.median(seen) if 2 * seen.size > len(onsets) else model.usual_age(records) or 1.0
    level, scatter = (np.median(firsts), max(firsts.std(), noise)) if firsts.size else (0.0, 1.0)
    return found | {
        "onset": prior.LogNormal(math.log(age), 1.5),
        "onset_spread": prior.Gamma(2.5, 5.0),
        "healthy_noise": prior.LogNormal(math.log(noise), 1.2),
        "healthy_level": prior.Normal(float(level), 3 * float(scatter)),
        "healthy_spread": prior.Gamma(2.0, 2 / float(scatter)),
    }


def _layout(model: Onset, histories: Histories) -> Arrays:
    names = ("start", "start_spread") if layout.starts_healthy(model._wear) else _LEVELS
    head = [model._least_noise, *map(model._process.parameters.index, names)]
    noise = math.hypot(middle(model.healthy_noise), model._least_noise)
    return layout.in_blocks(model._wear, histories, noise, head)


def _graph(model: Onset, records: Records, _opening: object) -> pm.Model:
    opening = partial(equations.opened, model, model._least_noise)
    return model._wear.latent_model(records, opening)


def _expectation(
    model: Onset, histories: Histories, x: Values, rng: np.random.Generator
) -> Expectation:
    """Expect the wear from each unit's likeliest onset, and lives with a healthy stage added."""
    onsets = model._likeliest(histories, x)
    begun = np.flatnonzero(np.isfinite(onsets))
    counts = layout.before(histories, onsets[:, None])[0, begun, 0]
    worn = layout.after(histories, begun, onsets[begun], counts)
    wear = model._wear._process.expectation(model._wear, worn, x, rng)
    delays = x["onset"] * np.exp(x["onset_spread"] * _QUANTILES)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        lengths = ages.max() * np.geomspace(1e-4, 1, 120)
        return np.interp(ages - delays, lengths, wear.failed_by(lengths), left=0.0).mean(axis=0)

    return wear._replace(failed_by=failed_by)


def _steadiness(
    histories: Histories, onsets: np.ndarray, noise: float, measure: str
) -> list[Finding]:
    """Test whether the units' readings drift alike before their onsets."""
    rows, owner = judged(histories, histories.readings[:, 0] < _SURELY * onsets[histories.owners])
    if len(np.unique(owner)) < _LEAST_UNITS:
        return []
    age, value = histories.readings[rows].T
    age = age - (np.bincount(owner, age) / np.bincount(owner))[owner]
    lengths = np.sqrt(12 * np.bincount(owner, age**2) / np.bincount(owner))
    drifts = lengths * np.bincount(owner, age * value) / np.bincount(owner, age**2)
    score = abs(drifts.mean()) * np.sqrt(len(drifts)) / max(drifts.std(ddof=1), 1e-9 * noise)
    clear = 2 * special.stdtr(len(drifts) - 1, -score) < ALARM
    if not clear or abs(drifts.mean()) < _LEAST_DRIFT * noise:
        return [Finding("healthy", True, "The readings are level until the onset.")]
    text = (
        f"The healthy stage is not level: before their onsets, units' readings of {measure} "
        f"{'rise' if drifts.mean() > 0 else 'fall'} by about {number(abs(drifts.mean()), 2)}."
    )
    remedy = "Try GeneralPath with trend='learnt', or leave out the readings of a running-in."
    return [Finding("healthy", False, Caveat("misfit", text, remedy))]
