"""Costs that are priors, and choosing by the worst draws, against quadrature."""

import json
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, optimize, special, stats

import bayescbm as cbm
from bayescbm import decide, prior
from bayescbm.decide.search import expected
from bayescbm.study.outcome import Outcome
from bayescbm.study.study import Study
from tests.test_every_pair import world

SHAPE, SCALE, FAILURE = 2.5, prior.LogNormal(math.log(100), 0.3), prior.LogNormal(math.log(6), 0.7)
MEAN = FAILURE.distribution().mean()
SCORES = special.ndtri((np.arange(600) + 0.5) / 600)
SCALES, COSTS = 100 * np.exp(0.3 * SCORES), 6 * np.exp(0.7 * SCORES)
AGES = np.geomspace(5, 400, 500)


def rate(age, scale, failure):
    """The cost rate of replacing a Weibull unit at an age, for a planned cost of 1."""
    hazard = (age / scale) ** SHAPE
    uptime = scale * special.gamma(1 + 1 / SHAPE) * special.gammainc(1 / SHAPE, hazard)
    return (1 + (failure - 1) * -np.expm1(-hazard)) / uptime


def worst(rates, tail):
    return np.sort(rates, axis=None)[-round(tail * rates.size) :].mean()


@pytest.fixture(scope="module")
def fit():
    """A fit whose draws are the quantiles of its prior, so that they add no noise."""
    draws = cbm.Weibull(SHAPE, SCALE).fit(seed=1)
    scales = 100 * np.exp(0.3 * special.ndtri((np.arange(4000) + 0.5) / 4000))
    shuffled = np.random.default_rng(0).permutation(scales).reshape(4, -1)
    return replace(draws, posterior=draws.posterior.assign(scale=(("chain", "draw"), shuffled)))


def test_the_tail_counts_a_draw_in_part():
    assert expected(np.array([[4.0, 1], [1, 2], [2, 8], [0, 3]]), 0, 0.375) == approx(
        [10 / 3, 19 / 3]
    )


def test_an_uncertain_cost_widens_the_band_and_leaves_the_advice(fit):
    plan = decide.age_replacement(fit.life(), cbm.Costs(1, FAILURE))
    means = rate(AGES, SCALES[:, None], MEAN).mean(axis=0)
    joint = rate(plan.best["age"], SCALES[:, None], COSTS)
    assert plan.best["age"] == approx(AGES[means.argmin()], rel=0.01)
    assert plan.expected == approx(means.min(), rel=0.003)
    assert plan.interval() == approx(np.quantile(joint, [0.05, 0.95]), rel=0.01)
    never = rate(np.inf, SCALES[:, None], COSTS)
    assert plan.chance_of_saving == approx((joint < never).mean(), abs=0.005)


@pytest.mark.parametrize("uncertain", [False, True])
def test_the_cautious_age_and_its_price(fit, uncertain):
    costs = COSTS if uncertain else np.array([6.0])
    plan = decide.age_replacement(fit.life(), cbm.Costs(1, FAILURE if uncertain else 6), tail=0.1)
    found = optimize.minimize_scalar(
        lambda age: worst(rate(age, SCALES[:, None], costs), 0.1), bounds=(5, 200)
    )
    assert (plan.best["age"], plan.tail_mean) == approx((found.x, found.fun), rel=0.01)
    least = rate(AGES, SCALES[:, None], costs.mean()).mean(axis=0).min()
    price = rate(plan.best["age"], SCALES, costs.mean()).mean() - least
    assert plan.cost_of_caution == approx(price, rel=0.03)
    assert "On average the caution costs" in plan.advice
    assert plan.to_dict()["cost_of_caution"] == plan.cost_of_caution
    just_past = 1.05 * plan.best["age"]
    assert plan.due([just_past]) == approx(just_past)


