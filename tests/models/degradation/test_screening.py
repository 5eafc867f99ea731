import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.data.records import Records
from bayescbm.models.degradation.screening import Signal, for_fit, for_forecast
from tests.simulated import cases

AGES = np.arange(0, 44, 4.0)
CLEAN = AGES / 10 + 0.05 * np.sin(AGES)
MODEL = cbm.GeneralPath("x", 10, start=0, median_life=100, life_spread=0.2, noise=0.2)
COSTS = cbm.Costs(1000, 10_000, 10)
CASES = {  # the readings, the flag, the life left, and what to do at once
    "clean": (CLEAN, "", 60, None),
    "code": (np.where(AGES == 36, -999, CLEAN), "code", 60, None),
    "code at last": (np.where(AGES == 40, -999, CLEAN), "code", 60, "inspect"),
    "spike": (np.where(AGES == 20, 25, CLEAN), "spike", 60, None),
    "dead": (np.where(AGES >= 36, 0, CLEAN), "dead", 60, "inspect"),
    "stuck": (CLEAN[np.minimum(np.arange(11), 6)], "stuck", 60, "inspect"),
    "repaired": (CLEAN - 3 * (AGES > 30), "repair", 90, None),
    "jump": (np.where(AGES == 40, 8, CLEAN), "rose sharply", None, "inspect"),
    "past": (np.r_[CLEAN[:-2], 12, 12.2], "past the limit", None, "replace"),
}


def fleet(until=1.0):
    rng = np.random.default_rng(1)
    lives = pd.DataFrame({"unit": range(20), "time": 100 * rng.lognormal(0, 0.2, 20), "failed": 1})
    readings = lives[["unit"]].merge(pd.DataFrame({"time": np.arange(0, 300, 4.0)}), how="cross")
    share = readings["time"] / readings["unit"].map(lives["time"])
    wear = 10 * np.where(share < 1, share, 1 + 5 * (share - 1)) + rng.normal(0, 0.2, len(share))
    return lives, readings.assign(x=wear)[share <= until]


@pytest.fixture(scope="module")
def work():
    table = pd.concat(pd.DataFrame({"unit": k, "time": AGES, "x": x[0]}) for k, x in CASES.items())
    fit = MODEL.fit(*fleet())
    plan = cbm.decide.periodic_inspection(fit, COSTS, units=500, seed=1)
    return cbm.decide.next_action(fit, table, COSTS, plan=plan).set_index("unit")


@pytest.mark.parametrize("name", CASES)
def test_each_odd_reading_is_set_aside_or_acted_on(work, name):
    (_, flag, left, now), row = CASES[name], work.loc[name]
    assert flag in row["flag"] and bool(flag) == bool(row["flag"]) and row["age"] == 40
    assert row["remaining_life"] == approx(left, rel=0.15) if left else row["remaining_life"] < 15
    assert (row["action"], row["at"]) == (now, 40) if now else row["at"] > 40


def test_a_fit_leaves_out_faults_and_what_was_read_after_a_failure(tmp_path):
    lives, readings = fleet(until=1.6)
    clean = MODEL.fit(*fleet())
    assert MODEL.fit(lives, readings).log_likelihood().equals(clean.log_likelihood())
    readings.loc[5, "x"] = -999
    fit = MODEL.fit(lives, readings)
    assert len(fit.records.readings) == len(clean.readings) - 1 and "-999" in " ".join(fit.caveats)
    fit.save(tmp_path / "fit.nc")
    again = cbm.load(tmp_path / "fit.nc").update(readings=readings[5:6].assign(x=2.0))
    assert len(again.readings) == len(readings)
    assert len(again.records.readings) == len(clean.readings)


def test_a_repair_ends_what_a_fit_takes_of_a_life():
    lives, readings = fleet()
    readings["x"] -= 4 * ((readings["unit"] == 3) & (readings["time"] > 50))
    records, _ = for_fit(MODEL.tables(lives, readings), Signal("x", 1, 10))
    assert records.lives.loc[3, ["time", "failed"]].tolist() == [48, 0]


def test_a_dip_that_is_small_beside_a_late_rise_is_no_repair():
    ages = np.arange(100.0)
    level = np.interp(ages, [0, 80, 96, 99], [1, 1, 2, 10])
    table = pd.concat(pd.DataFrame({"unit": x, "time": ages, "x": level}) for x in range(8))
    table["x"] += np.random.default_rng(1).normal(0, 0.01, len(table))
    for dip, flags in ((0.4, 0), (2, 1)):
        dipped = table.assign(x=table["x"] - dip * ((table["unit"] == 0) & (table["time"] > 90)))
        assert len(for_fit(Records(readings=dipped), Signal("x", 1, None))[1]) == flags


def test_a_dip_in_readings_that_have_grown_rough_is_no_repair():
    lives, readings = fleet()
    own = readings.index[readings["unit"] == 3][-12:]
    readings.loc[own, "x"] = 6 + 0.3 * (-1) ** np.arange(12) - 2.8 * (np.arange(12) > 9)
    assert "repair" not in " ".join(for_fit(MODEL.tables(lives, readings), Signal("x", 1, 10))[1])
    readings.loc[own, "x"] = 6 + 0.03 * (-1) ** np.arange(12) - 2.8 * (np.arange(12) > 9)
    assert "repair" in " ".join(for_fit(MODEL.tables(lives, readings), Signal("x", 1, 10))[1])


def test_a_units_own_threshold_is_never_ignored():
    table = pd.DataFrame({"unit": "A", "time": AGES, "x": CLEAN, "threshold": 6})
    assert MODEL.fit().remaining_life(table).quantile(0.5).item() == approx(20, rel=0.1)


@pytest.mark.parametrize(
    "name", ["wiener", "wiener_noisy", "gamma_process", "general_path", "paris", "onset"]
)
def test_few_sound_units_are_flagged(name):
    case, odd, units = cases()[name], 0, 0
    signal = Signal(case.model.measure, case.model.direction, case.model.limit)
    for seed in range(40):
        readings = case.draw(seed)[2]
        found = for_forecast(readings, readings, signal).odd
        odd += 0 if found is None else (~found["flag"].str.fullmatch("reads past.*")).sum()
        units += readings["unit"].nunique()
    assert odd <= 0.03 * units
