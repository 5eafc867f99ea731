import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.assess.backtest import SHARES
from bayescbm.assess.stacking import HeldOut
from bayescbm.cli.app import app
from bayescbm.decide import ensemble as work_rule
from bayescbm.decide.degradation.simulation import FAILED_BY
from bayescbm.errors import Stalled

AGE = cbm.Weibull(shape=4, scale=11.5)
KNOWN = {"diffusion": 0.15, "start": 0.0, "effects": "lognormal"}
TRUE = cbm.Wiener("wear", 10, drift=1.0, drift_spread=0.3, **KNOWN)
WRONG = cbm.Wiener("wear", 10, drift=0.2, drift_spread=0.0, **KNOWN)
COSTS = cbm.Costs(preventive=100, failure=1000, inspection=2)


@pytest.fixture(scope="module")
def readings():
    """Twelve units that cross the threshold, and three that run."""
    rng, parts = np.random.default_rng(3), []
    for unit, drift in enumerate(stats.lognorm(0.3).ppf(np.linspace(0.04, 0.96, 15))):
        wear = np.append(0, np.cumsum(rng.normal(drift, 0.15, 40)))
        count = np.argmax(wear >= {2: 2, 7: 5, 11: 8}.get(unit, 10)) + 1
        table = {"unit": f"u{unit}", "time": np.arange(count, dtype=float), "wear": wear[:count]}
        parts.append(pd.DataFrame(table))
    return pd.concat(parts, ignore_index=True)


@pytest.fixture(scope="module")
def running(readings):
    return readings[readings["unit"].isin(["u2", "u7", "u11"])]


@pytest.fixture(scope="module")
def fit(readings):
    return cbm.Ensemble([AGE, TRUE]).fit(None, readings, seed=1)


@pytest.fixture
def plain_policy(monkeypatch):
    """Inspect at a risk of about 5%. Learning the real policy is slow, and is tested elsewhere."""

    def policy(known):
        return np.zeros(len(known.ages), bool), known.beliefs[:, np.argmax(FAILED_BY > 0.05)]

    monkeypatch.setattr(work_rule, "best_policy", lambda *_: policy)


def test_stacking_recovers_the_shares_of_a_mixture():
    laws = {"a": stats.norm(10, 1), "b": stats.norm(20, 1)}
    truth = np.concatenate(
        [laws[x].ppf((np.arange(n) + 0.5) / n) for x, n in (("a", 300), ("b", 100))]
    )
    cases = pd.DataFrame({"unit": range(400), "fraction": 0.5, "age": 1.0, "truth": truth})
    held = HeldOut.of({x: cases.assign(points=[law.ppf(SHARES)] * 400) for x, law in laws.items()})
    assert held.stacked() == approx([0.75, 0.25], abs=0.01)
    z = held.cases["truth"].to_numpy() - 10
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert held.crps(np.array([1.0, 0.0])) == approx(exact, abs=0.01)


def test_the_true_model_earns_the_weight(fit):
    assert fit.weights["Wiener"] > 0.75 and fit.weights.sum() == approx(1)
    assert fit.members["Weibull"].records.counts[:2] == (15, 12)
    assert fit.checks().loc["readings", "passed"] and "Wiener" in repr(fit)
    assert fit.backtest.predictions["unit"].nunique() == 12


def test_it_says_when_readings_add_nothing(readings):
    too_smooth = replace(WRONG, diffusion=0.05)
    fit = cbm.Ensemble([AGE, too_smooth]).fit(None, readings, seed=1)
    assert fit.weights["Weibull"] > 0.75
    assert any("add nothing to age" in x for x in fit.caveats)
    assert any("does not suit the data (parameters, scatter)" in x for x in fit.caveats)
    assert not fit.checks().index.str.startswith("Wiener").any()
    running = readings[(readings["unit"] == "u2")]
    work = cbm.decide.next_action(fit, running, COSTS)
    best = cbm.decide.age_replacement(fit.members["Weibull"].life(), COSTS).best["age"]
    assert (work["action"].item(), work["at"].item()) == ("replace", approx(best))


def test_its_life_is_the_weighted_mixture_and_feeds_decisions(fit, running):
    life = fit.remaining_life(running)
    each = [x.remaining_life(running).predictive().survival(4.0) for x in fit.members.values()]
    expected = sum(w * x for w, x in zip(fit.weights, each, strict=True))
    assert life.dims == ("chain", "draw", "unit")
    found = life.predictive().survival(4.0).sel(unit=expected["unit"])
    assert found.to_numpy() == approx(expected.to_numpy(), abs=1e-6)
    assert 3 < cbm.decide.age_replacement(fit.life(), COSTS).best["age"] < 8


