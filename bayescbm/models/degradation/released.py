"""Inner names that earlier releases left public on the degradation models. Nothing here uses them.

Each forwards to what took its place. A new model has no need of them.
"""

from collections.abc import Callable
from dataclasses import fields
from types import SimpleNamespace

import numpy as np

from bayescbm.models.degradation import threshold
from bayescbm.models.degradation.process import AnyModel


class _OfProcess:
    """A part of the record. Read from the class, it is that of the default options."""

    def __init__(self, part: Callable[[AnyModel], object]) -> None:
        self._part = part

    def __get__(self, model: AnyModel, owner: type) -> object:
        return self._part(owner("signal") if model is None else model)


def _kernels(self: AnyModel) -> SimpleNamespace:
    process = self._process
    return SimpleNamespace(
        lanes=process.parameters,
        padded=process.padded,
        terms=process.log_likelihood,
        states=lambda asked: process.sample(asked, None),
        own_effects=lambda asked: process.sample(asked, True)[:, 0],
        effect_names=process.effects,
        keeps_lives=process.keeps_lives,
        wrapped=process.wrapped,
    )


_ON_ALL: dict[str, object] = {
    "process": property(lambda self: self._process.passage(self)[0]),
    "trend_code": property(lambda self: self._process.passage(self)[1]),
    "kernels": property(_kernels),
    "coefficient_names": property(lambda self: self._acceleration.coefficients),
    "arguments": lambda self, found: self._acceleration.inputs(found),
    "of_units": lambda self, theta, given, xp: self._acceleration.apply(theta, given, xp),
    "log_speed": lambda self, theta, offsets: self._acceleration.log_speed(theta, offsets),
    "at_threshold": lambda self, theta, threshold, own, xp: self._acceleration.at_threshold(
        theta, threshold, own, xp
    ),
    "every_lane": lambda self, graph: self._theta(graph),
    "laid_out": lambda self, histories: self._process.layout(self, histories),
    "alike": lambda self, histories, values: self._at_reference(histories, values),
    "expected": lambda self, histories, values, rng: self._process.expectation(
        self, histories, values, rng
    ),
    "shown": lambda self, theta, level, error: self._indicator.reading(
        self._wear, theta, level, error
    ),
    "way_gone": lambda self, readings, values: (
        self._indicator.progress(self._wear, readings, values),
        values[self.limit_name],
    ),
}
_ON_WEAR: dict[str, object] = {
    "process": _OfProcess(lambda self: self._process.passage(self)[0]),
    "lanes": _OfProcess(lambda self: self.kernels.lanes),
    "terms": _OfProcess(lambda self: self.kernels.terms),
    "states": _OfProcess(lambda self: self.kernels.states),
    "own_effects": _OfProcess(lambda self: self.kernels.own_effects),
    "effect_names": _OfProcess(lambda self: self.kernels.effect_names),
    "possible": lambda self, histories: np.full(
        len(histories.units), self._process.feasible(self, histories)
    ),
}
_ON_THRESHOLD: dict[str, object] = {
    "scales": lambda self, records: threshold.scales(self, records),
    "level_priors": lambda self, records, scales: threshold.level_priors(self, records, scales),
    "drift_priors": lambda self, records, scales: threshold.drift_priors(self, records, scales),
}


def names[M](model: type[M]) -> type[M]:
    """Give a released model the names that it had."""
    own = {x.name for x in fields(model)}  # type: ignore[arg-type]
    found = _ON_ALL | (_ON_WEAR if "measure" in own else {})
    for name, forward in (found | (_ON_THRESHOLD if "threshold" in own else {})).items():
        setattr(model, name, forward)
    return model
