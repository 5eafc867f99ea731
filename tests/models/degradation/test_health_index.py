import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm


def engines(seed, units=30, regimes=1):
    """Three sensors show wear, one has a bias of its own in each unit, and one never changes."""
    rng, tables = np.random.default_rng(seed), []
    for unit in range(units):
        life = rng.integers(80, 160)
        wear = (np.arange(1, life + 1) / life) ** 3
        load = 10.0 * rng.integers(regimes, size=life) + rng.normal(0, 0.05, life)
        noise = rng.normal(size=(4, life))
        sensors = {
            "heat": 600 + 5 * load**2 + (10 + load) * (wear + 0.2 * noise[0]),
            "flow": 40 + 3 * load - wear + 0.1 * noise[1],
            "biased": load + rng.normal(0, 2) + wear + 0.05 * noise[2],
            "useless": noise[3],
        }
        table = {"unit": unit, "time": np.arange(1.0, life + 1), "load": load, "stuck": 7.0}
        tables.append(pd.DataFrame(table | sensors | {"wear": wear}))
    table = pd.concat(tables, ignore_index=True)
    return table.drop(columns="wear"), table["wear"]


@pytest.mark.parametrize("regimes", [1, 3])
def test_the_index_follows_the_wear_of_new_units(regimes):
    index = cbm.HealthIndex.learn(engines(1, regimes=regimes)[0], settings=["load"])
    readings, wear = engines(2, regimes=regimes)
    error = index.transform(readings)["health"] - wear
    best = (0.2**-2 + 0.1**-2) ** -0.5  # of the two honest sensors together
    assert np.sqrt(np.mean(error**2)) < 1.25 * best
    assert list(index.shares.index[:2]) == ["flow", "heat"] and "stuck" not in index.sensors
    assert len(index.regimes) == regimes


def test_only_failed_units_teach_it():
    readings, _ = engines(1)
    lives = readings.groupby("unit", as_index=False)["time"].max()
    lives["failed"] = lives["unit"] < 20
    expected = cbm.HealthIndex.learn(readings[readings["unit"] < 20])
    assert cbm.HealthIndex.learn(readings, lives).slopes == pytest.approx(expected.slopes)


def test_each_row_stands_alone_and_a_saved_index_is_the_same(tmp_path):
    readings, _ = engines(1)
    index = cbm.HealthIndex.learn(readings)
    index.save(tmp_path / "index.json")
    part = readings[5:8].assign(flow=[np.nan, *readings["flow"][6:8]])
    found = cbm.HealthIndex.load(tmp_path / "index.json").transform(part)["health"]
    assert np.isnan(found[5])
    assert found[1:].to_numpy() == pytest.approx(index.transform(readings)["health"][6:8])


def test_bad_input_is_refused(tmp_path):
    readings, _ = engines(1, regimes=2)
    index = cbm.HealthIndex.learn(readings, settings="load")
    for call, words in [
        (lambda: index.transform(readings.drop(columns="flow")), "no column 'flow'"),
        (lambda: index.transform(readings.assign(load=5.0)), "unlike any"),
        (lambda: cbm.HealthIndex.learn(readings[readings["unit"] < 2]), "at least 3 units"),
        (lambda: cbm.HealthIndex.learn(readings, sensors=["stuck"]), "No sensor"),
        (lambda: cbm.HealthIndex.load(tmp_path / "none.json"), "missing"),
    ]:
        with pytest.raises(cbm.DataError, match=words):
            call()
