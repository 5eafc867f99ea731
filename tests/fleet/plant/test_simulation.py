from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats

import bayescbm as cbm
from bayescbm import fleet, pf
from bayescbm.fleet import Component, Defect, Event, Plant, Tactic
from bayescbm.life.lifetime.parametric import WeibullLife
from bayescbm.study.study import Study

TRUE = stats.weibull_min(2.5, scale=100)
PUMP = Component(
    "pump",
    WeibullLife(2.5, 100),
    5,
    failure=Event(hours=120, cost=50),
    planned=Event(hours=24, cost=8),
    inspection=Event(cost=0.05),
    detectable=0.3,
    detection=0.6,
)
# Every unit lasts 100 days, and its defect can be seen from day 80.
CLOCK = replace(
    PUMP,
    driver=Defect(0.1, 0, pf.solve_rate(100, 0.1, 4.2)),
    count=1,
    detectable=pf.size_at(80, 0.1, pf.solve_rate(100, 0.1, 4.2), 4.2),
)


def run(component, mix, days=3000, replications=400, **plant):
    return fleet.simulate(
        Plant([component], **plant), mix, days=days, replications=replications, seed=1
    )


def assert_long_run(simulated, measure, expected):
    rates = simulated.days[measure][:, 1000:].mean("day").to_numpy()
    assert rates.mean() == approx(expected, abs=4 * rates.std() / np.sqrt(rates.size))


@pytest.mark.parametrize("age", [np.inf, 50])
def test_long_run_rates_are_those_of_renewal_theory(age):
    mix = Tactic("time_based", age=age) if age < np.inf else "run_to_failure"
    simulated, failed = run(PUMP, mix, downtime_cost=0.5), TRUE.cdf(age)
    hours = 120 * failed + 24 * (1 - failed)
    cycle = integrate.quad(TRUE.sf, 0, age)[0] + hours / 24
    assert_long_run(simulated, "cost", 5 * (50 * failed + 8 * (1 - failed) + 0.5 * hours) / cycle)
    assert_long_run(simulated, "downtime", 5 * hours / cycle)
    assert_long_run(simulated, "failures", 5 * failed / cycle)


def test_inspection_agrees_with_a_day_by_day_simulation():
    rng, seen_from = np.random.default_rng(0), (0.3**-1.1 - 0.1**-1.1) / (1 - 0.1**-1.1)
    counts = np.zeros((1500, 2))
    for history in counts:
        installed, life = 0.0, 100 * rng.weibull(2.5)
        for day in range(0, 601, 10):
            while installed + life <= day:
                history[0] += 1
                installed, life = installed + life + 5, 100 * rng.weibull(2.5)
            if day < 600 and day > installed + seen_from * life and rng.random() < 0.6:
                history[1] += 1
                installed, life = day + 1, 100 * rng.weibull(2.5)
    events = run(PUMP, Tactic("condition_based", interval=10), 600, 2000).mix["events"] / 5
    found = events.sel(kind=["failure", "condition"]).mean(["replication", "component"])
    assert np.all(np.abs(found - counts.mean(axis=0)) < 4.5 * counts.std(axis=0) / np.sqrt(1500))
    assert events.sel(kind="inspection").mean() == 60


def days_with(simulated, measure="events"):
    return np.flatnonzero(simulated.days[measure][0]).tolist()


@pytest.mark.parametrize(
    ("mix", "days", "kinds"),
    [
        (Tactic("time_based", age=70), [70, 141, 212], {"time": 3}),
        (Tactic("servicing", interval=70), [70, 140, 210], {"service": 3}),
        (Tactic("condition_based", interval=7, detection=1), [84, 168], {"condition": 2}),
        (Tactic("condition_based", limit=0.99, detection=1, interval=7), [99, 204], {"failure": 2}),
        (Tactic("corrective", detection=1), [99, 200], {"scheduled": 2}),
        (Tactic("corrective", detection=0), [99, 204], {"failure": 2}),
        (Tactic("design_out", life_factor=2), [0, 200], {"design_out": 1, "failure": 1}),
        (
            [(0, "run_to_failure"), (190, {"pump": {"kind": "time_based", "age": 40}})],
            [99, 190, 231],
            {"failure": 1, "time": 2},
        ),
    ],
)
def test_each_tactic_on_units_that_run_like_clockwork(mix, days, kinds):
    sooner = replace(CLOCK.driver, rate=CLOCK.driver.rate * 1.0001)  # off the stroke of midnight
    simulated = run(replace(CLOCK, driver=sooner), mix, 240, 2)
    assert days_with(simulated) == days
    found = simulated.by_kind()["events", "mean"].drop("inspection", errors="ignore")
    assert found.to_dict() == kinds


