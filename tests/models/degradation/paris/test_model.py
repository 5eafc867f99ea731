import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, optimize, special, stats

import bayescbm as cbm
from bayescbm import pf
from tests.simulated import cracks

pytestmark = pytest.mark.slow

SHARES = [0.05, 0.5, 0.95]
STEADY = {"initial_spread": 0.0, "wander": 0.0, "noise": 0.0}
FREE = {name: value for name, value in cracks.TRUTH.items() if name != "critical"}


def known(**changes):
    return cbm.Paris("size", **cracks.TRUTH | changes).fit()


def unit(times, sizes):
    return pd.DataFrame({"unit": "a", "time": times, "size": sizes})


def quantiles(fit, readings, shares=SHARES):
    return fit.remaining_life(readings).predictive().quantile(shares).to_numpy()[0]


@pytest.fixture(scope="module")
def fleet():
    return cracks.dense(cracks.TRUTH, np.random.default_rng(1), 12, 150, spells="lognormal")


@pytest.fixture(scope="module")
def fit(fleet):
    return cbm.Paris("size", 50).fit(*fleet, seed=1, draws=600, chains=2)


def assert_recovers(fit, truth):
    for name in fit.model.priors():
        lower, upper = fit.posterior[name].quantile([0.002, 0.998])
        assert lower < truth[name] < upper, name


def test_a_fleet_without_scatter_follows_the_thesis():
    model = cbm.Paris(
        "size", 1, 4.2, 0.1, rate=0.02, rate_spread=0, persistence=0, noise_growth=0, **STEADY
    )
    fit = model.fit()
    assert fit.posterior["median_life"].item() == pytest.approx(526.784, abs=1e-3)
    assert fit.life().mean().item() == pytest.approx(526.784, abs=1e-2)


def test_new_lives_are_those_of_simulated_cracks():
    rng = np.random.default_rng(2)
    lives = [cracks.crack(cracks.TRUTH, rng)[2] for _ in range(5000)]
    life = known().life()
    assert stats.kstest(lives, lambda t: 1 - life.survival(t).to_numpy().ravel()).pvalue > 0.01


def test_lives_alone_have_the_likelihood_of_the_life():
    life = known().life()
    lives = pd.DataFrame(
        {
            "lower": [80, 120, 60, 150],
            "upper": [80, np.nan, 90, 150],
            "entry": [0, 0, 0, 100],
            "count": [1, 2, 1, 1],
        }
    )
    survival = life.survival([80, 120, 60, 90, 150, 100]).to_numpy().ravel()
    hazard = life.hazard([80, 150]).to_numpy().ravel()
    chances = [
        survival[0] * hazard[0],
        survival[1] ** 2,
        survival[2] - survival[3],
        survival[4] * hazard[1] / survival[5],
    ]
    assert cbm.Paris("size", 50).loglik(lives, **FREE) == pytest.approx(
        np.log(chances).sum(), abs=0.02
    )


def test_the_likelihood_of_readings_is_the_integral_over_start_and_rate():
    times, sizes = np.array([0.0, 10, 25, 45, 70]), np.array([5.2, 5.9, 6.8, 9.5, 16.0])
    power, share = -0.6, sizes / 50
    span = (1 - 0.1**power) / power
    slopes = share ** (power - 1) / 50
    noise = np.diag((0.02 * 50 * share**0.6 * slopes) ** 2)

    def density(log_rate, log_start):
        rate = span / 100 * np.exp(log_rate)
        lasts, (s, t) = 0.05 * span / rate, np.meshgrid(times, times)
        memory = 1 - np.exp(-s / lasts) - np.exp(-t / lasts) + np.exp(-abs(s - t) / lasts)
        wander = 0.06**2 * span * rate * (np.minimum(s, t) - lasts * memory / 2)
        mean = ((0.1 * np.exp(log_start)) ** power - 1) / power + rate * times
        normal = stats.multivariate_normal.pdf((share**power - 1) / power, mean, wander + noise)
        return normal * stats.norm.pdf(log_rate, 0, 0.3) * stats.norm.pdf(log_start, 0, 0.2)

    rates, starts = np.linspace(-0.7, 0.7, 41), np.linspace(-0.3, 0.4, 31)
    grid = [[density(x, y) for x in rates] for y in starts]
    expected = np.log(integrate.simpson(integrate.simpson(grid, x=rates), x=starts) * slopes.prod())
    assert cbm.Paris("size", 50).loglik(None, unit(times, sizes), **FREE) == pytest.approx(
        expected, abs=0.05
    )


