"""A healthy stage as it is written down. `kernel.py` integrates its units' variables out.

    onset   ~ LogNormal(log(the fleet's onset), onset_spread)
    reading = healthy level + healthy_noise * N(0, 1),    until the onset

From there on, the equations are those of the model of wear, in ages that count from the onset.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.data.records import Records
from bayescbm.inference.graph import Inputs, Tensor
from bayescbm.models.degradation import latent
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.latent import Fleet, Steps, Units, singly
from bayescbm.models.degradation.model import Degradation


@contextmanager
def opened(
    whole: Degradation, least_noise: float, wear: Degradation, records: Records
) -> Iterator[Fleet]:
    """Open the graph of an `Onset`, for the equations of its model of wear to fill in."""
    if "start" not in wear.parameters() and wear.is_noiseless:
        raise ValueError("With latent=True, a crack after a healthy stage needs noise above 0.")
    histories = singly(whole, records)
    with whole.writing(Inputs({}, {"unit": histories.names})) as graph:
        fleet = _HealthyAtFirst(whole, whole._theta(graph), histories, least_noise)
        fleet.model = wear
        yield fleet


class _HealthyAtFirst(Fleet):
    def __init__(
        self, model: Degradation, theta: dict[str, Tensor], histories: Histories, least_noise: float
    ) -> None:
        super().__init__(model, theta, histories)
        self._instant, self.wears_from_new = 1e-9 * self.typical("onset"), False
        self.onset = self.onsets(self)
        onset, noise = self.onset[self.unit], pt.sqrt(self.theta.healthy_noise**2 + least_noise**2)
        self.steps = steps = _Steps(histories, self.ages <= onset, noise)
        steps.begins, steps.ends = (self.since(x, onset) for x in (steps.begins, steps.ends))
        steps.lengths = steps.ends - steps.begins + self._instant
        self.ages, self.last = steps.ends, self.since(self.last, self.onset)
        self._healthy, self._noise, self._level = steps.healthy, noise, None
        if "healthy_level" in model.parameters():
            usual = self.theta.healthy_level, self.theta.healthy_spread
            level = self.each("healthy", latent.normal, *usual)
            self._level = level[self.unit]

    def onsets(self, units: Units) -> Tensor:
        usual = units.theta.onset, units.theta.onset_spread
        return units.each("onset", latent.about_median, *usual, varies=True)

    def since(self, age: Tensor, onset: Tensor) -> Tensor:
        return pt.maximum(age - onset, self._instant)

    def as_read(self, level: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        if self._level is not None:
            level = pt.switch(self._healthy, self._level, level)
        return level, pt.switch(self._healthy, self._noise, noise)


class _Steps(Steps):
    """A step for every reading. Those that end before the onset have no length."""

    def __init__(self, histories: Histories, healthy: Tensor, noise: Tensor) -> None:
        super().__init__(histories, from_zero=True)
        self.healthy, self.noise = healthy, noise

    def walk(
        self,
        name: str,
        rise: Callable[..., Tensor],
        *parameters: Tensor,
        start: Tensor,
        sign: float = 1.0,
        least: float | None = None,
        **options: object,
    ) -> Tensor:
        if "observed" not in options:  # a hidden path is Brownian, and is written by its scores
            scores = pm.Normal(f"{name}_scores", dims="step", shape=self.count)
            return start[self.unit] + sign * self.summed(parameters[0] + parameters[1] * scores)

        def dist(own_start: Tensor, healthy: Tensor, noise: Tensor, *given: Tensor) -> Tensor:
            rises = pt.switch(healthy, 0.0, rise(*given[:-1], size=given[-1]))
            error = pt.switch(healthy, pm.Normal.dist(0, noise, size=given[-1]), 0.0)
            return own_start + sign * self.summed(rises) + error

        def logp(
            read: Tensor, own_start: Tensor, healthy: Tensor, noise: Tensor, *given: Tensor
        ) -> Tensor:
            path = pt.switch(healthy, own_start, read)
            rises = pt.switch(healthy, 1.0, sign * (path - self.before(own_start, path)))
            steady = pm.logp(pm.Normal.dist(own_start, noise), read)
            return pt.switch(healthy, steady, self.log_density(rise(*given), rises, least))

        given = (pt.switch(self.healthy, np.float64(1), x) for x in parameters)
        read = pm.CustomDist(
            name,
            start[self.unit],
            self.healthy,
            self.noise,
            *given,
            dist=dist,
            logp=logp,
            **options,
        )
        return pt.switch(self.healthy, start[self.unit], read)
