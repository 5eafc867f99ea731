"""A unit's evidence counts once."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated import cases

pytestmark = pytest.mark.slow

COSTS, SHARES = cbm.Costs(500, 2500, 20), [0.05, 0.5, 0.95]
AGES = np.arange(0, 25, 4.0)
FAST = pd.DataFrame({"unit": "A", "time": AGES, "w": 2.5 * AGES})
WIDE = cbm.Wiener("w", 100, drift=cbm.prior.between(0.3, 3), diffusion=1.0)
FAMILIES = ["wiener_noisy", "gamma_process", "general_path", "paris"]


def quantiles(fit, table, **options):
    return fit.remaining_life(table, **options).predictive().quantile(SHARES).to_numpy().ravel()


@pytest.fixture(scope="module")
def day_one():
    return WIDE.fit(seed=1, draws=1000, chains=2)


@pytest.fixture(scope="module")
def bayes(day_one):
    """Lives of units that have worn 60 in 24 days, from drifts that are weighed one by one."""
    rng, draws = np.random.default_rng(0), day_one.posterior
    drift = rng.normal(draws["drift"], draws["drift_spread"], (500, *draws["drift"].shape)).ravel()
    weight = stats.norm.pdf(60, 24 * drift, 24**0.5) * (drift > 0)
    return rng.wald(40 / rng.choice(drift, 200_000, p=weight / weight.sum()), 1600)


def test_readings_weight_the_draws_of_a_forecast(day_one, bayes):
    expected = np.quantile(bayes, SHARES)
    assert quantiles(day_one, FAST) == pytest.approx(expected, rel=0.01)
    by_draw = day_one.remaining_life(FAST).survival(expected).mean(["chain", "draw"])
    assert by_draw.to_numpy().ravel() == pytest.approx(1 - np.array(SHARES), abs=0.01)
    paths = day_one.model.paths(day_one, 200, 40, np.random.default_rng(1), FAST)
    assert np.quantile(paths.life, SHARES) == pytest.approx(expected, rel=0.02)
    assert day_one.remaining_life(FAST).caveats == day_one.caveats


def test_and_of_the_work_list_and_the_backtest(day_one, bayes):
    row = cbm.decide.next_action(day_one, FAST, cbm.Costs(500, 2500, 200)).iloc[0]
    found = row[["remaining_lower", "remaining_life", "remaining_upper"]].tolist()
    assert found == pytest.approx(np.quantile(bayes, SHARES), rel=0.02)
    assert row["risk"] == pytest.approx((bayes < row["at"] - 24).mean(), abs=0.003)
    lives = pd.DataFrame({"unit": ["A"], "time": [40.0], "failed": 1})
    scored = cbm.backtest(day_one, lives, FAST, fractions=[0.61]).predictions
    assert scored["median"].item() == pytest.approx(np.median(bayes), rel=0.01)


def test_survival_weights_no_draw(day_one):
    aged = pd.DataFrame({"unit": ["A"], "time": [60.0]})
    left = day_one.thin(20).remaining_life(aged).survival(10).squeeze("unit")
    whole = day_one.thin(20).life()
    assert left.to_numpy() == pytest.approx(whole.after(60.0).survival(10).to_numpy(), abs=0.03)


@pytest.fixture(scope="module")
def known_drift():
    """Every unit has the fleet's drift, so that counting a reading twice narrows the forecast."""
    model = cbm.Wiener(
        "w", 100, drift=cbm.prior.Normal(2, 0.4), drift_spread=0, diffusion=3.0, start=0
    )
    running = pd.DataFrame({"unit": ["A"], "time": [18.0], "failed": 0})
    precision = 1 / 0.4**2 + 16 / 9  # the posterior in closed form, at evenly spaced shares
    law = stats.norm((2 / 0.4**2 + 2.5 * 16 / 9) / precision, precision**-0.5)
    drift = law.ppf((np.random.default_rng(0).permutation(3000) + 0.5) / 3000).reshape(2, -1)
    with silenced():
        return model.from_posterior(
            xr.Dataset({"drift": (("chain", "draw"), drift)}), running, FAST[:5]
        )


