"""What holds for every model: one path through fit, update, save, Life, decision and report."""

import json
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pytensor.graph import ancestors
from pytest import approx

import bayescbm as cbm
from bayescbm.data.records import Records
from bayescbm.errors import silenced
from bayescbm.inference.description import encode
from bayescbm.inference.diagnostics import SAMPLERS
from bayescbm.study.outcome import Outcome
from bayescbm.study.study import Study
from tests.report.pages import raw_labels
from tests.simulated import cases

CASES = cases()
SAVED = Path(__file__).parent / "saved_fits"
SAMPLING = {"seed": 1, "draws": 300, "chains": 2}
# Each further case compiles a graph or a kernel of its own.
QUICK = ("weibull", "weibull_conjugate", "hazards", "wiener", "repairs_minimal")
every_model = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=() if x in QUICK else pytest.mark.slow) for x in CASES]
)


@pytest.fixture(autouse=True)
def short_runs_need_not_warn():
    with silenced():
        yield


@cache
def fitted(name):
    return CASES[name].model.fit(*CASES[name].draw(0)[1:], **SAMPLING)


def in_service(name):
    return CASES[name].in_service(np.random.default_rng(0))


@pytest.mark.slow
def test_every_family_has_a_case_and_a_saved_fit():
    families = {name for name in cbm.__all__ if hasattr(getattr(cbm, name), "fit_records")}
    families.remove("Custom")  # whose graph is the user's: see tests/models/test_custom.py
    without_a_graph = {"NormalUpdate", "Ensemble"}
    assert families == {type(case.model).__name__ for case in CASES.values()} | without_a_graph
    assert families == {type(cbm.load(path).model).__name__ for path in SAVED.glob("*/*.nc")}


@every_model
def test_the_fit_is_in_the_users_terms(name):
    fit, (truth, *tables) = fitted(name), CASES[name].draw(0)
    assert {"posterior"} <= set(fit.idata.children)
    assert set(fit.priors().index) >= set(fit.model.parameters())
    assert type(fit.model).__name__ in repr(fit) and "<table" in fit._repr_html_()
    for parameter in fit.model.priors():
        draws = fit.posterior[fit.model.variable(parameter)]
        assert abs(draws.mean() - truth[parameter]) < 5 * draws.std()
    graph = CASES[name].model.build(*tables)
    assert isinstance(graph, pm.Model) and graph.observed_RVs and not graph.potentials


@every_model
def test_a_seed_repeats_the_fit(name):
    model, tables = CASES[name].model, CASES[name].draw(0)[1:]
    first, second = (model.fit(*tables, seed=2, draws=20, chains=2) for _ in range(2))
    assert first.posterior.equals(second.posterior)


@every_model
def test_with_no_data_the_fit_is_the_prior(name):
    fit = CASES[name].model.fit(**SAMPLING)
    for parameter, prior in fit.model.priors().items():
        law = prior.distribution(fit.model.parameters()[parameter].support)
        assert law.cdf(fit.posterior[fit.model.variable(parameter)]).mean() == approx(0.5, abs=0.06)
    assert "prior alone" in " ".join(fit.caveats)


@every_model
def test_every_caveat_has_its_kind(name):
    model, tables = CASES[name].model, CASES[name].draw(0)[1:]
    short = model.fit(*tables, seed=2, draws=20, chains=2)
    for fit in (fitted(name), short, empty := model.fit(**SAMPLING)):
        found = [*fit.caveats, *(x.finding for x in fit.findings if not x.passed)]
        found += fit.life().caveats
        if fit is fitted(name):
            found += fit.thin(200).remaining_life(in_service(name)).caveats
        assert [x for x in found if not isinstance(x, cbm.Caveat) or x.kind == "other"] == []
    assert "prior" in {x.kind for x in empty.caveats}
    assert ("sampling" in {x.kind for x in short.caveats}) == (short.diagnostics.method in SAMPLERS)


@every_model
def test_an_update_is_a_fit_of_all_the_data(name):
    tables = CASES[name].draw(0)[1:]
    units = pd.concat([x["unit"] for x in tables if x is not None]).unique()
    early, late = (
        [None if x is None else x[x["unit"].isin(part)] for x in tables]
        for part in np.array_split(units, 2)
    )
    updated, whole = CASES[name].model.fit(*early, **SAMPLING).update(*late), fitted(name)
    assert str(updated.records) == str(whole.records)
    one, other = updated.summary().dropna(), whole.summary().dropna()
    error = np.sqrt(one["sd"] ** 2 / one["ess"] + other["sd"] ** 2 / other["ess"])
    assert ((one["mean"] - other["mean"]).abs() <= 5 * error + 1e-9).all()


