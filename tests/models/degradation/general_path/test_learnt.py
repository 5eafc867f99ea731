"""The learnt curve, against dense normal laws on a grid of lives."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import bayescbm as cbm
from bayescbm.errors import silenced
from bayescbm.models.degradation.general_path import learnt
from bayescbm.models.degradation.histories import Histories
from bayescbm.models.degradation.kernels.convention import evaluate
from tests.simulated.wear import CASES, learnt_curve

CASE = CASES["learnt_path"]


def law(truth, ages, life):
    """Give the mean and the covariance of the true signal."""
    share, span = ages / life, truth["threshold"] - truth["start"]
    gone, steep = learnt_curve(truth, share)
    inside, beyond = np.minimum(share, 1), np.maximum(share - 1, 0)
    bridge = np.minimum.outer(inside, inside) - np.outer(inside, inside)
    bridge += np.minimum.outer(beyond, beyond)
    parts = [truth["start_spread"] * (1 - gone), truth["threshold_spread"] * gone]
    parts = np.array([*parts, span * truth["shape_spread"] * steep * share * (1 - share)])
    wander = (span * truth["wander"]) ** 2 * np.outer(steep, steep) * bridge
    return truth["start"] + span * gone, parts.T @ parts + wander


def over_lives(truth, readings, lower, upper):
    """Give lives within the bounds, and the log of the joint chance of each with the readings."""
    lives = stats.lognorm(truth["life_spread"], scale=truth["median_life"])
    edges = np.geomspace(max(lower, lives.ppf(1e-7)), min(upper, lower + lives.isf(1e-7)), 401)
    middle = np.sqrt(edges[1:] * edges[:-1]) if lower < upper else np.array([lower])
    logs = lives.logpdf(middle) + (np.log(np.diff(edges)) if lower < upper else 0)
    for at, life in enumerate(middle if len(readings) else []):
        mean, shared = law(truth, readings["time"].to_numpy(), life)
        shared += truth["noise"] ** 2 * np.eye(len(mean))
        rest = readings["wear"].to_numpy() - mean
        logs[at] -= (rest @ np.linalg.solve(shared, rest)) / 2
        logs[at] -= np.linalg.slogdet(2 * np.pi * shared)[1] / 2
    return middle, logs


def known(truth, sign=1):
    turned = truth | {name: sign * truth[name] for name in ("start", "threshold")}
    return CASE.model.with_parameters(turned)


def terms(model, truth, lives, readings, axis=0):
    records = model.tables(lives, readings)
    model = model.ready_for(records)
    theta = np.array([truth[name] for name in model._process.parameters])
    given = model.settings(), *model._process.layout(model, model.histories(records))
    return theta, lambda x: evaluate(model._process.kernels, x[None], *given).sum(axis=axis)


@pytest.mark.parametrize(("seed", "kind"), [(0, "recorded"), (1, "unrecorded"), (2, "between")])
def test_the_likelihood_matches_dense_normal_laws(seed, kind):
    truth, lives, readings = CASE.draw(seed)
    lower, upper = lives["time"], lives["time"].where(lives["failed"], np.inf)
    if kind == "between":
        upper = 1.2 * lower
        lives = pd.DataFrame({"unit": lives["unit"], "lower": lower, "upper": upper})
    elif kind == "unrecorded":
        lives, lower, upper = None, np.zeros(8), np.full(8, np.inf)
    expected = sum(
        special.logsumexp(over_lives(truth, readings[readings["unit"] == unit], *ends)[1])
        for unit, ends in enumerate(zip(lower, upper, strict=True))
    )
    theta, total = terms(CASE.model, truth, lives, readings)
    assert total(theta)[0] == approx(expected, abs=0.03)


@pytest.mark.parametrize(("sign", "exact_start"), [(1, False), (-1, True)])
def test_the_slopes_are_those_of_the_likelihood(sign, exact_start):
    truth, lives, readings = CASE.draw(3)
    truth |= {name: sign * truth[name] for name in ("start", "threshold")}
    model = cbm.GeneralPath("wear", None, "learnt", bend=0.0, exact_start=exact_start)
    readings = readings.assign(wear=sign * readings["wear"])
    theta, total = terms(model, truth, lives.assign(failed=True), readings)
    sizes = np.maximum(np.abs(theta), 0.05) * np.where(np.abs(theta) > 50, 0.1, 1)
    expected = [(total(theta + x)[0] - total(theta - x)[0]) / 2e-6 for x in 1e-6 * np.diag(sizes)]
    assert total(theta)[1:] * sizes == approx(expected, rel=1e-4, abs=1e-4)

    # A survivor's slopes are the mean of those at each life that it may have. Differences would
    # measure the ripple of the lattice.
    ages = lives["time"].to_numpy()
    longest = truth["median_life"] * np.exp(6 * truth["life_spread"])
    edges = np.geomspace(ages, ages + longest, 801, axis=1)
    ends = pd.DataFrame({"time": np.sqrt(edges[:, 1:] * edges[:, :-1]).ravel(), "failed": True})
    ends = ends.assign(unit=ends.index, of=lives["unit"].to_numpy().repeat(800))
    copies = ends[["unit", "of"]].merge(readings.rename(columns={"unit": "of"}))
    _, by_unit = terms(model, truth, ends.drop(columns="of"), copies.drop(columns="of"), axis=())
    each = by_unit(theta)
    weights = special.softmax(each[:, 0].reshape(-1, 800) + np.log(np.diff(edges)), axis=1)
    expected = weights.ravel() @ each[:, 1:]
    total = terms(model, truth, lives.assign(failed=False), readings)[1]
    assert total(theta)[1:] * sizes == approx(expected * sizes, rel=0.05, abs=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_unit_in_service_matches_dense_normal_laws(sign):
    truth = CASE.draw(4)[0]
    ages = np.array([10.0, 25, 40, 55])
    unit = pd.DataFrame({"unit": "a", "time": ages, "wear": law(truth, ages, 90)[0] + [2, 0, 1, 4]})
    lives, logs = over_lives(truth, unit, 55, np.inf)
    weights, later = special.softmax(logs), []
    for life in lives:
        mean, shared = law(truth, np.append(ages, 65), life)
        gain = np.linalg.solve(shared[:4, :4] + truth["noise"] ** 2 * np.eye(4), shared[:4, 3:])
        centre = mean[3:] + (unit["wear"].to_numpy() - mean[:4]) @ gain
        later.append([centre, centre**2 + np.diag(shared[3:, 3:] - shared[3:, :4] @ gain)])
    mean, square = np.tensordot(weights, later, 1)
    spread = np.sqrt(square - mean**2)
    with silenced():
        fit, unit = known(truth, sign).fit(), unit.assign(wear=sign * unit["wear"])
    expected = np.interp([0.1, 0.5, 0.9], np.cumsum(weights) - weights / 2, lives) - 55
    found = fit.remaining_life(unit).predictive().quantile([0.1, 0.5, 0.9])
    assert found.to_numpy().ravel() == approx(expected, rel=0.03)
    level = sign * fit.unit_effects(unit)["level"]
    assert [level.mean(), level.std()] == approx([mean[0], spread[0]], abs=0.1 * spread[0])
    paths = fit.model.paths(fit, 1, 3000, np.random.default_rng(0), unit)
    signal = sign * paths.signal(np.arange(3000), np.array(10.0))
    assert [signal.mean(), signal.std()] == approx([mean[1], spread[1]], abs=0.1 * spread[1])
    assert paths.life.mean() == approx(weights @ lives - 55, rel=0.04)


def test_the_latent_graph_has_the_same_law():
    truth, ages = CASE.draw(5)[0], np.array([0.0, 20, 50, 80, 95])
    lives = pd.DataFrame({"unit": ["a"], "time": 100.0, "failed": 1})
    mean, shared = law(truth, ages, 100)
    readings = pd.DataFrame({"unit": "a", "time": ages, "wear": mean})
    graph = known(truth).build(lives, readings, latent=True)
    names = ["unit_start", "unit_threshold", "unit_shape", "wander_steps"]
    level = graph["level"].eval
    centre = np.array([truth["start"], truth["threshold"], 0, 0, 0, 0, 0])
    spreads = [*(truth[f"{x}_spread"] for x in ("start", "threshold", "shape")), 1, 1, 1, 1]

    def at(values):
        given = zip(names, np.split(values, [1, 2, 3]), strict=True)
        return level({graph[name]: x for name, x in given}, mode="FAST_COMPILE")

    moves = np.array([at(centre + x) - at(centre) for x in np.diag(spreads)])
    assert at(centre) == approx(mean, abs=1e-3)
    assert moves.T @ moves == approx(shared, abs=1e-3)


def test_knots_move_only_to_a_sharp_turn():
    rng, model = np.random.default_rng(0), cbm.GeneralPath("wear", 1, "learnt")
    lives = pd.DataFrame({"unit": range(10), "time": rng.uniform(80, 120, 10), "failed": 1})
    readings = lives.merge(pd.DataFrame({"age": np.arange(0, 120.0, 2)}), how="cross")
    readings = readings[readings["age"] < readings["time"]]
    share, noise = readings["age"] / readings["time"], rng.normal(0, 0.003, len(readings))

    def knots(wear):
        table = readings[["unit"]].assign(time=readings["age"], wear=wear + noise)
        return learnt.placed_knots(Histories.of(model.tables(lives, table), "wear"), 1.0)

    assert knots(share**2) == learnt.USUAL_KNOTS
    assert np.sum(np.abs(np.array(knots(np.maximum(share - 0.6, 0) / 0.4)) - 0.6) < 0.07) >= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "power", "wander": 0.1}, "are for trend='learnt'"),
        ({"shape": 2}, "shape has no meaning"),
        ({"life_spread": 0}, "above 0"),
        ({"knots": (0, 0.5, 1)}, "8 rising shares"),
        ({"bend": {8: 0.0}}, "from 1 to 7"),
    ],
)
def test_options_that_do_not_suit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cbm.GeneralPath("wear", 10, **{"trend": "learnt"} | options)
