import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.study.objects import make_model
from tests.simulated import cases

pytestmark = pytest.mark.slow
QUICK = {"mode": "FAST_COMPILE"}
WEAR = {"drift": 1.0, "diffusion": 0.2, "start": 1.0, "start_spread": 0.5, "noise": 0.1}
HEALTHY = {"onset": 90.0, "onset_spread": 0.5, "healthy_noise": 0.15}
KNOWN = cbm.Onset(cbm.Wiener("x", 10, **WEAR), **HEALTHY)
ONSETS = stats.lognorm(0.5, scale=90)
AGES = np.arange(0, 82, 2.0)


def unit(name, onset):
    noise = 0.12 * np.sin(7 * AGES)
    return pd.DataFrame(
        {"unit": name, "time": AGES, "x": 1.3 + np.maximum(AGES - onset, 0) + noise}
    )


def by_quadrature(readings):
    """Give the log-likelihood of one unit, and the chance that it has begun."""

    def given(onset):
        worn = np.maximum(AGES - onset, 0)
        noise = np.diag(np.where(worn > 0, 0.1, 0.15) ** 2)
        covariance = 0.5**2 + 0.2**2 * np.minimum.outer(worn, worn) + noise
        return stats.multivariate_normal.logpdf(readings["x"], 1 + worn, covariance)

    edges = np.linspace(70, 80, 401)
    terms = np.log(np.diff(ONSETS.cdf(edges))) + [given(x) for x in edges[1:] - 0.0125]
    whole = special.logsumexp([*terms, ONSETS.logsf(80) + given(np.inf)])
    return whole, np.exp(special.logsumexp(terms) - whole)


@pytest.mark.parametrize("onset", [75.3, 79.3, 200])
def test_the_likelihood_and_the_chance_of_having_begun_match_quadrature(onset):
    readings = unit("A", onset)
    (whole, begun), graph = by_quadrature(readings), KNOWN.build(None, readings)
    assert graph.compile_logp(**QUICK)({}) == approx(whole, abs=0.05)
    assert KNOWN.begun(KNOWN.fit(), readings)["A"] == approx(begun, abs=0.02)


def test_the_gradient():
    model = cbm.Onset(cbm.Wiener("wear", 100, noise=None))
    graph = model.build(*cases()["onset"].draw(0)[1:])
    logp, point = graph.compile_logp(**QUICK), graph.initial_point()
    slopes = [
        (logp(point | {name: x + 1e-6}) - logp(point | {name: x - 1e-6})) / 2e-6
        for name, x in point.items()
    ]
    assert graph.compile_dlogp(**QUICK)(point) == approx(slopes, rel=1e-3, abs=1e-3)


def test_the_likelihood_has_no_jump_where_an_early_and_a_late_onset_compete(public):
    lives, readings = (pd.read_csv(public / f"pronostia_{x}.csv") for x in ("lives", "readings"))
    stated = {"threshold_spread": 0.2, "start": -1.1, "start_spread": 0.2, "drift_spread": 0.07}
    wear = cbm.Wiener("rms", 0.7, drift=0.19, diffusion=0.4, **stated)
    model = cbm.Onset(wear, onset=130, onset_spread=0.5)
    logp = model.build(lives, readings.assign(rms=np.log(readings["rms"]))).compile_logp(**QUICK)
    along = [logp({"healthy_noise_log__": x}) for x in np.linspace(-3.5, -2.5, 200)]
    assert np.abs(np.diff(along, 2)).max() < 2


def test_lives_and_paths_match_a_separate_simulation():
    rng, fit, shares = np.random.default_rng(1), KNOWN.fit(), [0.02, 0.1, 0.5, 0.9]

    def wear(gap):
        return rng.wald(gap, (gap / 0.2) ** 2, 40_000)

    new = ONSETS.rvs(40_000, rng) + wear(rng.normal(9, 0.5, 40_000))
    later = ONSETS.isf(rng.random(40_000) * ONSETS.sf(80)) - 80 + wear(8.7)
    assert fit.life().quantile(shares).to_numpy().ravel() == approx(
        np.quantile(new, shares), rel=0.03
    )
    left = fit.remaining_life(unit("A", 200)).quantile(shares).to_numpy().ravel()
    assert left == approx(np.quantile(later, shares), rel=0.05)
    paths = fit.model.paths(fit, 1, 3000, rng, unit("A", 200))
    assert np.median(paths.life) == approx(np.median(later), rel=0.08)
    read = paths.signal(np.flatnonzero(paths.life > 30), 5.0, noisy=True)
    assert (read.mean(), read.std()) == approx((1.3, 0.15), abs=0.02)
    assert paths.signal(np.arange(3000), paths.life) == approx(10, abs=0.2)


