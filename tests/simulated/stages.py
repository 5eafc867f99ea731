import numpy as np
import pandas as pd

import bayescbm as cbm
from bayescbm.prior import Beta, LogNormal
from tests.simulated import Case

PRINTED = {
    "normal_shape": 1.156,
    "normal_scale": 1 / 0.0154,
    "minor_shape": 1.758,
    "minor_scale": 1 / 0.0174,
    "severe_shape": 2.973,
    "severe_scale": 1 / 0.0182,
}


def known(truth, **options):
    """Make the model whose parameters are all fixed at the truth."""
    stages = {
        name: cbm.Weibull(truth[f"{name}_shape"], truth[f"{name}_scale"])
        if f"{name}_shape" in truth
        else None
        for name in ("normal", "minor", "severe")
    }
    return cbm.ThreeStage(**stages | {"detection": truth.get("detection", 1.0)} | options)


def durations(truth, size, rng):
    """Draw the three durations. A stage that the truth lacks lasts no time."""
    return np.array(
        [
            truth.get(f"{name}_scale", 0) * rng.weibull(truth.get(f"{name}_shape", 1), size)
            for name in ("normal", "minor", "severe")
        ]
    )


def inspected(truth, size, rng, *, gap=(20, 60), watch=(60, 320), act=(0.3, 0.5)):
    """Inspect at uneven ages. `act` is the chance of replacing on a minor and a severe finding."""
    lives, readings = [], []
    for unit, (minor, severe, failure) in enumerate(durations(truth, size, rng).cumsum(axis=0).T):
        age, end = 0.0, rng.uniform(*watch)
        outcome = "failure" if failure < end else rng.choice(["age", "running"])
        end = min(end, failure)
        while (age := age + rng.uniform(*gap)) < end:
            found = age > minor and rng.random() < truth["detection"]
            grade = "severe" if age > severe else "minor" if found else "normal"
            readings.append((unit, age, grade))
            if grade != "normal" and rng.random() < act[grade == "severe"]:
                end, outcome = age, grade
        lives.append((unit, end, outcome))
    return (
        pd.DataFrame(lives, columns=["unit", "time", "outcome"]),
        pd.DataFrame(readings, columns=["unit", "time", "grade"]),
    )


def follow_policy(truth, interval, periods, on_minor, shortening, size, rng):
    """Simulate cycles event by event: how each ends, at what age, after how many inspections."""
    minor, severe, failure = durations(truth, size, rng).cumsum(axis=0)
    ending, age = np.full(size, "", dtype="U8"), np.zeros(size)
    looks, gap, limit = np.zeros(size), np.full(size, float(interval)), interval * periods
    while (going := np.flatnonzero(ending == "")).size:
        now = age[going] + gap[going]
        old = now >= limit * (1 - 1e-12)
        now = np.where(old, limit, now)
        failed, red = failure[going] <= now, severe[going] <= now
        yellow = (minor[going] <= now) & (rng.random(going.size) < truth["detection"])
        ending[going] = np.select(
            [failed, old, red, yellow & (on_minor == "replace")],
            ["failure", "age", "severe", "minor"],
            "",
        )
        age[going] = np.minimum(now, failure[going])
        looks[going] += ~failed & ~old
        gap[going[yellow]] = shortening * interval
    return ending, age, looks


def in_service(rng):
    grades = [None, "green", "yellow", "green", "green", None]
    return pd.DataFrame(
        {"unit": list("abbccc"), "time": [0.0, 25, 50, 25, 50, 70], "grade": grades}
    )


def stage(shape, scale):
    return cbm.Weibull(LogNormal(np.log(shape), 0.3), LogNormal(np.log(scale), 0.3))


def twenty(truth, rng):
    return inspected(truth, 20, rng)


CASES = {
    "three_stages": Case(
        cbm.ThreeStage(stage(1.2, 70), stage(1.7, 60), stage(2.0, 40), Beta(6, 4)),
        twenty,
        in_service,
    ),
    "two_stages": Case(
        cbm.ThreeStage(stage(1.5, 100), stage(0.9, 60), None, Beta(6, 4)), twenty, in_service
    ),
}