def test_regret_under_other_priors_goes_by_the_tail(fit):
    table = fit.sensitivity(lambda x: decide.age_replacement(x.life(), cbm.Costs(1, 6), tail=0.1))
    assert (table["regret"][["weaker", "stronger"]] > 0).all()  # by the mean, one would be 0


def test_a_known_life_meets_every_cost():
    life = cbm.Weibull(SHAPE, 100.0).fit().life()
    law = FAILURE.distribution()
    dear = integrate.quad(lambda x: x * law.pdf(x), law.ppf(0.8), np.inf)[0] / 0.2
    for each in (life, life.predictive()):
        plan = decide.age_replacement(each, cbm.Costs(1, FAILURE), tail=0.2)
        assert plan.tail_mean == approx(rate(AGES, 100, dear).min(), rel=0.002)
        assert plan.value_of_knowing()["life"] == approx(0, abs=1e-7)


def test_what_it_is_worth_to_know_the_life_or_the_costs(fit):
    def choose(fit):
        return decide.age_replacement(fit.life(), cbm.Costs(1, FAILURE))

    by_scale = rate(AGES, SCALES[:, None], MEAN)
    now = by_scale.mean(axis=0).min()
    one, two = (rate(AGES, SCALES[:, None], x).mean(axis=0) for x in (1, 2))
    by_cost = one + (COSTS[:, None] - 1) * (two - one)
    now_on_grid = by_cost.mean(axis=0).min()
    both = (
        rate(np.geomspace(0.02, 30, 900), 1, COSTS[:, None]).min(axis=1).mean()
        * (1 / SCALES).mean()
    )
    right = {
        "life": now - by_scale.min(axis=1).mean(),
        "costs": now_on_grid - by_cost.min(axis=1).mean(),
        "both": now_on_grid - both,
    }
    assert choose(fit).value_of_knowing() == approx(right, rel=0.02)
    trial = decide.value_of_information(fit, choose, 5, seed=1)
    assert (trial.perfect, trial.of_costs) == approx((right["life"], right["costs"]), rel=0.02)
    assert (
        f"learn about the {'costs' if right['costs'] > right['life'] else 'life'}" in trial.advice
    )


@pytest.mark.parametrize("tail", [None, 0.2])
def test_at_each_end_of_the_range_of_failure_costs_the_advice_loses_one_percent(fit, tail):
    plan = decide.age_replacement(fit.life(), cbm.Costs(1, 6), tail=tail)
    low, high = plan.failure_cost_range()
    assert low < 6 < high
    for cost in (low, high):
        best = min(worst(rate(age, SCALES, cost), tail or 1) for age in AGES)
        assert worst(rate(plan.best["age"], SCALES, cost), tail or 1) / best == approx(
            1.01, abs=5e-4
        )


SLOW = ("stages", "periodic", "adaptive")
DECISIONS = {
    "block": ("weibull", lambda fit, *x, **y: decide.block_replacement(fit.life(), *x, **y)),
    "shutdown": ("weibull", lambda fit, x, **y: decide.shutdown_replacement(fit.life(), x, 9, **y)),
    "hidden": ("weibull", lambda fit, *x, **y: decide.failure_finding(fit.life(), *x, **y)),
    "overhaul": ("repairs", decide.overhaul),
    "limit": ("hazards", decide.control_limit),
    "stages": ("three_stages", lambda *x, **y: decide.inspect_and_replace(*x, draws=40, **y)),
    "periodic": ("wiener", lambda *x, **y: decide.periodic_inspection(*x, units=8000, **y)),
    "adaptive": ("wiener", lambda *x, **y: decide.adaptive_inspection(*x, units=2000, **y)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x in SLOW)) for x in DECISIONS]
)
def test_every_decision_takes_uncertain_costs_and_a_tail(name):
    model, choose = DECISIONS[name]
    fit = world(model).fit
    costs = cbm.Costs(100, prior.between(200, 3000), 4, downtime_cost=prior.between(50, 500))
    exact, plan, wary = (
        choose(fit, costs.at_means()),
        choose(fit, costs),
        choose(fit, costs, tail=0.1),
    )
    assert plan.expected == approx(exact.expected, rel=0.02)
    assert np.ptp(plan.interval()) > 0 == np.ptp(exact.interval())
    assert wary.tail_mean <= worst(plan.draws.to_numpy(), 0.1) * 1.01
    assert wary.cost_of_caution == approx(wary.expected - plan.expected, abs=0.01 * plan.expected)
    assert "caution costs" in wary.advice
    if name not in ("adaptive", "periodic"):
        assert wary.best != plan.best
        high = exact.failure_cost_range()[1]
        if math.isfinite(high) and name != "limit":  # whose limit is in money
            other = choose(fit, replace(costs.at_means(), failure=high))
            assert other.at(**exact.best).mean() / other.expected == approx(1.01, abs=0.004)
        assert plan.value_of_knowing()["costs"] == approx(plan.evpi, rel=0.2)


