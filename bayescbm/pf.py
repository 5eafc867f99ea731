"""The P-F curve of a defect that grows by Paris's law, and van Zyl's method built on it.

A defect of size ``a`` grows at ``rate * a ** (exponent / 2)``. `exponent` is Paris's m; the thesis
writes m for ``1 - exponent / 2``. Sizes are in any one unit. Where `critical` is left at 1, they
are shares of the critical size, and a unit's condition is ``1 - size``.

Every function broadcasts over arrays. The source is van Zyl, "A predictive method that allows a
condition-based maintenance implementation based on failure statistics and partial knowledge of
failure mechanisms".
"""

from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

__all__ = [
    "baseline_remaining_life",
    "compare_scatter",
    "error_surface",
    "life",
    "life_given_up",
    "size_at",
    "solve_initial",
    "solve_rate",
    "time_to",
    "worst_case_limit",
]

_SCATTER_POINTS = 2000


def size_at(
    time: ArrayLike, initial: ArrayLike, rate: ArrayLike, exponent: ArrayLike
) -> np.ndarray:
    """Give the size of a defect at a time.

    Parameters
    ----------
    time : float or array
        The time since the defect had its `initial` size. A negative time looks back.
    initial, rate, exponent : float or array
        The size at time 0, and Paris's C and m.

    Returns
    -------
    float or array
        Infinite from the blow-up time on, which exists for an exponent above 2.
    """
    start, power = _positive("initial", initial), _power(exponent)
    growth = _positive("rate", rate) * _numbers("time", time) / start**power
    return start * from_linear(growth, power)


def time_to(
    size: ArrayLike, initial: ArrayLike, rate: ArrayLike, exponent: ArrayLike
) -> np.ndarray:
    """Give the time at which a defect reaches a size.

    Parameters
    ----------
    size : float or array
        The size to reach. Infinity gives the blow-up time, and one below `initial` a negative time.
    initial, rate, exponent : float or array
        As for `size_at`.

    Returns
    -------
    float or array
    """
    start, power = _positive("initial", initial), _power(exponent)
    growth = to_linear(_positive("size", size, endless=True) / start, power)
    return growth * start**power / _positive("rate", rate)


def life(
    initial: ArrayLike, rate: ArrayLike, exponent: ArrayLike, critical: ArrayLike = 1.0
) -> np.ndarray:
    """Give the time to the `critical` size (equation 2.5), which is 0 for a defect past it.

    The other arguments are as for `size_at`.
    """
    return np.maximum(time_to(_positive("critical", critical), initial, rate, exponent), 0)


def solve_rate(
    life: ArrayLike, initial: ArrayLike, exponent: ArrayLike, critical: ArrayLike = 1.0
) -> np.ndarray:
    """Give the rate at which an `initial` defect reaches the `critical` size after `life`."""
    if np.any(_positive("initial", initial) >= _positive("critical", critical)):
        raise ValueError("The initial defect must be smaller than the critical size.")
    return time_to(critical, initial, 1.0, exponent) / _positive("life", life)


def solve_initial(
    life: ArrayLike, rate: ArrayLike, exponent: ArrayLike, critical: ArrayLike = 1.0
) -> np.ndarray:
    """Give the initial defect that reaches the `critical` size after `life`.

    Below an exponent of 2, even the least defect fails in a finite time. A longer life gives 0.
    """
    return size_at(-_positive("life", life), _positive("critical", critical), rate, exponent)


def worst_case_limit(first_reading: ArrayLike, assumed: ArrayLike = 0.3) -> np.ndarray:
    """Give the thesis's limit for a signal that is proportional to the defect (section 4.3).

    Parameters
    ----------
    first_reading : float or array
        The reading on installation.
    assumed : float or array
        The largest initial defect thought possible, as a share of the critical size.

    Returns
    -------
    float or array
        The reading at which a unit that began with the `assumed` defect would fail.
    """
    return _positive("first_reading", first_reading) / _share("assumed", assumed)


def life_given_up(initial: ArrayLike, assumed: ArrayLike, exponent: ArrayLike) -> np.ndarray:
    """Give the share of life that is lost by replacing at the `worst_case_limit`.

    `initial` is the true defect, and `assumed` the one behind the limit, both as shares of the
    critical size. The result is negative where the unit fails before it reaches the limit.
    """
    limit = worst_case_limit(_share("initial", initial), assumed)
    return 1 - time_to(limit, initial, 1.0, exponent) / life(initial, 1.0, exponent)


