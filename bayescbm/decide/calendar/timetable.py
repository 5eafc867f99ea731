"""When a policy that needs no readings next acts. The work list and the spares share this."""

from typing import NamedTuple

import numpy as np

_HAIR = 1e-9  # of an interval, so that rounding never moves work to the next date


class Timetable(NamedTuple):
    """Planned work is due from an `age`, and waits for one of the dates that come `every` so often.

    The first date is at the running time `first` from now. With `every` 0 no work waits. If units
    are `tested` at intervals, a failure stays hidden until the next test.
    """

    age: float
    every: float = 0.0
    first: float = 0.0
    tested: float = 0.0

    def date(self, ages: np.ndarray | float, clock: np.ndarray | float = 0.0) -> np.ndarray:
        """Give the date, counted from 1, for units that have these ages at the time `clock`."""
        # A unit that has just been fitted on one date is not replaced again on that date.
        due = clock + np.maximum(max(self.age, 1e3 * _HAIR * self.every) - ages, 0)
        return 1 + np.maximum(np.ceil((due - self.first) / self.every - _HAIR), 0)

    def wait(self, ages: np.ndarray | float, clock: np.ndarray | float = 0.0) -> np.ndarray:
        """Give the running time from `clock` until those units' planned replacement."""
        if not self.every:
            return np.maximum(self.age - ages, 0)
        return self.first + (self.date(ages, clock) - 1) * self.every - clock

    def found(self, ages: np.ndarray | float, lives: np.ndarray | float) -> np.ndarray:
        """Give the time until failure is noticed, for units of these ages and remaining lives."""
        if not self.tested:
            return np.asarray(lives)
        if np.isinf(self.tested):
            return np.full(np.broadcast(ages, lives).shape, np.inf)
        return (np.floor((ages + lives) / self.tested + _HAIR) + 1) * self.tested - ages

    def scaled(self, ratio: float) -> "Timetable":
        """Put it in another unit of time."""
        return Timetable(*(ratio * time for time in self))
