"""The options that every process of wear takes."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np
import pymc as pm

from bayescbm import prior
from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief
from bayescbm.models.degradation.base import Degradation
from bayescbm.models.degradation.conditions import COVARIATES, OWN, THRESHOLD
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.latent.fleet import Opening, opened
from bayescbm.models.hazards.options import by_covariate, covariate_names
from bayescbm.prior import Support
from bayescbm.support import checks

_SPEEDS = ("drift", "rate", "median_life")


@dataclass(frozen=True)
class Process(Degradation):
    """A signal that wears from new, by a law that a family gives."""

    measure: str
    _: KW_ONLY
    exact_start: bool | None = None
    resolution: float | None = None
    covariates: Sequence[str] = ()
    coefficients: Mapping[str, Belief] = field(
        default_factory=dict, hash=False, metadata={"support": Support.REAL}
    )
    reference: Mapping[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.measure, str) or self.measure in ("unit", "time"):
            raise ValueError(f"measure must name the column of readings, not {self.measure!r}.")
        checks.one_of("exact_start", self.exact_start, (None, True, False))
        if self.resolution is not None:
            checks.positive("resolution", self.resolution)
        names = covariate_names(self.covariates)
        for name in (x for x in names if x in (self.measure, THRESHOLD)):
            raise ValueError(f"{name!r} is the signal or its threshold, so not a covariate.")
        stated = by_covariate("coefficients", self.coefficients, names)
        given = by_covariate("reference", self.reference, names)
        reference = {name: checks.finite(f"reference[{name}]", x) for name, x in given.items()}
        if any(vars(self).get(name) is not None for name in _SPEEDS):
            reference = dict.fromkeys(names, 0.0) | reference  # so its meaning follows no data
        object.__setattr__(self, "covariates", names)
        object.__setattr__(self, "coefficients", {name: stated.get(name) for name in names})
        object.__setattr__(self, "reference", reference or None)
        super().__post_init__()

    @abstractmethod
    def latent_model(self, records: Records, opening: Opening = opened) -> pm.Model:
        """Write the family's `equations.py`, in a graph that `opening` begins."""

    def possible(self, histories: Histories) -> np.ndarray:
        """Tell which units have readings that this process could give."""
        return np.ones(len(histories.units), dtype=bool)

    def settled(self, histories: Histories) -> Self:
        model, starts = self._for_covariates(histories), histories.starts
        own = histories.conditions[histories.sizes > 0, OWN]
        if own.size and not np.isnan(own).any():  # nothing is left to learn the fleet's from
            model = model._failing_at(float(np.median(own)))
        if self.exact_start is not None or not starts.size:
            return model
        # Units that all read the same when new were set up so, as with a notch, or a change since
        # new. Treating those readings as noisy would drive the noise to 0.
        return replace(model, exact_start=bool(starts.size > 1 and np.ptp(starts) == 0))

    def ready_for(self, records: Records) -> Self:
        found = self.coefficient_priors(self.recorded(records)) if self.covariates else {}
        return super(Process, self.with_parameters(found) if found else self).ready_for(records)

    def coefficient_priors(self, histories: Histories) -> dict[str, Belief]:
        """Give each coefficient that is left out its default, by the spread of its covariate."""
        found: dict[str, Belief] = {}
        for name, values in zip(self.covariates, self._covariate_values(histories), strict=True):
            if self.coefficients[name] is not None:
                continue
            if values.size and np.ptp(values) <= 1e-12 * np.abs(values).max():
                raise DataError(
                    f"The covariate {name!r} is constant (always {values[0]:g}), so the data "
                    "cannot tell its effect from the rate. Leave it out, or state its coefficient."
                )
            spread = float(values.std()) if values.size else 1.0
            found[f"coefficients[{name}]"] = prior.Normal(0.0, 1 / spread)
        return found

    def _failing_at(self, threshold: float) -> Self:
        unstated = self.parameters()[self.limit_name].belief is None
        return self.with_parameters({self.limit_name: threshold}) if unstated else self

    def _for_covariates(self, histories: Histories) -> Self:
        if not self.covariates:
            return self
        means = (math.fsum(x) / max(len(x), 1) for x in self._covariate_values(histories))
        centres = dict(zip(self.covariates, means, strict=True))
        return replace(self, reference={**centres, **(self.reference or {})})

    def _covariate_values(self, histories: Histories) -> np.ndarray:
        # In order, so that no sum depends on the order of the units.
        return np.sort(histories.conditions[histories.count > 0, COVARIATES].T)


def numbered(name: str, stated: Belief | Mapping[str, Belief], count: int) -> dict[str, Belief]:
    """Give a belief for each of the keys from 1 to `count`, from one for all or a dict of some."""
    keys = [str(at + 1) for at in range(count)]
    if not isinstance(stated, Mapping):
        return dict.fromkeys(keys, stated)
    given = {str(key): belief for key, belief in stated.items()}
    if given.keys() - set(keys):
        raise ValueError(f"The keys of {name} run from 1 to {count}, not {list(stated)}.")
    return dict.fromkeys(keys) | given
