"""A whole site, from its log to its plan, budget and update."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app
from bayescbm.errors import DataError
from bayescbm.site.advice import Cycle, Law
from bayescbm.site.history import as_dates
from bayescbm.site.outputs import result
from bayescbm.site.plan import Site
from bayescbm.site.report import TOO_LITTLE, SiteReport, advice_on
from tests.report.pages import opening, page_in, raw_labels
from tests.simulated import sites

KINDS = [
    sites.Kind(("final drive", "drive final"), True, 4.0, 6000, 20_000, 9000),
    sites.Kind(("water pump",), False, 1.0, 4000, 2500),
    sites.Kind(("transmission",), False, 3.0, 60_000, 400_000, 22_000),
]
END = "2024-12-31"


def command(*words, code=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code else result.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    log, register, truth = sites.site(1, 6, 6.2, KINDS, small_jobs=4)
    log.to_csv(folder / "log.csv", index=False)
    truth.join(log).to_csv(folder / "truth.csv", index=False)
    register.to_csv(folder / "assets.csv", index=False)
    return folder


def planned(folder, **keys):
    values = {"log": "log.csv", "register": "assets.csv", "end": END} | keys
    return Site.of(values, folder=folder).plan(fits=folder / "fits")


def part_of(plan, name):
    return next(x for x in plan.parts if x.name == name)


@pytest.fixture(scope="module")
def plan(folder):
    return planned(folder, lost_production=60_000)


def test_each_component_gets_the_policy_that_suits_its_truth(plan):
    drive = part_of(plan, "final drive")
    best = cbm.decide.age_replacement(cbm.Weibull(4, 6000).fit().life(), drive.costs(60_000))
    assert drive.rule.age == approx(best.best["age"], rel=0.2)
    assert advice_on(part_of(plan, "water pump")) == "keep running to failure"
    assert advice_on(part_of(plan, "transmission")) == TOO_LITTLE
    ages = [x.age or math.inf for x in drive.at_other_losses.values()]
    assert ages == sorted(ages, reverse=True) and ages[0] > ages[-1]


def test_a_date_comes_from_the_last_change_in_its_own_position(plan, folder):
    truth = pd.read_csv(folder / "truth.csv", parse_dates=["Date"]).query(f"Date <= '{END}'")
    last = truth.query("component == 'final drive'").groupby(["Asset", "position"])["Date"].max()
    pace = pd.read_csv(folder / "assets.csv", index_col=0)["Hours a day"]
    work, today = plan.work.query("component == 'final drive'"), pd.Timestamp("2025-01-01")
    assert len(work) == 12
    for job in work.itertuples():
        days = part_of(plan, "final drive").rule.age // pace[job.asset]
        due = max(last[job.asset, job.position] + pd.Timedelta(days=days), today)
        assert abs((job.date - due).days) <= 1
        assert job.order_by == max(job.date - pd.Timedelta(days=60), today)


def test_the_budget_agrees_with_the_forecast_of_spares(folder):
    plan = planned(folder, register=None, lost_production=60_000)
    drive = part_of(plan, "final drive")
    units = pd.DataFrame({"time": drive.history.ages(plan.assets.today)[0]})
    forecast = cbm.fleet.forecast_demand(
        drive.life, units, period=365, periods=1, policy=drive.rule.age, seed=1
    )
    spend = forecast.cost(cbm.Costs(drive.prices.planned, drive.prices.failure))
    assert plan.plan.by_part["final drive"].mean() == approx(spend.expected, rel=0.03)
    assert plan.plan.months["expected"].sum() == approx(plan.plan.total["expected"])


def test_the_long_run_cost_of_an_age_is_that_of_the_decision():
    costs, law = cbm.Costs(1, 6), Law(np.array([3.0]), np.array([400.0]))
    best = cbm.decide.age_replacement(cbm.Weibull(3, 400).fit().life(), costs)
    rate = Cycle.of(law, Law(np.array([1e6]), np.array([best.best["age"]]))).rate(costs)
    assert rate == approx(best.expected, rel=0.005)


def test_every_order_and_all_spend_is_accounted_for(plan, folder):
    log, account = pd.read_csv(folder / "log.csv"), plan.account()
    assert account["row"].tolist() == list(range(2, len(log) + 2))
    assert account["counted_as"].eq("left out: after the end").tolist() == list(log["Date"] > END)
    years = plan.past.years
    assert years["ledger"].sum() == approx(log["Cost"][log["Date"] <= END].sum())
    assert years["expected"].sum() == approx(years["ledger"].sum(), rel=0.15)


def test_a_ledger_that_the_model_cannot_explain_fails_the_check(folder):
    log = sites.site(2, 6, 6, [], small_jobs=60)[0]
    log = log.assign(Description="Inspect", Cost=log["Cost"] * 1.6 ** (log["Date"].dt.year - 2019))
    log.to_csv(folder / "rising.csv", index=False)
    past = planned(folder, log="rising.csv").past
    assert [x.kind for x in past.caveats] == ["misfit"] and past.drift > 0.2
    assert past.level > 1


def test_assets_that_come_and_go_are_budgeted_only_while_in_service(folder):
    days = pd.date_range("2020-01-01", END, freq="5D")
    spans = {"A": days, "B": days[days.year < 2023], "C": days[days.year > 2021]}
    rows = [pd.DataFrame({"date": x, "asset": name}) for name, x in spans.items()]
    pd.concat(rows).assign(text="Inspect", cost=100).to_csv(folder / "plain.csv", index=False)
    plan = planned(folder, log="plain.csv", register=None)
    assert as_dates(plan.assets.table["begins"]).year.tolist() == [2020, 2020, 2022]
    assert plan.now.total["expected"] == approx(2 * 73 * 100, rel=0.03)
    assert not plan.past.caveats


def test_parts_of_a_machine_share_stops_once_a_stop_has_a_cost(folder):
    plan = planned(folder, stop_cost=150_000, lost_production=60_000)
    drive = part_of(plan, "final drive")
    assert len(drive.shared) == 12 and (drive.joins < drive.limits).all()
    jobs = sum(x.day.size for x in plan.plan.jobs.values()) / len(plan.plan.spend)
    assert plan.plan.stops < jobs - 3
    dates = plan.work.query("component == 'final drive'").groupby("asset")["date"].nunique()
    assert (dates == 1).any()


def test_an_executor_gives_the_same_plan_and_a_second_run_fits_nothing(plan, monkeypatch):
    with ThreadPoolExecutor(1) as pool:
        assert plan.site.plan(pool).now.total == plan.now.total
    monkeypatch.setattr(cbm.Weibull, "fit", None)
    assert plan.site.plan(fits=plan.site.folder / "fits").now.total == plan.now.total


def test_from_the_log_to_the_report_and_through_an_update(folder, tmp_path):
    log, out = pd.read_csv(folder / "log.csv"), tmp_path / "out"
    log[log["Date"] <= END].to_csv(first := tmp_path / "first.csv", index=False)
    log[log["Date"] > "2024-11-30"].to_csv(export := tmp_path / "export.csv", index=False)
    said = command("site", first, "--end", END, "--out", out)
    page, saved = page_in(out), json.loads((out / "result.json").read_text())
    assert len(opening(page)) == 5 and "--lost-production" in said and raw_labels(page) == []
    spend = [x["spend"] for x in saved["components"]]
    assert spend == sorted(spend, reverse=True) and page.count('class="page"') == len(spend)
    budget = pd.read_excel(out / "plan.xlsx", "Budget").iloc[-1, 1:4].tolist()
    assert budget == approx([saved["budget"][x] for x in ("expected", "lower", "upper")], abs=1)
    assert json.loads(command("site", out / "site.toml", "--json"))["budget"] == saved["budget"]

    updated = json.loads(command("update", out, export, "--json"))
    new = (log["Date"] > END).sum()
    assert f"added {new} orders" in updated["answers"]["What changed?"]
    assert (updated["orders"], updated["spend"]) == (len(log), log["Cost"].sum())
    assert "--failure is not for a site" in command("update", out, export, "--failure", 1, code=2)
    assert "is missing" not in updated["answers"]["What changed?"]

    export.write_text(",".join(log.columns) + "\n")
    later = f"{pd.Timestamp(END) + pd.Timedelta(days=200):%Y-%m-%d}"
    assert "--end DATE" in command("update", out, export, code=2)
    quiet = json.loads(command("update", out, export, "--end", later, "--json"))
    assert (quiet["end"], quiet["orders"]) == (later, saved["orders"])
    assert "if an export is missing" in quiet["answers"]["What changed?"]
    assert json.loads(command("update", out, "--end", later, "--json"))["budget"] == quiet["budget"]


@pytest.mark.parametrize(
    ("text", "keys", "error"),
    [
        ("date,asset,text\n2024-01-01,A,x\n2024-09-01,A,x", {}, "cost of each order"),
        ("date,text,cost\n2024-01-01,x,1\n2024-02-01,x,1", {}, "needs 90 days"),
        ("date,text,cost\n2024-01-01,x,0\n2024-09-01,x,", {}, "No order has a cost"),
        ("date,text,cost\n2024-01-01,x,1", {"lost_prodution": 1}, "Did you mean"),
    ],
)
def test_what_cannot_be_planned_is_refused(text, keys, error, tmp_path):
    Path(tmp_path, "log.csv").write_text(text)
    with pytest.raises(DataError, match=error):
        Site.of({"log": "log.csv"} | keys, folder=tmp_path).plan()


@pytest.mark.slow
def test_a_component_with_readings_goes_by_them(tmp_path):
    rng, orders, readings = np.random.default_rng(4), [], []
    days = pd.date_range("2022-01-01", END, freq="10D")
    for asset in "ABCD":
        wear = 0.0
        for day in days:
            wear += rng.normal(0.4, 0.15)
            readings.append((asset, day, wear))
            if wear >= 10:
                orders.append((day, asset, "Replace worn liner", 5000))
                wear = 0.0
    pd.DataFrame(orders, columns=["date", "asset", "text", "cost"]).to_csv(
        tmp_path / "log.csv", index=False
    )
    read = pd.DataFrame(readings, columns=["asset", "date", "wear"])
    read.to_csv(tmp_path / "wear.csv", index=False)
    wiener = {"family": "Wiener", "measure": "wear", "threshold": 10}
    model = {"family": "Ensemble", "models": [{"family": "Weibull"}, wiener]}
    liner = {"name": "liner", "readings": "wear.csv", "model": model, "inspection": 50}
    values = {"log": "log.csv", "end": END, "lost_production": 30_000, "components": [liner]}
    plan = Site.of(values, folder=tmp_path).plan(fits=tmp_path / "fits")
    assert "by its readings" in result(SiteReport(plan))["components"][0]["advice"]
    work = plan.work.set_index("asset")
    worn = read.groupby("asset")["wear"].last() % 10
    assert set(work["action"]) <= {"inspect", "replace"}
    assert work["date"][worn.idxmax()] < work["date"][worn.idxmin()]
    assert plan.plan.jobs["liner"].failed.mean() < 0.2 < plan.now.jobs["liner"].failed.mean()


def test_the_excavators_engines(public):
    log = str(public / "excavator_work_orders.csv")
    engine = {"name": "engine", "positions": ["left", "right"], "least_cost": 15_000}
    plan = Site.of({"log": log, "components": [engine]}).plan()
    jobs = plan.parts[0].history.jobs
    assert 10 <= len(jobs) <= 16 and (jobs["cost"][jobs["cost"] > 0] > 50_000).all()
    assert (plan.orders["component"] == "engine").sum() > 300
