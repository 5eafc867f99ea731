from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescbm as cbm
from tests.simulated.stages import PRINTED, known

MODEL = cbm.ThreeStage()
STAGES = ("normal", "minor", "severe")


def tables(time, outcome, looks=()):
    lives = pd.DataFrame({"unit": [1], "time": [time], "outcome": [outcome]})
    return lives, pd.DataFrame([(1, *look) for look in looks], columns=["unit", "time", "grade"])


def chance(laws, detection, time, outcome, looks):
    """Integrate over the first two durations' own probabilities, where nothing is infinite."""
    looks = [*looks, (time, outcome)] if outcome in STAGES else list(looks)
    clear = max([age for age, grade in looks if grade != "severe"], default=0)
    latest = min([age for age, grade in looks if grade == "severe"], default=time)
    t = np.linspace(-3.2, 3.2, 161)  # the tanh-sinh rule
    u = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    du = np.pi * np.cosh(t) * u * (1 - u) * (t[1] - t[0])
    first, second, third = laws
    alive = outcome != "failure" and all(grade != "severe" for _, grade in looks)
    total = first.sf(time) * (alive and all(grade == "normal" for _, grade in looks))
    edges = np.unique([0, latest, *(age for age, _ in looks if age < latest)])
    for low, high in pairwise(edges):
        factors = {"normal": (1, 1 - detection), "minor": (0, detection), "severe": (1, 1)}
        seen = np.prod([factors[grade][int(age > low)] for age, grade in looks])
        mass = first.cdf(high) - first.cdf(low)
        x = first.ppf(first.cdf(low) + mass * u)[:, None]
        begin, end = second.cdf(clear - x), second.cdf(latest - x)
        left = time - x - second.ppf(begin + (end - begin) * u)
        last = third.pdf(left.clip(1e-12)) if outcome == "failure" else third.sf(left)
        inner = (end - begin)[:, 0] * (last @ du) + alive * second.sf(time - x[:, 0])
        total += seen * mass * (inner @ du)
    return total


RECORDS = [
    (70, "minor", [(20, "normal"), (45, "normal")]),
    (90, "severe", [(20, "normal"), (45, "minor"), (60, "normal"), (75, "minor")]),
    (15, "severe", []),
    (72, "failure", [(42, "normal")]),
    (130, "failure", []),
    (110, "failure", [(30, "minor"), (80, "severe"), (100, "severe")]),
    (60, "age", [(25, "normal"), (50, "minor")]),
    (80, "running", [(40, "normal"), (80, "normal")]),
    (95, "running", [(40, "normal")]),
]


@pytest.mark.parametrize("shapes", [(1.156, 1.758, 2.973), (0.5, 0.4, 0.6), (6, 0.8, 4)])
@pytest.mark.parametrize("record", RECORDS, ids=lambda record: f"{record[1]}{record[0]}")
def test_each_ending_matches_separate_quadrature(shapes, record):
    values = PRINTED | {f"{name}_shape": x for name, x in zip(STAGES, shapes, strict=True)}
    laws = [stats.weibull_min(values[f"{n}_shape"], scale=values[f"{n}_scale"]) for n in STAGES]
    found = MODEL.loglik(*tables(*record), **values, detection=0.6)
    assert found == pytest.approx(np.log(chance(laws, 0.6, *record)), abs=1e-4)


@pytest.mark.parametrize("record", RECORDS[::2])
def test_lognormal_stages(record):
    laws = [
        stats.lognorm(0.9, scale=60),
        stats.weibull_min(2, scale=50),
        stats.lognorm(0.4, scale=30),
    ]
    model = cbm.ThreeStage(cbm.LogNormal(), cbm.Weibull(), cbm.LogNormal())
    values = dict(zip(PRINTED, (0.9, 60, 2, 50, 0.4, 30), strict=True))
    found = model.loglik(*tables(*record), **values, detection=0.6)
    assert found == pytest.approx(np.log(chance(laws, 0.6, *record)), abs=1e-5)


def test_the_published_records():
    lives = cbm.datasets.gearbox_bearings()
    assert MODEL.loglik(lives, **PRINTED, detection=1) == pytest.approx(-43.257, abs=5e-4)


