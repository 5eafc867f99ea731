from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.prior import LogNormal, Normal
from bayescbm.study.objects import make_model
from tests.simulated import cases, cracks, wear

pytestmark = pytest.mark.slow

QUICK = {"mode": "FAST_COMPILE"}
LOADED = {"covariates": ["load"], "coefficients": {"load": 0.5}}
WIENER = cbm.Wiener("wear", 100, drift=1.0, diffusion=2.0, start=0, **LOADED)
FAMILIES = ["wiener_power", "gamma_process", "general_path", "learnt_path", "paris"]
TABLE = pd.DataFrame(
    {"unit": ["a", "b"], "time": 20.0, "wear": 30.0, "load": [0, 1], "threshold": [None, 60]}
)


def known(name):
    case = cases()[name]
    truth, *tables = case.draw(0)
    return case.model.with_parameters(truth), *tables


def first_passage(gap, speed):
    shape = gap**2 / (4 * speed)
    return stats.invgauss(gap / speed / shape, scale=shape)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_covariate_is_a_faster_clock(name):
    model, lives, readings = known(name)
    lives = lives.assign(load=lives["unit"] % 3 - 1.0)
    speed = np.exp(0.5 * lives["load"])
    sooner = (x.assign(time=x["time"] / x["unit"].map(speed)) for x in (lives, readings))
    plain, loaded = (
        graph.compile_fn(graph.logp(sum=False), **QUICK)({})[0]
        for graph in (model.build(lives, readings), replace(model, **LOADED).build(*sooner))
    )
    assert loaded == approx(plain + (np.log(speed) * lives["failed"]).to_numpy(), abs=2e-3)


def test_the_gradient_passes_through_each_units_own_parameters():
    case = cases()["wiener_loads"]
    graph = case.model.build(*case.draw(0)[1:])
    logp, point = graph.compile_logp(**QUICK), graph.initial_point()
    slopes = [
        (logp(point | {name: x + 1e-5}) - logp(point | {name: x - 1e-5})) / 2e-5
        for name, x in point.items()
    ]
    assert graph.compile_dlogp(**QUICK)(point) == approx(slopes, rel=1e-4)


def test_forecasts_match_the_inverse_gaussian_law():
    fit, shares = WIENER.fit(), [0.05, 0.5, 0.95]
    left = fit.remaining_life(TABLE).predictive().quantile(shares).to_numpy()
    assert left[0] == approx(first_passage(70, 1).ppf(shares), rel=0.01)
    assert left[1] == approx(first_passage(30, np.exp(0.5)).ppf(shares), rel=0.01)
    new = fit.life(load=-1, threshold=50).predictive().quantile(shares).to_numpy()
    assert new == approx(first_passage(50, np.exp(-0.5)).ppf(shares), rel=0.01)
    paths = fit.model.paths(fit, 1, 2000, np.random.default_rng(1), TABLE[1:])
    assert paths.life.mean() == approx(30 / np.exp(0.5), rel=0.03)


def test_a_new_unit_is_any_of_the_fleet_and_known_units_are_looked_up():
    lives = pd.DataFrame({"unit": list("abcd"), "time": 10.0, "failed": 0, "load": [0, 0, 0, 2]})
    fit = WIENER.fit(lives)
    failed = 0.75 * first_passage(100, 1).cdf(60) + 0.25 * first_passage(100, np.e).cdf(60)
    assert 1 - fit.life().survival(60).item() == approx(failed, abs=0.02)
    paths = fit.model.paths(fit, 1, 1000, np.random.default_rng(1))
    assert paths.life[paths.conditions["load"] == 2].mean() == approx(100 / np.e, rel=0.05)
    left = fit.remaining_life(pd.DataFrame({"unit": ["d"], "time": 20.0, "wear": 30.0}))
    assert left.mean().item() == approx(70 / np.e, rel=0.01)
    assert "far outside" in fit.life(load=3).caveats[-1] and not fit.life(load=2.2).caveats


