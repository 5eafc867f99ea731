"""Every public call, an update and a decision work on every saved fit of every release."""

import inspect
import json
import math
import shutil
from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app
from bayescbm.errors import silenced
from tests.simulated import cases

SAVED = Path(__file__).parents[1] / "saved_fits"
CASES = cases()
CASES["ensemble"] = CASES["wiener"]
# Each further one compiles a graph or a kernel of its own.
QUICK = ("weibull", "weibull_conjugate", "normal_update", "hazards", "repairs_minimal")
every_fit = pytest.mark.parametrize(
    "path",
    [
        pytest.param(x, id=f"{x.parent.name}-{x.stem}", marks=() if x.stem in QUICK else slow)
        for slow in [pytest.mark.slow]
        for x in sorted(SAVED.glob("*/*.nc"))
    ],
)


@pytest.fixture(autouse=True)
def short_runs_need_not_warn():
    with silenced():
        yield


def in_service(path):
    return CASES.get(path.stem, CASES["weibull"]).in_service(np.random.default_rng(0))


def new_rows(path):
    """The lives and readings of three units that the fit has never seen."""
    if path.stem == "normal_update":
        return cbm.datasets.ball_mill()[:3].assign(unit=[*"abc"], time=[41.0, 52.0, 63.0]), None
    tables = CASES[path.stem].draw(7)[1:]
    units = next(x for x in tables if x is not None)["unit"].unique()[:3]
    rows = (None if x is None else x[x["unit"].isin(units)] for x in tables)
    return [x if x is None else x.assign(unit="new " + x["unit"].astype(str)) for x in rows]


@cache
def updated(path):
    return cbm.load(path).update(*new_rows(path), draws=20, chains=1)


def decided(fit):
    choose = cbm.decide.overhaul if fit.records.of_repairs else cbm.decide.age_replacement
    return choose(fit if fit.records.of_repairs else fit.life(), cbm.Costs(1, 6))


def outcomes(fit, path, folder):
    """Use each public attribute, and give the names of those that refused."""
    arguments = {
        "remaining_life": [in_service(path)],
        "forecasts": [in_service(path)],
        "save": [folder / "again.nc"],
        "thin": [4],
        "to_arviz": [4],
    }
    if hasattr(fit, "members"):
        arguments["pooled"] = [{name: x.life() for name, x in fit.members.items()}]
    refused = {}
    for name in (x for x in dir(fit) if not x.startswith("_") and x != "update"):
        try:
            if inspect.ismethod(found := getattr(fit, name)):
                found(*arguments.get(name, ()))
        except ValueError as error:
            refused[name] = str(error)
    return refused


@every_fit
def test_it_opens_whole(path):
    fit = cbm.load(path)
    assert str(fit.records) == fit.notes["records"]
    median = fit.life().predictive().quantile(0.5).item()
    assert median == approx(fit.notes["median_life"], rel=0.02)
    assert type(fit.model).__name__ in repr(fit) and "<table" in fit._repr_html_()
    with h5py.File(path) as file:
        words = json.loads(file.attrs["header"])["caveats"]
    failed = fit.checks().query("not passed")["finding"]
    if all(isinstance(x, str) for x in words):  # as formats 1 and 2 kept them
        assert set(words) <= set(fit.caveats) <= {*words, *failed}
        for caveat in (x for x in fit.caveats if x not in set(failed)):
            of_sampler = "R-hat" in caveat or "sample size" in caveat
            assert (caveat.kind == "sampling") == of_sampler and caveat.kind != "other"
            assert caveat.remedy.startswith("Take more draws") == of_sampler


@every_fit
def test_every_call_works_or_does_not_apply(path, tmp_path):
    fit = cbm.load(path)
    for name, reason in outcomes(fit, path, tmp_path).items():
        excuses = {"changes": "has not been updated", "unit_effects": "no hidden variables"}
        excuses["expert_weights"] = "has a prior.mixture"
        assert excuses.get(name, "`fit.members`") in reason or "`fit.members`" in reason, name
    again = cbm.load(tmp_path / "again.nc")
    assert again.posterior.equals(fit.posterior) and again.checks().equals(fit.checks())
    assert 0 < decided(fit).expected < math.inf


@every_fit
def test_an_update_adds_new_rows_and_counts_old_ones_once(path):
    fit, (lives, readings) = cbm.load(path), new_rows(path)
    new = fit.stated.tables(lives, readings).counts
    assert updated(path).changes().added == new._asdict() and any(new)
    assert updated(path).stated == fit.stated and 0 < decided(updated(path)).expected < math.inf
    if "unit" in fit.lives:
        again = fit.update(fit.lives, fit.readings, draws=10, chains=1)
        assert str(again.records) == str(fit.records) and not any(again.changes().added.values())


def update(*words):
    result = CliRunner().invoke(app, ["update", *map(str, words)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@every_fit
def test_the_command_updates_it(path, tmp_path):
    words = [path, "--preventive", 1, "--failure", 6, "--json"]
    for table, flag in zip(new_rows(path), ([], ["--readings"]), strict=True):
        if table is not None:
            table.to_csv(file := tmp_path / f"{len(flag)}.csv", index=False)
            words += [*flag, file]
    assert json.loads(update(*words))["data"] == str(updated(path).records)


@pytest.mark.parametrize("folder", sorted(SAVED.glob("*/*_run")), ids=lambda x: x.parent.name)
def test_the_folder_that_a_release_wrote_is_updated_in_place(folder, tmp_path):
    out = shutil.copytree(folder, tmp_path / "report")
    (tmp_path / "new.csv").write_text("unit,time,failed\nP9-1,123,1\n")
    update(out, tmp_path / "new.csv", "--out", out)
    result = json.loads((out / "result.json").read_text())
    assert result["data"] == str(cbm.load(out / "fit.nc").records) == "28 lives with 12 failures"
    assert {x.name for x in out.iterdir()} == {*result["files"], "result.json"}
