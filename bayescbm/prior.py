"""Priors, as engineers state them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace
from enum import Enum
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from scipy import optimize, special, stats
from scipy.stats.distributions import rv_continuous, rv_frozen

from bayescbm.support import checks
from bayescbm.support.text import listed, number

__all__ = [
    "Beta",
    "Gamma",
    "LogNormal",
    "Normal",
    "Prior",
    "Uniform",
    "bearing_life",
    "between",
    "mixture",
]
_LEAST_KEPT = 1e-3  # of a prior that is cut to a parameter's range: about three sigmas


@lru_cache(maxsize=512)
def _frozen(family: rv_continuous, *arguments: float, **named: float) -> rv_frozen:
    """Freeze a distribution once: SciPy takes a millisecond to, and a fit asks often."""
    return family(*arguments, **named)


class Support(Enum):
    """The values that a parameter can take, and the words for them."""

    REAL = (-math.inf, math.inf, "a finite number")
    POSITIVE = (0.0, math.inf, "above 0")
    NON_NEGATIVE = (0.0, math.inf, "0 or more")
    UNIT = (0.0, 1.0, "from 0 to 1")

    def __init__(self, low: float, high: float, words: str) -> None:
        self.low, self.high, self.words = low, high, words

    def holds(self, value: float) -> bool:
        """Tell whether a parameter can be fixed at this value."""
        return self.low <= value <= self.high and (value != 0 or self is not Support.POSITIVE)


@dataclass(frozen=True)
class Prior(ABC):
    """A belief about one parameter."""

    def __post_init__(self) -> None:
        for item in fields(self):
            name = f"{item.name} of a {type(self).__name__} prior"
            object.__setattr__(self, item.name, checks.finite(name, getattr(self, item.name)))
        self._check()

    @abstractmethod
    def _check(self) -> None: ...

    @abstractmethod
    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        """Give the prior as a frozen SciPy distribution."""

    @abstractmethod
    def widened(self, factor: float) -> "Prior":
        """Give a prior with the same centre and about `factor` times the spread."""

    def on(self, support: Support) -> "Prior":
        """Give the form that this prior takes for a parameter with that support."""
        low, high = self.distribution().support()
        if low < support.low or high > support.high:
            raise ValueError(f"{self} allows values that are not {support.words}.")
        return self

    @property
    def kind(self) -> object:
        """What a graph depends on, apart from the `numbers`."""
        return type(self)

    def numbers(self) -> dict[str, float]:
        """Give the numbers that a graph takes as data."""
        return asdict(self)

    def interval(self, mass: float = 0.9) -> tuple[float, float]:
        """Give the equal-tailed interval that holds `mass` of the prior."""
        low, high = self.distribution().interval(checks.probability("mass", mass))
        return float(low), float(high)

    def median(self, support: Support = Support.REAL) -> float:
        """Give the median, for a parameter with that support."""
        return float(self.on(support).distribution(support).median())

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(number(x, 4) for x in astuple(self))})"


@dataclass(frozen=True)
class LogNormal(Prior):
    """A prior whose logarithm is normal.

    Parameters
    ----------
    mu, sigma : float
        The mean and standard deviation of the logarithm.
    """

    mu: float
    sigma: float

    def _check(self) -> None:
        checks.positive("sigma", self.sigma)
        if abs(self.mu) > 200:
            raise ValueError(f"mu is the logarithm of the median: did you mean log({self.mu:g})?")

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        return _frozen(stats.lognorm, self.sigma, scale=math.exp(self.mu))

    def widened(self, factor: float) -> "LogNormal":
        return LogNormal(self.mu, self.sigma * factor)


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior, cut off where the parameter's range ends.

    Parameters
    ----------
    mu, sigma : float
        The mean and standard deviation before any cut.
    """

    mu: float
    sigma: float

    def _check(self) -> None:
        checks.positive("sigma", self.sigma)

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        if support is Support.REAL:
            return _frozen(stats.norm, self.mu, self.sigma)
        low, high = ((edge - self.mu) / self.sigma for edge in (support.low, support.high))
        return _frozen(stats.truncnorm, low, high, self.mu, self.sigma)

    def widened(self, factor: float) -> "Normal":
        return Normal(self.mu, self.sigma * factor)

    def on(self, support: Support) -> "Normal":
        if not support.low - 3 * self.sigma < self.mu < support.high + 3 * self.sigma:
            raise ValueError(f"{self} has almost no values that are {support.words}.")
        return self


