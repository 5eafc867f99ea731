"""One row of the table takes a policy to study files, reports and commands."""

import inspect
import json
import re
from pathlib import Path

import pytest
from pytest import approx
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app
from bayescbm.study.kinds import KINDS, Kind
from bayescbm.study.objects import make_model
from bayescbm.study.outcome import Outcome
from bayescbm.study.study import Study

COSTS = {"preventive": 25_000, "failure": 162_200}


def cautious_age(life: cbm.Life, costs: cbm.Costs, *, one_in: int = 10):
    return cbm.decide.age_replacement(life, costs, max_failure_probability=1 / one_in)


@pytest.fixture
def row(monkeypatch, tmp_path):
    monkeypatch.setitem(KINDS, "cautious_age", Kind(lambda: cautious_age))
    monkeypatch.chdir(tmp_path)


def study(**decision):
    return Study.of({"costs": COSTS, "decision": decision}, "study.toml")


def test_a_row_gives_a_study_and_its_report(row, pump_fit, pump_costs):
    fit = pump_fit.thin(400)
    outcome = Outcome.of(study(kind="cautious_age", one_in=50), fit)
    assert outcome.decision.best == cautious_age(fit.life(), pump_costs, one_in=50).best
    outcome.write(Path("out"))
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Why this age" in page and "running to failure" in page
    assert Path("out/work_list.csv").exists()


def test_a_row_gives_a_command(row):
    cbm.datasets.pumps().to_csv("pumps.csv", index=False)
    words = "replace pumps.csv --preventive 25000 --failure 162200 --json --kind cautious_age"
    result = CliRunner().invoke(app, [*words.split(), "--option", "one_in=50"])
    life = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1).life()
    assert life.predictive().survival(json.loads(result.output)["best"]["age"]) == approx(
        0.98, 1e-3
    )


@pytest.mark.parametrize(
    ("decision", "message"),
    [
        ({"kind": "cautious_age", "onein": 5}, "'decision.onein'. Did you mean 'one_in'?"),
        ({"kind": "cautious_age", "one_in": "x"}, "'decision.one_in': Input should be a valid int"),
        ({"kind": "shutdown_replacement"}, "the key 'decision.every' is missing"),
        ({"objective": "speed"}, "'decision.objective': Input should be 'cost' or 'availability'"),
        ({"kind": ["plant"]}, "'decision.kind' cannot be ['plant']"),
    ],
)
def test_a_mistake_is_named_by_its_key(row, decision, message):
    with pytest.raises(cbm.DataError, match=re.escape(message)):
        study(**decision)


@pytest.mark.parametrize("name", [name for name, kind in KINDS.items() if kind.family])
def test_a_kind_names_the_family_that_it_needs(name, pump_fit):
    with pytest.raises(cbm.DataError, match=f"needs 'model.family' to be {KINDS[name].family}"):
        study(kind=name, **{"service": 9} if name == "servicing" else {}).decide(pump_fit)


@pytest.mark.parametrize("name", KINDS)
def test_the_manual_lists_every_key(name):
    manual = (Path(__file__).parents[2] / "docs/reference/commands.md").read_text(encoding="utf-8")
    (listed,) = [line for line in manual.splitlines() if line.startswith(f"| `{name}`")]
    listed += "".join(x for x in manual.split("\n\n") if x.startswith("Each kind that chooses"))
    assert not inspect.isabstract(KINDS[name].layout)
    assert [key for key in KINDS[name].layout.model_fields if f"`{key}`" not in listed] == []


def test_a_table_by_column_is_told_from_a_prior():
    given = {"family": "WeibullPHM", "covariates": ["rms"], "as_new": {"rms": 1.0}}
    assert make_model(given, "study.toml").as_new == {"rms": 1.0}
    given = {"family": "FailureModes", "modes": ["seal", "shaft"], "scale": {"seal": 9}}
    made = make_model(given | {"shape": {"between": [1, 3]}}, "study.toml").parameters()
    assert made["scale[seal]"].belief == 9 and made["shape[shaft]"].belief == cbm.prior.between(
        1, 3
    )


def test_default_asks_for_the_default_prior_of_any_parameter():
    wiener = {"family": "Wiener", "measure": "wear", "threshold": 10}
    made = make_model(wiener | {"noise": "default", "effects": "default"}, "study.toml")
    assert made == cbm.Wiener("wear", 10, noise=None) != cbm.Wiener("wear", 10)
    assert make_model({"location": "default"}, "study.toml") == cbm.Weibull(location=None)
    with pytest.raises(cbm.DataError, match="Did you mean 'noise'"):
        make_model(wiener | {"noize": "default"}, "study.toml")
