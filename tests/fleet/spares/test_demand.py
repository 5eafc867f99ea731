import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx
from scipy import stats

import bayescbm as cbm
from bayescbm import fleet
from bayescbm.errors import silenced
from bayescbm.life.lifetime.parametric import WeibullLife

LIFE, TRUE = WeibullLife(2.5, 100), stats.weibull_min(2.5, scale=100)


def renewal_function(first, later, horizon, steps=3000):
    """Add up the chances of a first, second, ... renewal, from two distribution functions."""
    edges = (np.arange(steps + 1) + 0.5) * horizon / steps
    arrival, gap = (np.diff(cdf(edges), prepend=0) for cdf in (first, later))
    total = np.zeros(steps + 1)
    while arrival.sum() > 1e-9:
        total += arrival
        arrival = np.convolve(arrival, gap)[: steps + 1]
    return total.cumsum()


def assert_mean(samples, expected):
    assert samples.mean() == approx(expected, abs=4 * samples.std() / np.sqrt(samples.size) + 1e-9)


@pytest.mark.parametrize("age", [0, 70])
@pytest.mark.parametrize("policy", [None, 55])
def test_demand_follows_the_renewal_function(age, policy):
    def cut(t):
        return np.where(t >= (policy or np.inf), 1.0, TRUE.cdf(t))

    def first(t):
        return np.where(age + t >= (policy or np.inf), 1.0, 1 - TRUE.sf(age + t) / TRUE.sf(age))

    units = pd.DataFrame({"time": [age] * 10})
    forecast = fleet.forecast_demand(LIFE, units, period=50, periods=6, policy=policy, seed=1)
    expected = renewal_function(first, cut, 300)
    for period in (1, 3, 6):
        so_far = forecast.demand[:, :period].sum("period").to_numpy()
        assert_mean(so_far, 10 * expected[500 * period])
        assert np.array_equal(forecast.within(50 * period), so_far)


def test_planned_and_failures_are_told_apart():
    plan = cbm.decide.age_replacement(LIFE, cbm.Costs(1, 5))
    table = fleet.forecast_demand(LIFE, 20, period=2000, periods=1, policy=plan, seed=1).table()
    share = table["failures"] / table["expected"]
    assert share.item() == approx(TRUE.cdf(plan.best["age"]), abs=0.003)


def test_doubt_about_the_fleet_does_not_average_away():
    rates = np.random.default_rng(0).gamma(8, 1 / 800, (2, 500))
    life = WeibullLife(1.0, xr.DataArray(1 / rates, dims=("chain", "draw")))
    total = fleet.forecast_demand(life, 200, period=100, periods=1, seed=1).within(100)
    means = 200 * 100 * rates  # given a draw, demand is Poisson
    assert_mean(total, means.mean())
    assert total.var() == approx(means.mean() + means.var(), rel=0.05)


@pytest.mark.slow
def test_successors_live_as_their_group_does():
    rng = np.random.default_rng(0)
    lives = pd.DataFrame({"site": ["A", "B"] * 150, "failed": 1})
    lives["time"] = rng.weibull(3, 300) * np.where(lives["site"] == "A", 20, 200)
    fit = cbm.Weibull(by="site").fit(lives, seed=1)
    for site in "AB":
        units = pd.DataFrame({"unit": range(10), "time": 0.0, "site": site})
        demand = fleet.forecast_demand(fit, units, period=5000, periods=1, seed=1).demand.mean()
        assert demand == approx(float((5e4 / fit.life(group=site).mean()).mean()), rel=0.03)


@pytest.fixture(scope="module")
def poisson():
    """A forecast whose demand over 45 days is Poisson with mean 9."""
    life = WeibullLife(1.0, 100)
    return fleet.forecast_demand(life, 20, period=30, periods=3, scenarios=40_000, seed=1)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.95])
def test_stock_for_a_service_level(poisson, level):
    found = fleet.stock_for_service(poisson, level, lead_time=45)
    assert found.stock == stats.poisson(9).ppf(level)
    assert found.service_level == approx(stats.poisson(9).cdf(found.stock), abs=0.01)


def test_the_cheapest_stock(poisson):
    def cost(stock):
        return stats.poisson(9).expect(
            lambda d: np.where(d < stock, 2 * (stock - d), 20 * (d - stock))
        )

    found = fleet.cheapest_stock(poisson, holding=2, shortage=20, lead_time=45)
    assert found.stock == min(range(30), key=cost)
    assert found.expected_cost == approx(cost(found.stock), rel=0.03)
    assert f"Hold {found.stock} spares" in str(found)


