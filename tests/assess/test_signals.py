"""From several signals, with no choice by the user, to candidates and a work list."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.assess.signals import Signals
from bayescbm.cli.app import app
from bayescbm.data.records import Records
from tests.simulated.joint import signals


def fleet(association, size=60):
    return signals(association, noise=0.3).fleet(size, np.random.default_rng(0))


def test_the_signals_that_foretell_failure_are_followed():
    lives, readings = fleet([0, 0, 0, 0, 0, 0, 0, 2.0], 100)
    readings["copy"] = 3 * readings["h"] + np.random.default_rng(1).normal(0, 2, len(readings))
    found, models, caveats = Signals().chosen(Records(lives, readings))
    assert len(found.sources) == 6 and len({"h", "copy"} & set(found.sources)) == 1
    kinds = {type(x).__name__ for x in models}
    assert kinds == {"Weibull", "JointModel", "WeibullPHM", "Wiener", "GeneralPath"}
    assert models[1].trend == "linear" and "Of 9 signals" in caveats[0]


def test_settings_are_taken_out_and_fixed_columns_are_covariates():
    (lives, plain), rng = fleet([1.5, 1.0]), np.random.default_rng(1)
    speed = rng.choice([600.0, 900, 1500], len(plain))
    readings = plain.assign(
        speed=speed,
        a=plain["a"] + speed / 30,
        b=plain["b"] - speed**2 / 1e4,
        size=plain["unit"] % 3,
    )
    found, models, _ = Signals().chosen(Records(lives, readings))
    assert set(found.sources.values()) == {"a", "b"} and models[1].covariates == ("size",)
    assert found.derived(readings)["a, adjusted"].corr(plain["a"]) > 0.97


def test_a_count_is_followed_in_logs_and_a_bend_is_noticed():
    lives, readings = fleet([1.5, 0])
    readings = readings.assign(a=np.exp(readings["a"] + (readings["time"] / 70) ** 2))
    found, models, _ = Signals(["a", "b"]).chosen(Records(lives, readings))
    assert found.sources["log a"] == "a" and models[1].trend == "quadratic"
    unread = found.derived(pd.DataFrame({"unit": [1], "time": [5.0]}))
    assert unread[["log a", "health index"]].isna().all(axis=None)


def test_a_threshold_is_for_one_measure():
    with pytest.raises(ValueError, match="one measure"):
        cbm.Ensemble.for_signal(["a", "b"], 10)


@pytest.mark.slow
def test_monitor_follows_every_signal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lives, readings = fleet([1.8, 0, 0], 40)
    lives.to_csv("lives.csv", index=False)
    readings.to_csv("oil.csv", index=False)
    line = "monitor oil.csv --lives lives.csv --preventive 100 --failure 700 --inspection 2"
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    work = pd.read_csv("oil-report/work_list.csv")
    assert len(work) == (lives["failed"] == 0).sum() and work["signal"][0] == "a"
    weights = json.loads(Path("oil-report/result.json").read_text(encoding="utf-8"))["weights"]
    assert {"JointModel", "WeibullPHM", "GeneralPath 1"} <= weights.keys()
    assert "Signal behind the risk" in Path("oil-report/report.html").read_text(encoding="utf-8")
    fit = cbm.load("oil-report/fit.nc")
    assert fit.stated == cbm.Ensemble.for_signal() and list(fit.readings) == list(readings)
    assert fit.remaining_life(readings[:3]).predictive().quantile(0.5).item() > 0
