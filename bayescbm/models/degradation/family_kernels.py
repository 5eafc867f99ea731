"""The compiled functions of a degradation family."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from bayescbm.models.degradation.kernels.dual import LANES
from bayescbm.models.degradation.kernels.operation import Request


class Kernels(NamedTuple):
    """What the sampler, forecasts and `unit_effects` call."""

    lanes: tuple[str, ...]  # the posterior variables that the kernels take, in order
    terms: Callable[..., None]
    states: Callable[[Request], np.ndarray]
    own_effects: Callable[[Request], np.ndarray]
    effect_names: tuple[str, ...]  # the columns of that
    keeps_lives: bool = False  # whether a recorded life stands, though a reading passed the limit
    wrapped: Callable[..., None] | None = None  # another family's `terms`, if these call them

    @property
    def padded(self) -> tuple[str, ...]:
        """The lanes, with blanks for those that are not used."""
        return (*self.lanes, *[""] * (LANES - len(self.lanes)))


class HasKernels:
    """A family names its usual kernels, and overrides `kernels` if an option needs others."""

    lanes: ClassVar[tuple[str, ...]]
    terms: ClassVar[Callable[..., None]]
    states: ClassVar[Callable[[Request], np.ndarray]]
    own_effects: ClassVar[Callable[[Request], np.ndarray]]
    effect_names: ClassVar[tuple[str, ...]]

    @property
    def kernels(self) -> Kernels:
        """The kernels that suit this model's options."""
        own = type(self)
        return Kernels(own.lanes, own.terms, own.states, own.own_effects, own.effect_names)