def test_order_dates():
    units = pd.DataFrame({"unit": ["new", "due", "old"], "time": [0, 55, 45]})
    found = fleet.order_dates(LIFE, units, lead_time=12, risk=0.05, policy=60).set_index("unit")
    assert found.loc["new", ["order_at", "risk"]].tolist() == approx([TRUE.ppf(0.05) - 12, 0.05])
    assert found.loc["due", ["needed_in", "order_in", "risk"]].tolist() == approx(
        [4.42, 0, 1], 0.15
    )
    assert found.loc["old", "risk"] == approx(1 - TRUE.sf(57) / TRUE.sf(45))
    assert list(found.index) == ["due", "old", "new"]


def test_mistakes_are_explained(poisson):
    with pytest.raises(ValueError, match="past the forecast"):
        fleet.stock_for_service(poisson, 0.9, lead_time=100)
    with pytest.raises(ValueError, match="policy must be"):
        fleet.forecast_demand(LIFE, 5, period=1, policy=-3)
    with pytest.raises(ValueError, match="unit of time"):
        fleet.forecast_demand(LIFE, 1, period=1e9, scenarios=1)
    with pytest.raises(cbm.DataError, match="failed unit"):
        fleet.forecast_demand(LIFE, pd.DataFrame({"time": [1], "failed": [1]}), period=1)


def test_baselines_by_hand():
    found = fleet.demand_baselines([0, 4, np.nan, 0, 0, 2], alpha=0.2).iloc[0]
    assert found["smoothing"] == approx(0.2 * 2 + 0.8**3 * 0.2 * 4)
    assert found["croston"] == approx((0.8 * 4 + 0.2 * 2) / (0.8 * 2 + 0.2 * 3))
    assert found["sba"] == approx(0.9 * found["croston"])
    assert (found["periods"], found["adi"], found["cv_squared"]) == approx((5, 2.5, 2 / 9))


@pytest.mark.parametrize(
    ("history", "pattern"),
    [
        ([2, 5, 8, 3], "smooth"),  # its coefficient of variation is above 0.49, but not its square
        ([1, 9, 1, 20], "erratic"),
        ([0, 3, 0, 4], "intermittent"),
        ([0, 1, 0, 20], "lumpy"),
        ([0, 0], "no demand"),
    ],
)
def test_demand_classes(history, pattern):
    assert fleet.demand_baselines(history)["pattern"].item() == pattern


def test_car_parts_match_statsforecast(public):
    """The sums are statsforecast's, as `python -m benchmarks.baselines` prints them."""
    found = fleet.demand_baselines(cbm.read_demand(public / "carparts.csv.gz"))
    assert len(found) == 2674
    assert found[["smoothing", "croston", "sba"]].sum().tolist() == approx(
        [1156.0583, 1328.3116, 1261.8961], rel=1e-6
    )


def test_the_forecast_plot(poisson):
    ax = cbm.plots.demand_forecast(poisson, cumulative=True)
    assert [bar.get_height() for bar in ax.containers[1]] == approx([6, 12, 18], rel=0.01)


@pytest.mark.parametrize("policy", [None, 55])
def test_a_count_counts(policy):
    lots = pd.DataFrame({"time": [10.0, 50, 80, 30], "count": [700, 3, 3, 0]})
    listed = lots.loc[lots.index.repeat(lots["count"]), ["time"]].reset_index(drop=True)
    one, other = (
        fleet.forecast_demand(LIFE, x, period=30, periods=2, policy=policy, seed=1)
        for x in (lots, listed)
    )
    assert one.units == 706
    assert one.within(30).mean() == approx(other.within(30).mean(), rel=0.02)
    assert one.within(30).std() == approx(other.within(30).std(), rel=0.1)
    assert sorted(fleet.order_dates(LIFE, lots, lead_time=1)["count"]) == [3, 3, 700]


def test_removed_units_are_left_out_and_ages_converted():
    life = WeibullLife(2.5, 100)
    life.time_unit = "days"
    units = pd.DataFrame({"time": [1200.0, 2000], "ending": ["in service", "removed"]})
    units.attrs["time_unit"] = "hours"
    assert fleet.order_dates(life, units, lead_time=1)["age"].tolist() == approx([50])
    assert fleet.forecast_demand(life, units, period=1).units == 1


