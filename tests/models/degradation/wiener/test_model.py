import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import integrate, stats

import bayescbm as cbm
from tests.simulated import wear

SHARES = [0.01, 0.1, 0.5, 0.9]
TIMES, VALUES = np.array([2.0, 5, 11, 20, 34]), np.array([4.1, 6.0, 14.2, 21.5, 39.0])
READINGS = pd.DataFrame({"unit": "a", "time": TIMES, "wear": VALUES})


def known(threshold=100, **values):
    return cbm.Wiener("wear", threshold, "power" if "power" in values else "linear", **values).fit()


def normal_density(drift=1.1, power=1.0, diffusion=0.7, noise=0.0, start=(0, 0), drift_spread=0.2):
    trend = TIMES**power
    covariance = (
        diffusion**2 * np.minimum.outer(TIMES, TIMES) + noise**2 * np.eye(5) + start[1] ** 2
    )
    covariance += drift_spread**2 * np.outer(trend, trend)
    return stats.multivariate_normal.pdf(VALUES, start[0] + drift * trend, covariance)


def lognormal(mean, spread):
    variance = np.log1p((spread / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def loglik(lives=None, readings=READINGS, **changes):
    values = {
        "drift": 1.1,
        "drift_spread": 0.2,
        "diffusion": 0.7,
        "power": 1.0,
        "start": 0.0,
    } | changes
    values.setdefault("start_spread", 0.0)
    return cbm.Wiener("wear", values.pop("threshold", 100), "power", **values).loglik(
        lives, readings
    )


@pytest.fixture(scope="module")
def lasers(public):
    return pd.read_csv(public / "gaas_laser.csv")


def test_a_line_has_an_inverse_gaussian_life():
    life, law = (
        known(drift=0.5, diffusion=3).life(),
        stats.invgauss(200 / (100 / 3) ** 2, scale=(100 / 3) ** 2),
    )
    times = np.array([20.0, 100, 200, 900, 2500])
    assert life.survival(times).to_numpy().ravel() == pytest.approx(law.sf(times), rel=1e-7)
    assert life.quantile(SHARES).to_numpy().ravel() == pytest.approx(law.ppf(SHARES), rel=1e-7)
    assert life.mean().item() == pytest.approx(200, rel=1e-6)


@pytest.mark.parametrize(
    ("drift", "power", "diffusion", "expected"),
    [
        (1, 1.2, 1, [46.40, 40.51, 43.06, 46.34, 49.80]),
        (0.8, 0.8, 1.2, [421.4, 210.0, 276.7, 399.4, 592.6]),
    ],
)
def test_first_passage_under_a_power_trend(drift, power, diffusion, expected):
    life = known(drift=drift, power=power, diffusion=diffusion).life()
    found = [life.mean().item(), *life.quantile(SHARES).to_numpy().ravel()]
    assert found == pytest.approx(expected, rel=0.003)


def test_the_population_of_the_paper():
    life = cbm.Wiener.uniform("wear", 100, **wear.LETOT).fit().life()
    assert life.mean().item() == pytest.approx(126.05, abs=3 * 0.18)
    plan = cbm.decide.age_replacement(life, cbm.Costs(500, 2500))
    assert (plan.best["age"], plan.expected) == pytest.approx((44, 12.19), rel=0.01)


def test_remaining_life_updates_the_drift_in_closed_form():
    precision = 1 / 0.2**2 + 34 / 0.7**2
    mean, variance, gap = (1.1 / 0.2**2 + 39 / 0.7**2) / precision, 1 / precision, 61

    def density(t):  # the inverse Gaussian, with a normal drift integrated out
        return gap / t * stats.norm.pdf(gap, mean * t, np.sqrt(0.7**2 * t + variance * t**2))

    times = [40.0, 50, 60, 75]
    expected = [1 - integrate.quad(density, 1, t)[0] for t in times]
    fit = known(drift=1.1, drift_spread=0.2, diffusion=0.7)
    assert fit.remaining_life(READINGS).survival(times).to_numpy().ravel() == pytest.approx(
        expected, abs=1e-4
    )
    many = pd.concat([READINGS.assign(unit=name) for name in range(8)])  # these are tabulated
    assert fit.remaining_life(many).survival(times)[0, 0, 7].to_numpy() == pytest.approx(
        expected, abs=2e-3
    )
    failed = pd.DataFrame({"unit": ["a"], "time": [84.0], "failed": [1]})
    assert loglik(failed) - loglik() == pytest.approx(np.log(density(50)), abs=1e-6)
    assert loglik(failed.assign(failed=0)) - loglik() == pytest.approx(
        np.log(expected[1]), abs=1e-6
    )
    found = pd.DataFrame({"unit": ["a"], "lower": [74.0], "upper": [94.0]})
    assert loglik(found) - loglik() == pytest.approx(np.log(expected[0] - expected[2]), abs=1e-6)


def test_survival_since_the_last_reading_is_evidence():
    fit = known(drift=1.1, drift_spread=0.2, diffusion=2)
    later = pd.concat([READINGS, pd.DataFrame({"unit": ["a"], "time": [90.0]})])
    expected = fit.remaining_life(READINGS).after(56).quantile(SHARES[1:]).to_numpy()
    assert fit.remaining_life(later).quantile(SHARES[1:]).to_numpy() == pytest.approx(
        expected, rel=0.02
    )


@pytest.mark.parametrize("power", [1.0, 0.83])
@pytest.mark.parametrize("noise", [0.0, 0.9])
def test_the_likelihood_is_the_multivariate_normal(power, noise):
    """Without noise the sums are interpolated in the power, which costs some digits."""
    expected = np.log(normal_density(power=power, noise=noise, start=(1, 1.5)))
    assert loglik(power=power, noise=noise, start=1, start_spread=1.5) == pytest.approx(
        expected, abs=1e-9 if noise else 1e-5
    )


@pytest.mark.parametrize(("reading", "within"), [(22, 0.1), (28, 0.25), (34, 1), (37, 1)])
def test_a_reading_past_the_mean_threshold_does_not_rule_out_a_later_failure(reading, within):
    """The approximation loosens as the reading passes 30, but has no cliff."""

    def joint(gap):
        threshold = reading + gap
        stayed_below = -np.expm1(-2 * threshold * gap / (2**2 * 20))
        passage = gap / 2 * stats.norm.pdf(gap, 1.1 * 2, 2 * np.sqrt(2))
        return stats.norm.pdf(threshold, 30, 3) * stayed_below * passage

    expected = stats.norm.pdf(reading, 1.1 * 20, 2 * np.sqrt(20)) * integrate.quad(joint, 0, 30)[0]
    lives = pd.DataFrame({"unit": ["a"], "time": [22.0], "failed": [True]})
    readings = pd.DataFrame({"unit": ["a"], "time": [20.0], "wear": [reading]})
    found = loglik(lives, readings, threshold=30, threshold_spread=3, drift_spread=0, diffusion=2)
    assert found == pytest.approx(np.log(expected), abs=within)


@pytest.mark.parametrize("name", ["power", "diffusion", "drift"])
@pytest.mark.parametrize("effects", ["lognormal", "uniform"])
def test_each_random_effect_is_integrated_out(name, effects):
    mean, spread = {"power": (1.0, 0.1), "diffusion": (0.7, 0.2), "drift": (1.1, 0.2)}[name]
    half = np.sqrt(3) * spread
    law = (
        lognormal(mean, spread) if effects == "lognormal" else stats.uniform(mean - half, 2 * half)
    )
    values = law.ppf((np.arange(600) + 0.5) / 600)
    expected = np.mean([normal_density(drift_spread=0, **{name: x}) for x in values])
    spreads = {"drift_spread": 0.0, f"{name}_spread": spread}
    assert loglik(effects=effects, **spreads) == pytest.approx(np.log(expected), abs=0.01)


def test_a_falling_signal_is_a_rising_one_upside_down():
    falling = READINGS.assign(wear=500 - VALUES)
    options = {"noise": 0.5, "start_spread": 1.0}
    assert loglik(None, falling, threshold=400, start=500, **options) == pytest.approx(
        loglik(**options)
    )
    values = {"drift": 1.1, "drift_spread": 0.2, "diffusion": 0.7, **options}
    up, down = known(start=0, **values), known(400, start=500, **values)
    assert down.remaining_life(falling).mean().item() == pytest.approx(
        up.remaining_life(READINGS).mean().item()
    )


def test_forecasts_are_calibrated_with_noise_and_an_uncertain_threshold():
    truth = {"threshold": 100, "threshold_spread": 5, "start": 0, "start_spread": 3, "noise": 3}
    truth |= {"drift": 1, "drift_spread": 0.15, "diffusion": 0.6, "diffusion_spread": 0.1}
    truth |= {"power": 1.1, "power_spread": 0.08, "reference_age": 50}
    lives, readings = wear.fleet(wear.wiener_unit, 800, 0, (600, 601))(
        truth, np.random.default_rng(1)
    )
    readings = readings[readings["time"] < 60]
    left = lives.set_index("unit")["time"] - readings.groupby("unit")["time"].max()
    chances = known(**truth).remaining_life(readings, states=256).survival(left.to_xarray())
    assert stats.kstest(chances.to_numpy().ravel(), "uniform").statistic < 0.07


@pytest.mark.slow
def test_the_laser_fit(lasers):
    model = cbm.Wiener("current_increase_pct", 10)
    best = model.mle(None, lasers)
    assert best == pytest.approx(
        {"drift": 0.00203791, "drift_spread": 0.00041774, "diffusion": 0.0108}, rel=1e-4
    )
    assert model.loglik(None, lasers, **best) == pytest.approx(69.0718, abs=1e-4)
    common = cbm.Wiener("current_increase_pct", 10, drift_spread=0)
    assert common.loglik(None, lasers, **common.mle(None, lasers)) == pytest.approx(
        45.5195, abs=1e-4
    )


@pytest.mark.parametrize(
    ("file", "measure", "threshold"),
    [
        ("gaas_laser", "current_increase_pct", 10),
        ("nasa_battery_capacity", "capacity_ah", 1.4),
        ("milling_tool_wear", "flank_wear", 0.6),
    ],
)
@pytest.mark.slow
def test_public_data_fits_on_default_priors(public, file, measure, threshold):
    fit = cbm.Wiener(measure, threshold).fit(None, pd.read_csv(public / f"{file}.csv"), seed=1)
    assert fit.diagnostics.ok and fit.diagnostics.attempts == 1
    assert cbm.backtest(fit, folds=3).coverage >= 0.8


@pytest.mark.slow
def test_the_families_are_compared_by_loo_over_units(lasers):
    families = cbm.Wiener, cbm.GammaProcess, cbm.GeneralPath
    fits = {x.__name__: x("current_increase_pct", 10).fit(None, lasers, seed=1) for x in families}
    with cbm.errors.silenced():
        table = cbm.compare(fits)
    assert len(fits["Wiener"].loo().pointwise) == 15
    # The lasers' rises are skewed, and they wander, which a smooth path cannot.
    assert list(table.index) == ["GammaProcess", "Wiener", "GeneralPath"]


@pytest.mark.slow
def test_the_fit_does_not_depend_on_the_units_of_measurement():
    lives, readings = wear.letot_fleet(np.random.default_rng(2), 12)
    fits = [
        cbm.Wiener("wear", 100 / scale, "power").fit(
            lives.assign(time=lives["time"] * scale),
            readings.assign(time=readings["time"] * scale, wear=readings["wear"] / scale),
            seed=1,
            draws=500,
        )
        for scale in (1, 1e6)
    ]
    assert fits[0].posterior["power"].median().item() == pytest.approx(1, abs=0.1)
    assert fits[1].posterior["power"].median().item() == pytest.approx(
        fits[0].posterior["power"].median().item(), abs=0.01
    )
    medians = [fit.life().predictive().quantile(0.5).item() for fit in fits]
    assert medians[1] == pytest.approx(1e6 * medians[0], rel=0.02)


def test_a_unit_past_its_threshold_has_no_life_left():
    fit = known(drift=1, drift_spread=0.2, diffusion=1)
    assert fit.remaining_life(READINGS.assign(wear=3 * VALUES)).mean().item() < 1e-3


def test_noisy_readings_and_a_wrong_threshold_are_pointed_out():
    times = np.arange(200.0)
    noisy = pd.DataFrame(
        {"unit": 1, "time": times, "wear": np.random.default_rng(3).normal(times / 4, 2)}
    )
    model = cbm.Wiener("wear", 100, drift=0.25, diffusion=1, start=0)
    assert any("noise=None" in caveat for caveat in model.fit(None, noisy).caveats)
    with pytest.warns(cbm.FitWarning, match="away from the threshold"):
        model.fit(None, READINGS.assign(wear=-VALUES))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trend": "powr"}, "Did you mean 'power'"),
        ({"power": 2}, "curved trend"),
        ({"drift": -1}, "above 0"),
        ({"effects": "cauchy"}, "effects"),
        ({"start": 100}, "differ"),
    ],
)
def test_bad_models_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cbm.Wiener("wear", 100, **options)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_the_plain_graph_of_a_line_agrees_with_the_kernel(sign):
    values = {"drift": 1.1, "drift_spread": 0.2, "diffusion": 0.7, "start": sign, "start_spread": 2}
    line = cbm.Wiener("wear", sign * 100, **values)
    filtered = cbm.Wiener("wear", sign * 100, noise=1e-9, exact_start=True, **values)
    when_new = pd.DataFrame({"unit": "b", "time": [0.0, 9, 12], "wear": [2.5, 11, 16]})
    tables = [x.assign(wear=sign * x["wear"]) for x in (READINGS, when_new)]
    assert line.loglik(None, tables[0]) == pytest.approx(np.log(normal_density(start=(1, 2))))
    both = pd.concat(tables)
    assert line.loglik(None, both) == pytest.approx(filtered.loglik(None, both), abs=1e-9)
    # Stock operations have second derivatives, which the kernel has not.
    graph = line.with_parameters({"drift": cbm.prior.LogNormal(0, 1)}).build(None, both)
    assert (
        pytensor.grad(pytensor.grad(graph.logp(), *graph.value_vars), *graph.value_vars).ndim == 0
    )
