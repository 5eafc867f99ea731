"""The jobs of one shutdown."""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm import decide, prior

PARTS = {"seal": (cbm.Weibull(3.0, 400.0).fit().life(), cbm.Costs(1, 6))}


def seals(ages, **columns):
    return pd.DataFrame(
        {"unit": range(len(ages)), "part": "seal", "time": ages, "hours": 1.0} | columns
    )


def test_the_gains_are_those_of_dynamic_programming():
    scope = decide.shutdown_scope(PARTS, seals([60, 100, 200, 300, 400]), every=120, hours=2)
    assert scope["gain"].tolist() == approx([-0.587, -0.283, 0.708, 1.818, 2.821], abs=0.003)
    assert scope["chosen"].tolist() == [False, False, False, True, True]
    assert scope["risk"][4] == approx(1 - np.exp(1 - 1.3**3))
    assert scope.attrs["hour_worth"] == approx(scope["gain"][2]) == scope.attrs["gain_left_out"]
    assert scope.attrs["failure_cost_left_out"] == approx(6 * scope["risk"][:3].sum())


@pytest.mark.parametrize("every", [5, 40, 600, 3000])
def test_the_gain_turns_positive_at_the_best_age_for_shutdowns(every):
    age = decide.shutdown_replacement(*PARTS["seal"], every).best["age"]
    ages = np.array([0, 0.85 * min(age, 400), 1.15 * min(age, 400)])
    gain = decide.shutdown_scope(PARTS, seals(ages), every)["gain"]
    assert gain[0] == approx(-1, abs=0.005)
    assert np.isinf(age) or (gain[1] < 0 < gain[2])


def test_a_unit_that_does_not_wear_gains_nothing():
    parts = {"seal": (cbm.Weibull(1.0, 400.0).fit(), cbm.Costs(1, 6))}
    assert decide.shutdown_scope(parts, seals([10, 900]), 120)["gain"].tolist() == approx(
        [-1, -1], abs=0.01
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_scope_is_the_best_of_all(seed):
    rng, size = np.random.default_rng(seed), 10
    jobs = seals(
        rng.uniform(100, 600, size),
        hours=rng.integers(1, 8, size),
        crew=np.resize(["fitters", "riggers"], size),
        machine=np.resize(["A", "B", "C"], size),
        cost=rng.uniform(0.5, 2, size),
    )
    hours, setup = {"fitters": 12, "riggers": 10}, {"A": 1.5, "B": 0.2}
    scope = decide.shutdown_scope(
        PARTS, jobs, 120, hours, 7, must=[0], must_not=[1], setup=setup, setup_hours=1
    )
    best = -np.inf
    for picks in itertools.product([False, True], repeat=size - 2):
        own = scope[[True, False, *picks]]
        opening = sum(setup.get(x, 0) for x in set(own["machine"]))
        used = {x: y["hours"].sum() + y["machine"].nunique() for x, y in own.groupby("crew")}
        if own["cost"].sum() + opening <= 7 and all(used[x] <= hours[x] for x in used):
            best = max(best, own["gain"].sum() - opening)
    assert scope.attrs["gain"] == approx(best) and scope["chosen"][:2].tolist() == [True, False]


def test_close_choices_are_less_sure():
    doubted = {"seal": (cbm.Weibull(3.0, prior.between(300, 530)).fit(seed=1), cbm.Costs(1, 6))}
    scope = decide.shutdown_scope(doubted, seals([10, 130, 500]), 120)
    assert scope["sure"][[0, 2]].min() > 0.97 and 0.3 < scope["sure"][1] < 0.7
    assert (scope["gain_lower"] < scope["gain"]).all()
    assert cbm.plots.ranked_jobs(scope).get_yticklabels()[0].get_text() == "2"


def test_a_unit_with_readings_gains_by_them():
    wear = cbm.Wiener("wear", 100, drift=0.25, diffusion=1.0, start=0).fit()
    liners = pd.DataFrame(
        {"unit": list("aabb"), "part": "liner", "time": [0, 200] * 2, "wear": [0, 20, 0, 95]}
    )
    units = pd.concat([liners.assign(hours=[2, None, None, 3]), seals([400])])
    scope = decide.shutdown_scope(PARTS | {"liner": (wear, cbm.Costs(1, 6))}, units, 120, hours=9)
    assert scope["chosen"].tolist() == [False, True, True] and scope["hours"].tolist() == [2, 3, 1]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"must": [0, 1], "hours": 1}, "take 2 hours, and there are only 1"),
        ({"must": ["x"]}, "no unit"),
        ({"must": [0], "must_not": [0]}, "both"),
        ({"hours": {"fitters": 3}}, "crew"),
        ({"setup": 1}, "machine"),
        ({"units": seals([1]).assign(part="seel")}, "Did you mean 'seal'"),
        ({"units": seals([1]).drop(columns="hours"), "hours": 1}, "hours"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        decide.shutdown_scope(**{"parts": PARTS, "units": seals([300, 400]), "every": 120} | change)