def baseline_remaining_life(
    reading: ArrayLike,
    typical_life: ArrayLike,
    exponent: ArrayLike,
    critical: ArrayLike = 1.0,
    assumed: ArrayLike = 0.3,
) -> np.ndarray:
    """Give the remaining life by the thesis's method: one assumed curve for the whole fleet.

    Parameters
    ----------
    reading : float or array
        The latest reading.
    typical_life : float or array
        The life that the failure statistics give, such as their mean.
    exponent : float or array
        Paris's m.
    critical : float or array
        The critical size, or the `worst_case_limit` for an indirect reading.
    assumed : float or array
        The assumed initial defect, as a share of `critical`.

    Returns
    -------
    float or array
        The time from `reading` to `critical` along that curve. A reading below the assumed defect
        counts as a new unit.
    """
    start = _share("assumed", assumed)
    size = np.maximum(_numbers("reading", reading) / _positive("critical", critical), start)
    return life(size, solve_rate(typical_life, start, exponent), exponent)


def error_surface(
    condition: ArrayLike, initial: ArrayLike, assumed: ArrayLike, exponent: float
) -> np.ndarray:
    """Give the error in time of a curve with the right life and the wrong start (chapter 3).

    Parameters
    ----------
    condition : float or array
        Where to compare the curves: 1 less the size as a share of the critical size.
    initial, assumed : float or 1-D array
        The true and the assumed initial defects, as shares of the critical size.
    exponent : float
        Paris's m.

    Returns
    -------
    array
        The gap between the times at which the two curves reach the condition, as a share of the
        true time. The axes are those of `condition`, `initial` and `assumed`, in that order.
    """
    true, guess = _share("initial", initial), _share("assumed", assumed)
    size = 1 - _numbers("condition", condition)
    if np.any(size <= max(true.max(), guess.max())) or np.any(size > 1):
        raise ValueError("Each condition must be 0 or more, and below every initial condition.")
    size = size.reshape(size.shape + (1,) * (true.ndim + guess.ndim))
    true = true.reshape(true.shape + (1,) * guess.ndim)
    reached, predicted = (
        time_to(size, start, 1.0, exponent) / life(start, 1.0, exponent) for start in (true, guess)
    )
    return np.abs(predicted / reached - 1)


def compare_scatter(variation: ArrayLike, initial: float, exponent: float) -> dict[str, np.ndarray]:
    """Compare the scatter in life from varying the defect, and from varying the rate (appendix A).

    Parameters
    ----------
    variation : float or array
        The coefficient of variation of whichever is varied. It is lognormal, so stays above 0.
    initial : float
        The mean initial defect, as a share of the critical size.
    exponent : float
        Paris's m.

    Returns
    -------
    dict
        The coefficient of variation of life under "initial" and under "rate". Neither depends on
        the mean rate.
    """
    sigma = np.sqrt(np.log1p(_positive("variation", variation) ** 2))[..., None]
    shares = (np.arange(_SCATTER_POINTS) + 0.5) / _SCATTER_POINTS
    scores = np.array([NormalDist().inv_cdf(share) for share in shares])
    factor, start = np.exp(sigma * scores - sigma**2 / 2), _share("initial", initial)
    lives = {"initial": life(start * factor, 1.0, exponent), "rate": life(start, factor, exponent)}
    return {name: x.std(axis=-1) / x.mean(axis=-1) for name, x in lives.items()}


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def to_linear(ratio: ArrayLike, power: ArrayLike) -> np.ndarray:
    """Give ``(ratio ** power - 1) / power``, in which growth is linear in time, or its limit."""
    log, power = np.log(ratio), np.asarray(power)
    return np.where(power == 0, log, np.expm1(power * log) / power)[()]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def from_linear(level: ArrayLike, power: ArrayLike) -> np.ndarray:
    """Undo `to_linear`. Levels beyond its range give 0 or infinity."""
    level, power = np.asarray(level), np.asarray(power)
    return np.exp(np.where(power == 0, level, np.log1p(np.maximum(power * level, -1)) / power))


def _power(exponent: ArrayLike) -> np.ndarray:
    values = _numbers("exponent", exponent)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(
            f"exponent is Paris's m, which is 0 or more, not {exponent!r}. The thesis's m of -1.1 "
            "is an exponent of 4.2."
        )
    return 1 - values / 2


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    values = np.asarray(value, dtype=float)
    if np.isnan(values).any():
        raise ValueError(f"{name} must not be NaN.")
    return values


def _positive(name: str, value: ArrayLike, *, endless: bool = False) -> np.ndarray:
    values = _numbers(name, value)
    if not np.all((values > 0) & (endless | np.isfinite(values))):
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return values


def _share(name: str, value: ArrayLike) -> np.ndarray:
    values = _positive(name, value)
    if np.any(values >= 1):
        raise ValueError(f"{name} is a share of the critical size, so below 1, not {value!r}.")
    return values
