import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm.data.lives import Bounds
from bayescbm.models.lifetime.weibull import condense
from bayescbm.support.cores import cores
from tests.simulated.lifetimes import CASES

pytestmark = pytest.mark.slow

CASE = CASES["weibull_pooled"]


@pytest.fixture(scope="module")
def lives():
    lives = CASE.draw(1)[1]
    return lives[lives["site"].isin(["A", "B"])].groupby("site").head(4)


@pytest.fixture(scope="module")
def fit(lives):
    return CASE.model.fit(lives, seed=1, draws=2500)


def test_posterior_matches_importance_sampling_from_the_prior(lives, fit):
    rng, size = np.random.default_rng(0), 400_000
    top = CASE.model.prior_draws(rng, size)
    log_weight, own = np.zeros(size), {}
    for site, rows in lives.groupby("site"):
        shape, scale = (top[x] * rng.lognormal(0, top[f"{x}_spread"]) for x in ("shape", "scale"))
        life, own[site] = stats.weibull_min(shape[:, None], scale=scale[:, None]), (shape, scale)
        terms = np.where(rows["failed"], life.logpdf(rows["time"]), life.logsf(rows["time"]))
        log_weight += terms.sum(axis=1)
    weights, summary = np.exp(log_weight - log_weight.max()), fit.summary()
    named = {"typical_scale": top["scale"], "scale_spread": top["scale_spread"]}
    for name, draws in (named | {"shape[A]": own["A"][0], "scale[B]": own["B"][1]}).items():
        mean, sd, ess = summary.loc[name, ["mean", "sd", "ess"]]
        assert mean == approx(np.average(draws, weights=weights), abs=4.5 * sd / np.sqrt(ess))


def test_an_unseen_group_is_less_certain(fit):
    draws = fit.posterior
    expected = np.log(draws["typical_scale"]).var() + (draws["scale_spread"] ** 2).mean()
    found = np.log(fit.life().quantile(1 - np.exp(-1))).var()
    assert float(found) == approx(float(expected), rel=0.08)
    with pytest.raises(ValueError, match="no group 'Z'"):
        fit.life(group="Z")


def test_units_take_the_life_of_their_group(fit):
    units = pd.DataFrame({"unit": [1, 2], "time": 0.0, "site": ["B", "new"]})
    found = fit.remaining_life(units).survival(80)
    assert found.sel(unit=1).to_numpy() == approx(fit.life(group="B").survival(80).to_numpy())
    assert found.sel(unit=2).to_numpy() == approx(fit.life().survival(80).to_numpy())


def test_one_compiled_graph_serves_any_number_of_groups(fit):
    lives = CASE.draw(1)[1]
    for sites in (["C"], ["C", "D", "E"]):
        more = fit.update(lives[lives["site"].isin(sites)], draws=1000)
        assert list(more.posterior["group"]) == ["A", "B", *sites]


def test_a_missing_group_is_named(lives):
    with pytest.raises(cbm.DataError, match="no column 'plant'"):
        cbm.Weibull(by="plant").fit(lives)
    with pytest.raises(cbm.DataError, match="group is missing"):
        CASE.model.fit(lives.assign(site=lives["site"].mask(lives.index == 2)))


def test_all_the_drives_fit_on_default_priors(public):
    fit = cbm.Weibull(by="model").fit(cbm.read_lives(public / "backblaze_drives.csv.gz"), seed=1)
    assert fit.diagnostics.divergences == 0
    assert fit.diagnostics.rhat <= 1.01
    # This model has so many failures that pooling hardly moves its maximum likelihood.
    assert fit.summary().loc["shape[14]", "mean"] == approx(4.175, abs=0.1)


@given(st.integers(0, 1000), st.floats(0.2, 30))
def test_condensed_rows_keep_the_likelihood(seed, shape):
    rng = np.random.default_rng(seed)
    time = rng.lognormal(0, 1.5, 600)
    upper = np.where(rng.random(600) < 0.3, time, np.inf)
    rows = Bounds(time, upper, time * rng.choice([0, 0.5], 600), rng.integers(1, 4, 600) * 1.0)

    def loglik(x):
        ratio, entry = x.lower / time.max(), x.entry / time.max()
        return x.weight @ (x.failed * shape * np.log(ratio) - ratio**shape + entry**shape)

    few = condense(rows)
    assert len(few.lower) < 120
    assert loglik(few) == approx(loglik(rows), abs=1e-5)


def test_each_new_group_has_its_own_draw_and_is_named():
    model = cbm.Weibull(2, cbm.prior.between(90, 110), by="site", scale_spread=0.5)
    fit = model.fit(pd.DataFrame({"time": [80, 120], "failed": 1, "site": ["s1", "s6"]}), seed=1)
    units = pd.DataFrame({"unit": range(4), "time": 0.0, "site": ["x", "x", "y", "S6 "]})
    life = fit.remaining_life(units)
    logs = np.log(life.mean().to_numpy().reshape(-1, 4))
    assert np.corrcoef(logs.T)[0, 1:] == approx([1, 0, 0], abs=0.1)
    assert logs[:, 0].std() == approx(0.5, abs=0.04)
    assert "'x', 'y', 'S6 '" in " ".join(life.caveats) and "meant as 's6'?" in " ".join(
        life.caveats
    )
    few = fit.thin(40).remaining_life(units[2:]).mean()
    assert few.equals(life.mean().sel(draw=few["draw"], unit=[2, 3]))


MANY_GROUPS = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))
import numpy as np
from benchmarks.large import groups
from bayescbm.inference import nuts

model, lives = groups(2000, np.random.default_rng(0))
records = model.tables(lives, None)
model = model.ready_for(records)
problem = model.problem(model.sampling_inputs(records))
run = nuts._run  # room is reserved for every draw, however few steps each takes
nuts._run = lambda *x, **options: run(*x, **options, maxdepth=1)
print(nuts.sample(problem, model.tuning, 1000, 4, 1)[0]["scale"].shape)
"""


@pytest.mark.skipif(sys.platform != "linux" or cores() > 4, reason="each core reserves memory")
def test_two_thousand_groups_are_sampled_within_four_gigabytes():
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", MANY_GROUPS], capture_output=True, cwd=root)
    assert done.stdout.strip() == b"(4, 1000, 2000)", done.stderr