def test_a_life_and_the_reading_that_shows_it_count_once():
    model, readings = cbm.Paris("size", 50), unit([0, 40, 80, 101], [5, 9, 22, 50])
    lives = pd.DataFrame({"unit": ["a"], "time": [101], "failed": [1]})
    assert model.loglik(lives, readings, **FREE) == model.loglik(None, readings, **FREE)


def test_a_later_failure_adds_only_what_the_readings_leave_open():
    model, readings = cbm.Paris("size", 50), unit([0, 30, 60], [5, 7.5, 13])
    lives = pd.DataFrame({"unit": ["a"], "time": [105], "failed": [1]})
    added = model.loglik(lives, readings, **FREE) - model.loglik(None, readings, **FREE)
    left = known().remaining_life(readings)
    assert added == pytest.approx(np.log(left.hazard(45) * left.survival(45)).item(), abs=0.05)


def test_the_gradient_is_that_of_the_likelihood():
    model = cbm.Paris("size", 50)
    records = model.tables(*cracks.fleet(cracks.TRUTH, np.random.default_rng(3)))
    model = model.ready_for(records)
    problem = model.problem(model.inputs(records))
    (density, data), point = problem.density(), problem.start
    # The nodes of the integrals are held still, so the two agree as well as the integrals do.
    peak = optimize.minimize(lambda x: [-y for y in density(x, data)], point, jac=True).x
    point, steps = peak + 0.05, 1e-6 * np.eye(point.size)
    slopes = [(density(point + h, data)[0] - density(point - h, data)[0]) / 2e-6 for h in steps]
    assert density(point, data)[1] == pytest.approx(slopes, rel=0.02, abs=0.1)


def test_direct_readings_recover_the_fleet(fit):
    assert fit.diagnostics.ok
    assert_recovers(fit, cracks.TRUTH)
    rate = pf.solve_rate(*(fit.posterior[x] for x in ("median_life", "initial", "exponent")), 50)
    assert fit.posterior["rate"].to_numpy() == pytest.approx(rate)


def test_indirect_readings_recover_the_fleet_once_units_fail():
    rng = np.random.default_rng(4)
    data = cracks.fleet(cracks.INDIRECT, rng, 25, 5.0, 0, (400, 401), indirect=True)
    fit = cbm.Paris("size").fit(*data, seed=1, draws=700, chains=2)
    assert_recovers(fit, cracks.INDIRECT)
    assert np.log(fit.posterior["initial"]).std() < 0.2  # the prior's is 0.54
    assert "cannot tell" in fit.model.remarks(fit.model.tables(None, data[1]), fit.posterior)[0]


def test_dense_readings_do_not_make_it_overconfident(fit, fleet):
    lives, readings = cracks.dense(
        cracks.TRUTH, np.random.default_rng(5), 150, 150, spells="lognormal"
    )
    paris = cbm.backtest(fit, lives, readings, fractions=[0.5, 0.75]).scores
    by_age = cbm.Weibull(**cbm.Weibull().mle(fleet[0])).fit()
    weibull = cbm.backtest(by_age, lives, readings, fractions=[0.5, 0.75]).scores
    assert paris["coverage"].between(0.8, 0.97).all()
    assert (paris["median_error"] < 0.5 * weibull["median_error"]).all()


def test_on_day_one_indirect_readings_need_no_scale():
    fit = cbm.Paris.from_bearing("size", cbm.prior.bearing_life(30, 5, rpm=1500)).fit(
        seed=1, draws=100
    )
    rated = np.exp(cbm.prior.bearing_life(30, 5, rpm=1500).mu)
    assert fit.life().quantile(0.1).median() == pytest.approx(rated, rel=0.15)
    readings = unit([0, 3000, 6000, 9000], [10, 11.5, 14, 19])
    small = quantiles(fit, readings.assign(size=readings["size"] / 1e4))
    assert quantiles(fit, readings) == pytest.approx(small, rel=1e-3)
    # The curve through the first and last readings, from a defect of one in eight.
    rate = pf.time_to(0.12 * 1.9, 0.12, 1, 4.2) / 9000
    assert small[0] < pf.life(0.12 * 1.9, rate, 4.2) < small[2]


def test_readings_narrow_the_forecast(fit):
    times = np.arange(0.0, 71, 10)
    readings = unit(times, pf.size_at(times, 5, pf.solve_rate(100, 5, 3.2, 50), 3.2))
    ends = np.array([quantiles(fit, readings[:n]) + times[n - 1] for n in (1, 4, 8)])
    assert (np.diff(ends[:, 2] - ends[:, 0]) < 0).all()
    assert (ends[:, 0] < 100).all() and (ends[:, 2] > 100).all()


