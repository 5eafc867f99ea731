import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.prior import Beta, LogNormal, Normal
from tests.simulated import Case


def fleet(shape, scale, coefficients, first, following, size, rng, *, gap=10.0, watch=(40, 200)):
    """Simulate units whose readings hold from one inspection to the next.

    `first(rng)` and `following(readings, rng)` give arrays in the order of `coefficients`. `gap`
    is the time between inspections, or a function that draws it.
    """
    lives, readings, weights = [], [], np.array(list(coefficients.values()))
    for unit in range(size):
        age, values, left, end = 0.0, first(rng), rng.exponential(), rng.uniform(*watch)
        while True:
            readings.append((unit, age, *values))
            until = min(age + (gap(rng) if callable(gap) else gap), end)
            factor, origin = np.exp(weights @ values), (age / scale) ** shape
            used = factor * ((until / scale) ** shape - origin)
            if used > left or until == end:
                failure = scale * (origin + min(left, used) / factor) ** (1 / shape)
                lives.append((unit, failure if used > left else end, int(used > left)))
                break
            age, values, left = until, following(values, rng), left - used
    return (
        pd.DataFrame(lives, columns=["unit", "time", "failed"]),
        pd.DataFrame(readings, columns=["unit", "time", *coefficients]),
    )


def noisy_fleet(coefficients, size, rng, *, shape=1.5, scale=150.0, **options):
    """Simulate readings of unit variance that each wander about 0, with some memory."""
    count = len(coefficients)
    return fleet(
        shape,
        scale,
        coefficients,
        lambda rng: rng.normal(size=count),
        lambda values, rng: 0.8 * values + 0.6 * rng.normal(size=count),
        size,
        rng,
        **options,
    )


def vibration_and_load(truth, rng):
    """A reading that drifts up at uneven inspections, and a load that never changes."""
    lives, readings = fleet(
        truth["shape"],
        truth["scale"],
        {name: truth[f"coefficients[{name}]"] for name in ("vibration", "load")},
        lambda rng: np.array([rng.normal(0, 0.3), rng.choice([-1.0, 0.0, 1.0])]),
        lambda values, rng: values + np.array([rng.normal(0.2, 0.4), 0]),
        20,
        rng,
        gap=lambda rng: rng.uniform(8, 16),
    )
    lives["load"] = readings.groupby("unit")["load"].first()
    # A quarter of the units come under observation only if they reach the age of 15.
    lives["entry"] = np.where(lives["unit"] % 4 == 0, 15.0, 0.0)
    lives = lives[lives["time"] > lives["entry"]]
    return lives, readings[readings["unit"].isin(lives["unit"])].drop(columns="load")


def few_that_matter(truth, rng):
    pull = rng.logistic(size=len(CANDIDATES))
    beyond = np.array([pull, -pull]) - np.log(2 / truth["relevant_share"] - 1)
    above, below = np.logaddexp(0, 2 * beyond) / 2
    coefficients = dict(zip(CANDIDATES, above - below, strict=True))
    return noisy_fleet(coefficients, 25, rng, shape=truth["shape"], scale=truth["scale"], gap=20.0)


def in_service(rng):
    table = pd.DataFrame({"unit": list("abbccc"), "time": [0.0, 0, 12, 0, 20, 45]})
    table[CANDIDATES] = rng.normal(size=(6, len(CANDIDATES)))
    return table.assign(vibration=[0.0, 0.1, 0.4, 0, 0.9, 2.2], load=[0.0, 1, 1, -1, -1, -1])


CANDIDATES = [f"x{number}" for number in range(6)]
SHAPE, SCALE = LogNormal(np.log(1.6), 0.3), LogNormal(np.log(130), 0.3)
COEFFICIENTS = {"vibration": Normal(0.6, 0.3), "load": Normal(0.0, 0.4)}
# The shrinkage prior is for one standard deviation, which must be the simulation's own here.
UNIT_SPREADS = {"age": 100.0, "centres": (0.0,) * 6, "spreads": (1.0,) * 6}
CASES = {
    "hazards": Case(
        cbm.WeibullPHM(list(COEFFICIENTS), SHAPE, SCALE, COEFFICIENTS),
        vibration_and_load,
        in_service,
    ),
    "hazards_shrunk": Case(
        cbm.WeibullPHM(
            CANDIDATES,
            SHAPE,
            SCALE,
            shrinkage=True,
            relevant_share=Beta(2, 6),
            reference=UNIT_SPREADS,
        ),
        few_that_matter,
        in_service,
    ),
}


def follow_limit(rule, truth, first, following, interval, size, rng):
    """Simulate cycles under a control limit: their ages, failures and counts of inspections.

    `rule` is (limit, extra cost of failure, shape, scale, coefficients), and `truth` is the last
    three of these. `first(size, rng)` and `following(readings, rng)` give a row for each unit.
    """
    limit, stake, rule_shape, rule_scale, rule_weights = rule
    shape, scale, weights = truth
    ages, failed, looks = np.zeros(size), np.zeros(size, dtype=bool), np.zeros(size)
    alive, values, left = np.arange(size), first(size, rng), rng.exponential(size=size)
    start = 0.0
    while alive.size:
        end = start + interval
        front = stake * rule_shape / rule_scale**rule_shape * np.exp(values @ rule_weights)
        if rule_shape > 1:
            with np.errstate(over="ignore"):
                planned = np.maximum((limit / front) ** (1 / (rule_shape - 1)), start)
        elif start:
            planned = np.where(front * start ** (rule_shape - 1) >= limit, start, np.inf)
        else:
            planned = np.full(alive.size, np.inf)
        factor, origin = np.exp(values @ weights), (start / scale) ** shape
        failure = scale * (origin + left / factor) ** (1 / shape)
        over = np.minimum(planned, failure) < end
        ages[alive[over]] = np.minimum(planned, failure)[over]
        failed[alive[over]] = (failure < planned)[over]
        left = (left - factor * ((end / scale) ** shape - origin))[~over]
        alive, values, start = alive[~over], following(values[~over], rng), end
        looks[alive] += 1
    return ages, failed, looks
