import signal
import threading

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.inference import compiled


def test_batches_agree_with_one_fit(pump_fit):
    pumps = cbm.datasets.pumps()
    fit = pump_fit.model.fit(pumps[:9], seed=2).update(pumps[9:18]).update(pumps[18:], draws=4000)
    one, other = fit.summary().loc[["shape", "scale"]], pump_fit.summary().loc[["shape", "scale"]]
    error = one["sd"] * np.sqrt(1 / one["ess"] + 1 / other["ess"])
    assert ((one["mean"] - other["mean"]).abs() < 4 * error).all()


def watched(lives, now):
    failed = (lives <= now) * 1
    return pd.DataFrame({"unit": range(len(lives)), "time": lives.clip(max=now), "failed": failed})


def test_a_first_fit_of_young_units_freezes_nothing():
    lives = 500 + 300 * np.random.default_rng(3).weibull(1.5, 60)
    model, short = cbm.Weibull(cbm.prior.between(1, 3), location=None), {"seed": 1, "draws": 300}
    with silenced():
        fit = model.fit(watched(lives, 100), **short).update(watched(lives, 5000))
        assert fit.posterior.equals(model.fit(watched(lives, 5000), **short).posterior)
    assert fit.posterior["location"].median() == approx(490, abs=60)
    assert fit.priors()["origin"].tolist() == ["stated", "default", "default"]


@pytest.mark.slow
def test_nor_does_it_for_stages_or_hazards():
    bearings, short = cbm.datasets.gearbox_bearings(), {"seed": 1, "draws": 20, "chains": 2}
    young = bearings[["unit"]].assign(time=2.0, outcome="running")
    blades, readings = cbm.datasets.fan_blade_lives(), cbm.datasets.fan_blade_readings()
    early = blades.assign(time=6e4, failed=0), readings[readings["time"] <= 6e4]
    for model, first, whole in (
        (cbm.ThreeStage(nodes=8), [young], [bearings]),
        (cbm.WeibullPHM(["crack_mm"]), early, [blades, readings]),
    ):
        with silenced():
            before = model.fit(*first, **short)
            assert before.model != before.update(*whole).model == model.fit(*whole, **short).model


def test_a_fit_without_data_takes_its_time_unit_from_the_first_update(base):
    assert cbm.Weibull().fit(seed=1).update(base).model == cbm.Weibull().fit(base, seed=1).model


def test_the_same_nameless_lives_count_once(base):
    extra = pd.DataFrame({"time": [11, 22, 33], "failed": [1, 0, 0]})
    fit = cbm.Weibull(2, 1000).fit(base).update(extra)
    for again in (extra[::-1], pd.concat([base, extra])):
        with pytest.warns(cbm.FitWarning, match="not counted again"):
            assert len(fit.update(again).lives) == 15


def test_an_update_says_what_changed(pump_costs, tmp_path):
    def choose(fit):
        return cbm.decide.age_replacement(fit.life(), pump_costs)

    pumps = cbm.datasets.pumps()
    first = cbm.Weibull().fit(pumps[:9], seed=1)
    fit = first.update(pumps[9:])
    changes = fit.changes(choose)
    assert changes.added == {"lives": 18, "failures": pumps["failed"][9:].sum(), "readings": 0}
    assert changes.parameters["before", "median"].equals(first.summary()["median"])
    plan = choose(fit)
    assert changes.regret == approx(plan.at(**choose(first).best).mean() - plan.expected)
    assert choose(first).advice in str(changes) and "18 new lives" in changes._repr_html_()
    fit.save(tmp_path / "fit.nc")
    history = cbm.load(tmp_path / "fit.nc").update(pumps).history()
    assert history.query("parameter == 'shape'")["lives"].tolist() == [9, 27, 27]
    assert len(cbm.plots.belief_history(fit, "scale").lines[0].get_xdata()) == 2
    with pytest.raises(ValueError, match="not been updated"):
        first.changes()


def test_survivors_that_would_move_the_fit_are_named(pump_fit):
    fit = cbm.Weibull(3, cbm.prior.between(300, 3000)).fit(seed=1, draws=2500)
    unit = pd.DataFrame({"unit": ["a"], "time": [1000.0]})
    assert "with update" in " ".join(fit.remaining_life(unit).caveats)
    assert "with update" in cbm.decide.next_action(fit, unit, cbm.Costs(1, 8)).attrs["caveats"][-1]
    with silenced():
        life = fit.update(unit.assign(failed=0)).remaining_life(unit)
    assert 1 - life.predictive().survival(30).item() == approx(0.036, abs=0.004)
    assert not any("with update" in caveat for caveat in life.caveats)
    assert not pump_fit.remaining_life(unit.assign(time=200.0)).caveats


def test_ctrl_c_stops_sampling(base):
    model = cbm.Weibull()
    model.fit(base, seed=1)
    for delay in (0.02, 0.1, 0.2):
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            while timer.is_alive():
                model.fit(base, seed=1, draws=50_000)
        signal.signal(signal.SIGINT, previous)


def test_other_data_and_priors_need_no_new_compilation(base, monkeypatch):
    fit = cbm.Weibull().fit(base, seed=1)
    monkeypatch.setattr(compiled.pytensor, "function", None)
    fit.update(pd.DataFrame({"lower": [100], "upper": [700], "entry": [20], "count": [3]}))
    other = cbm.Weibull(cbm.prior.between(1.5, 3)).fit(cbm.datasets.pumps(), seed=1)
    assert other.posterior["scale"].median() == approx(480, rel=0.1)


def test_a_seed_repeats_the_draws(base):
    first = cbm.Weibull().fit(base, seed=7)
    assert first.posterior.identical(cbm.Weibull().fit(base, seed=first.seed).posterior)
    assert not first.posterior.equals(cbm.Weibull().fit(base, seed=first.seed + 1).posterior)
