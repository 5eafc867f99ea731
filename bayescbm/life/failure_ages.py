"""The ages at which units fail, among those that fail at all."""

from typing import Any, Self

import numpy as np

from bayescbm.life.base import Life

_FOREVER = 1e40
_DRAWS = 64


def failing_share(life: Life, before: float = _FOREVER) -> np.ndarray:
    """Give the share of units that fail before an age, with a last axis of length 1."""
    share = -np.expm1(-life.cumulative_hazard_values(np.array([min(before, _FOREVER)])))
    return np.broadcast_to(share, (*life.shape, 1))


def failure_ages(life: Life, shares: np.ndarray, before: float = _FOREVER) -> np.ndarray:
    """Give quantiles of the failures that come `before` an age, as (some draws, share)."""
    few = life.thin(_DRAWS)
    ages = few.inverse_values(-np.log1p(-shares * failing_share(few, before)))
    ages = np.broadcast_to(ages, (*few.shape, shares.size)).reshape(-1, shares.size)
    return ages[np.isfinite(ages).all(axis=1)]


class Failing(Life):
    """The life of a unit that is known to fail sooner or later."""

    def __init__(self, life: Life) -> None:
        self.life = life
        super().__init__(share=life.labelled(failing_share(life)[..., 0].clip(1e-12)))
        life._passed_on(self)

    def isel(self, **positions: Any) -> Self:
        part = super().isel(**positions)
        part.life = self.life.isel(**positions)
        return part

    @np.errstate(divide="ignore")
    def cumulative_hazard_values(self, t: np.ndarray) -> np.ndarray:
        failed = -np.expm1(-self.life.cumulative_hazard_values(t)) / self.array("share")
        return -np.log1p(-np.where(failed > 1 - 1e-13, 1.0, failed))

    def inverse_values(self, level: np.ndarray) -> np.ndarray:
        failed = -np.expm1(-np.minimum(level, 25.0)) * self.array("share")
        return self.life.inverse_values(-np.log1p(-failed))