@pytest.mark.parametrize("model", ["weibull", "three_stages"])
def test_policies_are_compared_on_the_same_costs(model):
    table = decide.compare_policies(world(model).fit, cbm.Costs(1, FAILURE, 0.02), tail=0.1)
    assert (table["tail_mean"] > table["expected"]).all()
    assert table.loc["Block replacement", "chance_best"] < 0.01  # as it is at any one cost


def test_the_work_list_and_a_function_of_ones_own_take_a_tail(fit):
    costs, life = cbm.Costs(1, 6), fit.life()
    plan = decide.age_replacement(life, costs, tail=0.1)
    work = decide.next_action(fit, world("weibull").unit[["unit", "time"]], costs, tail=0.1)
    own = decide.choose(life, lambda _, age: plan.at(age=age), age=np.arange(20, 70), tail=0.1)
    assert work["at"][0] == approx(plan.best["age"]) == approx(own.best["age"], abs=1)
    assert own.cost_of_caution == approx(plan.cost_of_caution, rel=0.15)


def test_costs_keep_their_priors():
    costs = cbm.Costs.itemised(
        preventive_duration=1,
        failure_duration=3,
        failure_labour_rate=stats.gamma(4, scale=5),
        failure_fixed_cost=7,
        failure_fixed_loss=prior.Uniform(0, 100),
    )
    draws = costs.ranked(np.arange(4000)).failure.draws
    assert (draws.mean(), draws.var()) == approx((117, 9 * 100 + 100**2 / 12), rel=0.01)
    assert pickle.loads(pickle.dumps(costs)) == costs != costs.at_means()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cbm.Costs(1, prior.Uniform(-1, 4)), "cost failure"),
        (lambda: cbm.Costs(1, stats.pareto(0.8)), "no mean"),
        (lambda: cbm.Costs(1, 5, failure_duration=FAILURE), "only sums of money"),
        (lambda: decide.age_replacement(world("weibull").life, cbm.Costs(1, 5), tail=10), "tail"),
        (lambda: decide.failure_finding(world("weibull").life, None, 0.1, tail=0.1), "confidence"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_study_states_them(tmp_path):
    (file := tmp_path / "study.toml").write_text(
        "[model]\nshape = 2.5\nscale = { between = [80, 120] }\n[sampling]\ndraws = 300\n"
        "[costs]\npreventive = 1\nfailure = { between = [2, 30] }\n[decision]\ntail = 0.1\n"
    )
    study = Study.open(str(file))
    Outcome.of(study, study.fit()).write(tmp_path)
    result, page = json.loads((tmp_path / "result.json").read_text()), tmp_path / "report.html"
    assert result["tail"] == 0.1 and result["failure_cost_range"][0] > 1
    for words in (
        "more to learn about the costs",
        "within 1% of the best for any",
        "between 2 and 30",
    ):
        assert words in page.read_text(encoding="utf-8")
