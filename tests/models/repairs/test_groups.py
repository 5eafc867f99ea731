"""Assets that differ by group, one by one, or by their duty."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import DataError, silenced
from tests.simulated.repairs import fleet

pytestmark = pytest.mark.slow

SAMPLING, COSTS = {"seed": 1, "draws": 300, "chains": 2}, cbm.Costs(4, 1)
SCALES = {"mill": 50.0, "pit": 150.0}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    parts = [
        fleet(rng, 8, ends=(4 * x, 5 * x), shape=2.0, scale=x).assign(
            site=site, duty=np.log(100 / x)
        )
        for site, x in SCALES.items()
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(unit=table["site"] + table["unit"].astype(str))


@pytest.fixture(scope="module", params=[{"by": "site"}, {"by": "unit"}, {"covariates": "duty"}])
def fit(request, table):
    with silenced():
        return cbm.Repairable(**request.param).fit(table, **SAMPLING)


def test_the_likelihood_is_that_of_each_duty_apart(table):
    found = cbm.Repairable(covariates="duty", reference={"duty": 0}).loglik(
        table, shape=2.0, scale=100.0, coefficients={"duty": -1.0}
    )
    apart = (cbm.Repairable(2.0, SCALES[site]).loglik(x) for site, x in table.groupby("site"))
    assert found == approx(sum(apart))


def test_each_asset_is_overhauled_at_the_age_that_suits_it(fit):
    now = fit.lives.groupby("unit", as_index=False)["time"].max().iloc[[0, -1]]
    work = cbm.decide.next_action(fit, pd.concat([now.assign(failed=0, overhauled=1)]), COSTS)
    assert (work["at"] - work["age"]).tolist() == approx([100, 300], rel=0.3)
    assert fit.checks()["passed"].all()


def test_forecasts_of_repairs_follow_each_asset(fit):
    found = cbm.decide.expected_repairs(fit, within=100).set_index("unit")
    scale = found.index.str[:-1].map(SCALES).to_numpy(float)
    truth = ((found["age"] + 100) / scale) ** 2 - (found["age"] / scale) ** 2
    assert (found["expected"] / truth).groupby(scale).mean().tolist() == approx([1, 1], rel=0.3)
    demand = cbm.fleet.forecast_demand(fit, fit.lives, period=100, periods=1, seed=1)
    assert demand.to_dict()["expected"] == approx(found["expected"].sum(), rel=0.03)


def test_one_fit_of_unlike_assets_says_what_to_try(table):
    with silenced():
        found = cbm.Repairable().fit(table, **SAMPLING).checks()
    assert "by=" in found.loc["assets", "finding"]


def test_each_asset_needs_one_group(table):
    with pytest.raises(DataError, match="changes within an asset"):
        cbm.Repairable(by="site").fit(table.assign(site=np.arange(len(table)) % 2))
    with pytest.raises(DataError, match="'region' is missing"):
        cbm.Repairable(by="region").fit(table)
