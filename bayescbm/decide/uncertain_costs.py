"""A cost that is known only as a prior, and its value in each posterior draw."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.stats.distributions import rv_frozen

from bayescbm.prior import Prior, Support, from_scipy
from bayescbm.support import checks
from bayescbm.support.text import number

type Terms = tuple[tuple[float, Prior], ...]  # independent priors, each with its factor

_POINTS = 4096
# Steps of Kronecker's sequence, whose points cover every pair of costs and the life evenly.
_STEPS = np.sqrt([5 / 4, 2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37]) + np.eye(12)[0] / 2


class UncertainCost(float):
    """A fixed part and some priors, added up. As a number it is their mean.

    Every loss is linear in the costs, so code that wants only an average can use it as it is.

    Attributes
    ----------
    draws : ndarray or None
        Its value in each posterior draw, once a decision has paired it with them.
    """

    fixed: float
    terms: Terms
    draws: np.ndarray | None

    def __new__(cls, fixed: float, terms: Terms, draws: np.ndarray | None = None) -> Self:
        cost = super().__new__(cls, fixed + sum(k * _partial_means(x)[-1] for k, x in terms))
        cost.fixed, cost.terms, cost.draws = fixed, terms, draws
        return cost

    def __reduce__(self) -> tuple:
        return UncertainCost, (self.fixed, self.terms, self.draws)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UncertainCost) and repr(self) == repr(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        parts = [repr(x) if k == 1 else f"{k!r} * {x!r}" for k, x in self.terms]
        return " + ".join([repr(self.fixed)] * bool(self.fixed) + parts)

    def __str__(self) -> str:
        parts = [str(x) if k == 1 else f"{number(k, 4)} times {x}" for k, x in self.terms]
        return " plus ".join([number(self.fixed, 4)] * bool(self.fixed) + parts)

    def is_paired(self, count: int) -> bool:
        """Tell whether it has a value for each of so many draws."""
        return self.draws is not None and self.draws.size == count > 1

    def paired(self, ranks: np.ndarray, first: int) -> "UncertainCost":
        """Give draws of some `ranks` a value each. Its priors are numbered from `first`."""
        draws = np.full(ranks.size, self.fixed)
        for step, (factor, prior) in zip(_STEPS[first:], self.terms, strict=False):
            edges = np.linspace(0, _POINTS, ranks.size + 1)
            reached = np.interp(edges, np.arange(_POINTS + 1), _partial_means(prior))
            strata = np.argsort(np.argsort((ranks + 0.5) * step % 1))
            draws += factor * ranks.size * np.diff(reached)[strata]
        return UncertainCost(self.fixed, self.terms, draws)


def cost_of(name: str, given: object) -> float:
    """Check a cost, which is a number or a prior."""
    if isinstance(given, UncertainCost):
        return given
    given = from_scipy(given) if isinstance(given, rv_frozen) else given
    if hasattr(given, "owner"):
        raise ValueError(f"For the cost {name}, give a prior from bayescbm.prior, or SciPy's.")
    if not isinstance(given, Prior):
        return checks.non_negative(name, given)  # type: ignore[arg-type]
    try:
        return UncertainCost(0.0, ((1.0, given),))
    except ValueError as error:
        raise ValueError(f"The prior on the cost {name} does not suit it: {error}") from None


def added(parts: Sequence[tuple[float, float]]) -> float:
    """Add up costs, each after its factor, and keep the doubt about them."""
    fixed = sum(k * (x.fixed if isinstance(x, UncertainCost) else x) for k, x in parts)
    doubtful = [(k, x) for k, x in parts if k and isinstance(x, UncertainCost)]
    terms = tuple((k * factor, prior) for k, x in doubtful for factor, prior in x.terms)
    return UncertainCost(fixed, terms) if terms else fixed


@lru_cache(maxsize=256)
def _partial_means(prior: Prior) -> np.ndarray:
    """Integrate the quantile function from 0 to each of some even shares. The last is the mean."""
    law = prior.on(Support.NON_NEGATIVE).distribution(Support.NON_NEGATIVE)
    if not math.isfinite(mean := float(law.mean())):
        raise ValueError(f"{prior} has no mean, so no plan has an expected cost.")
    sums = np.append(0.0, law.ppf((np.arange(_POINTS) + 0.5) / _POINTS).cumsum() / _POINTS)
    if mean < sums[-1]:
        return sums * (mean / sums[-1])
    return np.append(sums[:-1], mean)  # what the midpoints miss lies in the far tail
