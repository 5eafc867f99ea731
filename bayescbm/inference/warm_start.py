"""Letting a refit begin from earlier draws. They save it work, and its own checks still apply."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import xarray as xr

from bayescbm.inference.description import Description

type Earlier = tuple[Description, xr.Dataset]  # a model, and its posterior

_EARLIER: ContextVar[tuple[Earlier, ...]] = ContextVar("earlier", default=())


@contextmanager
def starting_from(earlier: Iterable[Earlier]) -> Iterator[None]:
    """Offer these to the fits in the block, however deep in a model's own code those are."""
    token = _EARLIER.set(tuple(earlier))
    try:
        yield
    finally:
        _EARLIER.reset(token)


def draws_for(model: Description) -> xr.Dataset | None:
    """Give the draws on offer that suit a model, if exactly one set does."""
    suited = [
        posterior
        for other, posterior in _EARLIER.get()
        if type(other) is type(model) and other.priors().keys() == model.priors().keys()
    ]
    return suited[0] if len(suited) == 1 else None
