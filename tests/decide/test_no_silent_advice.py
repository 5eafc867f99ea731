"""Advice that once was wrong without a word."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate

import bayescbm as cbm
from bayescbm import decide
from bayescbm.errors import silenced

PUMP_COSTS = cbm.Costs(25_000, 162_200)


def test_a_unit_that_runs_to_failure_has_a_risk_over_a_stated_time():
    fit, units = cbm.Weibull(0.9, 300).fit(), pd.DataFrame({"unit": ["A"], "time": [50]})
    for options in ({}, {"within": 30}):
        job = decide.next_action(fit, units, cbm.Costs(1, 5), **options).iloc[0]
        assert (job["action"], job["at"]) == ("run to failure", math.inf)
        assert job["risk_within"] == options.get("within", 40)
        rise = ((50 + job["risk_within"]) / 300) ** 0.9 - (50 / 300) ** 0.9
        assert job["risk"] == approx(1 - math.exp(-rise))
    worn = decide.next_action(cbm.Repairable(0.8, 300).fit(), units, cbm.Costs(5, 1))
    assert worn["action"][0] == "run to failure" and worn["risk"][0] < 0.5


def hidden_share(age, wait, shape=3):
    def failed(t):
        return 1 - math.exp((age / 1000) ** shape - ((age + t) / 1000) ** shape)

    return integrate.quad(failed, 0, wait)[0] / wait


def test_an_old_unit_with_a_hidden_failure_gets_its_own_interval():
    fit = cbm.Weibull(3, 1000).fit()
    plan = decide.failure_finding(fit.life(), unavailability=0.02)
    step = plan.best["interval"]
    units = pd.DataFrame({"unit": ["young", "old"], "time": [2 * step, 33 * step]})
    work = decide.next_action(fit, units, cbm.Costs(0, 0), plan=plan)
    young, old = work["at"] - work["age"]
    assert hidden_share(33 * step, step) > 0.07 and young == approx(step)
    assert 0.019 < hidden_share(33 * step, old) <= 0.02
    assert any("'old'" in x and "young" not in x for x in work.attrs["caveats"])


def test_by_cost_too_and_never_where_age_tells_nothing():
    costs, units = cbm.Costs(0, 0, 5, downtime_cost=10), pd.DataFrame({"time": [0.0]})
    fit = cbm.Weibull(3, 1000).fit()
    plan = decide.failure_finding(fit.life(), costs)
    age = 50 * plan.best["interval"]
    wait = decide.next_action(fit, units + age, costs, plan=plan)["at"][0] - age
    waits = np.linspace(1, plan.best["interval"], 200)
    rates = [5 / x + (10 - plan.expected) * hidden_share(age, x) for x in waits]
    assert wait == approx(waits[np.argmin(rates)], rel=0.04)
    ageless = cbm.Weibull(1, 1000).fit()
    for plan in (
        decide.failure_finding(ageless.life(), costs),
        decide.failure_finding(ageless.life(), unavailability=0.05),
    ):
        step = plan.best["interval"]
        work = decide.next_action(ageless, units + 30 * step, costs, plan=plan)
        assert work["at"][0] == approx(31 * step) and not work.attrs["caveats"]


@pytest.mark.parametrize(
    "choose",
    [
        lambda x: decide.age_replacement(x.life(), PUMP_COSTS, max_failure_probability=0.03),
        lambda x: decide.failure_finding(x.life(), cbm.Costs(0, 0, 900, downtime_cost=9), 0.02),
    ],
    ids=["cap", "target"],
)
def test_information_has_no_price_under_a_cap(pump_fit, choose):
    fit = pump_fit.thin(400)
    assert math.isnan(choose(fit).evpi) and "perfect" not in " ".join(choose(fit).facts())
    with pytest.raises(ValueError, match="moves with the data"):
        decide.value_of_information(fit, choose, units=20, seed=1)


def test_a_cap_that_cannot_bind_changes_nothing(pump_fit):
    fit = pump_fit.thin(400)
    free = decide.age_replacement(fit.life(), PUMP_COSTS)
    loose = decide.age_replacement(fit.life(), PUMP_COSTS, max_failure_probability=0.95)
    assert loose.best == approx(free.best) and 0 < loose.evpi <= free.evpi * (1 + 1e-9)
    # The cap does bind in the few draws that hardly wear, and so are best run to failure.
    wears = fit.posterior["shape"].to_numpy().ravel() > 1.25
    found, expected = (x.informed.to_numpy().ravel()[wears] for x in (loose, free))
    assert wears.mean() > 0.8 and found == approx(expected, rel=1e-6)


def test_a_plan_that_comes_too_late_for_a_unit_says_so():
    fit = cbm.Weibull(4, 100.0).fit()
    work = decide.next_action(fit, pd.DataFrame({"unit": ["N"], "time": 0}), PUMP_COSTS, plan=200)
    assert any("'N' will most likely fail before" in x for x in work.attrs["caveats"])


@pytest.mark.parametrize(("masked", "decides"), [(0, False), (3, False), (40, True)])
def test_masked_failures_that_decide_the_order_of_modes_bring_a_caveat(masked, decides):
    modes = ["seal"] * 30 + ["bearing"] * 15 + ["unknown"] * masked
    lives = pd.DataFrame({"time": np.linspace(20, 140, len(modes)), "failed": 1, "mode": modes})
    model = cbm.FailureModes(["seal", "bearing"], 2.0, {"seal": 100.0, "bearing": 141.0})
    table = decide.mode_removal(model.fit(lives).life(), cbm.Costs(1, 5))
    assert table["saving"].idxmax() == "seal"
    assert any("is masked" in x for x in table.attrs["caveats"]) == decides


@pytest.mark.slow
def test_an_ensemble_has_its_inspection_plans_compared():
    signal = cbm.Wiener("wear", 60, drift=1.0, diffusion=3.0)
    fit, costs = cbm.Ensemble([cbm.Weibull(2.5, 70.0), signal]).fit(), cbm.Costs(100, 700, 2)
    table = decide.compare_policies(fit, costs)
    assert {"Periodic inspection", "Adaptive inspection"} < set(table.index)
    assert table["expected"]["Run to failure"] == approx(700 / 60, rel=0.01)
    assert table["price"]["Age replacement"] > 0
    assert any("50% of the weight" in x for x in table.attrs["caveats"])


@pytest.mark.slow
def test_a_limit_that_replaces_by_age_gains_from_a_trial_as_age_replacement_does():
    rng, costs = np.random.default_rng(0), cbm.Costs(100, 900, inspection=300)
    lives = pd.DataFrame({"unit": range(12), "time": 100 * rng.weibull(3, 12), "failed": 1})
    rows = [(u, t) for u, end in lives["time"].items() for t in np.arange(0, end, 15)]
    readings = pd.DataFrame(rows, columns=["unit", "time"]).assign(z=rng.normal(size=len(rows)))
    with silenced():
        fit = cbm.WeibullPHM(["z"], coefficients={"z": 0.0}).fit(lives, readings, seed=1).thin(400)
    assert "age" in decide.control_limit(fit, costs).best
    by_limit, by_age = (
        decide.value_of_information(fit, choose, units=15, seed=1).value
        for choose in (
            lambda x: decide.control_limit(x, costs),
            lambda x: decide.age_replacement(x.life(), costs),
        )
    )
    assert by_limit == approx(by_age, rel=0.1)