def test_downtime_takes_production_away():
    component = replace(CLOCK, planned=Event(hours=36, cost=8), stops=0.5)
    mix = Tactic("time_based", age=10.25)
    simulated = run(component, mix, 14, 1, production=1000, product_value=2)
    assert simulated.days["downtime"][0, 9:13].to_numpy() == approx([0, 18, 18, 0])
    assert simulated.days["production"][0, 9:13].to_numpy() == approx([1000, 625, 625, 1000])
    assert simulated.cost.item() == approx(8 + 2 * 750)


@pytest.mark.parametrize("stated", [stats.weibull_min(20, scale=1000), WeibullLife(20, 1000)])
def test_production_follows_its_distribution(stated):
    made = run(CLOCK, "run_to_failure", 90, 2000, production=stated).days["production"]
    assert (
        stats.kstest(made.to_numpy().ravel(), stats.weibull_min(20, scale=1000).cdf).pvalue > 0.01
    )


def test_months_add_up_to_the_whole():
    mix = [("2020-01-01", "corrective"), ("2020-07-01", "time_based")]
    simulated = fleet.simulate(Plant([PUMP]), mix, days=366, start="2020-01-01", seed=1)
    months, totals = simulated.monthly(), simulated.totals()["mean"]
    assert len(months) == 12
    assert months["cost", "mean"].sum() == approx(totals["cost"])
    assert simulated.daily()["events", "mean"].sum() == approx(totals["events"])
    assert simulated.by_component()["cost", "mean"].item() == approx(totals["maintenance_cost"])
    assert simulated.phases["pump"][1].start == 182


def test_a_fit_widens_the_interval_and_sets_the_unit_of_time(pump_fit):
    def events(driver, **changes):
        return (
            run(replace(PUMP, driver=driver, count=50, **changes), "run_to_failure")
            .totals()
            .T["events"]
        )

    fitted, known = events(pump_fit), events(WeibullLife(1.9, 490))
    assert fitted["upper"] - fitted["lower"] > 4 * (known["upper"] - known["lower"])
    in_hours = WeibullLife(1.9, 490 * 24)
    in_hours.time_unit = "hours"
    assert events(in_hours)["mean"] == approx(known["mean"])
    in_hours.time_unit = "cycles"
    with pytest.raises(ValueError, match="use_per_day"):
        events(in_hours)


def test_the_optimiser_finds_the_analytic_age():
    plant = Plant([PUMP])
    best = cbm.decide.age_replacement(PUMP.driver, plant.costs(PUMP))
    found = fleet.best_mix(plant, days=3000, tactics=["time_based"], replications=300, seed=1)
    assert best.near_best[0] < found.best["pump"].age < best.near_best[1]
    assert found.saving == approx(5 * 3000 * best.saving, rel=0.06)
    low, high = found.saving_interval()
    assert 0 < low < found.saving < high


@pytest.mark.slow
def test_the_optimiser_picks_a_tactic_for_each_component():
    random = replace(PUMP, name="random", driver=WeibullLife(0.9, 100), detectable=None)
    blind = replace(PUMP, name="blind", detectable=None)
    flawed = replace(random, name="flawed", life_factor=5)
    found = fleet.best_mix(Plant([PUMP, random, blind, flawed]), days=1500, replications=50, seed=1)
    kinds = [tactic.kind for tactic in found.best.values()]
    assert kinds == ["condition_based", "run_to_failure", "time_based", "design_out"]
    assert "expected to save" in str(found)


@pytest.mark.slow
def test_chapter_five_keeps_its_order():
    study = Study.open("plant_tactics")
    mixes = study.analysis.decide(None, study).mixes
    for measure in ("cost", "downtime"):
        failure, time, condition = (x.totals().loc[measure, "mean"] for x in mixes.values())
        assert condition < time < failure


@pytest.mark.parametrize(
    ("mix", "message"),
    [
        ("timebased", "Did you mean 'time_based'"),
        ({"pumps": "corrective"}, "Did you mean 'pump'"),
        ({"kind": "time_based", "interval": 3}, "takes 'age'"),
        ({"kind": "condition_based", "limit": 0.1}, "not yet detectable"),
        ("design_out", "life_factor"),
        ([(5, "corrective")], "begin at day 0"),
        ([("2020-01-01", "corrective")], "start="),
    ],
)
def test_a_mistaken_mix_is_explained(mix, message):
    with pytest.raises(ValueError, match=message):
        run(PUMP, mix)


