"""The user's own graph, from the fit to the decision."""

import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pytest import approx
from scipy import special, stats

import bayescbm as cbm
from bayescbm import decide, fleet
from bayescbm.errors import silenced

pytestmark = pytest.mark.slow

COSTS, SAMPLING = cbm.Costs(1, 6), {"seed": 1, "chains": 2}
SITE = np.repeat([0, 1], 30)
# Each site's lives are its quantiles, so its median is that of its law: 133 and 44.
STANDARD = np.tile((-np.log1p(-(np.arange(30) * 7 % 30 + 0.5) / 30)) ** (1 / 3), 2)
LIVES = pd.DataFrame({"time": np.where(SITE, 50, 150) * STANDARD, "failed": 1, "site": SITE})


def by_site(lives, readings):
    with pm.Model() as model:
        shape, scale = pm.LogNormal("shape", 1, 0.5), pm.LogNormal("scale", 5, 1)
        own = scale * pm.math.exp(pm.Normal("effect", 0, 1) * lives["site"].to_numpy())
        pm.Weibull("time", shape, own, observed=lives["time"])
    return model


def at_site(posterior, site):
    scale = posterior["scale"] * np.exp(posterior["effect"] * site)
    return cbm.Life.from_distribution(stats.weibull_min, c=posterior["shape"], scale=scale)


def weibull(lives, readings):
    with pm.Model() as model:
        shape, scale = pm.LogNormal("shape", np.log(2), 0.5), pm.LogNormal("scale", np.log(500), 1)
        until = np.where(lives["failed"], np.inf, lives["time"])
        pm.Censored("time", pm.Weibull.dist(shape, scale), None, until, observed=lives["time"])
    return model


def weibull_life(posterior):
    return cbm.Life.from_distribution("weibull_min", c=posterior["shape"], scale=posterior["scale"])


@pytest.fixture(scope="module")
def sites():
    return cbm.Custom(by_site, at_site).fit(LIVES[::2], **SAMPLING).update(LIVES[1::2])


def test_each_site_has_its_own_life_and_plan(sites):
    assert sites.diagnostics.ok and sites.checks()["passed"].all() and len(sites.lives) == 60
    assert "effect" in sites.summary().index and "Normal(0, 1)" in repr(sites)
    units = pd.DataFrame({"unit": list("abc"), "time": [5.0, 5, 20], "site": [1, 0, 1]})
    work = decide.next_action(sites, units, COSTS)
    for site, right in enumerate((133, 44)):
        low, high = sites.life(site=site).quantile(0.5).quantile([0.25, 0.75])
        assert low < right < high
        age = decide.age_replacement(sites.life(site=site), COSTS).best["age"]
        assert work["at"][units["site"] == site].to_numpy() == approx(age)
    assert work["remaining_life"].to_numpy() == approx([39, 128, 25.5], rel=0.05)
    demand = fleet.forecast_demand(sites, units, period=1500, periods=1, seed=1).within(1500)
    assert demand.mean() == approx(1500 * (2 / 44.6 + 1 / 134) - 1, rel=0.06)
    with pytest.raises(TypeError, match=r"fit.life\(site="):
        sites.life()


def test_it_is_checked_and_backtested(sites):
    def blind(posterior):
        return at_site(posterior, 0)

    own = cbm.Custom(by_site, blind).from_posterior(sites.posterior, LIVES)
    assert "misfit" in {x.kind for x in own.caveats}
    scores = cbm.backtest(sites, fractions=[0.5], folds=None)
    assert len(scores.predictions) == 60 and scores.coverage > 0.85


def test_a_backtest_samples_the_graph_again(sites):
    # Alternate lives differ here, so each fold's forecasts show which lives they were fitted to.
    found = cbm.backtest(sites, folds=2).predictions.query("fraction == 0.25")
    for held in (0, 1):
        others = cbm.Custom(by_site, at_site).fit(sites.lives[1 - held :: 2], **SAMPLING)
        early = sites.lives[held::2].assign(time=lambda x: x["time"] / 4, failed=0)
        medians = others.remaining_life(early).predictive().quantile(0.5).to_numpy()
        assert found["median"][30 * held : 30 * held + 30].to_numpy() == approx(medians, rel=0.06)


def test_the_file_holds_no_code(sites, tmp_path):
    sites.save(path := tmp_path / "fit.nc")
    with h5py.File(path) as file:
        assert "pm." not in file.attrs["header"] and "by_site" not in file.attrs["header"]
    assert cbm.load(path).life(site=1).mean().equals(sites.life(site=1).mean())
    other = cbm.Custom(by_site, lambda posterior, site: at_site(posterior, 1 - site))
    assert cbm.load(path, other).life(site=0).mean().equals(sites.life(site=1).mean())
    script = f"import bayescbm as c; fit = c.load({str(path)!r}); print(fit); fit.life(site=1)"
    alone = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "effect" in alone.stdout and "holds no code" in alone.stderr


def test_a_weibull_restated_gives_its_advice(pump_fit, pump_costs):
    fit = cbm.Custom(weibull, weibull_life).fit(cbm.datasets.pumps(), seed=1, draws=2500)
    plan = decide.age_replacement(fit.life(), pump_costs)
    assert (plan.best["age"], plan.expected) == approx((219.8, 267.92), rel=0.015)  # by quadrature
    assert fit.caveats == () and fit.time_unit == "days"
    table = cbm.compare({"own": fit.thin(2000), "ours": pump_fit.thin(2000)})
    assert table["difference"].min() > -0.2 and table["difference_se"].max() < 0.1
    assert "time" in fit.to_arviz(20)["posterior_predictive"]
    found = [x.model.log_evidence(x.records, x.posterior, 1) for x in (fit, pump_fit)]
    assert found[0] == approx(found[1], abs=0.01)


