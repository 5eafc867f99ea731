"""What `Degradation` does alike for every process."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.life.degradation import passage
from bayescbm.life.degradation.crossing import State
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.wrapper import Wrapper

WEAR = {"drift": 1.0, "drift_spread": 0.15, "diffusion": 1.5, "start": 0.0, "start_spread": 3.0}
READINGS = pd.DataFrame({"unit": "a", "time": [0.0, 30, 65], "y": [1.0, 29, 66]})
MODELS = [cbm.Wiener, cbm.GammaProcess, cbm.GeneralPath, cbm.Paris]


def test_each_process_is_one_step_from_the_same_class():
    assert {model.__bases__ for model in (*MODELS, Wrapper)} == {(Degradation,)}
    assert cbm.Onset.__bases__ == cbm.Serviced.__bases__ == (Wrapper,)
    assert Degradation.__bases__ == (cbm.extend.Model,)


@pytest.mark.parametrize(
    "family", [cbm.Wiener, pytest.param(cbm.GammaProcess, marks=pytest.mark.slow)]
)
def test_forecasts_and_unit_effects_rest_on_the_same_unit(family):
    fit = family("y", 100, threshold_spread=8.0, **WEAR).fit(seed=1)
    table = pd.concat([READINGS, pd.DataFrame({"unit": ["a"], "time": [105.0]})])
    batch = fit.model._batch(fit, fit.model.in_service(table))
    zero = np.zeros(1, int)
    states = State(*batch.states(zero, zero, zero, passage.MOST_STATES)[0].T)
    effects = fit.unit_effects(table)
    assert effects["threshold"].mean() > 104 and effects["drift"].mean() < 0.98  # it has lasted
    for name, values in {"drift": states.rate, "threshold": states.threshold}.items():
        mean = np.average(values, weights=states.weight)
        assert effects[name].mean() == approx(mean, abs=0.05 * values.std())


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (cbm.Wiener("y", 1000, **WEAR), {"extrapolation"}),
        (cbm.Wiener("y", 100, **WEAR | {"drift_spread": 0.6}), {"assumption", "extrapolation"}),
        (cbm.Wiener("y", -100, **WEAR), {"misfit", "extrapolation"}),
    ],
)
def test_the_caveats_of_a_fit_have_kinds_and_remedies(model, kinds):
    with silenced():
        caveats = model.fit(None, READINGS).caveats
    assert {x.kind for x in caveats} == kinds and all(x.remedy for x in caveats)


def test_so_have_those_of_a_forecast():
    model = cbm.Wiener("y", 100, covariates="load", coefficients={"load": 0.1}, **WEAR)
    fit = model.fit(None, READINGS.assign(load=1.0))
    caveats = fit.remaining_life(READINGS.assign(unit="b", y=[0, 70, 120], load=5.0)).caveats
    assert [x.kind for x in caveats] == ["threshold", "odd_readings", *2 * ["extrapolation"]]
    assert all(x.remedy for x in caveats)


def test_and_those_of_a_failed_check():
    ages = np.tile(np.arange(20.0), 6)
    noise = np.random.default_rng(0).normal(0, 0.3, len(ages))
    curved = pd.DataFrame({"unit": np.arange(6).repeat(20), "time": ages, "y": ages**2 / 4 + noise})
    with silenced():
        model = cbm.Wiener("y", 100, **WEAR | {"drift": 4.0})
        (failed,) = (x for x in model.fit(None, curved).findings if not x.passed)
    assert (failed.check, failed.finding.kind) == ("trend", "misfit")
    assert failed.finding.remedy.startswith("Try trend='power'")


def test_the_inner_names_of_earlier_releases_still_work():
    model = cbm.Wiener("y", 100, covariates="load", coefficients={"load": np.log(2)}, **WEAR)
    records = model.tables(None, READINGS.assign(load=1.0))
    model = model.ready_for(records)
    histories, values = model.histories(records), {"coefficients[load]": np.log(2), "drift": 1.0}
    assert cbm.Wiener.lanes == model.lanes == model.kernels.padded[: len(model.lanes)]
    assert cbm.Paris.effect_names[0] == "initial" and cbm.GammaProcess.process == 1
    assert replace(model, trend="power").trend_code == 1 and cbm.Onset(model).process == 0
    assert model.of_units(values, model.arguments(histories.conditions), np)["drift"] == approx(2)
    assert model.alike(histories, values).readings[:, 0] == approx([60, 130])
    assert model.way_gone(np.array([25.0]), {"start": 0, "threshold": 100}) == (0.25, 100)
    assert model.shown({"noise": 2.0}, np.ones(1), np.ones(1)) == 3
    assert model.laid_out(histories)[1].tolist() == [[30, 29], [65, 66]]
    assert model.possible(histories).tolist() == [True]
    assert "diffusion" in model.drift_priors(records, model.scales(records))