def ordered(table):
    table = table.sort_values([x for x in ("unit", "time") if x in table])
    return table.reset_index(drop=True).sort_index(axis=1)


def numbers_in(value):
    if isinstance(value, dict | list):
        entries = value.values() if isinstance(value, dict) else value
        return [x for entry in entries for x in numbers_in(entry)]
    return [value]


@every_model
@pytest.mark.parametrize("seed", range(3))
def test_any_route_gives_the_same_records_and_defaults(name, seed):
    rng, model = np.random.default_rng(seed), CASES[name].model
    model = model.with_parameters(dict.fromkeys(x for x in model.priors() if x != "rate"))
    tables = CASES[name].draw(seed)[1:]
    batches = [[], [], [], []]
    for table in tables:
        part = None if table is None else rng.integers(4, size=len(table))
        for number, batch in enumerate(batches):
            chosen = None if table is None else (part == number) | (rng.random(len(table)) < 0.3)
            batch.append(None if table is None else table[chosen].sample(frac=1, random_state=rng))
    records = Records()
    for batch in batches:
        records, doubts = model.merged(records, model.tables(*batch))
        assert not doubts or records.of_repairs  # a repair that comes late may be a correction
    whole = model.tables(*tables)
    for one, other in ((records.lives, whole.lives), (records.readings, whole.readings)):
        pd.testing.assert_frame_equal(ordered(one), ordered(other), check_dtype=False)
    resolved = (numbers_in(encode(model.ready_for(x))) for x in (records, whole))
    assert next(resolved) == approx(next(resolved))


@every_model
def test_results_can_be_pickled_and_shared_by_threads(name):
    fit, costs = fitted(name).thin(20), cbm.Costs(**CASES[name].costs)
    choose = cbm.decide.overhaul if fit.records.of_repairs else cbm.decide.age_replacement
    plan, left = choose(fit.life(), costs), fit.remaining_life(in_service(name))
    fit_copy, plan_copy, left_copy = pickle.loads(pickle.dumps((fit, plan, left)))
    assert plan_copy.advice == plan.advice and left_copy.mean().equals(left.mean())

    def use(fit):
        return fit.log_likelihood().sum().item(), fit.life().mean().sum().item()

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(use, [fit, fit, fit_copy])) == {use(fit)}


@every_model
def test_a_saved_fit_comes_back_whole(name, tmp_path):
    fit = fitted(name)
    fit.save(tmp_path / "fit.nc")
    back = cbm.load(tmp_path / "fit.nc")
    assert (back.model, back.stated, back.caveats) == (fit.model, fit.stated, fit.caveats)
    assert back.diagnostics == fit.diagnostics
    assert back.posterior.equals(fit.posterior)
    for table in ("lives", "readings"):
        pd.testing.assert_frame_equal(
            getattr(back, table), getattr(fit, table).reset_index(drop=True)
        )
    assert back.thin(20).life().mean().equals(fit.thin(20).life().mean())


@every_model
def test_a_life_agrees_with_itself(name):
    fit = fitted(name).thin(8)
    units = in_service(name)["unit"].unique()
    for life, extra in ((fit.life(), ()), (fit.remaining_life(in_service(name)), ("unit",))):
        median = life.quantile(0.5)
        assert median.dims == ("chain", "draw", *extra)
        assert not extra or list(median["unit"]) == list(units)
        assert life.survival(0).to_numpy() == approx(1, abs=1e-6)
        assert life.survival(median).to_numpy() == approx(0.5, abs=0.01)
        drop = np.log(life.survival((1 - 1e-7) * median) / life.survival((1 + 1e-7) * median))
        assert life.hazard(median).to_numpy() == approx(
            (drop / (2e-7 * median)).to_numpy(), rel=0.1
        )
        average = life.quantile((np.arange(2000) + 0.5) / 2000).mean("quantile")
        assert life.mean().to_numpy() == approx(average.to_numpy(), rel=0.03)
        mixed = life.predictive()
        assert mixed.survival(mixed.quantile(0.2)).to_numpy() == approx(0.8, abs=0.01)