def test_what_the_graph_leaves_out_is_said(sites):
    lives = LIVES.assign(failed=np.arange(60) > 5, entry=1.0)
    with pytest.warns(cbm.FitWarning, match=r"leaves out .*`failed`.*`entry`"):
        cbm.Custom(by_site, at_site).from_posterior(sites.posterior, lives)


def test_with_no_data_it_is_the_prior():
    fit = cbm.Custom(weibull, weibull_life).fit(seed=1)
    assert fit.posterior["scale"].median() == approx(500, rel=0.1)
    assert "prior alone" in " ".join(fit.caveats)


def test_readings_are_checked_and_reach_the_forecast():
    def graph(lives, readings):
        with pm.Model() as model:
            pm.Normal(
                "wear",
                pm.Normal("rate", 1, 1) * readings["time"].values,
                1,
                observed=readings["wear"],
            )
        return model

    def life(posterior, left=100):
        return cbm.Life.from_distribution("lognorm", s=0.1, scale=left / posterior["rate"])

    def remaining(posterior, table):
        return life(posterior, xr.DataArray(100 - table.groupby("unit")["wear"].last()))

    rng, model = np.random.default_rng(0), cbm.Custom(graph, life, remaining)
    draws = xr.Dataset({"rate": (("chain", "draw"), rng.normal(1, 0.001, (2, 500)))})
    readings = pd.DataFrame(
        {"unit": np.repeat(list("ba"), 80), "time": np.tile(np.arange(1.0, 81), 2)}
    )
    scores = rng.permutation((np.arange(160) + 0.5) / 160)
    for noise, passes in ((special.ndtri(scores), True), (stats.t.ppf(scores, 2), False)):
        fit = model.from_posterior(draws, None, readings.assign(wear=readings["time"] + noise))
        assert fit.checks().loc["wear", "passed"] == passes
    units = pd.DataFrame({"unit": ["y", "x"], "time": 50.0, "wear": [80, 30]})
    assert fit.remaining_life(units).predictive().quantile(0.5).to_numpy() == approx(
        [20, 70], rel=0.01
    )


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda _: cbm.Custom(by_site), "function life"),
        (lambda _: cbm.Custom(lambda *_: None, at_site).fit(LIVES), "must return its pm.Model"),
        (lambda x: cbm.Custom(by_site, lambda _: 3).from_posterior(x.posterior, LIVES), "a Life"),
        (lambda x: x.sensitivity(), "in your graph"),
        (lambda _: cbm.Life.from_distribution(stats.weibull_min, shape=2), "takes c, loc"),
        (lambda _: cbm.Life.from_distribution(stats.weibull_min(2)), "one of SciPy's"),
        (lambda _: cbm.Life.from_distribution("gamma", a=np.ones(3)), "DataArray"),
        (lambda _: cbm.Life.from_distribution("gamma", a=-1), "not valid"),
        (lambda _: cbm.Life.from_distribution("norm"), "below 0"),
        (lambda _: cbm.Life.from_samples(xr.DataArray(np.ones(50), dims="draw")), "`sample`"),
        (lambda _: cbm.Life.from_samples(-np.ones(50)), "0 or more"),
    ],
)
def test_refusals(act, words, sites):
    with pytest.raises((TypeError, ValueError), match=words), silenced():
        act(sites)


def test_lives_from_a_family_and_from_samples_give_the_same_advice():
    known = cbm.Weibull(2.5, cbm.prior.between(60, 160)).fit(seed=1, draws=20, chains=2)
    scale, right = known.posterior["scale"], decide.age_replacement(known.life(), COSTS)
    standard = stats.weibull_min.ppf((np.arange(500) + 0.5) / 500, 2.5)
    sampled = cbm.Life.from_samples(scale * xr.DataArray(standard[::-1], dims="sample"))
    for life, within in ((weibull_life(known.posterior), 1e-5), (sampled, 0.01)):
        plan = decide.age_replacement(life, COSTS)
        assert (plan.best["age"], plan.expected) == approx(
            (right.best["age"], right.expected), rel=within
        )
        assert life.mean().to_numpy() == approx(known.life().mean().to_numpy(), rel=within)


def test_odd_families_and_samples():
    cut = cbm.Life.from_distribution(stats.norm, loc=20, scale=10)
    law = stats.truncnorm(-2, np.inf, 20, 10)
    found = cut.survival(0), cut.quantile(0.1), cut.mean(), cut.hazard(5)
    assert found == approx((1, law.ppf(0.1), law.mean(), law.pdf(5) / law.sf(5)))
    tied = cbm.Life.from_samples(np.repeat([0, 10, 20, np.inf], 250))
    assert tied.survival([5, 15, 1e6]).to_numpy() == approx([0.75, 0.5, 0.25], abs=0.025)
    kinds = xr.DataArray([10.0, 100], dims="kind")
    mixed = cbm.Life.from_distribution("expon", scale=kinds).averaged("kind", 1 / kinds)
    assert mixed.survival(10) == approx((10 * np.exp(-1) + np.exp(-0.1)) / 11)
