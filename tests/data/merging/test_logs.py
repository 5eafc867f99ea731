import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm.errors import silenced

START = pd.Timestamp("2020-01-01")
KNOWN = cbm.Weibull(2, 100)


@pytest.fixture(scope="module")
def export():
    rng = np.random.default_rng(1)
    lives = np.ceil(10 + 400 * rng.weibull(2.5, (40, 12)))
    days = rng.integers(0, 200, (40, 1)) + lives.cumsum(axis=1) - lives
    kinds = rng.choice(["CM", "PM"], days.size, p=[0.8, 0.2])
    log = pd.DataFrame({"day": days.ravel(), "asset": np.repeat(range(40), 12), "type": kinds})
    follow_ups = log.sample(frac=0.5, random_state=rng)
    log = pd.concat([log, follow_ups.assign(day=follow_ups["day"] + 4)])

    def between(first, last):
        part = log[log["day"].between(first, last)]
        part = part.assign(date=START + pd.to_timedelta(part["day"], "D")).drop(columns="day")
        return cbm.read_work_orders(part, end=START + pd.Timedelta(days=last), same_job=5)

    return between


def assert_same(lives, right):
    one, other = (x.sort_values("unit")[["unit", "time", "failed"]] for x in (lives, right))
    pd.testing.assert_frame_equal(*(x.reset_index(drop=True) for x in (one, other)))


@pytest.mark.parametrize("window", [9999, 365, 89])
def test_exports_of_a_rolling_window_lose_nothing(export, window, tmp_path):
    fit = KNOWN.fit(export(0, 720))
    for end in range(810, 1441, 90):
        fit.save(tmp_path / "fit.nc")
        fit = cbm.load(tmp_path / "fit.nc").update(export(end - window, end))
    assert_same(fit.lives, export(0, 1440))


def test_an_earlier_export_may_come_later(export):
    fit = KNOWN.fit(export(700, 1440)).update(export(0, 720)).update(export(300, 900))
    assert_same(fit.lives, export(0, 1440))


def test_a_gap_between_logs_is_counted_and_can_be_filled(export):
    with silenced():
        fit = KNOWN.fit(export(0, 720)).update(export(1000, 1440))
    assert "What became of 40 lives" in next(x for x in fit.caveats if x.kind == "records")
    assert_same(fit.update(export(700, 1020)).lives, export(0, 1440))


@pytest.mark.parametrize("order", [1, -1])
def test_a_job_that_two_exports_cut_is_one_job_in_either_order(order):
    log = pd.DataFrame({"date": START + pd.to_timedelta([0, 98, 102, 250], "D")})
    log = log.assign(asset="P1", type="CM")

    def records(first, last, read_on):
        begin, end = (START + pd.Timedelta(days=x) for x in (first, last))
        lives = cbm.read_work_orders(log[log["date"].between(begin, end)], end=end, same_job=5)
        dates = START + pd.to_timedelta(read_on, "D")
        readings = pd.DataFrame({"asset": "P1", "date": dates, "wear": np.divide(read_on, 100)})
        return lives, cbm.read_readings(readings, lives=lives)

    one, other = [records(0, 120, [50, 110]), records(100, 300, [110, 200])][::order]
    with silenced():
        fit = cbm.Wiener("wear", 10, drift=0.05, diffusion=0.5).fit(*one).update(*other)
    lives, readings = records(0, 300, [50, 110, 200])
    assert_same(fit.lives, lives)
    assert sorted(fit.lives["time"]) == [50, 98, 152]
    pairs = (sorted(zip(x["unit"], x["time"], strict=True)) for x in (fit.readings, readings))
    assert next(pairs) == next(pairs)
