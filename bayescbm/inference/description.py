"""A model as plain data: its parameters, its JSON form and its structure."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.stats.distributions import rv_frozen

from bayescbm.prior import Prior, SciPyPrior, Support
from bayescbm.support import checks
from bayescbm.support.text import suggestion

type Belief = Prior | float | None
"""What a parameter's argument holds: a prior, a fixed number, or None for the default prior."""

_PRIORS = {family.__name__: family for family in Prior.__subclasses__()}
_PRIORS["Distribution"] = SciPyPrior  # its name in fits of format 2


class Parameter(NamedTuple):
    """A parameter's argument, and the values that it can take."""

    belief: Belief
    support: Support


def parameter(support: Support = Support.POSITIVE, default: Belief = None) -> Any:
    """Declare a model's field as a parameter, which takes a prior or a number."""
    return field(default=default, metadata={"support": support})


@dataclass(frozen=True)
class Description:
    """Frozen priors and options.

    A field declared with `parameter` is one parameter. If it holds a dict, each entry is one,
    named ``field[key]``. A field that holds another description adds its parameters as
    ``field_name``.
    """

    families: ClassVar[dict[str, type["Description"]]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Description.families[cls.__name__] = cls

    def __post_init__(self) -> None:
        for name, (belief, support) in self.parameters().items():
            if isinstance(belief, Prior):
                try:
                    belief.on(support)
                except ValueError as error:
                    raise ValueError(f"The prior on {name} does not suit it: {error}") from None
            elif belief is not None and not checks.is_number(belief):
                raise ValueError(
                    f"{name} must be a number or a prior such as prior.between(1.5, 3), "
                    f"not {belief!r}."
                )
            elif belief is not None and not support.holds(checks.finite(name, belief)):
                raise ValueError(f"{name} must be {support.words}, not {belief!r}.")

    def parameters(self) -> dict[str, Parameter]:
        """List the parameters in use. A family drops those that its options switch off."""
        found: dict[str, Parameter] = {}
        for item in fields(self):
            value, support = getattr(self, item.name), item.metadata.get("support")
            if isinstance(value, Description):
                found |= {f"{item.name}_{name}": p for name, p in value.parameters().items()}
            elif support and isinstance(value, Mapping):
                found |= {f"{item.name}[{k}]": Parameter(v, support) for k, v in value.items()}
            elif support:
                found[item.name] = Parameter(value, support)
        return found

    def priors(self) -> dict[str, Prior]:
        """List the parameters that are not fixed, each with the prior in the form it takes."""
        return {
            name: belief.on(support)
            for name, (belief, support) in self.parameters().items()
            if isinstance(belief, Prior)
        }

    def with_parameters(self, beliefs: Mapping[str, Belief]) -> Self:
        """Copy the description with other priors or values for some parameters."""
        known = self.parameters()
        for name in beliefs.keys() - known.keys():
            raise ValueError(
                f"{type(self).__name__} has no parameter {name!r}. {suggestion(name, known)}"
            )
        changes: dict[str, Any] = {}
        for item in fields(self):
            name, value = item.name, getattr(self, item.name)
            if isinstance(value, Description):
                inner = [key for key in value.parameters() if f"{name}_{key}" in beliefs]
                changes[name] = value.with_parameters({k: beliefs[f"{name}_{k}"] for k in inner})
            elif "support" in item.metadata and isinstance(value, Mapping):
                changes[name] = {k: beliefs.get(f"{name}[{k}]", v) for k, v in value.items()}
            elif name in beliefs:
                changes[name] = beliefs[name]
        return replace(self, **changes)

    def widened(self, factor: float) -> Self:
        """Copy the description with each prior's spread multiplied by `factor`."""
        return self.with_parameters({n: p.widened(factor) for n, p in self.priors().items()})

    def variable(self, name: str) -> str:
        """Give the name in the posterior of the variable that a parameter's prior is about."""
        return variable_name(name)

    def structure(self) -> tuple:
        """Give all that the graph depends on, which leaves out the parameters' numbers."""
        options = [
            value.structure() if isinstance(value, Description) else repr(value)
            for item in fields(self)
            if "support" not in item.metadata
            for value in [getattr(self, item.name)]
        ]
        return (type(self), *options, *self.prior_kinds())

    def prior_kinds(self) -> list[tuple[str, object]]:
        """Give the kind of each parameter's prior, which is part of the structure."""
        priors = self.priors()
        return [(name, priors[name].kind if name in priors else None) for name in self.parameters()]


def prior_distributions(model: Description) -> dict[str, rv_frozen]:
    """Give the prior of each parameter that is not fixed, as a frozen SciPy distribution."""
    known = model.parameters()
    return {name: x.distribution(known[name].support) for name, x in model.priors().items()}


def variable_name(name: str) -> str:
    """Make a name that PyMC and netCDF accept: neither allows a slash."""
    return name.replace("/", "\N{DIVISION SLASH}").replace("::", "\N{PROPORTION}")


def encode(value: Any) -> Any:
    """Turn a description, or anything in one, into what JSON can hold."""
    if is_dataclass(value):
        arguments = {item.name: encode(getattr(value, item.name)) for item in fields(value)}
        kind = "prior" if isinstance(value, Prior) else "family"
        return {kind: type(value).__name__, "arguments": arguments}
    if isinstance(value, Mapping):
        return {"entries": {key: encode(entry) for key, entry in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(entry) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(value: Any, family: Callable[[str], type[Description]]) -> Any:
    """Undo `encode`. Only known priors and model families are ever constructed."""
    if isinstance(value, list):
        return tuple(decode(entry, family) for entry in value)
    if not isinstance(value, dict):
        return value
    if "entries" in value:
        return {key: decode(entry, family) for key, entry in value["entries"].items()}
    made = _PRIORS[value["prior"]] if "prior" in value else family(value["family"])
    return made(**{name: decode(entry, family) for name, entry in value["arguments"].items()})
