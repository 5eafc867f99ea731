import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayescbm as cbm
from bayescbm.support.unshown import unshown
from tests.simulated.stages import PRINTED, follow_policy, known

DOWNTIMES = cbm.Downtimes(inspection=1, age=3, minor=5, severe=10, failure=50)
TRUTH = PRINTED | {"detection": 0.6}
ENDINGS = ["age", "minor", "severe", "failure"]
decide = cbm.decide.inspect_and_replace


@pytest.fixture(scope="module")
def fit():
    return known(TRUTH).fit()


@pytest.mark.parametrize(
    ("on_minor", "detection", "interval", "periods", "availability"),
    [
        ("halve", 0.6, 37, 2, 0.92928),
        ("replace", 0.6, 39, 2, 0.92626),
        ("halve", 1.0, 40, 2, 0.92743),
        ("replace", 1.0, 48, 2, 0.92381),
        ("halve", 0.6, 20, 5, 0.89110),
        ("replace", 0.6, 20, 5, 0.89474),
        ("halve", 0.6, 60, 1, 0.94178),
    ],
)
def test_checked_availabilities(on_minor, detection, interval, periods, availability):
    plan = decide(known(PRINTED, detection=detection).fit(), DOWNTIMES, on_minor)
    assert plan.at(interval=interval, periods=periods).item() == pytest.approx(
        availability, abs=1e-4
    )


def numbers(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp)


@given(
    st.tuples(*[numbers(0.5, 8), numbers(10, 200)] * 3),
    st.sampled_from([0.0, 0.15, 0.6, 1.0]),
    numbers(8, 2000),
    st.sampled_from([1, 2, 3, 7, 40, math.inf]),
    st.sampled_from([0.0, 0.5, 1 / 3, 0.37, 0.8, 1.0]),
    st.booleans(),
)
def test_any_policy_matches_an_event_by_event_simulation(
    values, detection, interval, periods, shortening, three
):
    truth = dict(list(zip(PRINTED, values, strict=True))[: 6 if three else 4]) | {
        "detection": detection
    }
    on_minor = "halve" if shortening and three else "replace"
    options = {"shortening": shortening or 0.5, "intervals": [interval], "periods": [periods]}
    plan, size = decide(known(truth).fit(), DOWNTIMES, on_minor, **options), 60_000
    chances = plan.renewal_probabilities().squeeze()
    assert chances.sum().item() == pytest.approx(1, abs=1e-7)
    assert chances.min() > -1e-12
    rng = np.random.default_rng(0)
    ending, age, looks = follow_policy(truth, interval, periods, on_minor, shortening, size, rng)
    pairs = [(chances.sel(renewal=name), ending == name) for name in ENDINGS]
    for exact, drawn in [*pairs, (plan.cycle_length(), age), (plan.inspections(), looks)]:
        error = 4.5 * drawn.std() / np.sqrt(size) + 1e-4 * max(drawn.mean(), 1)
        assert exact.item() == pytest.approx(drawn.mean(), abs=error)


def test_no_age_limit_is_the_limit_of_many_periods(fit):
    plan = decide(fit, DOWNTIMES, shortening=0.37)
    far = plan.at(interval=[3, 30, 300], periods=[1000, math.inf]).squeeze()
    np.testing.assert_allclose(far[:, 0], far[:, 1], atol=2e-5)
    mean = fit.life().mean().item()
    never = plan.at(interval=[2000, 1e4, 1e20, math.inf], periods=[1, 3, math.inf])
    np.testing.assert_allclose(never, mean / (mean + 50), atol=1e-6)


def test_the_advice_says_when_inspection_does_not_pay(fit):
    plan = decide(fit, DOWNTIMES)
    costs = cbm.Costs(0, 0, preventive_duration=3, failure_duration=50)
    by_age = cbm.decide.age_replacement(fit.life(), costs, objective="availability")
    assert plan.best == {"interval": pytest.approx(by_age.best["age"], rel=0.005), "periods": 1}
    assert plan.expected == pytest.approx(by_age.expected, abs=1e-5)
    assert str(plan).startswith("Inspection does not pay: replace at age 60")
    papers = decide(fit, DOWNTIMES, periods=range(2, 9))
    assert papers.best["periods"] == 2
    assert "inspection does not pay" in str(papers)


