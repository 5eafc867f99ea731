"""The stretches of time from one reading of a unit to its next, for all units in one vector."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbm.inference.graph import Tensor
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.columns import TIME, VALUE


class Steps:
    """One step for each reading after age 0. A path is a vector of values at their ends.

    Attributes
    ----------
    unit : array
        The position of each step's unit.
    begins, ends, lengths : array
        Its ages.
    values : array
        The reading at its end.
    rows, is_first : array
        The position of that reading, and whether this is its unit's first step.
    """

    def __init__(self, histories: Histories, *, from_zero: bool = False) -> None:
        owners, size = histories.owners, len(histories.units)
        later = (histories.readings[:, TIME] > 0) | from_zero
        self.rows = np.flatnonzero(later)
        self.unit, self.count = owners[later], int(later.sum())
        self.ends, self.values = histories.readings[later][:, [TIME, VALUE]].T
        self.is_first = np.diff(self.unit, prepend=-1) != 0
        self._position = np.arange(self.count)
        self._first = np.maximum.accumulate(self._position * self.is_first)
        self.begins = np.where(self.is_first, 0.0, np.roll(self.ends, 1))
        self.lengths = self.ends - self.begins
        # Positions in the units' starts, followed by the path.
        self._of_reading = np.where(later, size + np.cumsum(later) - 1, owners)
        self._of_last = np.arange(size)
        np.maximum.at(self._of_last, self.unit, size + self._position)

    def at_readings(self, start: Tensor, path: Tensor) -> Tensor:
        """Give the value at every reading, those at age 0 too."""
        return pt.concatenate([start, path])[self._of_reading]

    def at_last(self, start: Tensor, path: Tensor) -> Tensor:
        """Give each unit's value at its last reading, or its start if it has none."""
        return pt.concatenate([start, path])[self._of_last]

    def before(self, own_start: Tensor, path: Tensor) -> Tensor:
        """Give the value at the beginning of each step. `own_start` is that of the step's unit."""
        return pt.switch(self.is_first, own_start, path[np.maximum(self._position - 1, 0)])

    def summed(self, rises: Tensor) -> Tensor:
        """Give the cumulative sum within each unit."""
        total = pt.cumsum(rises)
        return total - (total - rises)[self._first]

    def fading(self, start: Tensor, kept: Tensor, added: Tensor) -> Tensor:
        """Solve ``x = kept * (the x before) + added``, by doubling the reach: no scan is needed."""
        path = added + self.is_first * kept * start[self.unit]
        kept = kept * ~self.is_first
        for doubling in range(int((self._position - self._first).max(initial=0)).bit_length()):
            earlier = np.maximum(self._position - (1 << doubling), 0)
            path, kept = path + kept * path[earlier], kept * kept[earlier]
        return path

    @staticmethod
    def log_density(law: Tensor, rises: Tensor, least: float | None) -> Tensor:
        """Give the log density of rises. With `least`, a rise of 0 stands for any below that."""
        if least is None:
            return pm.logp(law, rises)
        unseen, tied = pm.logcdf(law, least) - np.log(least), pt.eq(rises, 0)
        return pt.switch(tied, unseen, pm.logp(law, pt.switch(tied, least, rises)))

    def walk(
        self,
        name: str,
        rise: Callable[..., Tensor],
        *parameters: Tensor,
        start: Tensor,
        sign: float = 1.0,
        least: float | None = None,
        **options: object,
    ) -> Tensor:
        """Add a path that moves from each unit's `start` by independent ``rise(*parameters)``.

        The variable is the path itself, which readings pin down better than they do its rises.
        `least` is as for `log_density`. The `options` go to `pm.CustomDist`.
        """

        def dist(own_start: Tensor, *given: Tensor) -> Tensor:
            return own_start + sign * self.summed(rise(*given[:-1], size=given[-1]))

        def logp(path: Tensor, own_start: Tensor, *given: Tensor) -> Tensor:
            return self.log_density(
                rise(*given), sign * (path - self.before(own_start, path)), least
            )

        return pm.CustomDist(
            name,
            start[self.unit],
            *(pt.broadcast_to(x, (self.count,)) for x in parameters),
            dist=dist,
            logp=logp,
            support_point=lambda *_: pt.as_tensor(self.values),
            **options,
        )
