"""What each degradation family expects of its data, at one set of values and in plain NumPy.

The checks run after every fit, so they must not wait for the kernels of forecasts to compile.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from bayescbm.models.degradation.checks import Course, Expected, Values, judged
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.paris.law import Law

_SCORES = special.ndtri((np.arange(400) + 0.5) / 400)[:, None]  # of simulated units
_NOISIEST = 0.25  # as a share of a crack's size: a noisier reading has no place on a straight line
_APART = "a fit for each kind of unit, or leaving the threshold and the spreads to be learnt"
_LEARNT = "GeneralPath with trend='learnt' (or Onset, if the signal is level at first)"
_CURVES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "linear": lambda share, _: share,
    "power": np.power,
    "exponential": lambda share, shape: np.exp(shape * (share - 1)),
    "logarithmic": lambda share, shape: np.log1p(shape * share),
}


def of_wiener(
    histories: Histories, x: Values, direction: float, effects: str, rng: np.random.Generator
) -> Expected:
    """Expect normal steps, and the first passages of Brownian motion."""
    power, spread = x.get("power", 1.0), x.get("power_spread", 0.0)
    course = _course(histories, direction, "power", power, spread / power)
    owner, steps = course.owner[1:], np.diff(course.age).clip(1e-300)
    within = np.diff(course.owner) == 0

    def scores(residuals: np.ndarray) -> np.ndarray:
        found = np.diff(residuals) / np.sqrt(x["diffusion"] ** 2 * steps + 2 * x["noise"] ** 2)
        if not x["diffusion_spread"]:
            return found
        # Each unit's own scatter, drawn toward the fleet's.
        prior = min(0.5 * (x["diffusion"] / x["diffusion_spread"]) ** 2, 1e6)
        squares = np.bincount(owner, np.where(within, found, 0.0) ** 2)
        return found / np.sqrt((squares + prior) / (np.bincount(owner, within) + prior))[owner]

    def failed_by(ages: np.ndarray) -> np.ndarray:
        positive = "uniform" if effects == "uniform" else "lognormal"
        own = _varied(power, spread, positive, rng)
        drift = _varied(x["drift"], x["drift_spread"], effects, rng)
        worn = drift * np.exp(x.get("coupling", 0.0) * (own - power)) * _clock(ages, own, x)
        scatter = _varied(x["diffusion"], x["diffusion_spread"], positive, rng) * np.sqrt(ages)
        gap, scatter = _gaps(x, direction, rng), np.abs(scatter) + 1e-100
        past, mirrored = (worn - gap) / scatter, (worn + gap) / scatter
        # Those that touched the threshold and fell back: exact for a line, and close for a curve.
        back = np.exp(-0.5 * past.clip(-30, 30) ** 2) * special.erfcx(mirrored.clip(-20) / 2**0.5)
        return (special.ndtr(past) + back / 2).clip(max=1).mean(axis=0)

    trend = _LEARNT if "power" in x else f"trend='power', or {_LEARNT}"
    scatter = "GammaProcess, for wear that comes in jumps" if x["noise"] else "noise=None"
    return Expected(course, scores, failed_by, trend, scatter, f"other effects=, {_APART}")


def of_gamma(
    histories: Histories, x: Values, direction: float, rng: np.random.Generator
) -> Expected:
    """Expect gamma steps, whose shares of a unit's whole wear do not depend on its own factor."""
    power, size = x.get("power", 1.0), x["diffusion"] ** 2 / x["drift"]
    course = _course(histories, direction, "power", power, 0.0)

    def scores(_: np.ndarray) -> np.ndarray:
        owner, within = course.owner[1:], np.diff(course.owner) == 0
        rise = np.diff(course.level) * within
        shape = np.diff(_clock(course.age, power, x)) * within * x["drift"] / size
        whole, shapes = (np.bincount(owner, column)[owner] for column in (rise, shape))
        # Readings are rounded, so a small step may be smaller than it seems, or larger.
        rise = rise + 0.5 * rise[rise > 0].min(initial=np.inf) * (rise == 0)
        share = (rise / whole.clip(1e-300)).clip(0, 1) if whole.any() else np.nan
        chance = special.betainc(shape.clip(1e-9), (shapes - shape).clip(1e-9), share)
        return np.where(whole > 0, special.ndtri(chance.clip(1e-16, 1 - 1e-16)), np.nan)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        own = size * _varied(1.0, x["drift_spread"] / x["drift"], "lognormal", rng)
        shape = x["drift"] * _clock(ages, power, x) / size
        return special.gammaincc(shape.clip(1e-300), _gaps(x, direction, rng) / own).mean(axis=0)

    trend = _LEARNT if "power" in x else f"trend='power', or {_LEARNT}"
    return Expected(course, scores, failed_by, trend, "Wiener(noise=None)", _APART)


