import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced
from tests.simulated.repairs import fleet


def table(*rows, columns=("unit", "time", "failed")):
    return pd.DataFrame(rows, columns=list(columns))


@pytest.mark.parametrize(
    ("name", "repair", "values", "loglik"),
    [
        ("valve_seats", "minimal", [1.39958, 553.643], -346.4903),
        ("halfbeak", "minimal", [2.76031, 5.44726], 28.4648),
        ("halfbeak", "kijima1", [3.11574, 3.64887, 0.408973], 29.6357),
        ("toledo_engines", "minimal", [2.12523, 16714.9], -2126.7391),
        ("toledo_engines", "kijima1", [2.45755, 15585.8, 0.471451], -2118.5882),
        ("toledo_engines", "kijima2", [2.41695, 15696.7, 0.540553], -2120.4059),
    ],
)
def test_maximum_likelihood(public, name, repair, values, loglik):
    repairs, model = cbm.read_repairs(public / f"{name}.csv"), cbm.Repairable(repair=repair)
    found = model.mle(repairs)
    assert list(found.values()) == approx(values, rel=1e-4)
    assert model.loglik(repairs, **found) == approx(loglik, abs=1e-3)


def test_laplaces_statistic(public):
    assert cbm.trend_test(pd.read_csv(public / "halfbeak.csv")).statistic == approx(7.6, abs=0.05)


def test_late_entry_and_an_overhaul_by_hand():
    rows = [("a", 3, 1, 2, 0), ("a", 4, 0, 2, 1), ("a", 5, 1, 2, 0), ("a", 7, 0, 2, 0)]
    repairs = table(*rows, columns=("unit", "time", "failed", "entry", "overhauled"))
    found = cbm.Repairable().loglik(repairs, shape=2, scale=1)
    assert found == approx(np.log(2 * 3) + np.log(2 * 1) - (16 - 4) - 9)
    with pytest.raises(cbm.DataError, match="begin late"):
        cbm.Repairable(repair="kijima1").build(repairs)


@pytest.mark.parametrize(("repair", "virtual"), [("kijima1", 4.0), ("kijima2", 3.5)])
def test_the_next_repair_follows_those_so_far(repair, virtual):
    repairs = table(("a", 2, 1), ("a", 6, 1), ("a", 7, 0))
    fit = cbm.Repairable(2, 4, repair, 0.5).fit(repairs)
    right = np.exp((virtual / 4) ** 2 - ((virtual + 1) / 4) ** 2)
    for given in (repairs, table(("a", 7), columns=("unit", "time"))):
        assert fit.remaining_life(given).survival(1).item() == approx(right)


def test_an_update_keeps_ties_and_counts_nothing_twice():
    old = table(("a", 5, 1), ("a", 5, 1), ("a", 8, 0))
    fit, later = cbm.Repairable(2, 5).fit(old), table(("a", 12, 0), ("a", 9, 1), ("b", 3, 0))
    for new in (later, pd.concat([later, old])):
        updated = fit.update(new)
        assert updated.lives["time"].tolist() == [5, 5, 9, 12, 3]
        assert "1 new asset, 1 repair" in repr(updated) and "3 repairs of 2 assets" in repr(updated)
    with pytest.warns(cbm.FitWarning, match="count twice"):
        fit.update(table(("a", 5.1, 1)))


@pytest.mark.parametrize(
    ("check", "fault"),
    [
        ("curve", {"shape": 1.0}),
        ("trend", {"shape": 1.0}),
        ("repair", {"carry_over": 0.1}),
        ("assets", {"spread": 0.5}),
    ],
)
def test_each_check_finds_its_fault(check, fault):
    repairs = fleet(np.random.default_rng(0), 100, **{"shape": 2.5} | fault)
    with silenced():
        fit = cbm.Repairable(2.5, 100).fit(repairs)
    assert not fit.checks().loc[check, "passed"]
    assert fit.checks().loc[check, "finding"] in cbm.decide.overhaul(fit, cbm.Costs(1, 1)).caveats


def test_repairs_that_die_out_faster_than_any_power_have_no_maximum():
    ages = 1000 + 1000 * np.linspace(0.05, 0.95, 8) ** 2.5
    repairs = table(*(("A", x, 1) for x in ages), ("A", 2000, 0)).assign(entry=1000)
    with pytest.raises(cbm.DataError, match="no maximum"):
        cbm.Repairable().mle(repairs)
    with pytest.raises(cbm.DataError, match="no maximum"):
        pareto = 1000 * np.exp(np.linspace(0.05, 1.3, 12) ** 5)
        cbm.Weibull().mle(pd.DataFrame({"time": pareto, "failed": 1, "entry": 1000}))
