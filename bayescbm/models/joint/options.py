"""The priors and options of a `JointModel`, and the draws as the forecasts take them."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.model import Model
from bayescbm.life.base import DRAWS
from bayescbm.life.joint.paths import Law, Trend
from bayescbm.models.covariates import by_covariate, covariate_names
from bayescbm.models.joint.histories import Reference
from bayescbm.prior import Support
from bayescbm.support import checks
from bayescbm.support.text import suggestion

type ByMeasure = Mapping[str, Belief] | Belief

TERMS = ("start", "slope", "curvature")  # the coefficients of age to the powers 0, 1 and 2
OF_PATHS = ("noise", *TERMS, *(f"{x}_spread" for x in TERMS))
_TRENDS = {"linear": (2, 0), "quadratic": (3, 0), "learnt": (3, 4)}  # own terms, and shared bends


@dataclass(frozen=True)
class JointOptions(Model):
    """The fields of `JointModel`, which describes them."""

    measures: Sequence[str]
    trend: Literal["linear", "quadratic", "learnt"] = "linear"
    _: KW_ONLY
    covariates: Sequence[str] = ()
    shape: Belief = parameter()
    scale: Belief = parameter()
    association: ByMeasure = parameter(Support.REAL)
    coefficients: Mapping[str, Belief] | None = parameter(Support.REAL)
    noise: ByMeasure = parameter()
    start: ByMeasure = parameter(Support.REAL)
    slope: ByMeasure = parameter(Support.REAL)
    curvature: ByMeasure = parameter(Support.REAL)
    start_spread: ByMeasure = parameter()
    slope_spread: ByMeasure = parameter()
    curvature_spread: ByMeasure = parameter()
    correlation: float | Sequence[float] | None = None
    relevant_share: Belief = parameter(Support.UNIT)
    typical_hazard: Belief = parameter()
    reference: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        measures, names = (
            covariate_names(self.measures, "measure"),
            covariate_names(self.covariates),
        )
        if not measures:
            raise ValueError("A JointModel needs at least one measure: a column of the readings.")
        if both := [x for x in names if x in measures]:
            raise ValueError(f"{both[0]!r} cannot be both a measure and a covariate.")
        if self.scale is not None and self.typical_hazard is not None:
            raise ValueError("Give only one of scale and typical_hazard: each sets the other.")
        checks.one_of("trend", self.trend, tuple(_TRENDS))
        if isinstance(self.relevant_share, int | float):
            checks.positive("relevant_share", self.relevant_share)
        stated = by_covariate("coefficients", self.coefficients, names)
        tidied: dict[str, Any] = {"measures": measures, "covariates": names}
        tidied["coefficients"] = {name: stated.get(name) for name in names}
        for option in ("association", *OF_PATHS):
            given = getattr(self, option)
            given = given if isinstance(given, Mapping) else dict.fromkeys(measures, given)
            for name in (x for x in given if x not in measures):
                raise ValueError(
                    f"{option}: {name!r} is not a measure. {suggestion(name, measures)}"
                )
            tidied[option] = {name: given.get(name) for name in measures}
            curved = option.startswith("curvature") and any(x is not None for x in given.values())
            if curved and self.trend == "linear":
                raise ValueError(f'{option} needs trend="quadratic" or "learnt".')
        for name, tidy in tidied.items():
            object.__setattr__(self, name, tidy)
        if self.correlation is not None:
            object.__setattr__(self, "correlation", self._checked_correlation())
        super().__post_init__()

    def _checked_correlation(self) -> tuple[float, ...]:
        stated: Any = self.correlation
        given = [checks.finite("correlation", x) for x in np.ravel(stated).tolist()]
        given *= len(self.pairs) if len(given) == 1 else 1
        if len(given) != len(self.pairs):
            raise ValueError(
                f"correlation takes one number, or {len(self.pairs)}: one for each pair."
            )
        if not np.linalg.eigvalsh(self.matrices(np.array([given]))).min() > 1e-9:
            raise ValueError("No effects can have these correlations. Move them toward 0.")
        return tuple(given)

    def unstated(self, option: str) -> list[str]:
        """Name the measures for which a parameter has no prior of its own."""
        return [name for name, belief in getattr(self, option).items() if belief is None]

    @property
    def shrunk(self) -> list[str]:
        """The measures whose associations are under the shrinkage prior."""
        return self.unstated("association") if len(self.measures) > 1 else []

    @property
    def terms(self) -> tuple[str, ...]:
        """The coefficients of a path that each unit has for itself."""
        return TERMS[: _TRENDS[self.trend][0]]

    @property
    def pairs(self) -> list[str]:
        """The pairs of unit effects, in the order of `correlation`."""
        effects = [f"{term} of {name}" for name in self.measures for term in self.terms]
        return [" and ".join(pair) for pair in combinations(effects, 2)]

    def parameters(self) -> dict[str, Parameter]:
        """List the parameters. Those of paths that keep their defaults are drawn as vectors."""
        unused = {"scale" if self.scale is None else "typical_hazard"}
        unused |= {f"association[{name}]" for name in self.shrunk} or {"relevant_share"}
        unused |= {f"{option}[{name}]" for option in OF_PATHS for name in self.unstated(option)}
        return {name: x for name, x in super().parameters().items() if name not in unused}

    @property
    def anchor(self) -> Reference:
        """The ages and levels about which the model is written."""
        if self.reference is None:
            raise ValueError("The model has no reference point until it has been fitted.")
        return Reference(**self.reference)

    @property
    def curve(self) -> Trend:
        """The functions of age that make up a path."""
        return Trend(*_TRENDS[self.trend], self.anchor.age, self.anchor.oldest)

    def matrices(self, correlations: np.ndarray) -> np.ndarray:
        """Lay each row of correlations by pair out as a matrix."""
        size = len(self.measures) * len(self.terms)
        upper = np.zeros((len(correlations), size, size))
        upper[:, *np.triu_indices(size, 1)] = correlations
        return upper + upper.mT + np.eye(size)

    def law(self, posterior: xr.Dataset) -> Law:
        """Standardise the draws."""
        (age, _, *levels), count = self.anchor, len(self.measures)
        centres, spreads = (np.array(x, dtype=float) for x in levels)
        size = posterior.sizes["chain"] * posterior.sizes["draw"]

        def flat(name: str) -> np.ndarray:
            values = posterior[name].transpose(*DRAWS, ...).to_numpy()
            return values.reshape(size, *values.shape[2:])

        factors = age ** np.arange(len(self.terms)) / spreads[:count, None]
        mean, sd = (
            np.stack([flat(x + part) for x in self.terms], axis=-1) * factors
            for part in ("", "_spread")
        )
        mean[..., 0] -= (centres / spreads)[:count]
        if self.curve.bends:
            mean = np.concatenate([mean, flat("bend") / spreads[:count, None]], axis=-1)
        root = sd.reshape(size, -1, 1) * np.linalg.cholesky(self.matrices(flat("correlation")))
        slopes = flat("coefficients") if self.covariates else np.empty((size, 0))
        return Law(
            self.curve,
            mean,
            root,
            flat("noise") / spreads[:count],
            flat("association") * spreads[:count],
            flat("shape"),
            np.log(flat("typical_hazard") * age / flat("shape")),
            slopes * spreads[count:],
        )