@pytest.mark.parametrize("family", [cbm.Weibull, cbm.LogNormal])
@pytest.mark.slow
def test_the_gradient_matches_differences(family):
    lives = cbm.datasets.gearbox_bearings()
    model = cbm.ThreeStage(family(), family(), family())
    records = model.tables(lives, None)
    model = model.ready_for(records)
    problem = model.problem(model.inputs(records))
    density, buffer = problem.density()
    point, steps = problem.start + 0.2, 1e-5 * np.eye(7)
    slopes = [(density(point + h, buffer)[0] - density(point - h, buffer)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(density(point, buffer)[1], slopes, rtol=1e-6, atol=1e-7)


def test_a_far_tail_stays_finite():
    values = dict.fromkeys(PRINTED, 2.0) | {f"{name}_scale": 10.0 for name in STAGES}
    found = MODEL.loglik(*tables(1000, "running", [(1000, "green")]), **values, detection=1)
    assert -10_001 < found <= -5000


def test_two_stages_have_the_delay_time_closed_form():
    # With exponential stages, a defect at 30 after a clear look at 10 is a difference of two terms.
    a, b = 1 / 50, 1 / 20
    expected = np.exp(-10 * a) * a / (b - a) * (np.exp(-20 * a) - np.exp(-20 * b))
    model = cbm.ThreeStage(minor=None)
    values = {"normal_shape": 1, "normal_scale": 50, "severe_shape": 1, "severe_scale": 20}
    for outcome, factor in (("severe", 1), ("minor", 1), ("failure", b)):
        found = model.loglik(*tables(30, outcome, [(10, "green")]), **values)
        assert found == pytest.approx(np.log(expected * factor))


def loglik(lives, readings=None, **options):
    return cbm.ThreeStage(**options).loglik(lives, readings, **PRINTED, detection=0.6)


def test_a_last_inspection_stands_for_a_regular_series():
    lives, readings = tables(95, "minor", [(20, "normal"), (45, "normal"), (70, "normal")])
    short = lives.assign(last_inspection=70)
    assert loglik(short) == pytest.approx(loglik(lives, readings))
    assert loglik(short, readings) == pytest.approx(loglik(lives, readings))
    assert loglik(short, earlier_interval=np.inf) == pytest.approx(loglik(lives, readings[2:]))


def test_late_entry_counts_and_remembered_findings():
    lives, readings = tables(*RECORDS[1])
    whole, alive = loglik(lives, readings), loglik(*tables(15, "running"))
    assert loglik(lives.assign(entry=15, count=3), readings) == pytest.approx(3 * (whole - alive))
    remembered = loglik(lives, readings, after_minor="remembered")
    assert remembered == pytest.approx(whole - np.log(0.6 * 0.4))


def test_colours_case_and_spaces_are_accepted():
    coloured = [
        (20, " Green"),
        (45, "YELLOW "),
        (60, "green"),
        (75, "Yellow"),
        (80, None),
        (90, "red"),
    ]
    assert loglik(*tables(90, " Red ", coloured)) == pytest.approx(loglik(*tables(*RECORDS[1])))


@pytest.mark.parametrize(
    ("lives", "readings", "message"),
    [
        (
            *tables(50, "failure", [(20, "green"), (60, "red")]),
            r"row 1 \(60\).*after the unit's failure",
        ),
        (*tables(50, "age", [(60, "green")]), "row 0.*after the unit was replaced"),
        (*tables(50, "age", [(20, "purple")]), r"row 0 \('purple'\).*unknown grade"),
        (*tables(50, "broken"), r"row 0 \('broken'\).*unknown outcome"),
        (*tables(50, None), "row 0.*outcome is missing"),
        (*tables(50, "age", [(20, "red"), (30, "yellow")]), "row 1.*followed by a milder"),
        (*tables(50, "minor", [(20, "red")]), "row 0.*followed by a milder"),
        (*tables(50, "severe", [(50, "green")]), "row 0.*contradicts its outcome"),
        (*tables(50, "age", [(0, "yellow")]), "row 0.*new unit"),
        (*tables(0, "failure"), "row 0.*new unit"),
        (*tables(50, "age", [(20, "red"), (20, "green")]), "duplicate times"),
        (tables(50, "age")[0].assign(last_inspection=60), None, r"row 0 \(60\).*after the end"),
        (tables(50, "severe")[0].assign(last_inspection=50), None, "row 0.*at the very age"),
        (tables(50, "age")[0].assign(failed=1), None, "row 0.*contradicts `outcome`"),
        (tables(50, "age")[0].assign(unit=2), tables(*RECORDS[0])[1], "unknown unit"),
        (tables(50, "age")[0].drop(columns="outcome"), None, "no column 'outcome'"),
    ],
)
def test_impossible_histories_are_named(lives, readings, message):
    with pytest.raises(cbm.DataError, match=message):
        MODEL.fit(lives, readings)


def test_fixed_detection_rules_some_histories_out():
    with pytest.raises(cbm.DataError, match=r"row 2 .*never miss"):
        known(PRINTED).fit(*tables(*RECORDS[1]))
    with pytest.raises(cbm.DataError, match="`detection` of 0"):
        known(PRINTED, detection=0.0).fit(*tables(*RECORDS[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"normal": 3}, "Weibull or LogNormal"),
        ({"minor": None, "severe": None}, "only one stage"),
        ({"minor": None, "detection": 0.5}, "Only a minor defect"),
        ({"minor": cbm.Weibull(location=3)}, "location"),
        ({"detection": 1.5}, "from 0 to 1"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        cbm.ThreeStage(**options)