@dataclass(frozen=True)
class Gamma(Prior):
    """A gamma prior, with mean ``alpha / beta``.

    Parameters
    ----------
    alpha, beta : float
        The shape and the rate.
    """

    alpha: float
    beta: float

    def _check(self) -> None:
        checks.positive("alpha", self.alpha)
        checks.positive("beta", self.beta)

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        return _frozen(stats.gamma, self.alpha, scale=1 / self.beta)

    def widened(self, factor: float) -> "Gamma":
        share = _weakening(factor, self.alpha)
        return Gamma(self.alpha * share, self.beta * share)


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior for a probability, with mean ``alpha / (alpha + beta)``.

    Parameters
    ----------
    alpha, beta : float
        The weights of successes and of misses.
    """

    alpha: float
    beta: float

    def _check(self) -> None:
        checks.positive("alpha", self.alpha)
        checks.positive("beta", self.beta)

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        return _frozen(stats.beta, self.alpha, self.beta)

    def widened(self, factor: float) -> "Beta":
        share = _weakening(factor, min(self.alpha, self.beta))
        return Beta(self.alpha * share, self.beta * share)


@dataclass(frozen=True)
class Uniform(Prior):
    """A flat prior that rules out everything beyond its limits.

    Parameters
    ----------
    lower, upper : float
        The limits.
    """

    lower: float
    upper: float

    def _check(self) -> None:
        if self.lower >= self.upper:
            raise ValueError(f"lower ({self.lower:g}) must be below upper ({self.upper:g}).")

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        return _frozen(stats.uniform, self.lower, self.upper - self.lower)

    def widened(self, factor: float) -> "Uniform":
        return self  # its limits are hard facts, and between them it holds no opinion


@dataclass(frozen=True)
class Between(Prior):
    """An interval with equal tails, whose family suits the parameter. See `between`."""

    low: float
    high: float
    mass: float = 0.9

    def _check(self) -> None:
        checks.probability("mass", self.mass)
        if self.low >= self.high:
            raise ValueError(f"low ({self.low:g}) must be below high ({self.high:g}).")

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        if support is Support.REAL and self.low > 0:
            support = Support.POSITIVE
        return self.on(support).distribution(support)

    def widened(self, factor: float) -> Prior:
        return self.on(Support.POSITIVE if self.low > 0 else Support.REAL).widened(factor)

    def on(self, support: Support) -> Prior:
        if not support.low < self.low < self.high < support.high:
            raise ValueError(
                f"{self} needs room for a tail on each side, and the parameter is "
                f"{support.words}. Move the limits inward, or use prior.Uniform."
            )
        if support is Support.UNIT:
            return self._beta()
        scale = float if support is Support.REAL else math.log
        low, high = scale(self.low), scale(self.high)
        family = Normal if support is Support.REAL else LogNormal
        return family((low + high) / 2, (high - low) / (2 * self._score))

    @property
    def _score(self) -> float:
        return float(special.ndtri((1 + self.mass) / 2))

    def _beta(self) -> Beta:
        tail = (1 - self.mass) / 2

        def alpha(log_beta: float) -> float:
            return float(special.btdtria(tail, np.exp(log_beta), self.low))

        def excess(log_beta: float) -> float:
            return float(special.betaincc(alpha(log_beta), np.exp(log_beta), self.high)) - tail

        log_beta = optimize.brentq(excess, -8, 20)
        return Beta(alpha(log_beta), math.exp(log_beta))

    def __str__(self) -> str:
        return f"between {number(self.low, 4)} and {number(self.high, 4)} ({self.mass:.0%} sure)"


# For each of SciPy's families, PyMC's, and its arguments at a `loc` of 0 and a `scale` of 1.
IN_PYMC: dict[str, tuple[str, Callable[..., dict]]] = {
    "norm": ("Normal", dict),
    "lognorm": ("LogNormal", lambda s: {"sigma": s}),
    "gamma": ("Gamma", lambda a: {"alpha": a, "beta": 1}),
    "beta": ("Beta", lambda a, b: {"alpha": a, "beta": b}),
    "uniform": ("Uniform", dict),
    "halfnorm": ("HalfNormal", dict),
    "weibull_min": ("Weibull", lambda c: {"alpha": c, "beta": 1}),
    "invgamma": ("InverseGamma", lambda a: {"alpha": a, "beta": 1}),
    "invgauss": ("Wald", lambda mu: {"mu": mu, "lam": 1}),
    "t": ("StudentT", lambda df: {"nu": df}),
    "cauchy": ("Cauchy", lambda: {"alpha": 0, "beta": 1}),
    "halfcauchy": ("HalfCauchy", lambda: {"beta": 1}),
    "triang": ("Triangular", lambda c: {"lower": 0, "c": c, "upper": 1}),
    "laplace": ("Laplace", lambda: {"mu": 0, "b": 1}),
    "logistic": ("Logistic", dict),
    "gumbel_r": ("Gumbel", lambda: {"mu": 0, "beta": 1}),
    "pareto": ("Pareto", lambda b: {"alpha": b, "m": 1}),
    "skewnorm": ("SkewNormal", lambda a: {"alpha": a}),
}


@dataclass(frozen=True)
class SciPyPrior(Prior):
    """One of SciPy's families, perhaps cut off at a `lower` or an `upper` limit."""

    family: str
    shapes: Sequence[float] = ()
    loc: float = 0.0
    scale: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:  # unlike other priors' numbers, its limits may be infinite
        object.__setattr__(self, "shapes", tuple(map(float, self.shapes)))
        self._check()

    def _check(self) -> None:
        if self.family not in IN_PYMC:
            raise ValueError(
                f"{self.family!r} cannot be a prior. These can: {listed(IN_PYMC, 30)}."
            )
        if not np.diff(self._whole.cdf([self.lower, self.upper]))[0] > 0:
            raise ValueError(f"{self} is not a valid distribution.")

    @property
    def _whole(self) -> rv_frozen:
        return _frozen(vars(stats)[self.family], *self.shapes, loc=self.loc, scale=self.scale)

    @property
    def is_truncated(self) -> bool:
        """Whether it has a limit of its own."""
        return math.isfinite(self.lower) or math.isfinite(self.upper)

    @property
    def kind(self) -> object:
        return self.family, math.isfinite(self.lower), math.isfinite(self.upper)

    def numbers(self) -> dict[str, float]:
        shapes = {f"shape{at}": x for at, x in enumerate(self.shapes)}
        limits = {"lower": self.lower, "upper": self.upper}
        return (
            shapes
            | {"loc": self.loc, "scale": self.scale}
            | {k: x for k, x in limits.items() if math.isfinite(x)}
        )

    def on(self, support: Support) -> Prior:
        """Give the prior within the parameter's range too, if it is cut off already."""
        if not self.is_truncated:
            return super().on(support)
        low, high = self._range(Support.REAL)
        lower, upper = self._range(support)
        if (lower, upper) == (low, high):
            return self
        kept, whole = np.diff(self._whole.cdf([[lower, upper], [low, high]])).ravel()
        if not kept > _LEAST_KEPT * whole:
            raise ValueError(f"{self} has almost no values that are {support.words}.")
        return replace(self, lower=lower, upper=upper)

    def _range(self, support: Support) -> tuple[float, float]:
        low, high = map(float, self._whole.support())
        return max(low, self.lower, support.low), min(high, self.upper, support.high)

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        if not self.is_truncated:
            return self._whole
        return _Truncated(self._whole, *self._range(support))()

    def widened(self, factor: float) -> Prior:
        law = self.distribution()
        (low, high), middle = law.support(), float(law.median())
        if (low, high) == (-math.inf, math.inf):
            return replace(
                self, loc=middle + factor * (self.loc - middle), scale=factor * self.scale
            )
        if (low, high) != (0, math.inf):
            return self  # its limits are hard facts
        spread = float(np.diff(np.log(law.ppf(special.ndtr([-1, 1]))))[0]) / 2
        return LogNormal(math.log(middle), factor * spread)

    def __str__(self) -> str:
        named = [f"loc={number(self.loc, 4)}"] * bool(self.loc) + [f"scale={number(self.scale, 4)}"]
        cut = (
            f" from {number(self.lower, 4)} to {number(self.upper, 4)}" if self.is_truncated else ""
        )
        return f"{self.family}({', '.join([*(number(x, 4) for x in self.shapes), *named])}){cut}"


