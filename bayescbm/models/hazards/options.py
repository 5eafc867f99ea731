"""The priors and options of a `WeibullPHM`, and the point about which it is written."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.model import Model
from bayescbm.life.base import DRAWS
from bayescbm.life.hazards.tracks import Hazard, Tracks
from bayescbm.models.covariates import by_covariate, covariate_names
from bayescbm.models.hazards.chain import MOST_BANDS, Bands
from bayescbm.prior import Prior, Support
from bayescbm.support import checks

LARGEST_LOG = 300.0  # of a scale, so that its variance is still a float
_MOST_AGE_BANDS = 20


class Reference(NamedTuple):
    """A typical age and typical readings at failure, and how far readings vary.

    The hazard there is nearly independent of the shape and the coefficients, which suits both a
    default prior and the sampler.
    """

    age: float
    centres: tuple[float, ...]
    spreads: tuple[float, ...]

    @classmethod
    def of(cls, tracks: Tracks, scale: Belief) -> "Reference":
        """Choose the point from the records, or with none, from the stated scale."""
        weight, count = tracks.lives.weight[tracks.life], tracks.readings.shape[1]
        if not weight.any():
            age = scale.median(Support.POSITIVE) if isinstance(scale, Prior) else scale
            return cls(float(age or 1.0), (0.0,) * count, (1.0,) * count)
        ending = weight * tracks.failing
        ending = ending if ending.any() else weight * tracks.last
        age = math.exp(np.average(np.log(tracks.end), weights=ending))
        centres = ending @ tracks.readings / ending.sum()
        # Each life counts once, and each moment in it alike: splitting a row changes nothing.
        length = tracks.end - tracks.start
        share = weight * length / np.bincount(tracks.life, length)[tracks.life]
        share = share / share.sum()
        spreads = np.sqrt(share @ (tracks.readings - share @ tracks.readings) ** 2)
        spreads = np.where(spreads > 1e-12 * np.abs(centres), spreads, 1.0)
        return cls(age, tuple(centres.tolist()), tuple(spreads.tolist()))

    def hazard(self, shape: Any, scale: Any, values: Mapping[str, Any]) -> float:
        """Give the hazard here, from a scale and the ``coefficients[...]`` among `values`."""
        coefficients = [x for name, x in values.items() if name.startswith("coefficients[")]
        exponent = shape * math.log(self.age / scale) + np.dot(coefficients, self.centres)
        return shape / self.age * math.exp(np.clip(exponent, -690, 690))

    def scale(self, shape: float, hazard: float, coefficients: Iterable[Any]) -> float:
        """Undo `hazard`."""
        exponent = np.dot(list(coefficients), self.centres) - math.log(hazard * self.age / shape)
        with np.errstate(over="ignore"):
            return float(self.age * np.exp(exponent / shape))

    def mean_hazard(self, posterior: xr.Dataset, weights: np.ndarray | None = None) -> Hazard:
        """Average the log hazard over the draws, which may have weights."""

        def mean(variable: xr.DataArray) -> np.ndarray:
            values = variable.transpose(*DRAWS, ...).to_numpy()
            flat = values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])
            return np.average(flat, axis=0, weights=weights) if flat.size else flat.sum(axis=0)

        shape, coefficients = float(mean(posterior["shape"])), mean(posterior["coefficients"])
        level = mean(xr.ufuncs.log(posterior["typical_hazard"])) - (shape - 1) * math.log(self.age)
        return Hazard(shape, float(level - coefficients @ self.centres), coefficients)


@dataclass(frozen=True)
class HazardOptions(Model):
    """The fields of `WeibullPHM`, which describes them."""

    covariates: Sequence[str] = ()
    shape: Belief = parameter()
    scale: Belief = parameter()
    coefficients: Mapping[str, Belief] = field(
        default_factory=dict, metadata={"support": Support.REAL}
    )
    _: KW_ONLY
    shrinkage: bool | None = None
    relevant_share: Belief = parameter(Support.UNIT)
    typical_hazard: Belief = parameter(Support.POSITIVE)
    between_readings: Literal["last", "midpoint"] = "last"
    as_new: Mapping[str, float] | None = None
    bands: Bands = None
    age_bands: Sequence[float] = ()
    interval: float | None = None
    resolution: float | None = None
    reference: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        names = covariate_names(self.covariates)
        if self.scale is not None and self.typical_hazard is not None:
            raise ValueError("Give only one of scale and typical_hazard: each sets the other.")
        checks.one_of("between_readings", self.between_readings, ("last", "midpoint"))
        checks.one_of("shrinkage", self.shrinkage, (True, False, None))
        if isinstance(self.relevant_share, int | float):
            checks.positive("relevant_share", self.relevant_share)
        for option, value in (("interval", self.interval), ("resolution", self.resolution)):
            if value is not None:
                checks.positive(option, value)
        coefficients = by_covariate("coefficients", self.coefficients, names)
        as_new = by_covariate("as_new", self.as_new, names)
        ages = _rising("age_bands", self.age_bands)
        if ages and (ages[0] <= 0 or len(ages) >= _MOST_AGE_BANDS):
            raise ValueError(f"age_bands takes fewer than {_MOST_AGE_BANDS} ages, each above 0.")
        bands = self.bands
        if isinstance(bands, Mapping):
            stated = by_covariate("bands", bands, names)
            bands = {name: _rising(f"bands[{name}]", edges) for name, edges in stated.items()}
        elif bands is not None:
            bands = checks.whole("bands", bands, 2, MOST_BANDS)
        tidied = {
            "covariates": names,
            "coefficients": {name: coefficients.get(name) for name in names},
            "as_new": {k: checks.finite(f"as_new[{k}]", x) for k, x in as_new.items()} or None,
            "age_bands": ages,
            "bands": bands,
        }
        for name, tidy in tidied.items():
            object.__setattr__(self, name, tidy)
        super().__post_init__()

    @property
    def unstated(self) -> list[str]:
        """The covariates whose coefficients have no prior of their own."""
        return [name for name in self.covariates if self.coefficients[name] is None]

    @property
    def shrunk(self) -> list[str]:
        """The covariates under the shrinkage prior."""
        return self.unstated if self.shrinkage else []

    def parameters(self) -> dict[str, Parameter]:
        found = super().parameters()
        unused = {"scale" if self.scale is None else "typical_hazard"}
        unused |= {f"coefficients[{name}]" for name in self.shrunk} or {"relevant_share"}
        return {name: found[name] for name in found if name not in unused}

    @property
    def anchor(self) -> Reference:
        """The age and readings about which the model is written."""
        if self.reference is None:
            raise ValueError("The model has no reference point until it has been fitted.")
        return Reference(**self.reference)


def _rising(option: str, values: object) -> tuple[float, ...]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise ValueError(f"{option} must be a list of numbers, not {values!r}.")
    edges = tuple(checks.finite(f"Each of {option}", value) for value in values)
    if sorted(set(edges)) != list(edges):
        raise ValueError(f"{option} must rise, not {list(edges)}.")
    return edges
