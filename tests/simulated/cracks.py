import numpy as np
import pandas as pd
from scipy import integrate, signal

import bayescbm as cbm
from bayescbm.prior import Beta, Gamma, LogNormal, Normal
from tests.simulated import Case

STEPS = 1500  # to a life
WIDTH = 125.0


def crack(truth, rng, *, indirect=False, spells="normal", faster=None):
    """Grow one crack in small steps. Give its ages, its true readings, and its life.

    `faster(truth, size)` is the factor on the plain power law.
    """
    power = 1 - truth["exponent"] / 2
    typical = truth["initial"] / (1 if indirect else truth["critical"])

    if faster:
        shares = np.geomspace(1, 1e-3, 4000)
        slowness = shares ** (power - 1) / faster(truth, shares * truth["critical"])
        distances = -integrate.cumulative_trapezoid(slowness, shares, initial=0)

    def distance(share):
        return np.interp(-share, -shares, distances) if faster else (1 - share**power) / power

    while (initial := typical * rng.lognormal(0, truth["initial_spread"])) >= 1:
        pass
    pace = truth["median_life"] / rng.lognormal(0, truth["rate_spread"])  # to cover that distance
    step = pace / STEPS * distance(initial) / distance(typical)
    kept = np.exp(-step / (truth["persistence"] * pace))
    shocks = rng.normal(size=4 * STEPS) * np.sqrt(1 - kept**2)
    surge = signal.lfilter([1], [1, -kept], shocks, zi=[kept * rng.normal()])[0]
    size = truth["wander"] / np.sqrt(2 * truth["persistence"])
    # Real cracks never close. Lognormal spells of growth have that property, and our model has not.
    speed = 1 + size * surge if spells == "normal" else np.exp(size * surge - size**2 / 2)
    left = distance(initial) - np.append(0, np.cumsum(speed)) * step * distance(typical) / pace
    end = np.argmax(left <= 0) or len(left) - 1
    life = step * (end - left[end] / (left[end] - left[end - 1]))
    gain = truth["critical"] * (rng.lognormal(0, truth["critical_spread"]) if indirect else 1)
    share = np.maximum(1 - power * np.append(left[:end], 0), 1e-9) ** (1 / power)
    if faster:
        share = np.interp(np.append(left[:end], 0), distances, shares)
    return np.append(step * np.arange(end), life), gain * share, life


def in_plate(truth, size):
    """Give the secant factor on the growth of a centre crack."""
    return np.cos(np.pi * size / WIDTH) ** (-truth["exponent"] / 2)


def departing(truth, size):
    share = size / truth["critical"]
    return np.exp(truth["departure[1]"] * share**2 + truth["departure[2]"] * share**6)


def read(truth, rng, ages, sizes, times):
    true = np.interp(times, ages, sizes)
    noise = truth["noise"] * truth["critical"] * (true / truth["critical"]) ** truth["noise_growth"]
    return true + rng.normal(0, noise)


def fleet(truth, rng, units=8, every=12.0, unwatched=4, until=(40, 250), **kind):
    """Watch units until they fail or the study ends. Some are never read, and some read late."""
    lives, readings = [], []
    for unit in range(units + unwatched):
        ages, sizes, life = crack(truth, rng, **kind)
        end = min(life, rng.uniform(*until))
        lives.append((unit, end, life == end))
        times = np.arange(0 if unit % 4 else 2 * every, end, every)
        if unit < units:
            values = read(truth, rng, ages, sizes, times)
            readings.append(pd.DataFrame({"unit": unit, "time": times, "size": values}))
    return pd.DataFrame(lives, columns=["unit", "time", "failed"]), pd.concat(
        readings, ignore_index=True
    )


def dense(truth, rng, units, count, **kind):
    """Run units to failure, each with the same number of readings."""
    lives, readings = [], []
    for unit in range(units):
        ages, sizes, life = crack(truth, rng, **kind)
        times = np.arange(count) * life / count
        values = read(truth, rng, ages, sizes, times)
        lives.append((unit, life, 1))
        readings.append(pd.DataFrame({"unit": unit, "time": times, "size": values}))
    return pd.DataFrame(lives, columns=["unit", "time", "failed"]), pd.concat(
        readings, ignore_index=True
    )


def in_service(rng):
    rows = [("a", 0, 5.0), ("b", 0, 5.5), ("b", 30, 7.4), ("c", 50, 9.5), ("c", 80, 19.0)]
    return pd.DataFrame(rows, columns=["unit", "time", "size"]).astype({"time": float})


TRUTH = {
    **{"critical": 50.0, "exponent": 3.2, "initial": 5.0, "median_life": 100.0},
    **{"initial_spread": 0.2, "rate_spread": 0.3, "wander": 0.06, "persistence": 0.05},
    **{"noise": 0.02, "noise_growth": 0.6},
}
INDIRECT = TRUTH | {"initial": 0.1, "critical_spread": 0.2, "noise": 0.04, "noise_growth": 1.0}
SHARED = {
    "exponent": LogNormal(np.log(3), 0.12),
    "median_life": LogNormal(np.log(100), 0.2),
    "initial_spread": Gamma(8, 40),
    "rate_spread": Gamma(8, 30),
    "wander": LogNormal(np.log(0.06), 0.3),
    "persistence": LogNormal(np.log(0.05), 0.4),
    "noise": LogNormal(np.log(0.025), 0.3),
}
DIRECT = SHARED | {"initial": LogNormal(np.log(5), 0.2), "noise_growth": 0.6}
PLATE = Case(
    cbm.Paris("size", 50, geometry="centre_crack", width=WIDTH, **DIRECT),
    lambda truth, rng: fleet(truth, rng, 6, 15.0, 1, faster=in_plate),
    in_service,
)
CASES = {
    "paris_learnt": Case(
        cbm.Paris(
            "size",
            50,
            geometry="learnt",
            departure={1: Normal(1, 0.4), 2: Normal(0.3, 0.2)},
            **DIRECT | {"persistence": 0.05},
        ),
        lambda truth, rng: fleet(truth, rng, 5, 20.0, 1, faster=departing),
        in_service,
    ),
    "paris": Case(
        cbm.Paris("size", 50, initial=LogNormal(np.log(5), 0.2), noise_growth=Beta(6, 3), **SHARED),
        fleet,
        in_service,
    ),
    "paris_indirect": Case(
        cbm.Paris(
            "size",
            LogNormal(np.log(50), 0.3),
            initial=LogNormal(np.log(0.1), 0.2),
            critical_spread=Gamma(8, 40),
            noise_growth=1.0,
            indirect=True,
            **SHARED,
        ),
        lambda truth, rng: fleet(truth, rng, indirect=True),
        in_service,
    ),
}
