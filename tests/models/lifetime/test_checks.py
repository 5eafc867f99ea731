import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.errors import silenced


def failed(fit):
    found = fit.checks()
    assert set(found["finding"][~found["passed"]]) <= set(fit.caveats)
    return found["finding"][~found["passed"]].to_dict()


def early_and_late():
    late = np.random.default_rng(0).normal(1000, 55, 34)
    return pd.DataFrame({"time": [*np.geomspace(2, 300, 7), *np.sort(late)], "failed": 1})


@pytest.mark.slow
def test_two_modes_fail_one_weibull_and_pass_their_own_model(tmp_path):
    fit = cbm.Weibull().fit(early_and_late(), seed=1)
    assert "FailureModes(2)" in failed(fit)["modes"]
    assert "FailureModes(2)" in str(cbm.decide.age_replacement(fit.life(), cbm.Costs(1, 8)))
    fit.save(tmp_path / "fit.nc")
    assert cbm.load(tmp_path / "fit.nc").checks().equals(fit.checks())
    assert not failed(cbm.FailureModes(2).fit(early_and_late(), seed=1))


@pytest.mark.parametrize(
    ("name", "check", "remedy", "model"),
    [
        ("aarset", "modes", "FailureModes(2)", cbm.FailureModes(2)),
        ("device_g", "modes", "FailureModes()", cbm.FailureModes()),
        ("halfbeak", "trend", "Repairable", None),
        ("insulating_fluid", "groups", "by='voltage'", None),
    ],
)
@pytest.mark.slow
def test_real_data_that_one_weibull_does_not_fit(public, name, check, remedy, model):
    lives = cbm.read_lives(public / f"{name}.csv")
    assert remedy in failed(cbm.Weibull().fit(lives, seed=1))[check]
    with silenced():
        assert model is None or not failed(model.fit(lives, seed=1))


def test_a_wrong_fixed_value_fails(base):
    assert "curve" in failed(cbm.Weibull(2.8, 400).fit(base))
    assert not failed(cbm.Weibull(2.8, 1270).fit(base))


def test_a_right_model_seldom_raises_an_alarm():
    alarms, model = 0, cbm.Weibull.conjugate(2, (60, 160))
    for seed in range(150):
        rng = np.random.default_rng(seed)
        size = rng.choice([15, 40, 200])
        entry = rng.choice([0, 20.0], size)
        life = 100 * np.sqrt((entry / 100) ** 2 + rng.exponential(size=size))
        end = entry + rng.uniform(20, 200, size)
        lives = pd.DataFrame({"time": np.minimum(life, end), "failed": life < end, "entry": entry})
        alarms += bool(
            failed(model.fit(lives.assign(site=rng.choice(list("abc"), size)), seed=1, draws=50))
        )
    assert alarms <= 13  # which a rate of 5% would keep to 49 times in 50


def test_an_age_far_beyond_the_data_is_named(pump_fit, pump_costs):
    lives = pd.DataFrame(
        {"time": [150, 320, 450, 560, 600], "failed": [1, 1, 1, 1, 0], "count": [1, 1, 1, 1, 1500]}
    )
    with silenced():
        plan = cbm.decide.age_replacement(cbm.Weibull().fit(lives, seed=1).life(), cbm.Costs(1, 8))
    assert "the oldest age seen is only 600." in plan.caveats[-1]
    assert not cbm.decide.age_replacement(pump_fit.life(), pump_costs).caveats
