"""Accelerated tests: stress multiplies the scale."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app
from tests.simulated.lifetimes import accelerated_test

pytestmark = pytest.mark.slow

COSTS = cbm.Costs(1, 6)
MODEL = cbm.Weibull(covariates=["load"])


def known(shape=2.5):
    """At a load of 1 the scale is 100, and each further 1 halves it."""
    effect = {"load": -np.log(2)}
    return cbm.Weibull(shape, 200.0, covariates=["load"], coefficients=effect).fit()


@cache
def fitted():
    return MODEL.fit(accelerated_test(60, 0), seed=1)


def test_the_motorettes(public):
    lives, model = cbm.read_lives(public / "motorettes.csv"), cbm.Weibull(covariates="celsius")
    found = model.mle(lives)
    assert np.log(found["scale"]) == approx(16.31852, abs=1e-5)
    assert found["coefficients"]["celsius"] == approx(-0.04531, abs=1e-5)
    assert found["shape"] == approx(2.991, abs=1e-3)
    assert model.loglik(lives, **found) == approx(-147.3651, abs=1e-4)
    in_use = cbm.Weibull(covariates="celsius", reference={"celsius": 130})
    assert in_use.mle(lives)["scale"] == approx(33_813, abs=1)
    life = cbm.Weibull(covariates="celsius", **found).fit().life(celsius=130)
    assert life.quantile(1 - np.exp(-1)).item() == approx(33_813, abs=1)


def test_device_a(public):
    lives = pd.read_csv(public / "device_a.csv").eval("arrhenius = 11605 / (celsius + 273.15)")
    model = cbm.LogNormal(covariates=["arrhenius"])
    found = model.mle(lives)
    values = np.log(found["scale"]), found["coefficients"]["arrhenius"], found["shape"]
    assert values == approx((-13.4686, 0.627853, 0.977823), rel=1e-5)
    assert model.loglik(lives, **found) == approx(-321.7028, abs=1e-4)


@pytest.mark.parametrize("units", [30, 3000])  # the larger table is condensed
def test_the_likelihood_is_scipys(units):
    lives = accelerated_test(units, 1)
    lives["entry"] = lives["time"] * (lives.index % 2) / 3
    law = stats.weibull_min(1.7, scale=150 * np.exp(-0.6 * lives["load"]))
    ends = np.where(lives["failed"], law.logpdf(lives["time"]), law.logsf(lives["time"]))
    found = MODEL.loglik(lives, shape=1.7, scale=150, coefficients={"load": -0.6})
    assert found == approx((ends - law.logsf(lives["entry"])).sum(), rel=1e-8)


def test_the_posterior_is_that_of_quadrature():
    lives, priors = accelerated_test(60, 0), fitted().model.priors()
    centre = lives["load"][lives["failed"]].mean()
    best = MODEL.mle(lives)
    effect = best["coefficients"]["load"]
    k, level, b = np.meshgrid(
        np.log(best["shape"]) + np.linspace(-0.7, 0.7, 35),
        np.log(best["scale"]) + effect * centre + np.linspace(-0.7, 0.7, 35),
        effect + np.linspace(-0.8, 0.8, 35),
        sparse=True,
    )
    log = sum(
        stats.norm(priors[name].mu, priors[name].sigma).logpdf(x)
        for name, x in (("shape", k), ("central_scale", level), ("coefficients[load]", b))
    )
    for row in lives.itertuples():
        z = np.exp(k) * (np.log(row.time) - level - b * (row.load - centre))
        log = log + row.failed * (k + z) - np.exp(z)
    weight = np.exp(log - log.max())
    right = (weight * (level + b * (0.5 - centre))).sum() / weight.sum()
    draws = np.log(fitted().life(load=0.5).quantile(1 - np.exp(-1)))
    assert draws.mean().item() == approx(right, abs=0.15 * draws.std().item())


def test_the_origin_and_the_unit_of_a_stress_change_nothing():
    lives = accelerated_test(60, 0).eval("load = 2000 + 40 * load")
    moved = MODEL.fit(lives, seed=1).life(load=2040).predictive().quantile(0.5).item()
    assert moved == approx(fitted().life(load=1).predictive().quantile(0.5).item(), rel=0.02)
    far = accelerated_test(60, 0).eval("load = 2000 + load")
    with pytest.raises(cbm.DataError, match="reference="):
        MODEL.fit(far, seed=1)


def test_each_unit_is_replaced_at_the_best_age_for_its_stress():
    def rate(age):
        law = stats.weibull_min(2.5, scale=100)
        return (1 + 5 * law.cdf(age)) / integrate.quad(law.sf, 0, age)[0]

    best = optimize.minimize_scalar(rate, bounds=(1, 200)).x
    units = pd.DataFrame({"unit": list("abc"), "time": [0, 5, 10], "load": [1, 3, 1]})
    work = cbm.decide.next_action(known(), units, COSTS).set_index("unit")
    assert work.loc[list("abc"), "at"].tolist() == approx([best, best / 4, best], rel=0.01)


def test_a_units_successors_run_under_its_stress():
    units = pd.DataFrame({"unit": ["a", "b"], "time": 0.0, "load": [1, 3], "count": [30, 10]})
    demand = cbm.fleet.forecast_demand(known(shape=1.0), units, period=100, periods=3, seed=1)
    assert demand.table()["expected"].tolist() == approx([30 + 10 * 4] * 3, rel=0.02)


def test_a_life_says_which_stress_it_is_for_and_how_far_that_is():
    def kinds(life):
        return [x.kind for x in life.caveats if x not in fitted().caveats]

    assert kinds(fitted().life(load=1.5)) == []
    assert kinds(fitted().life(load=-1)) == ["extrapolation"]
    assert kinds(fitted().life()) == ["assumption"]
    # Tests at a high stress reach into wear-out, though no unit ran as long as one in use will.
    plan = cbm.decide.age_replacement(fitted().life(load=-1), COSTS)
    assert plan.best["age"] > fitted().lives["time"].max()
    assert [x.kind for x in plan.caveats].count("extrapolation") == 1


@pytest.mark.parametrize("fault", ["shape", "stress"])
def test_a_wrong_law_of_stress_fails_its_check(fault):
    fit = MODEL.fit(accelerated_test(300, 0, fault), seed=1, draws=500)
    assert not fit.checks().loc[fault, "passed"]
    said = {"shape": "scatter less as 'load' rises", "stress": "in a straight line"}[fault]
    finding = fit.checks().loc[fault, "finding"]
    assert said in finding and finding.kind == "misfit"


def test_groups_and_stress_together():
    north, south = accelerated_test(150, 2), accelerated_test(150, 3).eval("time = 3 * time")
    lives = pd.concat([north.assign(site="north"), south.assign(site="south")], ignore_index=True)
    fit = cbm.Weibull(by="site", covariates=["load"]).fit(lives, seed=1)
    for site, scale in (("north", 50), ("south", 150)):
        found = fit.life(group=site, load=2).predictive().quantile(1 - np.exp(-1)).item()
        assert found == approx(scale, rel=0.15)
    units = pd.DataFrame({"unit": [1, 2], "time": 0, "site": "north", "load": [1, 2]})
    ages = cbm.decide.next_action(fit, units, COSTS).set_index("unit")["at"]
    assert ages[1] / ages[2] == approx(2, rel=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: MODEL.fit(x.drop(columns="load")), "no column 'load'"),
        (lambda x: MODEL.fit(x.assign(load=2.0)), "constant"),
        (lambda x: MODEL.fit(x.assign(load=x["load"].shift())), "missing"),
        (lambda x: fitted().life(lod=1), "'load'"),
        (lambda x: fitted().life(load="high"), "load must be"),
        (lambda x: fitted().remaining_life(pd.DataFrame({"time": [1]})), "no column 'load'"),
        (lambda x: cbm.Weibull(2, 100).fit().life(load=1), "covariates="),
        (lambda x: cbm.Weibull(central_scale=3), "with covariates"),
        (lambda x: cbm.ThreeStage(normal=MODEL), "cannot have covariates"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(accelerated_test(30, 0))


def test_the_plot_reaches_the_stress_in_use():
    ax = cbm.plots.life_against_stress(known(), load=3)
    loads, medians = ax.lines[0].get_data()
    assert medians == approx(200 / 2**loads * np.log(2) ** 0.4, rel=1e-3)
    low, high = cbm.plots.life_against_stress(fitted(), load=-1).get_xlim()
    assert low < -1 and high > 3


def test_the_command_advises_for_the_stress_in_use(tmp_path):
    accelerated_test(60, 0).to_csv(file := tmp_path / "test.csv", index=False)
    words = ["replace", file, "--preventive", 1, "--failure", 6, "--at", "load=0.5", "--seed", 1]
    result = CliRunner().invoke(app, [*map(str, words), "--out", str(tmp_path)])
    assert result.exit_code == 0 and "Not used" not in result.output
    right = cbm.decide.age_replacement(fitted().life(load=0.5), COSTS).best["age"]
    assert json.loads((tmp_path / "result.json").read_text())["best"]["age"] == approx(right, 0.05)
    assert "Life against stress" in (tmp_path / "report.html").read_text(encoding="utf-8")