@pytest.mark.slow
def test_each_new_group_has_a_draw_of_its_own():
    rng = np.random.default_rng(0)
    scales = np.repeat(300 * np.exp(0.5 * rng.normal(size=25)), 12)
    lives = pd.DataFrame({"site": np.arange(300) // 12, "time": scales * rng.weibull(2, 300)})
    with silenced():
        fit = cbm.Weibull(by="site").fit(lives.assign(failed=1), seed=1, draws=300, chains=2)
    units = pd.DataFrame({"time": 0.0, "site": [f"new{k}" for k in range(10)], "count": 10})
    forecast = fleet.forecast_demand(fit, units, period=360, periods=1, scenarios=6000, seed=1)

    def drawn(name):
        typical, spread = (
            fit.posterior[x].to_numpy().reshape(-1, 1).repeat(10, axis=0)
            for x in (f"typical_{name}", f"{name}_spread")
        )
        return (typical * np.exp(spread * rng.normal(size=(6000, 10)))).repeat(10, axis=1)

    shape, scale, time, total = drawn("shape"), drawn("scale"), 0, 0
    for _ in range(40):
        time += scale * rng.weibull(shape)
        total += (time <= 360).sum(axis=1)
    stock = fleet.stock_for_service(forecast, 0.95, lead_time=360)
    assert stock.stock == approx(np.quantile(total, 0.95), rel=0.08)  # 161; 262 with one draw
    assert "'new0', 'new1'" in " ".join(stock.caveats)


def wiener(drift, **more):
    return cbm.Wiener("w", 100, drift=drift, **{"diffusion": 3.0} | more)


def test_the_policy_meets_the_fit_that_is_passed():
    old, new = wiener(1.0).fit(), wiener(2.0).fit()
    plan = cbm.decide.periodic_inspection(old, cbm.Costs(500, 2500, 10), units=4000)
    interval, level = plan.best.values()
    wear = np.random.default_rng(0).normal(interval / 25, 3 * (interval / 50) ** 0.5, (3000, 1500))
    wear, step = wear.cumsum(axis=1), np.arange(1, 1501)
    ends = (wear >= 100) | ((wear >= level) & (step % 50 == 0))
    cycles = (ends.argmax(axis=1) + 1) * interval / 50
    expected = 20 * (cycles.reshape(-1, 15).cumsum(axis=1) <= 360).sum(axis=1).mean()  # 164
    forecast = fleet.forecast_demand(new, 20, period=360, periods=1, policy=plan, seed=1)
    assert forecast.within(360).mean() == approx(expected, rel=0.03)
    own = fleet.forecast_demand(old.life(), 20, period=360, periods=1, policy=plan, seed=1)
    assert own.within(360).mean() == approx(expected / 2, rel=0.1)
    with pytest.raises(ValueError, match="Pass the Fit"):
        fleet.forecast_demand(new.life(), 20, period=30, policy=plan)
    with pytest.raises(TypeError, match="degradation model"):
        fleet.forecast_demand(cbm.Weibull(2.0, 9.0).fit(), 20, period=30, policy=plan)


@pytest.mark.parametrize("since", [0.9, 1.5])
def test_the_next_inspection_counts_from_the_last_reading(since):
    fit = wiener(1.0).fit()
    plan = cbm.decide.periodic_inspection(fit, cbm.Costs(500, 2500, 40), units=2000)
    interval, level = plan.best.values()
    ages = interval * np.array([0, 2, 2 + since])
    unit = pd.DataFrame({"unit": "A", "time": ages, "w": [0, level - 3, np.nan]})
    found = fleet.order_dates(fit, unit, lead_time=interval / 2, risk=0.01, policy=plan, seed=1)
    steps = np.random.default_rng(0).normal(interval / 100, 0.3 * interval**0.5, (10_000, 200))
    wear, now = level - 3 + steps.cumsum(axis=1), round(100 * since)
    wear = wear[wear[:, :now].max(axis=1) < 100]
    needed = (wear[:, max(now, 100) - 1] >= level) | (wear[:, : now + 50].max(axis=1) >= 100)
    assert found["risk"].item() == approx(needed.mean(), abs=0.025)  # 0.917 at 0.9


@pytest.mark.slow
def test_few_simulated_futures_do_not_widen_a_large_fleet():
    model = wiener(cbm.prior.between(0.9999, 1.0001), drift_spread=0.15, diffusion=2.0)
    fit = model.fit(seed=1, draws=25, chains=2)
    plan = cbm.decide.adaptive_inspection(fit, cbm.Costs(500, 2500, 20), units=100)
    lot = pd.DataFrame({"unit": ["lot"], "time": 0.0, "w": 0.0, "count": 1000})
    for units in (1000, lot):
        options = {"period": 80, "periods": 1, "scenarios": 1000, "seed": 1}
        demand = fleet.forecast_demand(fit, units, policy=plan, **options).within(80)
        share = demand.mean() / 1000  # with no doubt about the fleet, units are independent
        assert demand.std() == approx(np.sqrt(1000 * share * (1 - share)), rel=0.25)  # 15.6
