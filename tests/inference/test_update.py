import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.data.records import Records
from bayescbm.inference import compiled


def merged(old, new):
    tables = (cbm.Weibull().tables(pd.DataFrame(x), None) for x in (old, new))
    return Records.merged(*tables).lives


def test_batches_agree_with_one_fit(pump_fit):
    pumps = cbm.datasets.pumps()
    fit = pump_fit.model.fit(pumps[:9], seed=2).update(pumps[9:18]).update(pumps[18:], draws=4000)
    one, other = fit.summary().loc[["shape", "scale"]], pump_fit.summary().loc[["shape", "scale"]]
    error = one["sd"] * np.sqrt(1 / one["ess"] + 1 / other["ess"])
    assert ((one["mean"] - other["mean"]).abs() < 4 * error).all()


def test_default_priors_stay_fixed(base):
    first = cbm.Weibull().fit(base, seed=1)
    second = first.update(pd.DataFrame({"time": [9000, 9500], "failed": 0}))
    assert second.model == first.model
    assert (len(first.lives), len(second.lives)) == (12, 14)
    assert second.priors()["origin"].eq("default").all()


def test_a_fit_without_data_takes_its_time_unit_from_the_first_update(base):
    assert cbm.Weibull().fit(seed=1).update(base).model == cbm.Weibull().fit(base, seed=1).model


def test_a_running_unit_is_replaced_by_its_later_record():
    old = {"unit": [1, 2, 3], "time": [100, 200, 300], "failed": [0, 0, 1], "entry": [50, 0, 0]}
    lives = merged(old, {"unit": ["1", "3", "4"], "time": [160, 300, 20], "failed": [1, 1, 0]})
    found = lives.set_index("unit")[["time", "failed", "entry"]].sort_index()
    assert found.to_numpy().tolist() == [[160, 1, 50], [200, 0, 0], [300, 1, 0], [20, 0, 0]]


def test_a_record_at_the_same_age_may_say_more():
    old = {"unit": [1], "time": [100], "failed": [0], "ending": ["running"]}
    assert merged(old, old | {"ending": ["removed"]})["ending"].tolist() == ["removed"]


def test_an_asset_with_several_lives():
    old = {"unit": ["P", "P"], "time": [300, 40], "failed": [1, 0]}
    lives = merged(old, {"unit": ["P", "P"], "time": [90, 10], "failed": [1, 0]})
    assert lives["time"].tolist() == [300, 90, 10]


def test_a_unit_cannot_grow_younger():
    with pytest.raises(cbm.DataError, match="older than this"):
        merged(
            {"unit": [1], "time": [100], "failed": [0]}, {"unit": [1], "time": [60], "failed": 1}
        )


def test_sending_the_whole_table_again_without_names_is_warned_of(base):
    with pytest.warns(cbm.FitWarning, match="counted again"):
        assert "counted again" in cbm.Weibull().fit(base, seed=1).update(base).caveats[0]


def test_units_of_time_must_agree(pump_fit, base):
    base.attrs["time_unit"] = "hours"
    with pytest.raises(cbm.DataError, match="days and the new ones in hours"):
        pump_fit.update(base)


def test_other_data_and_priors_need_no_new_compilation(base, monkeypatch):
    fit = cbm.Weibull().fit(base, seed=1)
    monkeypatch.setattr(compiled.pytensor, "function", None)
    fit.update(pd.DataFrame({"lower": [100], "upper": [700], "entry": [20], "count": [3]}))
    other = cbm.Weibull(cbm.prior.between(1.5, 3)).fit(cbm.datasets.pumps(), seed=1)
    assert other.posterior["scale"].median() == approx(480, rel=0.1)


def test_a_seed_repeats_the_draws(base):
    first = cbm.Weibull().fit(base, seed=7)
    assert first.posterior.identical(cbm.Weibull().fit(base, seed=first.seed).posterior)
    assert not first.posterior.equals(cbm.Weibull().fit(base, seed=first.seed + 1).posterior)