def of_path(histories: Histories, x: Values, direction: float, trend: str) -> Expected:
    """Expect plain noise about smooth curves, and lognormal lives."""
    # Except in a power, the bend over a record depends on the share of the life that it covers.
    by_life = trend in ("exponential", "logarithmic")
    slope = x.get("shape_on_life", 0.0) - by_life
    spread = float(np.hypot(x.get("shape_spread", 0.0), slope * x["life_spread"]))
    life = x["median_life"] if by_life else None
    course = _course(histories, direction, trend, x.get("shape", 1.0), spread, life)
    others = " or ".join(
        f"trend={name!r}" for name in ("learnt", *_CURVES) if name not in (trend, "linear")
    )
    return Expected(
        course,
        lambda residuals: np.diff(residuals) / (2**0.5 * x["noise"]),
        lambda ages: special.ndtr(np.log(ages / x["median_life"]) / max(x["life_spread"], 1e-9)),
        others,
        "Wiener(noise=None), in which units wander from their curves",
        _APART,
    )


def of_crack(
    histories: Histories,
    table: np.ndarray,
    x: Values,
    initial: float,
    law: Law,
    rng: np.random.Generator,
) -> Expected:
    """Expect straight lines in the power of size that Paris's law makes linear.

    `table` is as the kernel reads it, and `initial` is a share of the critical size.
    """
    share = np.exp(table[:, 2]) / x["critical"]
    error = x["noise"] * share ** (x["noise_growth"] - 1)
    rows, owner = judged(histories, (error < _NOISIEST) & (share > 1e-6))
    share, age = share[rows], table[rows, 0]
    slope = np.exp(law.log_slope(share, np))
    level = law.level(share, np) + slope * table[rows, 3]
    noise, way = (slope * error[rows]) ** 2, -law.level(np.float64(initial), np)
    weight = 1 / (noise + (0.3 * x["wander"] * way) ** 2 + 1e-12)
    course = Course(owner, age, level, weight, lambda _: age, False)

    def wandered(lives: np.ndarray) -> np.ndarray:
        """Give the variance that uneven growth adds over so many typical lives."""
        spell = max(x["persistence"], 1e-9)
        return x["wander"] ** 2 * (lives + spell * np.expm1(-lives / spell)).clip(0)

    def scores(residuals: np.ndarray) -> np.ndarray:
        variance = way**2 * wandered(np.abs(np.diff(level - residuals)) / way)
        return np.diff(residuals) / np.sqrt(variance + noise[1:] + noise[:-1] + 1e-300)

    def failed_by(ages: np.ndarray) -> np.ndarray:
        own = np.minimum(initial * np.exp(x["initial_spread"] * rng.permutation(_SCORES)), 0.99)
        lives = ages / x["median_life"] * np.exp(x["rate_spread"] * _SCORES)
        past = lives + law.level(own, np) / way
        return special.ndtr(past / np.sqrt(wandered(lives) + 1e-18)).mean(axis=0)

    return Expected(
        course,
        scores,
        failed_by,
        f"geometry=, a wider prior on the exponent, taking off a sensor's baseline, or {_LEARNT}",
        "leaving wander and noise_growth to be learnt",
        "a fit for each kind of unit, or leaving the critical size and the spreads to be learnt",
    )


def _course(
    histories: Histories,
    direction: float,
    trend: str,
    shape: float,
    spread: float,
    life: float | None = None,
) -> Course:
    """Lay out a signal whose log shape has this spread, and is for this `life` if it needs one."""
    rows, owner = judged(histories)
    age, level = histories.readings[rows].T
    last = age[np.searchsorted(owner, owner, "right") - 1].clip(1e-300)
    usual = shape * (last / life if life else 1.0)

    def curve(score: float) -> np.ndarray:
        return _CURVES[trend](age / last, np.clip(usual * np.exp(score * spread), 1e-3, 200))

    own = trend != "linear" and spread > 0
    return Course(owner, age, direction * level, np.ones(len(age)), curve, own)


def _clock(ages: np.ndarray, power: float | np.ndarray, x: Values) -> np.ndarray:
    reference = x.get("reference_age", 1.0)
    return reference * (ages / reference) ** np.minimum(power, 20)


def _varied(mean: float, spread: float, law: str, rng: np.random.Generator) -> np.ndarray:
    """Give simulated units their own values, of this mean and standard deviation."""
    scores = rng.permutation(_SCORES)
    if law == "lognormal":
        variance = np.log1p((spread / mean) ** 2)
        return mean * np.exp(np.sqrt(variance) * scores - variance / 2)
    return mean + spread * (12**0.5 * (special.ndtr(scores) - 0.5) if law == "uniform" else scores)


def _gaps(x: Values, direction: float, rng: np.random.Generator) -> np.ndarray:
    spread = float(np.hypot(x["start_spread"], x["threshold_spread"]))
    return _varied(direction * (x["threshold"] - x["start"]), spread, "normal", rng).clip(0)
