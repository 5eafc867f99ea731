import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm

TIMES = np.arange(0.0, 111, 10)
READINGS = pd.DataFrame({"unit": "$a$", "time": TIMES, "wear": TIMES})


@pytest.fixture(scope="module")
def fit():
    return cbm.Wiener("wear", 100, drift=1, drift_spread=0.15, diffusion=0.5).fit()


def test_the_fan_narrows_as_readings_arrive(fit):
    ax = cbm.plots.pf_fan(fit, READINGS)
    ends = [band.get_paths()[0].vertices[:, 0].max() for band in ax.collections]
    assert len(ends) == 4 and (np.diff(ends) < 0).all() and ends[-1] > 100
    ax.figure.canvas.draw()


def test_the_history_is_drawn_against_the_truth(fit):
    forecast, truth = cbm.plots.remaining_life_history(fit, READINGS).lines
    assert truth.get_xydata().tolist() == [[0, 100], [100, 0]]
    assert forecast.get_ydata() == pytest.approx(100 - TIMES[:10], abs=1)


def test_paths_are_drawn_with_or_without_readings(fit):
    assert len(cbm.plots.degradation_paths(fit, READINGS).lines) == 3
    assert len(cbm.plots.degradation_paths(fit).lines) == 2


def test_backtest_errors_show_each_prediction(fit):
    ax = cbm.plots.backtest_errors(cbm.backtest(fit, None, READINGS))
    assert len(ax.lines[-1].get_xdata()) == 4


def test_one_of_several_units_must_be_named(fit):
    with pytest.raises(ValueError, match="Name one unit"):
        cbm.plots.pf_fan(fit, pd.concat([READINGS, READINGS.assign(unit="b")]))


def test_a_units_drift_narrows_as_readings_arrive(fit):
    top, bottom = cbm.plots.unit_history(fit, READINGS, "$a$")
    ages, edges = top.collections[0].get_paths()[0].vertices.T
    widths = [np.ptp(edges[ages == age]) for age in (0, 90)]
    assert widths == pytest.approx(3.29 / np.sqrt(0.15**-2 + np.array([0, 90]) / 0.25), rel=0.05)
    assert top.get_ylabel() == "Drift" and len(bottom.lines) == 2
    with pytest.raises(ValueError, match="effect"):
        cbm.plots.unit_history(fit, READINGS, effect="initial")


@pytest.fixture(scope="module")
def periodic(fit):
    return cbm.decide.periodic_inspection(fit, cbm.Costs(500, 2500, 10), units=2000)


def test_a_replay_visits_until_the_level_is_read(fit, periodic):
    interval, level = periodic.best.values()
    drawn = {
        x.get_label(): x for x in cbm.plots.replayed_inspections(fit, periodic, READINGS).lines
    }
    visits = interval * np.arange(1, np.ceil(level / interval) + 1)  # its wear is its age
    assert drawn["Inspected"].get_xdata() == pytest.approx(visits)
    assert drawn["Replaced"].get_xdata()[0] == pytest.approx(visits[-1])


def test_the_surface_of_periodic_inspection_marks_its_best(periodic):
    ax = cbm.plots.policy_surface(periodic)
    assert ax.lines[0].get_xydata().ravel() == pytest.approx(list(periodic.best.values()))
    assert ax.collections[0].get_array().min() == pytest.approx(periodic.expected, rel=0.1)