@every_model
def test_the_work_list_and_the_spares(name):
    fit, table = fitted(name).thin(60), in_service(name)
    work = cbm.decide.next_action(fit, table, cbm.Costs(**CASES[name].costs))
    ages = table.groupby("unit", sort=False)["time"].max()
    assert work["unit"].tolist() == ages.index.tolist()
    assert set(work["action"]) <= (
        {"overhaul"} if fit.records.of_repairs else {"inspect", "replace"}
    )
    assert (work["at"].to_numpy() >= ages.to_numpy()).all() and work["risk"].between(0, 1).all()
    soon = 0.2 * fit.life().predictive().quantile(0.05).item()  # too soon for a successor to fail
    demand = cbm.fleet.forecast_demand(fit, table, period=soon, periods=1, seed=1).within(soon)
    expected = (1 - fit.remaining_life(table).predictive().survival(soon)).sum().item()
    assert demand.mean() == approx(expected, abs=0.05 + 0.05 * expected)


@every_model
def test_arviz_takes_the_fit(name):
    fit = fitted(name).thin(100)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # of constants
        assert set(az.summary(fit.idata).index) >= set(fit.summary().index)
        assert az.loo(fit.idata).elpd == approx(fit.loo().elpd, abs=0.5)
        assert len(az.compare({"a": fit.idata, "b": fit.thin(80).idata})) == 2
        tree = fit.to_arviz(40)
        for group in ("prior_predictive", "posterior_predictive"):
            assert (
                tree[group][fit.model.observed].shape[2:]
                == tree["observed_data"][fit.model.observed].shape
            )
        if name in ("weibull", "wiener", "hazards", "three_stages"):
            az.plot_ppc_dist(tree, num_samples=5, backend="matplotlib")
            az.plot_psense_dist(
                tree,
                var_names=[fit.model.variable(x) for x in fit.model.priors()][:1],
                backend="matplotlib",
            )


@every_model
def test_the_graph_is_open_and_its_draws_come_back(name, tmp_path):
    fit, model, tables = fitted(name).thin(40), CASES[name].model, CASES[name].draw(0)[1:]
    if not CASES[name].latent:
        with pytest.raises(ValueError, match="Leave latent out"):
            model.build(*tables, latent=True)
    for graph in (model.build(*tables), latent := model.build(*tables, latent=CASES[name].latent)):
        with pytensor.config.change_flags(cxx=""):  # or finding shapes compiles C for a minute
            assert graph.observed_RVs[0].name in pm.model_to_graphviz(graph).source
        assert not graph.potentials
    kinds = {type(x.owner.op).__module__ for x in ancestors(latent.basic_RVs) if x.owner}
    assert not CASES[name].latent or not any(kind.startswith("bayescbm") for kind in kinds)
    assert {model.variable(x) for x in model.priors()} <= set(latent.named_vars)
    own = model.from_posterior(fit.idata, *tables)
    own.save(tmp_path / "own.nc")
    median = cbm.load(tmp_path / "own.nc").life().predictive().quantile(0.5)
    assert median == approx(fit.life().predictive().quantile(0.5).item(), rel=0.2)
    first = fit.model.variable(next(iter(fit.model.priors())))
    assert own.posterior[first].to_numpy() == approx(fit.posterior[first].to_numpy())
    with pytest.raises(cbm.DataError, match="lack"):
        model.from_posterior(fit.posterior.drop_vars({first, first.partition("[")[0]}), *tables)


@every_model
def test_loo_and_the_report(name, tmp_path):
    fit = fitted(name).thin(200)
    assert fit.loo().elpd < fit.log_likelihood().sum("record").max()
    model = {"family": type(fit.model).__name__}
    study = Study.of({"costs": CASES[name].costs, "model": model}, "study.toml")
    Outcome.of(study, fit).write(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "How much the priors matter" in page and raw_labels(page) == []
    assert "The records give no work list" not in page
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    kinds = dict(zip(result["caveats"], result["caveat_kinds"], strict=True))
    assert kinds.items() >= {(x, x.kind) for x in fit.caveats}
    assert page.count("<img") >= (4 if fit.records.of_repairs else 5)