def test_the_plots_show_the_simulation():
    simulated = run(replace(PUMP, name=r"$\odd$"), "corrective", 300, 50, production=10)
    for by in ("hours", "cost", "events"):
        ax = cbm.plots.maintenance_mix(simulated, by)
        ax.figure.canvas.draw()
        total = simulated.by_component()[by, "mean"].item()
        assert sum(bar.get_width() for bar in ax.patches) == approx(total)
    mean = cbm.plots.run_chart(simulated).lines[1].get_ydata()
    assert mean == approx(simulated.daily()["production", "mean"].to_numpy(), rel=1e-5)
    shares = cbm.plots.production_histogram(simulated).patches[0].get_data().values
    assert shares.sum() == approx(1, abs=0.002)


def test_a_degradation_fit_drives_its_own_warning():
    # Wear of 1 a day, nearly without scatter, is seen from day 70 and fails on day 100.
    model = cbm.Wiener(measure="wear", threshold=100, drift=1, diffusion=0.01, start=0)
    component = replace(PUMP, driver=model.fit(), count=1, detectable=70, detection=1)
    assert days_with(run(component, Tactic("condition_based", interval=25), 160, 2)) == [75, 150]
    assert days_with(
        run(component, Tactic("condition_based", interval=55), 160, 2), "failures"
    ) in ([99], [100])


def liners(name="liner", scale=400, hours=24, count=12):
    events = {"failure": Event(36, 3000), "planned": Event(hours, 1000)}
    return Component(name, WeibullLife(3, scale), count, **events, stops=1)


@pytest.mark.parametrize("types", [1, 3])
def test_units_that_are_serviced_together_stop_the_plant_once(types):
    plant = Plant([liners(str(k), 4e6, 2) for k in range(types)], production=1000)
    simulated = fleet.simulate(plant, Tactic("servicing", interval=100), days=1050, replications=3)
    assert simulated.totals()["mean"]["lost_production"] == approx(10 * 2 / 24 * 1000)
    assert simulated.totals()["mean"]["downtime"] == approx(10 * 2 * 12 * types)


def test_a_round_of_inspection_stops_the_plant_once():
    component = replace(liners(scale=4e6), inspection=Event(hours=3), detectable=0.5)
    simulated = run(component, Tactic("corrective", interval=10), 100, 2, production=800)
    assert simulated.totals()["mean"]["lost_production"] == approx(10 * 3 / 24 * 800)


def test_outages_that_do_not_overlap_each_stop_the_plant():
    plant = Plant([liners(x, 4e6, 6, 1) for x in "ab"], production=1000)
    mix = {"a": Tactic("servicing", interval=10.1), "b": Tactic("servicing", interval=10.5)}
    simulated = fleet.simulate(plant, mix, days=12, replications=1)
    assert simulated.totals()["mean"]["lost_production"] == approx(500)


@pytest.mark.parametrize("types", [1, 3])
@pytest.mark.slow
def test_the_optimiser_shares_shutdowns(types):
    components = [liners(str(k), count=12 // types) for k in range(types)]
    plant = Plant(components, production=1000, product_value=100)
    found = fleet.best_mix(plant, days=3650, replications=200, seed=1)
    assert len(set(found.best.values())) == 1 and found.best["0"].kind == "servicing"
    rng, interval, costs = np.random.default_rng(0), found.best["0"].interval, []
    for _ in range(150):
        stopped, cost = np.zeros(3650 * 48, dtype=bool), 0
        for _ in range(12):
            day = 0.0
            while day < 3650:
                failure, service = day + 400 * rng.weibull(3), (day // interval + 1) * interval
                start, length, price = min((failure, 1.5, 3000), (service, 1, 1000))
                day, cost = start + length, cost + price * (start < 3650)
                stopped[round(48 * start) : round(48 * day)] = True
        costs.append(cost + 1e5 * stopped.sum() / 48)
    assert found.expected == approx(np.mean(costs), rel=0.04)
    assert found.expected < 5.1e6  # a service every 100 days costs 5.0 million


def test_the_default_age_follows_a_redesign():
    events = {"failure": Event(0, 9000), "planned": Event(0, 1500)}
    component = Component("p", WeibullLife(3, 200), **events, life_factor=3)
    mix = [(0, "time_based"), (5, "design_out"), (6, "run_to_failure"), (7, "time_based")]
    phases = run(component, mix, 10, 1).phases["p"]
    assert [phases[k].tactic.age for k in (0, 3)] == approx([93, 279], rel=0.005)
