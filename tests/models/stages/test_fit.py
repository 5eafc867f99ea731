import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayescbm as cbm
from tests.simulated.stages import PRINTED, durations, inspected, known

pytestmark = pytest.mark.slow
TRUTH = PRINTED | {"detection": 0.6}


@pytest.fixture(scope="module")
def gearbox():
    return cbm.ThreeStage().fit(cbm.datasets.gearbox_bearings(), seed=1)


def test_the_gearbox_fits_on_defaults_and_owns_up_to_its_priors(gearbox, tmp_path):
    assert gearbox.diagnostics.ok
    assert any("says little about" in caveat for caveat in gearbox.caveats)
    assert any("every 24.5" in caveat for caveat in gearbox.caveats)
    gearbox.save(tmp_path / "fit.nc")
    assert cbm.load(tmp_path / "fit.nc").model == gearbox.model


def test_known_parameters_are_recovered():
    tables = inspected(TRUTH, 200, np.random.default_rng(0))
    summary = cbm.ThreeStage().fit(*tables, seed=1, draws=800, chains=2).summary(0.99)
    best = cbm.ThreeStage().mle(tables[0][:60], tables[1].query("unit < 60"))
    for name, truth in TRUTH.items():
        assert summary["lower"][name] < truth < summary["upper"][name]
        assert summary["sd"][name] < 0.25 * truth
        assert best[name] == pytest.approx(truth, rel=0.6)


def test_an_update_replaces_a_running_record(gearbox):
    later = pd.DataFrame({"unit": [12], "time": [330], "outcome": "Red", "last_inspection": 305})
    updated = gearbox.update(later)
    assert updated.model == cbm.ThreeStage().ready_for(updated.records)
    assert updated.lives["outcome"].value_counts()["severe"] == 4
    assert len(updated.lives) == 12


def test_rough_integrals_are_refined():
    truth = TRUTH | {"normal_shape": 8, "minor_shape": 7, "severe_shape": 9}
    lives, _ = inspected(truth, 8, np.random.default_rng(0), gap=(900, 901), watch=(800, 801))
    shape, scale = cbm.prior.between(7, 9), cbm.prior.between(56, 62)
    model = cbm.ThreeStage(*[cbm.Weibull(shape, scale)] * 3, nodes=6)
    fit = model.fit(lives, seed=1, draws=600, chains=2)
    assert fit.model.nodes > 6
    assert fit.stated == model


def test_no_failures_are_warned_of():
    lives = cbm.datasets.gearbox_bearings().query("outcome != 'failure'")
    with pytest.warns(cbm.FitWarning, match="how long the severe stage"):
        cbm.ThreeStage().fit(lives, seed=1)


def test_exponential_stages_make_a_gamma_life():
    life = cbm.ThreeStage(*[cbm.Weibull(1.0, 10.0)] * 3, 0.5).fit().life()
    times = np.array([1.0, 5, 20, 40, 100])
    np.testing.assert_allclose(
        life.survival(times).squeeze(), stats.gamma.sf(times / 10, 3), atol=1e-5
    )
    assert life.mean().item() == pytest.approx(30)
    assert life.quantile(0.001).item() == pytest.approx(10 * stats.gamma.ppf(0.001, 3), rel=0.005)


def test_tabulated_lives_match_simulation_for_any_draw(gearbox):
    fit, rng = gearbox.thin(40), np.random.default_rng(0)
    medians = fit.life().quantile([0.05, 0.5, 0.95])
    for draw in range(10):
        truth = {name: x.item() for name, x in fit.posterior.isel(chain=0, draw=draw).items()}
        lives = durations(truth, 400_000, rng).sum(axis=0)
        found = (lives[:, None] < medians[0, draw].to_numpy()).mean(axis=0)
        np.testing.assert_allclose(found, [0.05, 0.5, 0.95], atol=0.004)


@pytest.mark.parametrize(
    "shapes", [{}, {"normal_shape": 0.6, "minor_shape": 0.7, "severe_shape": 0.5}]
)
@pytest.mark.parametrize("second", ["green", "yellow", "red"])
def test_a_unit_in_service_matches_rejection_sampling(shapes, second):
    truth, rng = TRUTH | shapes, np.random.default_rng(0)
    lengths = durations(truth, 2_000_000, rng)
    ends = lengths.cumsum(axis=0)
    kept = ends[2] > 100
    for age, grade in ((40, "green"), (80, second)):
        found = (ends[0] < age) & (rng.random(kept.size) < 0.6)
        kept &= np.where(ends[1] < age, 2, found) == ["green", "yellow", "red"].index(grade)
    table = pd.DataFrame({"unit": "a", "time": [40, 80, 100], "grade": ["green", second, None]})
    fit = known(truth).fit(None, table)
    expected = np.bincount((ends[:2, kept] < 100).sum(axis=0), minlength=3) / kept.sum()
    np.testing.assert_allclose(cbm.stage_probabilities(fit, table).loc["a"], expected, atol=0.005)
    life, left = fit.remaining_life(table), ends[2, kept] - 100
    shares = (left[:, None] < life.quantile([0.05, 0.5, 0.9]).squeeze().to_numpy()).mean(axis=0)
    np.testing.assert_allclose(shares, [0.05, 0.5, 0.9], atol=0.007)
    assert life.mean().item() == pytest.approx(left.mean(), rel=0.02)
    drawn = cbm.stage_durations(fit, draws=30_000).squeeze().to_numpy()
    for stage in range(3):
        assert stats.ks_2samp(drawn[:, stage], lengths[stage, kept]).statistic < 0.025


def test_drawn_durations_fit_each_record(gearbox):
    ends = cbm.stage_durations(gearbox, draws=200).cumsum("stage")
    np.testing.assert_allclose(ends.sel(unit=11, stage="severe"), 72)
    normal, minor, severe = ends.sel(unit=6).transpose("stage", ...)
    assert ((normal < minor) & (minor > 29) & (minor < 58) & (severe > 58)).all()
    normal, minor, _ = ends.sel(unit=1).transpose("stage", ...)
    assert ((normal < 219) & (minor > 219)).all()


def test_the_stages_by_age_add_up():
    ax = cbm.plots.stages_by_age(known(TRUTH).fit())
    ages, curves = ax.lines[0].get_xdata(), np.array([line.get_ydata() for line in ax.lines])
    np.testing.assert_allclose(curves.sum(axis=0), 1, atol=1e-4)
    np.testing.assert_allclose(curves[0], np.exp(-((0.0154 * ages) ** 1.156)), atol=1e-4)
