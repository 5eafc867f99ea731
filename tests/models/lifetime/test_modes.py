import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

import bayescbm as cbm

pytestmark = pytest.mark.slow

DEVICE_G = {
    "shape": {"Surge": 0.670993, "Wearout": 4.33728},
    "scale": {"Surge": 449.469, "Wearout": 340.384},
}


@pytest.mark.parametrize(
    ("name", "modes", "shapes", "scales", "loglik"),
    [
        ("shock_absorbers", None, [3.38395, 2.82221], [31205.8, 40865.9], -81.4980 - 49.6361),
        ("device_g", None, [0.670993, 4.33728], [449.469, 340.384], -101.3642 - 47.1622),
        ("guo_masked", None, [1.25761, 1.16347, 1.13077], [994.371, 908.946, 840.110], -228.6851),
        ("aarset", 2, [0.702493, 82.335], [61.6627, 84.9078], -206.0963),
    ],
)
def test_published_maxima(public, name, modes, shapes, scales, loglik):
    lives, model = cbm.read_lives(public / f"{name}.csv"), cbm.FailureModes(modes)
    found = model.mle(lives)
    assert [*found["shape"].values(), *found["scale"].values()] == approx(shapes + scales, rel=1e-5)
    assert model.loglik(lives, **found) == approx(loglik, abs=2e-4)


def test_only_a_share_can_fail(public):
    lives, model = cbm.read_lives(public / "lfp1370.csv"), cbm.Weibull(share=None)
    found = model.mle(lives)
    assert found == approx({"share": 0.006744, "shape": 0.495976, "scale": 28.367}, rel=1e-4)
    assert model.loglik(lives, **found) == approx(-293.0329, abs=1e-4)
    assert "share=None" in cbm.Weibull().fit(lives, seed=1, draws=2000).checks()["finding"]["curve"]
    fit = model.fit(lives, seed=1)
    assert fit.checks()["passed"].all()
    assert fit.life().survival(1e9).to_numpy() == approx(1 - fit.posterior["share"].to_numpy())


def test_masked_intervals_late_entry_and_a_weak_share_against_quadrature():
    early, late, weak = stats.weibull_min(0.6, scale=50), stats.weibull_min(3, scale=100), 0.3

    def alive(t):
        return (1 - weak * early.cdf(t)) * late.sf(t)

    def by_early(t):
        return weak * early.pdf(t) * late.sf(t)

    def by_late(t):
        return (1 - weak * early.cdf(t)) * late.pdf(t)

    rows = [
        (0, 20, 20, "a", by_early(20)),
        (5, 70, 70, "a or b", (by_early(70) + by_late(70)) / alive(5)),
        (0, 0, 60, "A", integrate.quad(by_early, 0, 60)[0]),
        (0, 40, 130, "b", integrate.quad(by_late, 40, 130)[0]),
        (0, 40, 90, "", alive(40) - alive(90)),
        (10, 80, np.nan, "running", alive(80) / alive(10)),
    ]
    lives = pd.DataFrame(rows, columns=["entry", "lower", "upper", "mode", "chance"])
    model = cbm.FailureModes({"a": cbm.Weibull(0.6, 50, share=weak), "b": cbm.Weibull(3, 100)})
    fit = model.fit(lives)
    assert fit.log_likelihood().to_numpy().ravel() == approx(np.log(lives["chance"]), abs=2e-3)
    assert fit.life().survival([10, 90]).to_numpy().ravel() == approx(alive(np.array([10, 90])))
    assert fit.life().mean().item() == approx(integrate.quad(alive, 0, np.inf)[0], rel=1e-4)
    with pytest.raises(cbm.DataError, match=r"'c'.*not one of the model's modes"):
        model.fit(lives.assign(mode="c"))


def test_the_decision_for_two_modes_and_what_each_is_worth():
    fit, costs = cbm.FailureModes(["Surge", "Wearout"], **DEVICE_G).fit(), cbm.Costs(1, 5)
    plan = cbm.decide.age_replacement(fit.life(), costs)
    assert (plan.best["age"], plan.expected, plan.run_to_failure) == approx(
        (228.3, 0.020898, 0.025509), rel=3e-4
    )
    alone = cbm.decide.age_replacement(cbm.Weibull(4.33728, 340.384).fit().life(), costs)
    table = cbm.decide.mode_removal(fit.life(), costs)
    assert table["expected"]["Surge"] == approx(alone.expected)
    assert table["saving"]["Wearout"] == approx(
        0.020898 - 5 / stats.weibull_min(0.670993, scale=449.469).mean(), rel=1e-3
    )
    hazards = [
        k / s * (200 / s) ** (k - 1)
        for k, s in zip(*(x.values() for x in DEVICE_G.values()), strict=True)
    ]
    assert fit.life().shares(200).to_numpy().ravel() == approx(hazards / np.sum(hazards))
    assert len(cbm.plots.mode_shares(fit).lines) == 2


@pytest.mark.parametrize("failure", [4, 8, 12, 20])
def test_the_lowest_of_two_dips_is_found(failure):
    modes = {"weak": cbm.Weibull(12, 100, share=0.3), "wear": cbm.Weibull(8, 500)}
    plan = cbm.decide.age_replacement(cbm.FailureModes(modes).fit().life(), cbm.Costs(1, failure))
    t = np.linspace(0.01, 700, 70_000)
    alive = (0.7 + 0.3 * np.exp(-((t / 100) ** 12))) * np.exp(-((t / 500) ** 8))
    rates = (alive + failure * (1 - alive)) / (
        0.01 + integrate.cumulative_trapezoid(alive, t, initial=0)
    )
    assert plan.best["age"] == approx(t[rates.argmin()], rel=2e-3)


def test_modes_that_are_not_named_must_be_counted(base):
    with pytest.raises(cbm.DataError, match=r"FailureModes\(2\)"):
        cbm.FailureModes().fit(base)
    with pytest.raises(ValueError, match="Did you mean 'seal'"):
        cbm.FailureModes(["seal", "wear"], shape={"sael": 1})
