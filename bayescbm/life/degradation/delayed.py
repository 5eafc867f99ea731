"""Simulated signals that stay level until their units begin to wear."""

from dataclasses import dataclass

import numpy as np

from bayescbm.life.degradation.paths import Paths

_ERRORS = 3.0, 30.0  # the stretch of a trace, long past failure, that lends its noise


@dataclass(frozen=True, eq=False, kw_only=True)
class DelayedPaths(Paths):
    """Units whose `trace` begins after a `wait`. Until then they read `healthy`, with `noise`."""

    wait: np.ndarray
    healthy: np.ndarray
    noise: np.ndarray

    def signal(self, units: np.ndarray, times: np.ndarray, *, noisy: bool = False) -> np.ndarray:
        units, times = np.broadcast_arrays(units, times)
        errors = np.zeros(units.shape)
        if noisy:
            wait, scale = self.wait[units], self.trace.scale[units]
            lent = scale * (_ERRORS[0] + _ERRORS[1] * times / np.maximum(wait, times + 1e-300))
            errors = self._seen(units, np.where(times < wait, lent, times - wait), True)[1]
        return self.read(units, times, errors)

    def read(self, units: np.ndarray, times: np.ndarray, errors: np.ndarray) -> np.ndarray:
        units, times, errors = np.broadcast_arrays(units, times, errors)
        found, since = self.healthy[units] + self.noise[units] * errors, times - self.wait[units]
        worn = since >= 0
        found[worn] = super().read(units[worn], since[worn], errors[worn])
        return found
