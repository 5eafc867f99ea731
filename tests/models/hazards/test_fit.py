import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescbm as cbm
from bayescbm.assess.residuals import kolmogorov_smirnov
from tests.simulated.hazards import noisy_fleet

COSTS = cbm.Costs(20_000, 60_000)


@pytest.fixture(scope="module")
def fleet():
    return noisy_fleet({"z": 0.7}, 150, np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit(fleet):
    return cbm.WeibullPHM(["z"]).fit(*fleet, seed=1, draws=500)


def test_known_parameters_are_recovered(fit):
    summary = fit.summary(0.99)
    for name, truth in {"shape": 1.5, "scale": 150, "coefficients[z]": 0.7}.items():
        assert summary["lower"][name] < truth < summary["upper"][name]
    assert fit.posterior["coefficients"].dims == ("chain", "draw", "covariate")
    assert set(fit.caveats) <= {x.finding for x in fit.findings}  # a check can fail by chance


def test_units_of_time_and_of_readings_do_not_matter(fleet, fit):
    lives, readings = (table.assign(time=table["time"] * 1e6) for table in fleet)
    readings["z"] = 2000 + readings["z"] / 100  # so far from 0 that the scale there overflows
    other = cbm.WeibullPHM(["z"]).fit(lives, readings, seed=1, draws=500)
    ratio = other.posterior["coefficients"].mean() / fit.posterior["coefficients"].mean()
    assert ratio.item() == pytest.approx(100, rel=0.02)
    ratio = other.thin(200).life().mean().mean() / fit.thin(200).life().mean().mean()
    assert ratio.item() == pytest.approx(1e6, rel=0.03)
    assert any("out of range" in caveat for caveat in other.caveats)


def test_an_update_keeps_the_priors_and_counts_no_unit_twice(fleet, fit, tmp_path):
    lives, readings = fleet
    early = lives.assign(
        time=lives["time"].clip(upper=65), failed=lives["failed"] * (lives["time"] <= 65)
    )
    first = cbm.WeibullPHM(["z"]).fit(early, readings[readings["time"] <= 65], seed=1, draws=500)
    first.save(tmp_path / "fit.nc")
    loaded = cbm.load(tmp_path / "fit.nc")
    assert loaded.life().mean().equals(first.life().mean())
    updated = loaded.update(lives[lives["time"] > 65], readings[readings["time"] > 65])
    assert updated.stated == first.stated
    assert str(updated.records) == str(fit.records)
    ours, theirs = updated.summary(), fit.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.2 * theirs["sd"]).all()


@pytest.mark.slow
def test_loo_by_unit_prefers_readings_that_matter(fit):
    table = cbm.compare_with_weibull(fit)
    assert list(table.index) == ["with readings", "age alone"]
    assert table["difference"].iloc[1] < -2 * table["difference_se"].iloc[1]
    assert len(fit.loo().pointwise) == 150
    assert fit.model.evidence(fit.records) == cbm.Weibull().evidence(fit.records)


@pytest.mark.slow
def test_shrinkage_finds_two_real_covariates_among_twelve():
    truth = dict.fromkeys("abcdefghijkl", 0.0) | {"c": 1.2, "h": -1.2}
    tables = noisy_fleet(truth, 27, np.random.default_rng(0), watch=(100, 300))
    fit = cbm.WeibullPHM(list(truth)).fit(*tables, seed=1)
    ranking = cbm.rank_covariates(fit)
    assert set(ranking.index[:2]) == {"c", "h"}
    assert ranking["coefficient"][2:].abs().mean() < 0.1
    assert fit.diagnostics.ok
    assert cbm.plots.covariate_ranking(fit).get_yticklabels()[0].get_text() == ranking.index[0]


def test_fan_blades_have_a_proper_posterior(blade_fit):
    assert blade_fit.diagnostics.ok
    low, high = blade_fit.summary().loc["coefficients[crack_mm]", ["lower", "upper"]]
    assert 0.1 < low < 0.3081 < high < 0.5


def test_no_failures_and_a_group_without_failures_are_warned_of(fleet):
    lives = fleet[0].assign(z=np.arange(150) % 2)
    with pytest.warns(cbm.FitWarning, match="no failures"):
        cbm.WeibullPHM(["z"]).fit(lives.assign(failed=0), seed=1, draws=500)
    with pytest.warns(cbm.FitWarning, match="nearly separated by 'z'"):
        cbm.WeibullPHM(["z"]).fit(lives.assign(failed=lives["failed"] * lives["z"]), seed=1)


def test_residuals_are_the_hazard_run_up():
    lives = pd.DataFrame(
        {"time": [40.0, 90, 120], "entry": [0, 30, 0], "failed": 1, "z": [1, 0, 2]}
    )
    check = cbm.cox_snell(cbm.WeibullPHM(["z"], 2.0, 100.0, {"z": 0.5}).fit(lives))
    expected = np.array([0.16, 0.81 - 0.09, 1.44]) * np.exp(0.5 * lives["z"])
    np.testing.assert_allclose(check.residuals["residual"], expected)
    classical = stats.kstest(expected, "expon")
    assert (check.statistic, check.p_value) == pytest.approx(classical[:2])


def test_the_test_keeps_its_size_under_heavy_censoring():
    rng, alarms = np.random.default_rng(0), []
    for _ in range(400):
        life, end = rng.exponential(size=100), rng.uniform(0, 1.2, 100)
        alarms.append(kolmogorov_smirnov(np.minimum(life, end), life < end, np.ones(100))[1] < 0.05)
    assert 0.01 < np.mean(alarms) < 0.08


def test_residuals_tell_a_wrong_model_from_a_right_one(fleet, fit):
    assert cbm.cox_snell(fit).p_value > 0.05
    wrong = cbm.WeibullPHM(["z"], 3.5, 150.0, {"z": 0.7}).fit(*fleet)
    assert "does not fit" in str(cbm.cox_snell(wrong))
    assert len(cbm.plots.residuals(fit).lines[1].get_xdata()) == fleet[0]["failed"].sum()


def test_replay_on_the_fan_blades_is_flattered_in_sample(blade_fit, blades):
    table = cbm.decide.compare_with_history(blade_fit.thin(400), COSTS)
    cost = table["expected"]
    assert cost["What the plant did"] == pytest.approx(7 * 60_000 / blades[0]["time"].sum())
    assert cost["Control limit"] < cost["Age replacement"] < cost["Run to failure"]
    assert cost["Replay, in sample"] < cost["Replay, each life left out"] < cost["Age replacement"]
    assert ((table["lower"] < cost) & (cost < table["upper"])).all()


def test_the_chart_shows_the_curve_and_every_track(blade_fit, blades):
    fit, now = blade_fit.thin(100), blades[1].query("time < 150_000 and unit < 3")
    plan = cbm.decide.control_limit(fit, COSTS)
    ax = cbm.plots.warning_chart(fit, plan, now.assign(unit=now["unit"].map({1: "$a", 2: "b"})))
    ages, levels = next(line for line in ax.lines if "Replace" in line.get_label()).get_data()
    np.testing.assert_allclose(levels, plan.delta() - (plan.shape - 1) * np.log(ages))
    assert len(ax.collections[0].get_segments()) == 7
    assert [text.get_text() for text in ax.texts] == [r"\$a", "b"]
    low, high = cbm.plots.limit_curve(plan).get_xlim()
    assert low < plan.best["limit"] < high
