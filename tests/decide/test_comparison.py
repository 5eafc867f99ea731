import numpy as np
import pytest
import xarray as xr
from pytest import approx

import bayescbm as cbm
from bayescbm import decide
from bayescbm.life.lifetime.parametric import WeibullLife
from tests.simulated import hazards, stages


def test_the_price_of_convenience_at_checked_values():
    table = decide.compare_policies(cbm.Weibull(2.5, 1000).fit(), cbm.Costs(1, 5), every=300)
    right = np.array([5 / 887.2638, 0.00364352, 0.00354959, 0.00346204])
    assert list(table["expected"]) == approx(right, rel=1e-5)
    assert list(table["price"]) == approx(right - right[-1], abs=2e-8)
    assert list(table["chance_best"]) == [0, 0, 0, 1]
    assert "100% chance best" in cbm.plots.policies(table).get_yticklabels()[-1].get_text()


def test_each_draw_votes_and_a_tie_goes_to_the_simplest():
    life = WeibullLife(xr.DataArray([[0.8, 4, 4, 4]], dims=("chain", "draw")), 1000.0)
    table = decide.compare_policies(life, cbm.Costs(1, 5))
    assert table["chance_best"]["Run to failure"] == 0.25
    table = decide.compare_policies(WeibullLife(0.8, 1000.0), cbm.Costs(1, 5), every=100)
    assert list(table["chance_best"]) == [1, 0, 0, 0] and not table["price"].any()


def test_a_repaired_asset_has_its_own_policies():
    table = decide.compare_policies(cbm.Repairable(2, 1000).fit(), cbm.Costs(4, 1))
    assert list(table.index) == ["Repair only", "Overhaul"]
    assert table["expected"]["Overhaul"] == approx(0.004)


def test_stages_add_inspection_and_the_rest_match_simulation():
    truth, costs = stages.PRINTED | {"detection": 0.6}, cbm.Costs(1, 6, inspection=0.05)
    fit = stages.known(truth).fit()
    found = decide.compare_policies(fit, costs)["expected"]
    lives = stages.durations(truth, 400_000, np.random.default_rng(0)).sum(axis=0)
    by_age = [(1 + 5 * np.mean(lives < x)) / lives.clip(max=x).mean() for x in range(60, 100, 2)]
    assert found["Run to failure"] == approx(6 / lives.mean(), rel=0.005)
    assert found["Age replacement"] == approx(min(by_age), rel=0.01)
    assert found["Inspect and replace"] == approx(decide.inspect_and_replace(fit, costs).expected)
    assert found.idxmin() == "Inspect and replace"


def test_readings_that_say_nothing_leave_age_the_best():
    def following(values, rng):
        return rng.integers(0, 2, values.shape).astype(float)

    weights, rng = {"z": 0.0}, np.random.default_rng(0)
    tables = hazards.fleet(2.5, 100, weights, lambda _: np.zeros(1), following, 100, rng)
    fit = cbm.WeibullPHM(["z"], 2.5, 100, weights).fit(*tables, seed=1)
    table = decide.compare_policies(fit, cbm.Costs(1, 5))
    assert list(table["expected"][-2:]) == approx([0.0346204] * 2, rel=1e-4)
    assert table["chance_best"]["Age replacement"] == 1


@pytest.mark.slow
def test_wear_adds_the_policies_that_inspect_once_inspections_have_a_cost():
    fit = cbm.Wiener("x", 10, drift=0.1, drift_spread=0, diffusion=0.3, noise=0).fit(seed=1)
    unpriced = decide.compare_policies(fit, cbm.Costs(1, 6))
    assert "State the cost of an inspection" in unpriced.attrs["caveats"][-1]
    found = decide.compare_policies(fit, cbm.Costs(1, 6, inspection=0.02))["expected"]
    assert found["Run to failure"] == approx(6 / 100, rel=0.002)
    # With failure times known for free, each life would cost one planned replacement.
    assert 1 / 100 < found["Adaptive inspection"] < found["Periodic inspection"]
    assert found["Periodic inspection"] < found["Age replacement"]
