"""Priors that are given as PyMC or SciPy distributions."""

import math
from collections.abc import Callable
from dataclasses import replace

from pymc.distributions.truncated import TruncatedRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorVariable
from scipy.stats.distributions import rv_frozen

from bayescbm import prior
from bayescbm.prior import SciPyPrior
from bayescbm.support.text import listed


def _shifted(family: str) -> Callable[..., SciPyPrior]:
    return lambda *x: SciPyPrior(family, x[:-2], *x[-2:])


def _scaled(family: str) -> Callable[..., SciPyPrior]:
    return lambda *x: SciPyPrior(family, x[:-1], 0.0, x[-1])


# By the name of PyMC's operation, from the arguments that it holds.
_FROM_PYMC: dict[str, Callable[..., SciPyPrior]] = {
    "normal": _shifted("norm"),
    "lognormal": lambda mu, sigma: SciPyPrior("lognorm", [sigma], 0.0, math.exp(mu)),
    "gamma": _scaled("gamma"),
    "exponential": lambda scale: SciPyPrior("gamma", [1], 0.0, scale),
    "beta": lambda *shapes: SciPyPrior("beta", shapes),
    "uniform": lambda low, high: SciPyPrior("uniform", (), low, high - low),
    "halfnormal": _shifted("halfnorm"),
    "weibull": _scaled("weibull_min"),
    "invgamma": _scaled("invgamma"),
    "wald": lambda mu, lam, loc: SciPyPrior("invgauss", [mu / lam], loc, lam),
    "t": _shifted("t"),
    "halfstudentt": lambda nu, sigma: SciPyPrior("t", [nu], 0.0, sigma, lower=0.0),
    "cauchy": _shifted("cauchy"),
    "halfcauchy": _scaled("halfcauchy"),
    "truncated_normal": lambda *x: SciPyPrior("norm", (), *x),
    "triangular": lambda a, c, b: SciPyPrior("triang", [(c - a) / (b - a)], a, b - a),
    "laplace": _shifted("laplace"),
    "logistic": _shifted("logistic"),
    "gumbel": _shifted("gumbel_r"),
    "pareto": _scaled("pareto"),
    "skewnormal": lambda mu, sigma, alpha: SciPyPrior("skewnorm", [alpha], mu, sigma),
}


def as_prior(belief: object) -> object:
    """Turn a PyMC or a frozen SciPy distribution into a prior. Anything else stays as it is."""
    if isinstance(belief, rv_frozen):
        return prior.from_scipy(belief)
    if isinstance(belief, Variable):
        return prior.simplest(_from_pymc(belief))
    return belief


def _from_pymc(variable: Variable) -> SciPyPrior:
    node = variable.owner
    if node is None or not isinstance(node.op, MeasurableOp):
        raise ValueError("Give a distribution such as pm.Gamma.dist(2, 1), and not an expression.")
    cut = isinstance(node.op, TruncatedRV)
    name = node.op.base_rv_op.name if cut else node.op.name
    if name not in _FROM_PYMC:
        raise ValueError(f"{name!r} cannot be a prior. These can: {listed(_FROM_PYMC, 30)}.")
    if node.default_output().ndim:
        raise ValueError("A prior is one distribution, and this is an array of them.")
    inputs = [x for x in node.inputs if isinstance(x, TensorVariable) and not x.ndim]
    if any(x.owner and isinstance(x.owner.op, MeasurableOp) for x in ancestors(inputs)):
        raise ValueError(
            "A prior's own arguments must be numbers. For a prior on them, write the graph "
            "yourself, and give it to Custom or its draws to from_posterior."
        )
    values = [float(x.eval(mode="FAST_COMPILE")) for x in inputs]
    if not cut:
        return _FROM_PYMC[name](*values)
    return replace(_FROM_PYMC[name](*values[:-2]), lower=values[-2], upper=values[-1])
