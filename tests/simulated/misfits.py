"""Fleets of any size for the checks: with the true values known, and right or wrong in one way."""

from functools import partial

import numpy as np
import pandas as pd

from bayescbm.errors import silenced
from tests.simulated import cases, cracks, hazards, stages, wear

UNITS = {
    "wiener": wear.wiener_unit,
    "wiener_noisy": wear.wiener_unit,
    "wiener_power": wear.wiener_unit,
    "gamma_process": wear.gamma_unit,
    "general_path": wear.path_unit,
    "learnt_path": wear.learnt_unit,
}
RIGHT = ["hazards", *UNITS, "onset", "paris", "paris_indirect", "three_stages", "two_stages"]


def fleet(name, truth, size, rng):
    if name in UNITS:
        return wear.fleet(UNITS[name], size, 0)(truth, rng)
    if name == "onset":
        return wear.after_onset(wear.wiener_unit, size, 0)(truth, rng)
    if name.startswith("paris"):
        return cracks.fleet(truth, rng, size, unwatched=0, indirect=name != "paris")
    if name == "hazards":
        weights = {x: truth[f"coefficients[{x}]"] for x in ("vibration", "load")}
        return hazards.noisy_fleet(weights, size, rng, shape=truth["shape"], scale=truth["scale"])
    return stages.inspected(truth, size, rng)


def at_truth(name, size, seed, change=None, spoil=None):
    """Fit with fixed values, to a fleet from those values after a `change`, and a `spoil`."""
    model, rng = cases()[name].model, np.random.default_rng([size, seed])
    values = {k: float(x[0]) for k, x in model.prior_draws(rng, 1).items()}
    truth = {k: belief for k, (belief, _) in model.parameters().items()} | values
    tables = fleet(name, truth | (change(truth) if change else {}), size, rng)
    tables = spoil(*tables, rng) if spoil else tables
    with silenced():
        return model.with_parameters(values).fit(*tables, seed=seed)


def failed(fit):
    return {x.check: x.finding for x in fit.findings if not x.passed}


def times(name, factor):
    return lambda truth: {name: truth[name] * factor}


def bent(lives, readings, _):
    return lives, readings.assign(wear=100 * (readings["wear"].clip(lower=0) / 100) ** 3)


def wavy(lives, readings, _):
    share = readings["time"] / readings["unit"].map(lives["time"])
    return lives, readings.assign(wear=readings["wear"] + 15 * np.sin(2 * np.pi * share))


def spiked(lives, readings, rng):
    column = readings.columns[-1]
    hit = (rng.random(len(readings)) < 0.02) & (readings["time"] > 0)
    return lives, readings.assign(**{column: readings[column] + 40.0 * hit})


def noisy(lives, readings, rng):
    error = rng.normal(0, 0.7, (len(readings), 2))
    return lives, readings.assign(
        vibration=readings["vibration"] + error[:, 0], load=readings["load"] + error[:, 1]
    )


def fading(lives, _, rng):
    """Lives of two groups, whose hazards cross."""
    load = np.arange(len(lives)) % 2
    time = 130 * rng.weibull(np.where(load, 0.9, 2.7))
    return lives.assign(time=time, failed=1, load=load, vibration=0.0), None


def sudden(lives, readings, rng):
    """A second way of failing, which gives no warning."""
    shock = pd.Series(rng.exponential(300, len(lives)))
    lives = lives.assign(
        outcome=lives["outcome"].where(lives["time"] < shock, "failure"),
        time=np.minimum(lives["time"], shock),
    )
    return lives, readings[readings["time"] < readings["unit"].map(shock)]


def unfailed(_, readings, __):
    return None, readings


def wrong(name, **fault):
    return partial(at_truth, name, **fault)


# For each fault: the check that should find it, and how to make the fit.
WRONG = {
    "hazard of twice the shape": ("curve", wrong("hazards", change=times("shape", 2))),
    "hazards that cross": ("proportionality", wrong("hazards", spoil=fading)),
    "noise on the covariates": ("chain", wrong("hazards", spoil=noisy)),
    "cubed Wiener signal": ("trend", wrong("wiener", spoil=bent)),
    "cubed gamma signal": ("trend", wrong("gamma_process", spoil=bent)),
    "wave on a path": ("trend", wrong("general_path", spoil=wavy)),
    "crack of half the exponent": ("trend", wrong("paris", change=times("exponent", 0.5))),
    "spikes on a Wiener signal": ("scatter", wrong("wiener_noisy", spoil=spiked)),
    "gamma steps of thrice the scatter": (
        "scatter",
        wrong("gamma_process", change=times("diffusion", 3)),
    ),
    "paths of thrice the spread": ("lives", wrong("general_path", change=times("life_spread", 3))),
    "cracks of thrice the spread": ("lives", wrong("paris", change=times("rate_spread", 3))),
    "a third of the detection": (
        "inspections",
        wrong("three_stages", change=times("detection", 1 / 3)),
    ),
    "failures without warning": ("failures", wrong("three_stages", spoil=sudden)),
}
# For each process: the level at which units fail, and what sets their pace.
STATED = {
    "wiener": ("threshold", "drift"),
    "wiener_noisy": ("threshold", "drift"),
    "gamma_process": ("threshold", "drift"),
    "general_path": ("threshold", "median_life"),
    "learnt_path": ("threshold", "median_life"),
    "onset": ("threshold", "drift"),
    "paris": ("critical", "median_life"),
}
MISSTATED = {
    f"{name}: {parameter} truly {factor} times as stated": (
        check,
        wrong(name, change=times(parameter, factor), spoil=spoil),
    )
    for name, (limit, pace) in STATED.items()
    for check, parameter, factor, spoil in (
        ("threshold", limit, 0.75, None),
        ("threshold", limit, 1.3, None),
        ("parameters", pace, 0.2 if pace == "drift" else 5, unfailed),
    )
}
