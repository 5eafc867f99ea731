import numpy as np
import pytest
from pytest import approx

import bayescbm as cbm
from tests.plots.test_core_plots import line

SHAPE, SCALE, WEIGHT = 1.2, 5e8, 0.27


def blades():
    return cbm.datasets.fan_blade_lives(), cbm.datasets.fan_blade_readings()


@pytest.fixture(scope="module")
def fit():
    model = cbm.WeibullPHM(["crack_mm"], SHAPE, SCALE, {"crack_mm": WEIGHT})
    return model.fit(*blades(), seed=1, draws=50)


def test_the_hazard_under_readings_has_no_teeth_and_adds_up_to_survival(fit):
    age, rate = line(cbm.plots.hazard(life := fit.life().thin(1)), "Posterior")
    turns = np.diff(np.sign(np.diff(rate)[np.abs(np.diff(rate)) > 0.005 * rate.max()]))
    assert np.count_nonzero(turns) <= 1
    step = age[1] - age[0]
    assert np.exp(-step * rate.cumsum()) == approx(life.survival(age + step / 2).to_numpy().ravel())


def test_each_units_risk_is_drawn_against_the_limit(fit):
    plan = cbm.decide.control_limit(fit, cbm.Costs(20_000, 60_000))
    ax, (lives, readings) = cbm.plots.risk_history(fit, plan), blades()
    before = readings[readings["time"] < readings["unit"].map(lives.set_index("unit")["time"])]
    crack, age = before.groupby("unit")["crack_mm"].last().to_numpy(), lives["time"].to_numpy()
    hazard = SHAPE / SCALE * (age / SCALE) ** (SHAPE - 1) * np.exp(WEIGHT * crack)
    assert line(ax, "Failed") == approx(np.array([age, 40_000 * hazard]))
    assert line(ax, "Replace above")[1] == approx(plan.best["limit"])
