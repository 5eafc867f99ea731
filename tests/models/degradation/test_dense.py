"""Dense readings are summarised, and lose no jump."""

import numpy as np
import pandas as pd
from pytest import approx

import bayescbm as cbm
from bayescbm.models.degradation.dense import summarised
from bayescbm.models.degradation.screening import Signal

SIGNAL = Signal("wear", 1.0, 100.0)


def unit(name, size, seed=0):
    rng, ages = np.random.default_rng(seed), 0.01 * np.arange(1, size + 1)
    wear = np.cumsum(rng.normal(0.01, 0.03, size)) + rng.normal(0, 0.2, size)
    return pd.DataFrame({"unit": name, "time": ages, "wear": wear})


def test_jumps_services_the_crossing_and_the_latest_readings_are_kept():
    table = unit("A", 3000).assign(serviced=0)
    table.loc[1234:, "wear"] += 3
    table.loc[777, "serviced"] = 1
    limit = table["wear"][:2500].max()
    crossing = int((table["wear"] >= limit).argmax())
    sparse = unit("B", 40).set_axis(range(3000, 3040))
    few, (note,) = summarised(pd.concat([table, sparse]), SIGNAL._replace(limit=limit), 150)
    kept = {0, 1233, 1234, 777, 778, crossing - 1, crossing, *range(2980, 3040)}
    assert kept <= set(few.index) and len(few) < 200
    assert np.diff(few["time"][few["unit"] == "A"]).max() < 0.5
    assert "1 unit were summarised" in note and f"{len(few)} of 3,040" in note


def test_the_choice_does_not_depend_on_the_order_the_time_unit_or_later_readings():
    table = unit("A", 2000)
    kept = set(summarised(table, SIGNAL, 150)[0].index)
    other = table.assign(time=24 * table["time"]).sample(frac=1, random_state=0)
    assert set(summarised(other, SIGNAL, 150)[0].index) == kept
    earlier = set(summarised(table[:1900], SIGNAL, 150)[0].index)
    assert {x for x in kept if x < 1900} <= earlier


def test_a_row_that_tells_of_a_load_stays():
    table = unit("A", 1000).assign(load=np.arange(1000) // 333)
    few = summarised(table, SIGNAL._replace(covariates=["load"]), 150)[0]
    assert few["load"].equals(table["load"]) and few["wear"].count() <= 150


def test_a_fit_keeps_every_reading_and_forecasts_as_from_all_of_them(monkeypatch):
    known = {"drift": 1.0, "drift_spread": 0, "start": 0, "start_spread": 0, "noise": 0.2}
    model = cbm.Wiener("wear", 40, diffusion=0.3, **known)
    table = unit("A", 3000)
    table.loc[2900:, "wear"] += 4
    fit = model.fit(None, table)
    assert len(fit.readings) == 3000 and len(fit.records.readings) <= 510
    assert any("summarised" in x for x in fit.caveats)
    left = fit.remaining_life(table).predictive().quantile(0.5).item()
    assert left == approx(40 - table["wear"][-10:].mean(), abs=0.4)
