"""The duration of one stage, for compiled code.

A law is an array of (family, shape, log scale). A stage that is left out lasts no time.
"""

import math

import numpy as np

from bayescbm.numerics.compiling import compiled, inlined, repeatable
from bayescbm.numerics.exponentials import vector_exp, vector_log
from bayescbm.numerics.special import LOG_ROOT_TAU

FIRST, SECOND, THIRD = range(3)  # the rows of `laws`, one for each stage
FAMILY, SHAPE, LOG_SCALE = range(3)  # the fields of a law
VALUE = 0  # the row of a function's values, above those of its slopes in SHAPE and LOG_SCALE
WEIBULL, LOGNORMAL, ABSENT = range(3)


@inlined
def quick_exp(x: float) -> float:
    """Give ``exp(x)`` for x held to ±200, so that sums and products of it stay in range."""
    x = 200.0 if x > 200.0 else x
    return vector_exp(x if x > -200.0 else -200.0)


@repeatable
def log_densities(law: np.ndarray, log_age: np.ndarray, out: np.ndarray) -> None:
    """Fill three rows: the log density, and its slopes in shape and in log scale."""
    shape, log_scale = law[SHAPE], law[LOG_SCALE]
    value, by_shape, by_scale = out[VALUE], out[SHAPE], out[LOG_SCALE]
    log_shape, inverse = math.log(shape), 1 / shape
    if law[FAMILY] == WEIBULL:
        for i in range(len(log_age)):
            ratio = log_age[i] - log_scale
            hazard = quick_exp(shape * ratio)
            value[i] = log_shape - log_age[i] + shape * ratio - hazard
            by_shape[i], by_scale[i] = inverse + ratio * (1 - hazard), shape * (hazard - 1)
    else:
        for i in range(len(log_age)):
            z = (log_age[i] - log_scale) * inverse
            value[i] = -0.5 * z * z - log_shape - log_age[i] - LOG_ROOT_TAU
            by_shape[i], by_scale[i] = (z * z - 1) * inverse, z * inverse


@repeatable
def log_survivals(law: np.ndarray, log_age: np.ndarray, out: np.ndarray) -> None:
    """Do as `log_densities`, for the chance of lasting longer."""
    shape, log_scale = law[SHAPE], law[LOG_SCALE]
    value, by_shape, by_scale = out[VALUE], out[SHAPE], out[LOG_SCALE]
    if law[FAMILY] == WEIBULL:
        for i in range(len(log_age)):
            ratio = log_age[i] - log_scale
            hazard = quick_exp(shape * ratio)
            value[i], by_shape[i], by_scale[i] = -hazard, -hazard * ratio, hazard * shape
    else:
        for i in range(len(log_age)):
            z = (log_age[i] - log_scale) / shape
            value[i] = _log_normal_tail(z)
            by_scale[i] = math.exp(-0.5 * z * z - LOG_ROOT_TAU - value[i]) / shape
            by_shape[i] = by_scale[i] * z


@repeatable
def _log_normal_tail(z: float) -> float:
    if z < 30:
        return math.log(0.5 * math.erfc(z / math.sqrt(2)))
    return -0.5 * z * z - LOG_ROOT_TAU - math.log(z) + math.log1p(3 / z**4 - 1 / z**2)


@compiled
def cumulative(law: np.ndarray, age: float) -> float:
    """Give the cumulative hazard."""
    if age <= 0:
        return 0.0
    ratio = math.log(age) - law[LOG_SCALE]
    if law[FAMILY] == WEIBULL:
        return math.exp(min(law[SHAPE] * ratio, 200.0))
    return -_log_normal_tail(ratio / law[SHAPE]) if law[FAMILY] == LOGNORMAL else 1e87


@compiled
def survival(law: np.ndarray, age: float) -> float:
    """Give the chance of lasting longer."""
    return math.exp(-cumulative(law, age))