def test_an_update_of_a_saved_fit_equals_one_fit(fit, readings, running, tmp_path):
    early = readings["time"] <= 7
    first = fit.model.fit(None, readings[early], seed=1)
    assert any("too few to score" in x for x in first.caveats) and first.backtest is None
    first.save(tmp_path / "fit.nc")
    updated = cbm.load(tmp_path / "fit.nc").update(None, readings[~early])
    updated.save(tmp_path / "fit.nc")
    opened = cbm.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.scores(), fit.scores(), rtol=1e-4)
    assert opened.caveats == updated.caveats and opened.changes().added["readings"] == sum(~early)


@pytest.mark.slow
def test_it_can_be_backtested(fit):
    test = cbm.backtest(fit, fractions=[0.5], folds=None)
    assert len(test.predictions) == 12 and test.coverage >= 0.75
    lives = fit.members["Weibull"].lives
    twice = cbm.Ensemble([AGE, AGE]).fit(lives, seed=1)
    pooled, alone = (cbm.backtest(x, folds=2).scores for x in (twice, AGE.fit(lives, seed=1)))
    pd.testing.assert_frame_equal(pooled, alone, rtol=1e-6)


def test_a_model_that_stalls_is_left_out(readings):
    @dataclass(frozen=True)
    class Crawling(cbm.Weibull):
        def fit_records(self, *_, **__):
            raise Stalled("It crawled.")

    fit = cbm.Ensemble([AGE, Crawling()]).fit(pd.DataFrame({"time": [9.0, 11.0], "failed": 1}))
    assert fit.weights.to_dict() == {"Weibull": 1} and "Crawling was left out" in " ".join(
        fit.caveats
    )
    with pytest.raises(cbm.DataError, match="No model could be fitted"):
        cbm.Ensemble([Crawling()]).fit()


def test_a_code_is_no_failure_and_a_later_reading_moves_a_life(fit, running):
    coded = running.assign(wear=running["wear"].mask(running.index == running.index[-2], 9999.0))
    lives = pd.DataFrame({"unit": ["u7"], "time": [1.0], "failed": 0})
    found = fit.model.all_lives(fit.model.tables(lives, coded)).set_index("unit")
    assert not found["failed"].any()
    assert found["time"].to_dict() == running.groupby("unit")["time"].max().to_dict()


def test_the_work_list_flags_and_keeps_to_a_risk(fit, running, plain_policy):
    coded = running.assign(wear=running["wear"].mask(running.index == running.index[-1], -999.0))
    work = cbm.decide.next_action(fit, coded, COSTS, max_risk=0.01).set_index("unit")
    assert "code" in work.loc["u11", "flag"] and work.loc["u11", "at"] == work.loc["u11", "age"]
    assert work.loc[["u2", "u7"], "risk"].tolist() == approx([0.01, 0.01], abs=1e-4)


@pytest.mark.slow
def test_monitor_writes_a_work_list_and_updates(readings, tmp_path, monkeypatch, plain_policy):
    def command(line, code=0):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result.output

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        cbm.Ensemble, "for_signal", lambda measure, threshold=None: cbm.Ensemble([AGE, TRUE])
    )
    readings.to_csv("wear.csv", index=False)
    readings.assign(heat=1.0).to_csv("two.csv", index=False)
    costs = "--preventive 100 --failure 1000"
    assert "--measure" in command(f"monitor two.csv --threshold 10 {costs}", 2)
    assert "threshold" in command(f"monitor wear.csv {costs}", 2)
    assert "Of 3 units in service" in command(f"monitor wear.csv --threshold 10 {costs}")
    assert pd.read_csv("wear-report/work_list.csv")["unit"].tolist() == ["u11", "u7", "u2"]
    page = Path("wear-report/report.html").read_text(encoding="utf-8")
    assert page.index("<h2>") == page.index("<h2>Work list")
    Path("new.csv").write_text("unit,time,wear\nu11,9,10.9\n")
    assert "Of 2 units in service" in command("update wear-report --readings new.csv")
    result = json.loads(Path("updated-report/result.json").read_text(encoding="utf-8"))
    assert [job["unit"] for job in result["work_list"]] == ["u7", "u2"]

    # At a threshold of its own that is barely ahead, the least worn unit becomes the most urgent.
    near = readings["wear"][readings["unit"] == "u2"].max() + 0.2
    own = readings.assign(threshold=np.where(readings["unit"] == "u2", near, 10))
    own.to_csv("own.csv", index=False)
    command(f"monitor own.csv {costs}")
    assert pd.read_csv("own-report/work_list.csv")["unit"].tolist() == ["u2", "u11", "u7"]