@pytest.mark.parametrize(
    ("model", "share"),
    [
        (cbm.GeneralPath("wear", 100), 0.6),
        (cbm.GeneralPath("wear", 100, "power", shape=2.0), 0.6**0.5),
        (cbm.GeneralPath("wear", 100, "exponential", shape=2.0), np.log1p(0.6 * np.expm1(2)) / 2),
        (cbm.GeneralPath("wear", 100, "logarithmic", shape=2.0), (3**0.6 - 1) / 2),
        (cbm.GeneralPath("wear", 100, "learnt", bend=0.4, wander=0.01, shape_spread=0), None),
    ],
)
def test_a_path_ends_where_it_meets_the_units_own_threshold(model, share):
    if share is None:
        shares = np.linspace(0, 1, 1001)
        gone = wear.learnt_curve({f"bend[{at}]": 0.4 for at in range(1, 8)}, shares)[0]
        share = np.interp(0.6, gone, shares)
    fit = replace(model, start=0, median_life=100, life_spread=0.2, noise=1.0).fit()
    assert fit.life(threshold=60).quantile(0.5).item() == approx(100 * share, rel=0.005)


def test_a_crack_grows_to_its_own_critical_size():
    fit = cbm.Paris("size", **cracks.TRUTH).fit()
    shorter = (5**-0.6 - 20**-0.6) / (5**-0.6 - 50**-0.6)
    assert fit.life(threshold=20).quantile(0.5).item() == approx(100 * shorter, rel=0.01)


def test_the_work_list_goes_by_each_units_threshold():
    fit, costs = (
        replace(WIENER, covariates=(), coefficients={}, reference=None).fit(),
        cbm.Costs(1, 9, 0.02),
    )
    plan = cbm.decide.periodic_inspection(fit, costs, units=500, seed=1)
    table = pd.DataFrame({"unit": list("abc"), "time": 50.0, "wear": 59.0})
    table["threshold"] = [None, 60, 55]
    work = cbm.decide.next_action(fit, table, costs, plan=plan)
    assert work["action"].tolist() == ["inspect", "replace", "replace"]
    assert work["flag"].tolist() == ["", "", "reads past the limit of 55"]


def test_thresholds_of_every_unit_stand_in_for_the_fleets():
    readings = pd.DataFrame({"unit": [1, 1, 1, 2, 2], "time": [0, 10, 20, 0, 10.0]})
    readings = readings.assign(wear=[0, 4, 12, 0, 5.0], threshold=[8, None, None, 20, None])
    model = cbm.Wiener("wear")
    assert model.ready_for(model.tables(None, readings)).threshold == 14
    assert model.failure_ages(readings).to_dict() == {1: 15.0}


def test_a_backtest_and_the_plots_find_conditions_in_either_table():
    model, lives, readings = known("wiener_loads")
    with silenced():
        fit = model.fit(lives, readings)
    rows = cbm.backtest(fit, folds=None, fractions=0.9).predictions
    assert ((rows["median"] - rows["truth"]).abs() < 0.3 * rows["age"]).all()
    lines = cbm.plots.pf_fan(fit, unit=1).get_lines()
    assert [x.get_ydata()[0] for x in lines if x.get_label() == "Failure"] == [80]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x.assign(threshold=80 + x["time"]), "'threshold'.*changes within a unit"),
        (lambda x: x.assign(load=x["load"].where(x["unit"] != 2)), "'load' is missing for '2'"),
        (lambda x: x.drop(columns="load"), "'load' is missing"),
        (lambda x: x.assign(load="high"), "'load'.*not a finite number"),
        (lambda x: x.assign(load=1.0), "'load' is constant"),
    ],
)
def test_conditions_are_never_ignored(change, words):
    _, lives, readings = known("wiener_loads")
    with pytest.raises(cbm.DataError, match=words):
        cbm.Wiener("wear", 100, covariates="load").fit(lives, change(readings))


def test_the_options():
    given = {"family": "Wiener", "measure": "x", "covariates": ["load"], "reference": {"load": 5}}
    model = make_model(given | {"coefficients": {"load": {"normal": [0, 1]}}}, "study.toml")
    assert (model.coefficients, model.reference) == ({"load": Normal(0, 1)}, {"load": 5})
    assert cbm.Wiener("x", drift=LogNormal(0, 1), covariates="load").reference == {"load": 0}
    with pytest.raises(ValueError, match="'lode' is not a covariate"):
        WIENER.fit().life(lode=1)
    with pytest.raises(ValueError, match="not a covariate"):
        cbm.Wiener("x", covariates=["threshold"])
