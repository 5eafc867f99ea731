"""What a report says first, and which units it lists."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.report.brief import savings
from bayescbm.study.outcome import Outcome
from bayescbm.study.running import UNSAID, running_units
from bayescbm.study.study import Study
from tests.report.pages import opening, page_in, raw_labels

COSTS = {"preventive": 25_000, "failure": 162_200}
KNOWN = cbm.Weibull(2, 450)


def outcome(fit, **settings):
    return Outcome.of(Study.of({"costs": COSTS} | settings, "study.toml"), fit)


def numbers(text):
    return [float(x.replace(",", "")) for x in re.findall(r"\d[\d,]*(?:\.\d+)?", text)]


@pytest.fixture(scope="module")
def pumps(pump_fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    outcome(pump_fit.thin(1000)).write(folder)
    return folder


def test_the_opening_agrees_with_the_renewal_formula(pumps, pump_fit):
    said, ages = opening(page_in(pumps)), np.linspace(0, 6000, 6001)[:, None]
    shape, scale = (pump_fit.posterior[x].to_numpy().ravel()[::20] for x in ("shape", "scale"))
    alive = np.exp(-((ages / scale) ** shape))
    rates = (162_200 - 137_200 * alive) / (alive.cumsum(axis=0) - 0.5)
    (age,) = numbers(said["Do"])
    assert age % 10 == 0 and rates[int(age)].mean() < 1.01 * rates.mean(axis=1).min()
    saving = rates[-1] - rates[int(age)]
    daily, share, yearly, cost = numbers(said["What it saves"])
    assert [daily, cost] == approx([saving.mean(), rates[int(age)].mean()], abs=8)
    assert share == approx(100 * saving.mean() / rates[-1].mean(), abs=2)
    assert yearly == approx(365.25 * saving.mean(), rel=0.06)
    assert numbers(said["How sure"])[0] == approx(100 * (saving > 0).mean(), abs=2.5)


def test_the_running_pumps_are_listed_without_asking(pumps):
    lives, work = cbm.datasets.pumps(), pd.read_csv(pumps / "work_list.csv")
    assert set(work["unit"]) == set(lives["unit"][lives["ending"] == "in service"])
    assert "2 units: P6-2, P7-2. Next: replace P3-3" in opening(page_in(pumps))["Due now"]


def test_the_page_is_rounded_and_labelled_and_the_files_are_not(pumps):
    best = json.loads((pumps / "result.json").read_text())["best"]["age"]
    assert pd.read_csv(pumps / "work_list.csv")["at"].iloc[-1] == approx(best, rel=1e-12)
    assert best != round(best, 3) and raw_labels(page_in(pumps)) == []
    assert raw_labels('<th scope="col">hazard_ratio</th>') == ["hazard_ratio"]


def test_the_work_list_keeps_the_plans_cap():
    found = outcome(KNOWN.fit(cbm.datasets.pumps()), decision={"max_failure_probability": 0.05})
    latest = 450 * math.sqrt(-math.log(0.95))
    assert found.work["at"].iloc[-1] == approx(latest, rel=1e-3)
    assert 0.95 * latest < numbers(found.decision.advice)[0] <= latest


def test_a_failed_check_stands_in_the_advice(tmp_path):
    ages = [2, 3, 5, 8, 40, 200, *range(905, 1100, 6)]
    with silenced():
        fit = cbm.Weibull().fit(pd.DataFrame({"time": ages, "failed": 1}), seed=1, draws=400)
    outcome(fit).write(tmp_path)
    page = page_in(tmp_path)
    box = page[page.index('class="brief"') : page.index("</section>")]
    assert box.count("Failed check.") == 1 and not fit.checks()["passed"]["modes"]
    assert opening(page)["How sure"].startswith("Treat this with care")
    assert "Work list" not in page


def test_an_update_says_what_changed_in_its_opening(pump_fit, tmp_path):
    fit = pump_fit.update(pd.DataFrame({"unit": ["P6-2"], "time": 350, "failed": 1}), seed=1)
    outcome(fit.thin(400)).write(tmp_path)
    said = opening(page_in(tmp_path))
    assert "0 new lives, 1 failure" in said["What changed"]
    assert "P7-2" in said["Due now"] and "P6-2" not in page_in(tmp_path)


def test_lives_that_may_still_run_are_listed_with_a_warning():
    lives = pd.DataFrame({"time": [90, 50, 70], "failed": [1, 0, 0], "count": [1, 1, 4]})
    with silenced():
        units, notes = running_units(KNOWN.fit(lives))
    assert units.to_dict("list") == {"time": [50, 70], "unit": ["record 2", "record 3 (4 units)"]}
    assert notes == [UNSAID]


def test_a_unit_that_is_read_runs_until_it_crosses_or_ends():
    readings = pd.DataFrame({"unit": [*"aabbccdd"], "time": [1, 5] * 4})
    readings["wear"] = [1.1, 5.2, 1.9, 10.4, 0.8, 4.6, 1.2, 4.9]
    lives = pd.DataFrame({"unit": [*"cd"], "time": 6, "failed": 0, "ending": ["removed", ""]})
    with silenced():
        fit = cbm.Wiener("wear", 10, drift=1, drift_spread=0.3, diffusion=0.5).fit(lives, readings)
    units, (note,) = running_units(fit)
    assert units.groupby("unit")["time"].max().to_dict() == {"a": 5, "d": 6} and "'b'" in note


def test_a_life_in_several_rows_is_listed_once_by_its_last():
    rows = [
        ("a", 0, 40, 0, 1.0),
        ("a", 40, 90, 1, 2.0),
        ("b", 0, 30, 0, 1.0),
        ("b", 30, 70, 0, 3.0),
    ]
    lives = pd.DataFrame(rows, columns=["unit", "entry", "time", "failed", "z"])
    with silenced():
        units, _ = running_units(cbm.WeibullPHM(["z"], 2.0, 300.0, {"z": 0.5}).fit(lives))
    assert units["unit"].tolist() == ["b"] * 3 and units["time"].tolist() == [0, 30, 70]
    assert units["z"].tolist() == approx([1, 3, math.nan], nan_ok=True)


def test_a_running_bearing_keeps_its_last_inspection():
    stages = [cbm.Weibull(2, scale) for scale in (100, 60, 40)]
    with silenced():
        units, _ = running_units(cbm.ThreeStage(*stages, 0.6).fit(cbm.datasets.gearbox_bearings()))
    assert units.to_dict("records") == [{"unit": 12, "time": 283, "grade": "normal"}]


def test_a_long_list_is_cut_on_the_page_and_whole_in_its_file(tmp_path):
    lives = pd.DataFrame({"unit": range(70), "time": np.arange(1.0, 71), "failed": 0})
    with silenced():
        outcome(KNOWN.fit(lives.assign(ending="running"))).write(tmp_path)
    assert page_in(tmp_path).count('data-label="What to do"') == 50
    assert pd.read_csv(tmp_path / "work_list.csv")["unit"].tolist() == list(range(69, -1, -1))


def test_unsettled_draws_are_said_once_and_no_check_is_said_to_have_passed(tmp_path):
    with silenced():
        fit = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1, draws=15, chains=2)
        outcome(fit).write(tmp_path)
    page = page_in(tmp_path)
    assert "a check failed" in page and "passed its checks" not in page
    assert page.count("has not settled") == 1


def test_a_saving_that_does_not_vary_has_no_interval(pump_fit):
    few = pump_fit.thin(40)
    alike = replace(few, posterior=few.posterior.map(lambda x: 0 * x + x.mean()))
    sure = outcome(alike)._opening().answers()["How sure"]
    assert "certainty" not in sure and "Very sure" not in sure
    assert savings(120.0, 120.0) == "The saving hardly varies: it is about 120"


def test_a_pooled_report_opens_with_the_groups_that_the_plant_has(tmp_path):
    ages = np.random.default_rng(0).weibull(3, 70) * np.repeat([100, 400], [30, 40])
    lives = pd.DataFrame({"time": ages, "failed": 1, "site": np.repeat(["dry", "wet"], [30, 40])})
    with silenced():
        fit = cbm.Weibull(by="site").fit(lives, seed=1, draws=300, chains=2)
        outcome(fit).write(tmp_path)
    plans = [
        cbm.decide.age_replacement(fit.life(group=x), cbm.Costs(**COSTS)) for x in ("wet", "dry")
    ]
    said = opening(page_in(tmp_path))
    assert numbers(said["Do"]) == approx([x.best["age"] for x in plans], rel=0.06)
    assert said["What it saves"].startswith("For wet:")
    assert json.loads((tmp_path / "result.json").read_text())["advice"].startswith(said["Do"])


@pytest.mark.slow
def test_the_mixes_of_a_plant_are_exported_as_numbers(tmp_path):
    settings = Study.open("ball_mill").layout.model_dump(exclude_none=True)
    settings["decision"] |= {"replications": 10}
    found = Outcome.of(Study.of(settings, "study.toml"), None)
    found.write(tmp_path)
    mixes = pd.read_csv(tmp_path / "mixes.csv", index_col=["mix", "total"])
    assert mixes.dtypes.to_dict() == dict.fromkeys(["mean", "lower", "upper"], float)
    assert mixes["mean"]["Proposed mix", "Cost"] == approx(found.decision.proposed.cost.mean())