@pytest.mark.parametrize(
    "downtimes", [(0.02, 3, 3, 3, 50), (0.01, 1, 3, 3, 50), (0.2, 9, 9, 9, 50)]
)
def test_the_search_is_as_good_as_a_fine_grid(fit, downtimes):
    plan = decide(fit, cbm.Downtimes(*downtimes))
    grid = plan.at(interval=np.geomspace(1, 200, 150), periods=[*range(1, 80), math.inf])
    assert 1 - plan.expected <= (1 - grid.max().item()) * 1.001
    assert plan.inspects
    assert "does not pay" not in str(plan)


def test_it_runs_to_failure_when_failure_costs_no_more(fit):
    plan = decide(fit, cbm.Downtimes(1, 5, 5, 5, 5))
    assert plan.best == {"interval": math.inf, "periods": 1}
    assert "run to failure" in str(plan)


@pytest.mark.parametrize(("severe", "response"), [(3, "halve"), (40, "replace")])
def test_the_better_response_to_a_minor_finding_is_chosen(fit, severe, response):
    downtimes = cbm.Downtimes(0.05, 3, 3, severe, 50)
    plan = decide(fit, downtimes, "best")
    assert plan.on_minor == response
    assert plan.expected == max(decide(fit, downtimes, x).expected for x in ("halve", "replace"))


def test_cost_rates(fit):
    prices = {"inspection": 2, "age": 30, "minor": 40, "severe": 90, "failure": 400}
    plan = decide(fit, DOWNTIMES, "replace", costs=prices | {"downtime_cost": 3})
    ending, age, looks = follow_policy(
        TRUTH, 25, 4, "replace", 0, 400_000, np.random.default_rng(0)
    )
    down = pd.Series(ending).map(vars(DOWNTIMES)) + looks
    spent = pd.Series(ending).map(prices) + 2 * looks + 3 * down
    expected = spent.sum() / (age + down).sum()
    assert plan.objective == "cost"
    assert plan.at(interval=25, periods=4).item() == pytest.approx(expected, rel=0.005)
    costs = cbm.Costs(1, 6, inspection=50)
    by_age = cbm.decide.age_replacement(fit.life(), costs)
    assert decide(fit, costs).expected == pytest.approx(by_age.expected, rel=2e-4)


def test_the_papers_ranking_holds_below_age_replacement(fit):
    table = cbm.decide.compare_stage_policies(fit, DOWNTIMES)
    assert list(table["expected"].rank(ascending=False)) == [2, 4, 3, 5, 1, 6]
    assert list(table["periods"]) == [2, 2, 2, 2, 1, 1]


def test_over_draws_the_objective_is_the_mean_of_each_draws_rate():
    stage = cbm.Weibull(cbm.prior.between(1, 3), cbm.prior.between(30, 90))
    prior = cbm.ThreeStage(stage, stage, stage).fit(seed=1, draws=5, chains=1)
    plan = decide(prior, DOWNTIMES)
    truths = [
        {k: x.item() for k, x in prior.posterior.isel(chain=0, draw=d).items()} for d in range(5)
    ]
    alone = [decide(known(truth).fit(), DOWNTIMES) for truth in truths]
    assert plan.expected == pytest.approx(np.mean([one.at(**plan.best).item() for one in alone]))
    assert plan.evpi == pytest.approx(
        np.mean([one.expected for one in alone]) - plan.expected, rel=0.2
    )
    marker = cbm.plots.policy_surface(plan).lines[0]
    assert marker.get_xdata()[0] == plan.best["interval"]


@pytest.mark.slow
@pytest.mark.parametrize("tail", [None, 0.1])
@pytest.mark.parametrize("periods", [None, [4, 8, math.inf]])
def test_a_search_that_is_not_shown_finds_as_good_a_plan(tail, periods):
    stage = cbm.Weibull(cbm.prior.between(1, 4), cbm.prior.between(20, 120))
    prior = cbm.ThreeStage(stage, stage, stage).fit(seed=1, draws=100, chains=1)
    whole = decide(prior, DOWNTIMES, periods=periods, tail=tail)
    with unshown():
        scouted = decide(prior, DOWNTIMES, periods=periods, tail=tail)
    assert 1 - scouted.expected == pytest.approx(1 - whole.expected, rel=1e-3)


