"""What a model writes its PyMC graph with.

A graph sees data and prior values only as `pm.Data`, so one compiled graph serves every data set
and every prior of the same family.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from bayescbm.inference.description import Description, variable_name
from bayescbm.prior import IN_PYMC, Mixture, Normal, Prior, SciPyPrior, Support, Uniform

type Tensor = Any


@dataclass(frozen=True)
class Inputs:
    """The numbers that a graph needs from the data.

    Attributes
    ----------
    arrays
        Numbers and arrays, without NaN. The graph reads them as ``graph.data[name]``.
    coords
        The labels of each dimension. ``record`` labels the terms of the likelihood.
    weights
        How many units each record stands for, if not one.
    """

    arrays: Mapping[str, Any]
    coords: Mapping[str, Sequence | np.ndarray] = field(default_factory=dict)
    weights: np.ndarray | None = None


def feed(model: Description, inputs: Inputs) -> dict[str, np.ndarray]:
    """Gather every number that the graph takes: data, fixed values, prior values and lengths."""
    values = {name: np.asarray(array) for name, array in inputs.arrays.items()}
    priors = model.priors()
    for name, (belief, _) in model.parameters().items():
        numbers = priors[name].numbers() if name in priors else {"value": belief}
        values |= {f"{name}_{key}": np.asarray(x, dtype=float) for key, x in numbers.items()}
    if inputs.weights is not None:
        values["record_weights"] = np.asarray(inputs.weights, dtype=float)
    return values | {f"{dim}_length": np.asarray(len(x)) for dim, x in inputs.coords.items()}


class Graph:
    """A `pm.Model` under construction. Inside `Model.graph`, PyMC calls add to it as usual.

    Attributes
    ----------
    data : dict
        The model's `Inputs.arrays`, as tensors.
    """

    def __init__(self, model: Description, inputs: Inputs) -> None:
        self._description = model
        self.model = pm.Model(coords=dict(inputs.coords), model=None)
        self.data: dict[str, Tensor] = {
            f"{dim}_length": length for dim, length in self.model.dim_lengths.items()
        }
        with self.model:
            for name, values in feed(model, inputs).items():
                if name not in self.data:
                    self.data[name] = pm.Data(f"{variable_name(name)}_data", values)
        self.parameters: dict[str, Tensor] = {}
        self.prior_variables: list[Tensor] = []
        self.terms: list[Tensor] = []
        self.standardised: dict[str, tuple[str, str]] = {}  # the data of each's offset and factor
        self.cuts: dict[str, Tensor] = {}  # the data at which a parameter's prior is cut off

    def parameter(self, name: str, *, below: Tensor = None) -> Tensor:
        """Give a parameter's tensor: its fixed value, or a random variable with its prior.

        Parameters
        ----------
        name : str
            A key of the model's `parameters()`.
        below : tensor, optional
            A value past which the likelihood is zero, so that the sampler need not look there.
        """
        prior = self._description.priors().get(name)
        label = self._description.variable(name)
        if prior is None:
            return pm.Deterministic(label, self.data[f"{name}_value"] + 0.0)
        values = {key: self.data[f"{name}_{key}"] for key in prior.numbers()}
        support = self._description.parameters()[name].support
        if any(below is x for x in self.data.values()):
            self.cuts[name] = below
        if isinstance(prior, Mixture):
            tensor = variable = _mixture(label, prior, values, support, below)
        elif isinstance(prior, Normal) and support is Support.REAL:
            # Standardised, so that a sampler's first steps suit any unit of measurement.
            variable = pm.Normal(f"{label}_standardised")
            self.standardised[label] = f"{name}_mu", f"{name}_sigma"
        elif isinstance(prior, SciPyPrior):
            variable = _standard(f"{label}_standardised", prior, values, below)
            self.standardised[label] = f"{name}_loc", f"{name}_scale"
        else:
            tensor = variable = _variable(label, prior, values, support, below)
        if label in self.standardised:
            offset, factor = (self.data[x] for x in self.standardised[label])
            tensor = pm.Deterministic(label, offset + factor * variable)
        self.prior_variables.append(variable)
        self.parameters[name] = tensor
        return tensor

    def observe(
        self,
        name: str,
        logp: Callable[..., Tensor],
        observed: Tensor,
        *,
        random: Callable[..., np.ndarray] | None = None,
        **arguments: Tensor,
    ) -> None:
        """Add an observed variable.

        Parameters
        ----------
        name : str
            The variable's name.
        logp : callable
            ``logp(observed, **arguments)`` gives the log-likelihood of each ``record``, with
            constants. Terms of several observed variables are added record by record.
        observed : tensor
            One of `data`.
        random : callable, optional
            ``random(rng, observed, **arguments)`` simulates `observed` from NumPy values.
        **arguments
            Every tensor that `logp` needs, of any shape.
        """
        tensors = [pt.as_tensor(value) for value in (observed, *arguments.values())]
        cores = [
            f"({','.join(f'd{i}x{axis}' for axis in range(tensor.ndim))})"
            for i, tensor in enumerate(tensors)
        ]
        weights = self.data.get("record_weights", 1.0)

        def weighted(value: Tensor, weights: Tensor, _: Tensor, *values: Tensor) -> Tensor:
            return weights * logp(value, **dict(zip(arguments, values, strict=True)))

        def simulate(
            _: object,
            like: np.ndarray,
            *values: np.ndarray,
            rng: object = None,
            size: object = None,
        ) -> np.ndarray:
            if random is None:
                raise NotImplementedError(f"{name} cannot be simulated from the graph.")
            return random(rng, like, **dict(zip(arguments, values, strict=True)))

        weight_core = "(w)" if "record_weights" in self.data else "()"
        pm.CustomDist(
            name,
            weights,
            *tensors,
            logp=weighted,
            random=simulate,
            signature=f"{weight_core},{','.join(cores)}->{cores[0]}",
            observed=observed,
        )
        self.terms.append(logp(observed, **dict(zip(arguments, tensors[1:], strict=True))))


def _variable(
    name: str | None, prior: Prior, values: dict[str, Tensor], support: Support, below: Tensor
) -> Tensor:
    """Make the random variable. Cutting it at `below` leaves the posterior as it is."""
    if isinstance(prior, Normal) and support is not Support.REAL:
        upper = below if below is not None or np.isinf(support.high) else support.high
        return _made(pm.TruncatedNormal, name, **values, lower=support.low, upper=upper)
    family = getattr(pm, type(prior).__name__)
    if below is None:
        return _made(family, name, **values)
    if isinstance(prior, Uniform):
        return family(name, values["lower"], pt.minimum(values["upper"], below))
    return pm.Truncated(name, family.dist(**values), lower=support.low, upper=below)


def _mixture(
    name: str, prior: Mixture, values: dict[str, Tensor], support: Support, below: Tensor
) -> Tensor:
    """Make the variable of a mixture of experts, for `build`. A fit samples each by itself."""

    def logp(value: Tensor, *numbers: Tensor) -> Tensor:
        given, terms = dict(zip(values, numbers, strict=True)), []
        for at, expert in enumerate(prior.priors):
            own = {key: given[f"{key}_of_{at}"] for key in expert.numbers()}
            shift, factor = own.get("loc", 0.0), own.get("scale", 1.0)
            if isinstance(expert, SciPyPrior):
                law = _standard(None, expert, own, None)
            else:
                law = _variable(None, expert, own, support, None)
            weight = pt.log(given[f"weight_of_{at}"] / factor)
            terms.append(weight + pm.logp(law, (value - shift) / factor))
        return pt.logsumexp(pt.stack(terms), axis=0)

    def random(*_: object, rng: np.random.Generator, size: Any = None) -> np.ndarray:
        return prior.distribution(support).rvs(size=size or None, random_state=rng)

    low, high = (x if np.isfinite(x) else None for x in (support.low, support.high))
    edges = low, high if below is None else below
    return pm.CustomDist(
        name,
        *values.values(),
        logp=logp,
        random=random,
        support_point=lambda _, __, centre, *___: centre,
        default_transform=None if support is Support.REAL else Interval(bounds_fn=lambda *_: edges),
    )


def _made(family: Any, name: str | None, *arguments: Tensor, **named: Tensor) -> Tensor:
    """Add a variable to the model, or without a name give only its distribution."""
    return family.dist(*arguments, **named) if name is None else family(name, *arguments, **named)


def _standard(
    name: str | None, prior: SciPyPrior, values: dict[str, Tensor], below: Tensor
) -> Tensor:
    """Make the variable of one of SciPy's families, before its `loc` and `scale`."""
    title, arguments = IN_PYMC[prior.family]
    family = getattr(pm, title)
    given = arguments(*(values[f"shape{at}"] for at in range(len(prior.shapes))))
    limits: dict[str, Tensor] = {
        side: values[side] for side in ("lower", "upper") if side in values
    }
    if below is not None:
        limits["upper"] = pt.minimum(limits.get("upper", np.inf), below)
    if not limits:
        return _made(family, name, **given)
    limits = {side: (x - values["loc"]) / values["scale"] for side, x in limits.items()}
    edges = SciPyPrior(prior.family, prior.shapes).distribution().support()
    for side, edge, within in zip(("lower", "upper"), edges, (pt.maximum, pt.minimum), strict=True):
        if np.isfinite(edge):  # the sampler's coordinates follow the limits alone
            limits[side] = within(limits.get(side, edge), edge)
    return _made(pm.Truncated, name, family.dist(**given), **limits)