@pytest.mark.parametrize(
    ("table", "days", "left"),
    [
        (FAST[:5], 16, 60),  # all held
        (FAST[:3], 16, 80),
        (FAST, 24, 40),  # the earlier ones held
        (FAST[3:], 24, 40),
        (FAST[6:], 24, 40),
        (FAST.assign(unit="B"), 40, 40),  # another unit
        (FAST.assign(w=FAST["w"] + [0, 1, 2, 1, 2, 1, 0]), 40, 40),  # one that reuses the name
    ],
)
def test_what_the_fit_holds_is_not_counted_again(known_drift, table, days, left):
    precision = 1 / 0.4**2 + days / 9
    mean, sd = (2 / 0.4**2 + 2.5 * days / 9) / precision, precision**-0.5
    forecast = known_drift.remaining_life(table).forecast
    draws = forecast.resampling(np.arange(3000), np.zeros(3000, dtype=int))
    drift = known_drift.posterior["drift"].to_numpy().ravel()[draws]
    assert (drift.mean(), drift.std()) == pytest.approx((mean, sd), abs=0.028)
    rng = np.random.default_rng(0)
    lives = rng.wald(left / rng.normal(mean, sd, 100_000), left**2 / 9)
    assert quantiles(known_drift, table) == pytest.approx(np.quantile(lives, SHARES), rel=0.025)


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_weights_by_its_likelihood(name):
    case = cases()[name]
    fit, readings = case.model.fit(seed=1, draws=300, chains=1), case.draw(0)[2]
    one = readings[readings["unit"] == 1][:6]
    terms = fit.model.pointwise(fit.model.tables(None, one), fit.posterior).to_numpy().ravel()
    weights = np.exp(terms - terms.max())
    own = fit.remaining_life(one).forecast.resampling
    copies = np.bincount(own(np.arange(300), np.zeros(300, dtype=int)), minlength=300)
    assert np.abs(copies - 300 * weights / weights.sum()).max() <= 1
    held = replace(fit, records=fit.model.tables(None, one)).remaining_life(one).forecast
    assert held.resampling(np.arange(300), np.zeros(300, dtype=int)).tolist() == list(range(300))


def test_units_still_share_the_fate_of_their_draw():
    model = cbm.Wiener("w", 100, drift=cbm.prior.between(0.8, 1.2), drift_spread=0, diffusion=2.0)
    two = pd.DataFrame({"unit": ["a", "b"], "time": 10.0, "w": [6, 15]})
    medians = model.fit(seed=1, draws=100).remaining_life(two).quantile(0.5).to_numpy()
    assert np.corrcoef(medians.reshape(-1, 2).T)[0, 1] > 0.95


def test_a_caveat_says_when_too_few_draws_carry_the_weight(day_one):
    wild = pd.concat([FAST, pd.DataFrame({"unit": "B", "time": [0, 2], "w": [0, 90]})])
    (caveat,) = (x for x in day_one.remaining_life(wild).caveats if "Too few" in x)
    assert "'B'" in caveat and "'A'" not in caveat and "update" in caveat


def test_the_edges_of_the_work_list():
    fit = cbm.Wiener("w", 100, drift=1.0, drift_spread=0.15, diffusion=2.0).fit()
    table = pd.DataFrame(
        {
            "unit": list("ABCDEEFFGG"),
            "time": [50, 50, 500, 300, 40, 200, 40, 45, 30, 70],
            "w": [99.9, 120, 10, np.nan, 95, np.nan, 110, 80, 30, np.nan],
        }
    )
    work = cbm.decide.next_action(fit, table, COSTS)
    crossed, outlived = (
        next(x for x in work.attrs["caveats"] if words in x) for words in ("reached", "rules out")
    )
    assert "of 'B', 'F' have" in crossed and "that 'C', 'D', 'E' would" in outlived
    work = work.set_index("unit")
    gone = work.loc[["A", "B", "F"]]
    assert (gone["action"] == "replace").all() and (gone["at"] == gone["age"]).all()
    assert work.loc["F", "remaining_upper"] < 1e-6
    wait = work["at"] - work["age"]
    assert ((wait == 0) | (wait >= 1e-3 * work["age"])).all()