FLEET = pd.DataFrame(
    [
        ("new", 0, None),
        ("clear", 20, "green"),
        ("overdue", 20, "green"),
        ("overdue", 47, None),
        ("minor", 40, "yellow"),
        ("severe", 40, "red"),
        ("old", 85, "green"),
    ],
    columns=["unit", "time", "grade"],
)


@pytest.mark.parametrize(
    ("on_minor", "minor"), [("halve", ["inspect", 50]), ("replace", ["replace", 40])]
)
def test_the_work_list_follows_the_plan(fit, on_minor, minor):
    options = {"on_minor": on_minor, "intervals": [20], "periods": [5]}
    work = cbm.decide.next_action(fit, FLEET, DOWNTIMES, **options)
    expected = [
        ["inspect", 20],
        ["inspect", 40],
        ["inspect", 47],
        minor,
        ["replace", 40],
        ["replace", 100],
    ]
    assert work[["action", "at"]].to_numpy().tolist() == expected
    np.testing.assert_allclose(work[["normal", "minor", "severe"]].sum(axis=1), 1)


@pytest.mark.parametrize(
    ("on_minor", "periods"), [("halve", 5), ("replace", math.inf), ("halve", 1)]
)
def test_simulated_renewals_match_the_integrals(fit, on_minor, periods):
    plan = decide(fit, DOWNTIMES, on_minor, intervals=[45], periods=[periods])
    time, failed = plan.renewals(2, 5, 20_000, np.random.default_rng(0))
    assert time.shape == failed.shape == (5, 2, 20_000)
    assert time.mean() == pytest.approx(plan.cycle_length().item(), rel=0.005)
    assert failed.mean() == pytest.approx(plan.renewal_probabilities()[..., -1].item(), abs=0.002)


def test_simulated_renewals_start_from_each_units_state(fit):
    plan, rng = decide(fit, DOWNTIMES), np.random.default_rng(0)
    assert not plan.renewals(FLEET, 1, 50, rng)[0][0, 4].any()
    working = FLEET[FLEET["unit"] != "severe"]
    alone = replace(plan, best={"interval": math.inf, "periods": 1})
    time, failed = alone.renewals(working, 2, 40_000, rng)
    assert failed.all()
    expected = fit.remaining_life(working).mean().squeeze()
    np.testing.assert_allclose(time.mean(axis=(0, 2)), expected, rtol=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"on_minor": "half"}, "Did you mean 'halve'"),
        ({"shortening": 2}, "shortening must"),
        ({"periods": [2.5]}, "whole number"),
        ({"intervals": [0]}, "above 0"),
        ({"objective": "cost"}, "needs costs"),
        ({"costs": {"failures": 1}}, "Did you mean 'failure'"),
        ({"detection": 2}, "from 0 to 1"),
    ],
)
def test_misuse_is_explained(fit, options, message):
    with pytest.raises(ValueError, match=message):
        decide(fit, DOWNTIMES, **options)


def test_durations_that_are_stated_twice_must_agree(fit):
    with pytest.raises(ValueError, match="failure_duration in Costs is 9"):
        decide(fit, DOWNTIMES, costs=cbm.Costs(1, 6, failure_duration=9))
    options = {"intervals": [20], "periods": [4]}
    same = decide(fit, DOWNTIMES, costs=cbm.Costs(1, 6, 0, 3, 50), **options)
    assert same.expected == decide(fit, DOWNTIMES, costs=cbm.Costs(1, 6), **options).expected


def test_the_work_list_inspects_only_if_that_pays_or_says_so(fit):
    new = FLEET[:1]
    work = cbm.decide.next_action(fit, new, DOWNTIMES).iloc[0]
    assert work["action"] == "replace" and work["at"] == pytest.approx(60, abs=1)
    forced = cbm.decide.next_action(fit, new, DOWNTIMES, periods=[2, 3])
    assert "inspection does not pay" in forced.attrs["caveats"][-1]