class _Truncated(rv_continuous):
    def __init__(self, whole: rv_frozen, a: float, b: float) -> None:
        super().__init__(a=a, b=b)
        self.whole, (self.start, end) = whole, whole.cdf([a, b])
        self.mass = end - self.start

    def _updated_ctor_param(self) -> dict:  # from which SciPy makes the frozen copy
        return {"whole": self.whole, "a": self.a, "b": self.b}

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self.whole.pdf(x) / self.mass

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return (self.whole.cdf(x) - self.start) / self.mass

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.whole.ppf(self.start + q * self.mass)


@dataclass(frozen=True)
class Mixture(Prior):
    """Experts who disagree, of whom one is right. See `mixture`."""

    priors: Sequence[Prior]
    weights: Sequence[float]
    names: Sequence[str] = ()

    def __post_init__(self) -> None:
        for item in fields(self):
            object.__setattr__(self, item.name, tuple(getattr(self, item.name)))
        self._check()

    def _check(self) -> None:
        for x in self.priors:
            if not isinstance(x, Prior) or isinstance(x, Mixture):
                raise ValueError(
                    "Each expert needs one prior, such as prior.between(80, 120) or a frozen SciPy "
                    f"distribution, not {x!r}."
                )

    @property
    def labels(self) -> Sequence[str | int]:
        """The experts' names, or else their places."""
        return self.names or range(len(self.priors))

    @property
    def kind(self) -> object:
        return tuple(x.kind for x in self.priors)

    def numbers(self) -> dict[str, float]:
        found = {"centre": float(self.priors[int(np.argmax(self.weights))].distribution().median())}
        for at, (x, weight) in enumerate(zip(self.priors, self.weights, strict=True)):
            found |= {f"{key}_of_{at}": n for key, n in (x.numbers() | {"weight": weight}).items()}
        return found

    def on(self, support: Support) -> Prior:
        return replace(self, priors=[x.on(support) for x in self.priors])

    def distribution(self, support: Support = Support.REAL) -> rv_frozen:
        return _mixed(self, support)

    def widened(self, factor: float) -> Prior:
        return replace(self, priors=[x.widened(factor) for x in self.priors])

    def __str__(self) -> str:
        return " or ".join(
            f"{x} at {w:.0%}" for x, w in zip(self.priors, self.weights, strict=True)
        )


