import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.models.degradation.paris.geometry import PLATES
from bayescbm.study.objects import make_model
from tests.simulated import cracks

pytestmark = pytest.mark.slow
STEADY = {"critical": 50.0, "exponent": 3.2, "initial": 5.0, "rate": 2e-3, "noise": 1e-3}
STEADY |= {"initial_spread": 0, "rate_spread": 0, "wander": 1e-3, "persistence": 0.05}
STEADY |= {"noise_growth": 0.5}
QUICK = {"mode": "FAST_COMPILE"}


def secant(size):
    return math.cos(math.pi * size / cracks.WIDTH) ** -0.5


def cycles(start, end):
    return integrate.quad(lambda a: 1 / (2e-3 * (secant(a) * a**0.5) ** 3.2), start, end)[0]


@pytest.mark.parametrize(
    ("name", "share", "polynomial"),
    [  # Brown and Srawley's fits, which were made independently of these closed forms
        ("centre_crack", 0.3, [1, 0.256, -1.152, 12.2]),
        ("edge_crack", 0.5, [1.12, -0.231, 10.55, -21.72, 30.39]),
        ("edge_crack_bending", 0.5, [1.122, -1.4, 7.33, -13.08, 14.0]),
        ("double_edge_crack", 0.3, [1.12, 0.406, -4.784, 15.44]),
    ],
)
def test_the_closed_forms(name, share, polynomial):
    shares = share * np.array([0.3, 0.7, 1])
    assert PLATES[name][0](shares) == approx(np.polyval(polynomial[::-1], shares), rel=0.025)


@pytest.mark.parametrize(
    "geometry",
    [
        {"geometry": "centre_crack", "width": cracks.WIDTH},
        {"geometry": secant},
        {"geometry": pd.DataFrame({"a": range(56), "Y": map(secant, range(56))})},
    ],
    ids=["name", "function", "table"],
)
def test_lives_and_paths_follow_the_equation_of_growth(geometry, tmp_path):
    cbm.Paris("size", **STEADY, **geometry).fit().save(tmp_path / "fit.nc")
    fit = cbm.load(tmp_path / "fit.nc")
    assert fit.life().quantile(0.5).item() == approx(cycles(5, 50), rel=2e-3)
    assert fit.life(threshold=30).quantile(0.5).item() == approx(cycles(5, 30), rel=2e-3)
    table = pd.DataFrame({"unit": ["A"], "time": cycles(5, 20), "size": 20.0})
    assert fit.remaining_life(table).quantile(0.5).item() == approx(cycles(20, 50), rel=5e-3)
    assert fit.unit_effects(table)["level"].median() == approx(20, rel=2e-3)
    paths = fit.model.paths(fit, 1, 20, np.random.default_rng(1))
    assert paths.signal(np.arange(20), cycles(5, 25)).mean() == approx(25, rel=5e-3)


@pytest.mark.parametrize(
    "geometry", [{"geometry": "learnt"}, {"geometry": "edge_crack", "width": 90}]
)
def test_the_gradient(geometry):
    # With one start and rate, no quadrature moves its nodes, which slopes follow only roughly.
    model = cbm.Paris(
        "size", cbm.prior.between(48, 52), initial_spread=0, rate_spread=0, **geometry
    )
    graph = model.build(*cracks.PLATE.draw(0)[1:])
    logp, point = graph.compile_logp(**QUICK), graph.initial_point()
    point = {name: x + 0.01 for name, x in point.items()}
    slopes = [
        (logp(point | {name: x + 1e-5}) - logp(point | {name: x - 1e-5})) / 2e-5
        for name, x in point.items()
    ]
    assert graph.compile_dlogp(**QUICK)(point) == approx(slopes, rel=0.005, abs=0.05)


def test_a_learnt_geometry_takes_away_the_bias_in_a_plate():
    rng = np.random.default_rng(1)
    truth = cracks.TRUTH | {"initial": 12.0, "wander": 0.01, "noise": 0.002}
    past, (lives, readings) = (
        cracks.dense(truth, rng, n, 16, faster=cracks.in_plate) for n in (8, 60)
    )
    seen = readings.groupby("unit").head(9)
    left = lives["time"].to_numpy() - seen.groupby("unit")["time"].max().to_numpy()
    model = cbm.Paris("size", 50, geometry="learnt", persistence=0.05, noise_growth=0.6)
    with silenced():
        fit = model.fit(*past, seed=1, draws=100, chains=1)
    ratios = fit.remaining_life(seen).predictive().quantile(0.5).to_numpy() / left
    assert ratios.mean() == approx(1, abs=0.02)  # the benchmark has the units to tell 1%


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"geometry": "centre_crack"}, "width"),
        ({"width": 100}, "width"),
        ({"geometry": "center_crack", "width": 200}, "centre_crack"),
        ({"geometry": "centre_crack", "width": 100}, "half its length"),
        ({"geometry": [(1, 1.0), (40, 1.5)]}, "only up to a size of 40"),
        ({"geometry": [(1, 1.0), (60, -1)]}, "factors above 0"),
        ({"geometry": lambda size: 1 - size / 30}, "must be above 0"),
        ({"geometry": "learnt", "indirect": True}, "true sizes"),
        ({"departure": 1.0}, "learnt"),
    ],
)
def test_a_geometry_that_cannot_be_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        cbm.Paris("size", 50, **options)


def test_a_study_file_states_a_geometry():
    given = {"family": "Paris", "measure": "size", "critical": 50}
    model = make_model(given | {"geometry": [[0, 1.0], [60, 2.0]]}, "study.toml")
    assert model == cbm.Paris("size", 50, geometry={60: 2, 0: 1})
    model = make_model(given | {"geometry": "learnt", "departure": {"2": 0}}, "study.toml")
    assert model == replace(model, departure={1: None, 2: 0})
