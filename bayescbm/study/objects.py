"""From the tables of a study file to priors, models and costs."""

import inspect
from collections.abc import Callable, Mapping
from types import UnionType
from typing import TYPE_CHECKING, Any, TypeAliasType, Union, get_args, get_origin

from bayescbm import prior
from bayescbm.decide.costs import Costs
from bayescbm.errors import DataError
from bayescbm.models.families import family
from bayescbm.support.text import suggestion

if TYPE_CHECKING:  # PyMC is slow to import
    from bayescbm.assess.ensemble import Ensemble
    from bayescbm.inference.model import Model

_PRIORS: dict[str, Callable[..., prior.Prior]] = {
    "between": prior.between,
    "lognormal": prior.LogNormal,
    "normal": prior.Normal,
    "gamma": prior.Gamma,
    "beta": prior.Beta,
    "uniform": prior.Uniform,
    "bearing_life": prior.bearing_life,
    "mixture": prior.mixture,
}


def call[T](
    function: Callable[..., T], values: Mapping[str, Any], file: str, table: str, *first: object
) -> T:
    """Call with a table's keys as arguments, and report any mistake as one in the study file."""
    if not isinstance(values, Mapping):
        raise DataError(f"{file}: {table!r} must be a table of keys, not {values!r}.")
    known = dict(list(inspect.signature(function).parameters.items())[len(first) :])
    for key in values:
        if key not in known:
            raise DataError(f"{file}: unknown key '{table}.{key}'. {suggestion(key, known)}")
    for key, argument in known.items():
        if argument.default is argument.empty and key not in values:
            raise DataError(f"{file}: the key '{table}.{key}' is missing.")
    try:
        return function(*first, **values)
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(f"{file}, in {table!r}: {error}") from None


def make_model(values: Mapping[str, Any], file: str, table: str = "model") -> "Model":
    """Make the model that a table describes. Its `family` is Weibull unless given."""
    if not isinstance(values, Mapping):
        raise DataError(f"{file}: {table!r} must be a table of keys, not {values!r}.")
    made: Any = call(lambda: family(str(values.get("family", "Weibull"))), {}, file, table)
    arguments = {
        key: make_argument(value, file, f"{table}.{key}", _is_by_name(made, key, value))
        for key, value in values.items()
        if key != "family" and (value != "default" or not _is_plain_option(made, key))
    }
    return call(made, arguments, file, table)


def make_ensemble(values: Mapping[str, Any], file: str) -> "Ensemble":
    """Make the ensemble of the `models` that a table lists."""
    from bayescbm.assess.ensemble import Ensemble

    given = {key: x for key, x in values.items() if key != "family"}
    if isinstance(given["models"], list):
        given["models"] = [make_model(x, file, "model.models") for x in given["models"]]
    return call(Ensemble, given, file, "model")


def _is_plain_option(made: type, key: str) -> bool:
    """Tell whether "default" leaves a key out. For a parameter, it asks for the default prior."""
    argument = inspect.signature(made).parameters.get(key)
    return bool(argument and not {prior.Prior, type(None)} <= _alternatives(argument.annotation))


def _is_by_name(made: type, key: str, value: object) -> bool:
    """Tell from a model's signature if a key holds a table by column or mode, and not one prior."""
    argument = inspect.signature(made).parameters.get(key)
    kinds = _alternatives(argument.annotation) if argument else set()
    is_a_prior = prior.Prior in kinds and isinstance(value, dict) and _PRIORS.keys() & value
    return Mapping in kinds and not is_a_prior


def _alternatives(annotation: Any) -> set[object]:
    """List the types that an annotation allows, through its aliases and unions."""
    if isinstance(annotation, TypeAliasType):
        return _alternatives(annotation.__value__)
    if get_origin(annotation) in (Union, UnionType):
        return set().union(*map(_alternatives, get_args(annotation)))
    return {get_origin(annotation) or annotation}


def make_costs(values: Mapping[str, Any], file: str, table: str = "costs") -> Costs:
    """Make costs from their totals, or from their items if there are no totals."""
    itemised = any(key.endswith(("_labour_rate", "_fixed_cost", "_fixed_loss")) for key in values)
    given = {
        key: make_argument(x, file, f"{table}.{key}") if isinstance(x, dict) else x
        for key, x in values.items()
    }
    return call(Costs.itemised if itemised else Costs, given, file, table)


def make_argument(value: Any, file: str, table: str, by_name: bool = False) -> Any:
    """Read a value, a prior, a nested model or, with `by_name`, a table of them by column."""
    if value == "default":
        return None
    if not isinstance(value, dict):
        return value
    if by_name:
        return {key: make_argument(entry, file, f"{table}.{key}") for key, entry in value.items()}
    kind = next((key for key in value if key.lower() in _PRIORS), None)
    if kind is None:
        if value.keys() & {"family", "shape", "scale", "b_life"} or not value:
            return make_model(value, file, table)
        first = next(iter(value))
        raise DataError(f"{file}: unknown prior '{table}.{first}'. {suggestion(first, _PRIORS)}")
    numbers, options = value[kind], {key: x for key, x in value.items() if key != kind}
    if kind.lower() == "mixture":
        each = numbers if isinstance(numbers, dict | list) else [numbers]
        if isinstance(each, list):
            each = [make_argument(x, file, f"{table}.{kind}") for x in each]
        return call(prior.mixture, options, file, table, make_argument(each, file, table, True))
    if isinstance(numbers, dict):
        return call(_PRIORS[kind.lower()], numbers | options, file, table)
    if not isinstance(numbers, list) or len(numbers) != 2:
        raise DataError(f"{file}: '{table}.{kind}' takes two numbers, such as [1.5, 3].")
    return call(_PRIORS[kind.lower()], options, file, table, *numbers)
