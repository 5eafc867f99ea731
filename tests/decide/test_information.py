import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

import bayescbm as cbm
from bayescbm import decide

SAVED = Path(__file__).parents[1] / "saved_fits"
COSTS = cbm.Costs(25_000, 162_200)
RATE = stats.gamma(11, scale=1 / 2_414_124)


def by_age(fit):
    return decide.age_replacement(fit.life(), COSTS)


def cost(rate, age):
    up = np.sqrt(np.pi / rate) / 2 * special.erf(np.sqrt(rate) * age)
    return (162_200 - 137_200 * np.exp(-rate * age**2)) / up


@pytest.fixture(scope="module")
def sampled():
    return cbm.Weibull(2, rate=cbm.prior.Gamma(11, 2_414_124)).fit(seed=1, draws=500)


@pytest.fixture(scope="module")
def fit(sampled):
    """The same posterior at even quantiles, so that the draws add no error."""
    scale = RATE.ppf((np.arange(2000) + 0.5) / 2000) ** -0.5
    scale = np.random.default_rng(1).permutation(scale).reshape(4, -1)
    return replace(sampled, posterior=sampled.posterior.assign(scale=(("chain", "draw"), scale)))


@pytest.fixture(scope="module")
def five(fit):
    return decide.value_of_information(fit, by_age, units=5, seed=1)


def test_checked_values(fit, five):
    plan = by_age(fit)
    assert (plan.best["age"], plan.expected) == approx((204.0, 253.546), rel=3e-4)
    assert five.perfect == approx(2.5228, rel=0.005) and five.caveats == fit.caveats
    table = five.by_size([1, 5, 20])
    assert list(table["value"]) == approx([0.2109, 0.7904, 1.6298], rel=0.08)
    assert table["value"][5] == five.value and table["enough"].all()


def test_the_error_covers_that_of_the_draws(sampled):
    found = decide.value_of_information(sampled, by_age, units=5, duration=math.inf, seed=2)
    assert found.value == approx(0.7904, abs=4 * found.error)
    assert 0.02 < found.error / found.value < 0.12


def test_a_trial_that_ends_against_conjugate_updates(fit):
    rng, ages = np.random.default_rng(3), np.linspace(130, 330, 51)
    lives = rng.weibull(2, (4000, 20)) / np.sqrt(RATE.rvs((4000, 1), random_state=rng))
    shape, rate = 11 + (lives < 250).sum(axis=1), 2_414_124 + (lives.clip(max=250) ** 2).sum(axis=1)
    nodes = stats.gamma.ppf((np.arange(40) + 0.5) / 40, shape[:, None]) / rate[:, None]
    after = cost(nodes[..., None], ages).mean(axis=1)
    right = after.mean(axis=0).min() - after.min(axis=1).mean()
    found = decide.value_of_information(fit, by_age, units=20, duration=250, seed=1)
    assert found.value == approx(right, rel=0.12)


def test_too_few_draws_are_named_and_marked(fit):
    found = decide.value_of_information(fit.thin(200), by_age, units=5000, seed=1)
    assert "Too few draws" in found.caveats[-1] and found.value == approx(found.perfect, rel=0.05)
    ax = cbm.plots.information_curve(pickle.loads(pickle.dumps(found)), [1, 5000])
    (marked,) = (line for line in ax.lines if line.get_label() == "Too few draws")
    assert list(marked.get_xdata()) == [5000]


def test_a_grid_of_your_own_is_not_refined(fit):
    def two_ages(fit):
        return decide.choose(
            fit.life().thin(400), lambda x, age: cost(x.arrays["scale"] ** -2, age), age=[200, 2000]
        )

    found = decide.value_of_information(fit, two_ages, units=5, seed=1)
    assert found.value == 0 and str(found).startswith("Decide now")


@pytest.mark.parametrize(
    "choose",
    [
        lambda fit: decide.block_replacement(fit.life(), COSTS),
        lambda fit: decide.shutdown_replacement(fit.life(), COSTS, every=90),
        lambda fit: decide.failure_finding(fit.life(), cbm.Costs(0, 0, 500, downtime_cost=300)),
    ],
)
def test_other_decisions_gain_the_share_that_a_normal_posterior_would(fit, choose):
    found = decide.value_of_information(fit.thin(600), choose, units=11, seed=1)
    assert found.value / found.perfect == approx(0.5, abs=0.12)


def test_the_trial_is_of_the_group_decided_for():
    fit = cbm.load(SAVED / "format_1/weibull_pooled.nc")
    life = fit.life(group=fit.posterior["group"].to_numpy()[0])
    plan = decide.age_replacement(life, COSTS)
    found = decide.value_of_information(fit, lambda _: plan, 5, 60, seed=1)
    assert found.trial.chances[:, -1] == approx(life.survival(60).to_numpy().ravel())


def test_a_trial_records_named_modes():
    fit = cbm.load(SAVED / "format_2/modes.nc")
    chances = decide.value_of_information(fit, by_age, units=5, seed=1).trial.chances
    life, ages = fit.life(), np.geomspace(1e-6, 1e4, 4000)
    density = next(iter(life.modes.values())).hazard(ages) * life.survival(ages)
    first = chances[:, : chances.shape[1] // len(life.modes)].sum(axis=1)
    assert first == approx(density.integrate("time").to_numpy().ravel(), abs=0.003)


def test_a_decision_that_keeps_no_life_is_matched_by_its_draws():
    fit = cbm.load(SAVED / "format_2/repairs_minimal.nc")
    found = decide.value_of_information(
        fit, lambda x: decide.overhaul(x.thin(10), cbm.Costs(3, 1)), 10**5, seed=1
    )
    assert len(found.trial.chances) == 10 and "later repairs" in " ".join(found.caveats)
    assert found.value == approx(found.perfect, abs=2 * found.error)


def test_known_parameters_and_refusals(fit):
    assert decide.value_of_information(cbm.Weibull(2, 500).fit(), by_age, units=5).value == 0
    with pytest.raises(ValueError, match="duration must be above 0"):
        decide.value_of_information(fit, by_age, units=5, duration=0)
    with pytest.raises(TypeError, match="choose must make a Decision"):
        decide.value_of_information(fit, by_age(fit), units=5)
    with pytest.raises(ValueError, match="failure_finding then needs costs"):
        decide.value_of_information(fit, lambda x: decide.failure_finding(x.life(), None, 0.1), 5)