class _Mixed(rv_continuous):
    def __init__(self, laws: Sequence[rv_frozen], weights: Sequence[float]) -> None:
        ends = np.array([x.support() for x in laws])
        super().__init__(a=ends.min(), b=ends.max())
        self.laws, self.weights = laws, weights

    def _updated_ctor_param(self) -> dict:
        return {"laws": self.laws, "weights": self.weights}

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._logpdf(x))

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        each = np.stack([law.logpdf(x) for law in self.laws], axis=-1)
        return special.logsumexp(each + np.log(self.weights), axis=-1)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return np.stack([law.cdf(x) for law in self.laws], axis=-1) @ self.weights

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        each = np.array([law.ppf(q) for law in self.laws])
        low, high = each.min(axis=0), each.max(axis=0)
        for _ in range(60):
            short = self._cdf(middle := (low + high) / 2) < q
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return high

    def _munp(self, n: int) -> float:
        return float(np.dot([law.moment(n) for law in self.laws], self.weights))


@lru_cache(maxsize=64)
def _mixed(experts: Mixture, support: Support) -> rv_frozen:
    return _Mixed([x.distribution(support) for x in experts.priors], experts.weights)()


def mixture(
    priors: Sequence[Any] | Mapping[str, Any],
    weights: Sequence[float] | Mapping[str, float] | None = None,
) -> Prior:
    """State that one of several experts is right. The data then shifts the weight among them.

    Parameters
    ----------
    priors : list of Prior, or dict of them by the expert's name
        What each believes. Frozen SciPy distributions will do.
    weights : list or dict of float, optional
        How far you trust each before the data. They need not add up to 1. By default, alike.

    Returns
    -------
    Prior
        For any parameter, or a cost. `Fit.expert_weights` gives the weights after the data.
    """
    if not isinstance(priors, Sequence | Mapping) or not len(priors):
        raise ValueError(f"priors must be a list with a prior for each expert, not {priors!r}.")
    names = [str(x) for x in priors] if isinstance(priors, Mapping) else []
    if isinstance(weights, Mapping):
        if sorted(map(str, weights)) != sorted(names):
            raise ValueError("Weights by name need priors under the same names.")
        weights = [weights[x] for x in priors]
    given = (
        [1.0] * len(priors)
        if weights is None
        else [checks.positive("Each weight", x) for x in weights]
    )
    if len(given) != len(priors):
        raise ValueError(f"There are {len(priors)} priors, and {len(given)} weights.")
    laws = priors.values() if isinstance(priors, Mapping) else priors
    each = [from_scipy(x) if isinstance(x, rv_frozen) else x for x in laws]
    return Mixture(each, [x / sum(given) for x in given], names)


