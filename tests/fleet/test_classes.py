import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import h5py
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.fleet import advise_classes, classes
from tests.conftest import shift_seeds

COSTS = cbm.Costs(1, 8)
SHAPES = {"belt": 1.2, "../seal": 4.0, "Pump": 2.0, "pump": 2.6}
RNG = np.random.default_rng(0)
LIVES = pd.concat(
    [
        pd.DataFrame({"kind": name, "time": 100 * RNG.weibull(shape, 40), "failed": 1})
        for name, shape in SHAPES.items()
    ],
    ignore_index=True,
)


def advise(lives=LIVES, costs=COSTS, **options):
    return advise_classes(lives, costs, **{"by": "kind", "seed": 1} | options)


@pytest.fixture(scope="module")
def serial():
    return advise()


@pytest.fixture
def shift(pytestconfig):
    """What this run adds to every seed, which a fresh process must be told."""
    return pytestconfig.getoption("--shift-seeds")


def test_each_row_is_that_classs_own_decision(serial):
    assert serial["saving"].is_monotonic_decreasing
    assert (serial.index[0], serial.index[-1]) == ("../seal", "belt")
    fit = cbm.Weibull().fit(LIVES[LIVES["kind"] == "Pump"], seed=5)
    plan = cbm.decide.age_replacement(fit.life(), COSTS)
    found = serial.loc["Pump", ["age", "expected", "run_to_failure"]].tolist()
    assert found == approx([plan.best["age"], plan.expected, plan.run_to_failure], rel=0.02)


def test_a_class_does_not_depend_on_the_others(serial):
    alone = advise(LIVES[LIVES["kind"] == "pump"])
    pd.testing.assert_frame_equal(alone, serial.loc[["pump"]])


def test_threads_give_the_serial_results(serial):
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(advise(executor=executor), serial, check_exact=True)


@pytest.mark.slow
def test_processes_give_the_serial_results(serial, shift):
    with ProcessPoolExecutor(2, get_context("spawn"), shift_seeds, (shift,)) as executor:
        pd.testing.assert_frame_equal(advise(executor=executor), serial, check_exact=True)


@pytest.mark.slow
def test_a_dask_cluster_gives_the_serial_results(serial, shift, tmp_path):
    from distributed import Client, LocalCluster

    options = {"dashboard_address": None, "host": "127.0.0.1", "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as dask,
    ):
        dask.run(shift_seeds, shift)
        found = advise(executor=dask, folder=tmp_path / "fits")
    pd.testing.assert_frame_equal(found, serial, check_exact=True)


def test_one_bad_class_loses_no_other(serial):
    lives = LIVES.assign(time=LIVES["time"].mask(LIVES.index == 3, -1))
    with pytest.warns(cbm.FitWarning, match="2 classes could not be done"):
        found = advise(lives, dict.fromkeys(["belt", "../seal", "Pump"], COSTS))
    assert "row 3" in found.loc["belt", "error"]
    assert "no entry" in found.loc["pump", "error"]
    pd.testing.assert_frame_equal(found[:2], serial.loc[["../seal", "Pump"]])


def test_a_stopped_run_resumes(serial, tmp_path, monkeypatch):
    fitted, fit = [], cbm.Weibull.fit

    def counting(model, lives, *args, **options):
        fitted.append(lives["kind"].iloc[0])
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit(model, lives, *args, **options)

    monkeypatch.setattr(cbm.Weibull, "fit", counting)
    with pytest.raises(KeyboardInterrupt):
        advise(folder=tmp_path)
    pd.testing.assert_frame_equal(advise(folder=tmp_path), serial, check_exact=True)
    assert fitted == ["../seal", "Pump", "belt", "belt", "pump"]
    assert len({path.name.lower() for path in tmp_path.iterdir()}) == 4

    next(tmp_path.glob("belt*")).write_bytes(b"damaged")
    advise(LIVES[:-1], cbm.Costs(1, 20), folder=tmp_path)
    assert fitted[5:] == ["belt", "pump"]


def test_a_finished_run_is_not_decided_again_unless_something_changed(
    serial, tmp_path, monkeypatch
):
    advise(folder=tmp_path)
    dearer = advise(LIVES, cbm.Costs(1, 20), folder=tmp_path)
    assert (dearer["expected"] > serial["expected"].reindex(dearer.index)).all()
    with h5py.File(next(tmp_path.glob("belt*")), "r+") as file:
        file["posterior/scale"][0, 0] *= 2

    decided, decide = [], classes.age_replacement
    monkeypatch.setattr(classes, "age_replacement", lambda *x: decided.append(x) or decide(*x))
    pd.testing.assert_frame_equal(advise(folder=tmp_path), serial, check_exact=True)
    assert len(decided) == 1


def deadly(fit, costs):
    if fit.lives["kind"].iloc[0] == "Pump":
        os._exit(1)
    return cbm.decide.age_replacement(fit.life(), costs)


def only_the_deadly_class_is_lost(executor):
    model = cbm.Weibull(2, 100)
    with pytest.warns(cbm.FitWarning, match="1 class could not be done: 'Pump'"):
        found = advise(executor=executor, model=model, decide=deadly)
    assert "worker died" in found.loc["Pump", "error"]
    assert found["age"].drop("Pump").tolist() == approx([advise(model=model)["age"].iloc[0]] * 3)


@pytest.mark.slow
def test_a_process_that_dies_loses_only_its_class():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        only_the_deadly_class_is_lost(executor)


@pytest.mark.slow
def test_a_dask_worker_that_dies_loses_only_its_class(tmp_path):
    from dask import config
    from distributed import Client, LocalCluster

    options = {"dashboard_address": None, "host": "127.0.0.1", "local_directory": tmp_path}
    with (
        config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as dask,
    ):
        only_the_deadly_class_is_lost(dask)
