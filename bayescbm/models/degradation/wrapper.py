"""A degradation model that is built around another, and adds parameters of its own."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import ClassVar, Self

import xarray as xr

from bayescbm.inference.description import Belief, Description, Parameter
from bayescbm.inference.graph import Graph, Tensor
from bayescbm.models.degradation.conditions import Theta
from bayescbm.models.degradation.model import Degradation


class Wrapper(Degradation):
    """The parameters of `model` keep their names, and its own follow. Mark it `@wrapper`."""

    model: Degradation

    def wrap(self, model: Degradation) -> None:
        """Take the options that all degradation models have from this one."""
        vars(self).update(
            {x.name: getattr(model, x.name) for x in fields(Degradation)}, model=model
        )

    @property
    def _wear(self) -> Degradation:
        return self.model._wear

    @property
    def _own(self) -> dict[str, Parameter]:
        found = Description.parameters(self)
        return {x.name: found[x.name] for x in fields(self) if x.name in found}

    def parameters(self) -> dict[str, Parameter]:
        return self.model.parameters() | self._own

    def with_parameters(self, beliefs: Mapping[str, Belief]) -> Self:
        own = {name: x for name, x in beliefs.items() if name in self._own}
        model = self.model.with_parameters({x: beliefs[x] for x in beliefs.keys() - own.keys()})
        return replace(super().with_parameters(own), model=model)  # type: ignore[call-arg]

    def structure(self) -> tuple:
        return (*super().structure(), self.model.structure())

    def tensors(self, graph: Graph) -> dict[str, Tensor]:
        return self.model.tensors(graph) | {name: self._tensor(graph, name) for name in self._own}

    def _tensor(self, graph: Graph, name: str) -> Tensor:
        return graph.parameter(name)

    def _with_implied(self, theta: Theta) -> Theta:
        return self.model._with_implied(theta)

    def reported(self, posterior: xr.Dataset) -> list[str]:
        own = [name for name in super().reported(posterior) if name in self._own]
        return [*own, *self.model.reported(posterior)]


def wrapper[M](model: type[M]) -> type[M]:
    """Take the fields of `Degradation` off a class that reads them from the model that it wraps."""
    model.__annotations__ |= dict.fromkeys((x.name for x in fields(Degradation)), ClassVar)
    return model
