"""What every family does with covariates: name them, give them priors, and doubt far values."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.errors import DataError
from bayescbm.support import checks
from bayescbm.support.text import number, suggestion

_RESERVED = ("unit", "time", "failed", "entry", "lower", "upper", "count")
_FAR = 0.25  # beyond the fitted values, as a share of their range


def covariate_names(given: Sequence[str], kind: str = "covariate") -> tuple[str, ...]:
    """Require one name of a column, or several distinct ones."""
    names = (given,) if isinstance(given, str) or not isinstance(given, Iterable) else tuple(given)
    for name in names:
        if not isinstance(name, str):
            raise ValueError(f"{kind}s must be names of columns, not {name!r}.")
        if name in _RESERVED:
            raise ValueError(f"{name!r} describes the life itself, so it cannot be a {kind}.")
        if names.count(name) > 1:
            raise ValueError(f"The {kind} {name!r} is listed twice.")
    return tuple(map(str, names))


def by_covariate[T](
    option: str, values: Mapping[str, T] | None, names: Iterable[str]
) -> Mapping[str, T]:
    """Require a dict, or nothing, whose keys are covariates."""
    if values is not None and not isinstance(values, Mapping):
        raise ValueError(f"{option} must be a dict by covariate, not {values!r}.")
    for name in values or {}:
        if name not in names:
            raise ValueError(f"{option}: {name!r} is not a covariate. {suggestion(name, names)}")
    return values or {}


def settle_covariates(model: Any, *, from_zero: bool = False) -> None:
    """Check and tidy a frozen model's `covariates`, `coefficients` and `reference`.

    With `from_zero` the reference is 0 unless stated, so that the meaning of a stated pace or scale
    follows no data.
    """
    names = covariate_names(model.covariates)
    stated = by_covariate("coefficients", model.coefficients, names)
    given = by_covariate("reference", model.reference, names)
    reference = dict.fromkeys(names if from_zero else (), 0.0)
    reference |= {name: checks.finite(f"reference[{name}]", x) for name, x in given.items()}
    coefficients = {name: stated.get(name) for name in names}
    vars(model).update(covariates=names, coefficients=coefficients, reference=reference or None)


def coefficient_prior(name: str, values: np.ndarray, width: float) -> prior.Normal:
    """Expect one standard deviation of a covariate to move a logarithm by about `width`."""
    if values.size and np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise DataError(
            f"The covariate {name!r} is constant (always {values[0]:g}), so the data "
            "cannot tell its effect from the rate. Leave it out, or state its coefficient."
        )
    return prior.Normal(0.0, width / (float(values.std()) if values.size else 1.0))


def far_out(new_units: np.ndarray, fitted: np.ndarray, names: Sequence[str]) -> list[Caveat]:
    """Say which covariates, a column for each, lie well outside the range of the fitted units."""
    found = []
    for name, new, old in zip(names, new_units.T, fitted.T, strict=True):
        beyond = np.maximum(old.min(initial=np.inf) - new, new - old.max(initial=-np.inf))
        if old.size and beyond.max(initial=0) > _FAR * np.ptp(old):
            finding = (
                f"{name!r} of {number(new[beyond.argmax()])} lies far outside the fitted range, "
                f"{number(old.min())} to {number(old.max())}. The forecast takes its effect on the "
                "log of the rate to go on in a straight line, which the data cannot show."
            )
            found.append(
                Caveat("extrapolation", finding, "Fit again with units that ran at such values.")
            )
    return found