def from_scipy(law: rv_frozen) -> Prior:
    """Turn a frozen SciPy distribution into a prior."""
    return simplest(_from_scipy(law))


def _from_scipy(law: rv_frozen) -> SciPyPrior:
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds
    if any(np.ndim(given[name]) for name in names):
        raise ValueError("A prior is one distribution, and this is an array of them.")
    *shapes, loc, scale = (float(given[name]) for name in names)
    match law.dist.name:
        case "truncnorm":
            return SciPyPrior("norm", (), loc, scale, *(loc + scale * x for x in shapes))
        case "expon":
            return SciPyPrior("gamma", [1], loc, scale)
        case "chi2":
            return SciPyPrior("gamma", [shapes[0] / 2], loc, 2 * scale)
        case "rayleigh":
            return SciPyPrior("weibull_min", [2], loc, math.sqrt(2) * scale)
    return SciPyPrior(law.dist.name, shapes, loc, scale)


def simplest(law: SciPyPrior) -> Prior:
    """Prefer our own families, which share compiled graphs and closed forms."""
    match law.family, law.is_truncated, law.loc:
        case "norm", False, _:
            return Normal(law.loc, law.scale)
        case "uniform", False, _:
            return Uniform(law.loc, law.loc + law.scale)
        case "lognorm", False, 0:
            return LogNormal(math.log(law.scale), *law.shapes)
        case "gamma", False, 0:
            return Gamma(law.shapes[0], 1 / law.scale)
        case "beta", False, 0 if law.scale == 1:
            return Beta(*law.shapes)
    return law


def _weakening(factor: float, weight: float) -> float:
    # A weight below 1 would pile the prior up at an edge, which is a stronger opinion.
    return max(factor**-2, min(1.0, 1 / weight))


def between(low: float, high: float, mass: float = 0.9) -> Prior:
    """State that a parameter lies in an interval, with equal chances of a miss on each side.

    The prior is lognormal for a positive parameter, beta for a probability, and otherwise normal.

    Parameters
    ----------
    low, high : float
        The interval, in the parameter's own units.
    mass : float
        How sure you are that the parameter lies in it.

    Returns
    -------
    Prior
    """
    return Between(low, high, mass)


def bearing_life(
    load_rating: float,
    load: float,
    *,
    kind: Literal["roller", "ball"] = "roller",
    material: float = 1.0,
    conditions: float = 1.0,
    rpm: float | None = None,
    trust: float = 3.0,
) -> LogNormal:
    """Turn a bearing's catalogue rating into a prior on its L10 life.

    The median is ``material * conditions * (load_rating / load) ** p`` million revolutions, with
    p = 10/3 for rollers and 3 for balls (van Zyl, equations 4.1 and 4.2). The reliability factor
    a1 is the Weibull shape of 1.5 that `Weibull.from_bearing` supplies.

    Parameters
    ----------
    load_rating, load : float
        The basic dynamic load rating and the equivalent dynamic load, in one unit of force.
    kind : {"roller", "ball"}
        The rolling element.
    material, conditions : float
        The life factors a2 and a3.
    rpm : float, optional
        The speed. With it the life is in hours; without, in millions of revolutions.
    trust : float
        You are 90% sure that the true L10 is within this factor of the catalogue's.

    Returns
    -------
    LogNormal
    """
    checks.one_of("kind", kind, ("roller", "ball"))
    if checks.finite("trust", trust) <= 1:
        raise ValueError(f"trust is a factor, and must be above 1, not {trust!r}.")
    ratio = checks.positive("load_rating", load_rating) / checks.positive("load", load)
    life = ratio ** (3 if kind == "ball" else 10 / 3)
    life *= checks.positive("material", material) * checks.positive("conditions", conditions)
    if rpm is not None:
        life *= 1e6 / (60 * checks.positive("rpm", rpm))
    return LogNormal(math.log(life), math.log(trust) / float(special.ndtri(0.95)))