def test_a_load_speeds_up_both_stages_and_a_threshold_moves_the_end():
    wear = cbm.Wiener("x", 10, **WEAR, covariates="load", coefficients={"load": np.log(2)})
    fit, table = cbm.Onset(wear, **HEALTHY).fit(), pd.concat([unit("A", 75.3), unit("B", 200)])
    loaded = table.assign(time=table["time"] / 2, load=1)
    plain = KNOWN.fit().remaining_life(table).quantile(0.5).to_numpy().ravel()
    assert fit.remaining_life(loaded).quantile(0.5).to_numpy().ravel() == approx(plain / 2, 0.01)
    later = fit.remaining_life(table.assign(load=0, threshold=20)).quantile(0.5)
    assert later.to_numpy().ravel() == approx(plain + 10, abs=0.5)


def test_each_unit_has_its_onset():
    found = KNOWN.fit().unit_effects(pd.concat([unit("A", 75.3), unit("B", 200)]))
    assert found["onset"].sel(unit="A").median() == approx(75.3, abs=0.2)
    assert found["onset"].sel(unit="B").median() == approx(ONSETS.isf(ONSETS.sf(80) / 2), rel=0.01)
    assert found["begun"].mean(["chain", "draw"]).to_numpy() == approx([1, 0], abs=0.02)


def flat_until_late(rng, count, first=0):
    lives = pd.DataFrame({"unit": first + np.arange(count), "failed": 1})
    lives["time"] = 100 * rng.lognormal(0, 0.5, count)
    readings = lives[["unit"]].merge(pd.DataFrame({"time": np.arange(0, 900, 2.0)}), how="cross")
    share = readings["time"] / readings["unit"].map(lives.set_index("unit")["time"])
    level = 1 + 90 * np.maximum(share - 0.9, 0)
    return lives, readings.assign(x=rng.normal(level, 0.1))[share < 1]


def test_a_signal_that_is_flat_for_most_of_life_is_covered_early_and_late():
    rng = np.random.default_rng(1)
    with silenced():
        fit = cbm.Onset(cbm.Wiener("x", 10)).fit(
            *flat_until_late(rng, 12), seed=1, draws=100, chains=1
        )
    test = cbm.backtest(fit, *flat_until_late(rng, 60, 100), fractions=[0.75, 0.95], folds=None)
    assert test.scores["coverage"].min() >= 0.7
    assert test.scores["median_error"].iloc[1] < 3


def test_the_work_list_shows_who_has_begun_also_in_an_ensemble():
    table, costs = pd.concat([unit("A", 75.3), unit("B", 200)]), cbm.Costs(1, 9, 0.02)
    fit = KNOWN.fit()
    plan = cbm.decide.periodic_inspection(fit, costs, units=500, seed=1)
    work = cbm.decide.next_action(fit, table, costs, plan=plan)
    assert work["begun"].to_numpy() == approx([1, 0], abs=0.02) and plan.best["interval"] < 9
    lives, readings = flat_until_late(np.random.default_rng(1), 6)
    with silenced():
        both = cbm.Ensemble([cbm.Weibull(2, 110), KNOWN]).fit(lives, readings, seed=1)
    assert list(both.members) == ["Weibull", "Onset"]
    assert cbm.decide.next_action(both, table, costs)["begun"].equals(work["begun"])


def test_a_healthy_stage_that_drifts_fails_its_check_and_one_without_wear_says_so():
    readings = pd.concat(unit(name, 200) for name in range(5))
    assert "plainly leave" in " ".join(KNOWN.fit(None, readings).caveats)
    assert KNOWN.fit(None, readings).checks().loc["healthy", "passed"]
    readings["x"] -= 0.01 * readings["time"] * (1 + readings["unit"] / 10)
    assert "not level" in KNOWN.fit(None, readings).checks().loc["healthy", "finding"]


def test_a_crack_may_read_zero_until_it_starts():
    crack = {
        "exponent": 2.0,
        "initial": 1.0,
        "initial_spread": 0.05,
        "rate": 0.1,
        "rate_spread": 0.1,
    }
    crack |= {"wander": 0.02, "persistence": 0.05, "noise": 0.01, "noise_growth": 1.0}
    zero = {"healthy_noise": 0, "healthy_level": 0, "healthy_spread": 0}
    fit = cbm.Onset(cbm.Paris("x", 20, **crack), **HEALTHY | zero).fit()
    table = pd.DataFrame({"unit": "A", "time": AGES, "x": (AGES > 65) * np.exp(0.1 * (AGES - 65))})
    left = fit.remaining_life(pd.concat([table, table.assign(unit="B", x=0.0)])).quantile(0.5)
    assert left.to_numpy().ravel() == approx([10 * np.log(20) - 15, 68.5], rel=0.05)


def test_the_options():
    given = {
        "family": "Onset",
        "model": {"family": "Wiener", "measure": "x", **WEAR, "threshold": 10},
    }
    assert make_model(given | HEALTHY, "study.toml") == KNOWN
    with pytest.raises(TypeError, match="model of wear"):
        cbm.Onset(cbm.Weibull())
    with pytest.raises(ValueError, match="is its start"):
        cbm.Onset(cbm.Wiener("x"), healthy_level=1)
    falling = unit("A", 70).assign(x=lambda x: x["x"].mask(x["time"] == 78, 6.0))
    with pytest.raises(cbm.DataError, match="gamma process cannot"):
        cbm.Onset(cbm.GammaProcess("x", 20)).build(None, falling)