def test_awkward_readings_give_sensible_answers(fit):
    steady = quantiles(fit, unit([0, 20, 40], [5, 6.5, 9]))
    falling = quantiles(fit, unit([0, 19, 20, 40], [5, 6.8, 6.2, 9]))
    assert falling == pytest.approx(steady, rel=0.1)
    assert quantiles(fit, unit([0, 50, 90], [5, 12, 60]))[2] < 0.5
    lower, _, upper = quantiles(fit, unit([50], [11.0]))
    assert 20 < lower < 50 < upper < 100
    assert np.isfinite(quantiles(fit, unit([0, 5, 10], [5, -0.2, 5.6]))).all()


def test_survival_is_evidence():
    fit = known()
    by_age = fit.life().after(130).quantile(SHARES).to_numpy().ravel()
    assert quantiles(fit, unit([130], [np.nan])) == pytest.approx(by_age, rel=0.05)
    assert quantiles(fit, unit([130], [0]).drop(columns="size")) == pytest.approx(by_age, rel=0.05)


def test_predictive_is_the_mean_over_draws(fit):
    left = fit.thin(200).remaining_life(cracks.in_service(None))
    mean = left.survival([20.0, 60.0]).mean(["chain", "draw"])
    assert left.predictive().survival([20.0, 60.0]).to_numpy() == pytest.approx(mean, abs=0.01)
    assert left.sel(unit="b").mean().to_numpy() == pytest.approx(left.mean().sel(unit="b"))


def test_a_record_is_a_unit(fit, fleet):
    terms = fit.thin(20).log_likelihood()
    assert terms["record"].to_numpy().tolist() == list(range(12))
    values = {name: fit.posterior[name][0, 0].item() for name in FREE}
    assert terms[0, 0].sum().item() == pytest.approx(fit.model.loglik(*fleet, **values))


def test_the_graph_simulates_readings():
    readings = pd.DataFrame({"unit": np.arange(2000), "time": 0.0, "size": 5.0})
    model = cbm.Paris("size", **cracks.TRUTH | {"noise": 0.0}, exact_start=False)
    drawn = pm.draw(
        model.build(None, readings)["readings"],
        random_seed=np.random.default_rng(1),
        mode="FAST_COMPILE",
    )
    assert stats.kstest(np.log(drawn / 5) / 0.2, special.ndtr).pvalue > 0.01


def test_real_cracks_fit_on_default_priors(public):
    blades = cbm.datasets.fan_blade_lives(), cbm.datasets.fan_blade_readings()
    fit = cbm.Paris("crack_mm", 53).fit(*blades, seed=1)
    assert fit.diagnostics.ok and fit.model.initial == 2
    assert fit.posterior["exponent"].median() == pytest.approx(2, abs=0.2)
    fit = cbm.Paris("crack_length_in", 1.6).fit(
        None, pd.read_csv(public / "alloy_a_crack.csv"), seed=1
    )
    assert fit.diagnostics.ok
    assert fit.life().predictive().survival(120_000) == pytest.approx(9 / 21, abs=0.15)


@pytest.mark.parametrize(
    ("lives", "readings", "words"),
    [
        (None, unit([0, 1], [1, 2]).rename(columns={"size": "sise"}), "Did you mean 'sise'"),
        (None, unit([0, 1], [0, 2]), "row 0 .*above 0"),
        (None, unit([0, 1], ["1", "wide"]), "row 1"),
        (pd.DataFrame({"time": [5], "failed": [1]}), unit([0, 1], [1, 2]), "counted twice"),
        (
            pd.DataFrame({"unit": "a", "time": [5, 6], "failed": 1}),
            unit([0, 1], [1, 2]),
            "one life",
        ),
        (pd.DataFrame({"time": [0], "failed": [1]}), None, "resolution"),
    ],
)
def test_bad_data_is_refused(lives, readings, words):
    with pytest.raises(cbm.DataError, match=words):
        cbm.Paris("size", 50).fit(lives, readings)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"critical": 50, "initial": 60}, "below critical"),
        ({"initial": 5}, "share"),
        ({"critical": 50, "rate": 1, "median_life": 1}, "only one"),
        ({"critical": 50, "critical_spread": 0.1}, "indirect"),
        ({"critical": 50, "exponent": -1.1}, "0 or more"),
    ],
)
def test_bad_models_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cbm.Paris("size", **options)
