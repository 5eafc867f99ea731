import numpy as np
import xarray as xr
from pytest import approx

import bayescbm as cbm
from bayescbm import decide
from bayescbm.life.lifetime.parametric import WeibullLife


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
