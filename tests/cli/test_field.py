"""Sites, loads and services, from the command line to the report and an update."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

from bayescbm.cli.app import app
from tests.report.pages import raw_labels
from tests.simulated.wear import in_the_field

pytestmark = pytest.mark.slow
TRUTH = {"threshold": 60, "drift": 1.0, "drift_spread": 0.05, "diffusion": 0.5}
COSTS = ["--threshold", "60", "--preventive", "1000", "--failure", "5000", "--time-unit", "days"]


def run(*words):
    result = CliRunner().invoke(app, [str(x) for x in words])
    assert result.exit_code == 0, result.output
    return result.stdout


def test_services_under_a_load_in_its_own_file(tmp_path):
    truth = TRUTH | {"carry_over": 0.4, "coefficients[load]": 0.5}
    draw = in_the_field(10, every=20, of="recent", until=(50, 110))
    readings = draw(truth, np.random.default_rng(0))[1].rename(columns={"load": "Load (kW)"})
    for name, rows in (("old", readings["unit"] < 8), ("new", readings["unit"] >= 8)):
        readings[rows].drop(columns="Load (kW)").to_csv(tmp_path / f"{name}.csv", index=False)
        loads = readings[rows & (readings["time"] % 20 == 0)][["unit", "time", "Load (kW)"]]
        loads.to_csv(tmp_path / f"{name}_loads.csv", index=False)
    out, field = tmp_path / "out", ["--covariate", "Load (kW)", "--service-of", "recent"]
    field += ["--conditions", tmp_path / "old_loads.csv", "--service", 40]
    assert "Service every" in run("monitor", tmp_path / "old.csv", *COSTS, *field, "--out", out)
    assert "service" in set(pd.read_csv(out / "work_list.csv")["action"])
    assert raw_labels((out / "report.html").read_text(encoding="utf-8")) == []
    more = ["--readings", tmp_path / "new.csv", "--conditions", tmp_path / "new_loads.csv"]
    found = json.loads(run("update", out, *more, "--json"))["parameters"]
    assert found["carry_over"]["mean"] == approx(0.4, abs=0.05)
    (effect,) = (x["mean"] for name, x in found.items() if name.startswith("coefficients"))
    assert effect == approx(0.5, abs=0.1)