@repeatable
def densities_within(
    law: np.ndarray, start: float, width: float, nodes: np.ndarray, out: np.ndarray
) -> None:
    """Fill in the density at some shares of a window, as a share of the greatest of them."""
    shape, log_scale, weibull = law[SHAPE], law[LOG_SCALE], law[FAMILY] == WEIBULL
    for k in range(len(nodes)):
        ratio = vector_log(start + width * nodes[k]) - log_scale
        by_weibull = (shape - 1) * ratio - quick_exp(shape * ratio)
        out[k] = by_weibull if weibull else -0.5 * (ratio / shape) ** 2 - ratio
    top = -1e300
    for k in range(len(nodes)):
        top = max(top, out[k])
    for k in range(len(nodes)):
        out[k] = vector_exp(out[k] - top)


@compiled
def mean(law: np.ndarray) -> float:
    """Give the mean duration."""
    if law[FAMILY] == ABSENT:
        return 0.0
    extra = math.lgamma(1 + 1 / law[SHAPE]) if law[FAMILY] == WEIBULL else law[SHAPE] ** 2 / 2
    return math.exp(min(law[LOG_SCALE] + extra, 600.0))


@compiled
def mean_up_to(law: np.ndarray, age: float) -> float:
    """Give the mean of the duration cut off at an age, which is the integral of survival."""
    if age <= 0 or law[FAMILY] == ABSENT:
        return 0.0
    if law[FAMILY] == LOGNORMAL:
        z = (math.log(age) - law[LOG_SCALE]) / law[SHAPE]
        return age * survival(law, age) + mean(law) * 0.5 * math.erfc(
            (law[SHAPE] - z) / math.sqrt(2)
        )
    hazard, power = cumulative(law, age), 1 / law[SHAPE]
    if hazard > 36 + 3 * power:
        return mean(law)
    total = term = 1.0  # the series of the lower incomplete gamma function
    while term > 1e-15 * total:
        power += 1
        term *= hazard / power
        total += term
    return age * math.exp(-hazard) * total


@repeatable
def cut_off_at(
    law: np.ndarray,
    width: float,
    shares: np.ndarray,
    survivals: np.ndarray,
    means: np.ndarray,
    room: np.ndarray,
) -> None:
    """Fill in `survival` and `mean_up_to` at some shares of a width, a Weibull's all at once."""
    size, shape, log_scale = len(shares), law[SHAPE], law[LOG_SCALE]
    if law[FAMILY] != WEIBULL or width <= 0:
        for k in range(size):
            survivals[k] = survival(law, width * shares[k])
            means[k] = mean_up_to(law, width * shares[k])
        return
    hazards, power, whole = survivals, 1 / shape, mean(law)
    far, most = 36 + 3 * power, 0.0
    for k in range(size):
        hazards[k] = quick_exp(shape * (vector_log(width * shares[k] + 1e-290) - log_scale))
    for k in range(size):
        means[k] = room[k] = 1.0 if hazards[k] <= far else 0.0
        most = max(most, hazards[k] * room[k])
    total = term = 1.0  # the series at the greatest hazard is the last to settle
    while term > 1e-15 * total:
        power += 1
        term *= most / power
        total, inverse = total + term, 1 / power
        for k in range(size):
            room[k] *= hazards[k] * inverse
            means[k] += room[k]
    for k in range(size):
        within, survivals[k] = hazards[k] <= far, vector_exp(-hazards[k])
        means[k] = width * shares[k] * survivals[k] * means[k] if within else whole


@compiled
def reach(law: np.ndarray) -> float:
    """Give an age that about one duration in a million exceeds."""
    if law[FAMILY] == ABSENT:
        return 0.0
    return math.exp(
        min(
            law[LOG_SCALE] + (2.64 / law[SHAPE] if law[FAMILY] == WEIBULL else 4.75 * law[SHAPE]),
            300.0,
        )
    )
