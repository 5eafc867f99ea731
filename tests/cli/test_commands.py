import json
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pandas as pd
import pytest
from pytest import approx
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section
from bayescbm.study.outcome import Outcome

COSTS = ("--preventive", 25_000, "--failure", 162_200)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cbm.datasets.pumps().to_csv("pumps.csv", index=False)


def command(*words, code=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result.stderr if code else result.stdout


def test_the_main_job_writes_a_self_contained_report():
    assert re.match(r"Replace at age 2[12]\d days", command("run", "pumps"))
    page = Path("pumps-report/report.html").read_text(encoding="utf-8")
    assert page.index("Replace each unit at age") < page.index("<img") < page.index("R-hat")
    assert "How much the priors matter" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    saved = json.loads(Path("pumps-report/result.json").read_text())
    assert saved["parameters"]["shape"]["mean"] == approx(
        float(cbm.load("pumps-report/fit.nc").posterior["shape"].mean())
    )


def test_replace_agrees_with_the_library(pump_costs):
    found = json.loads(
        command("replace", "pumps.csv", *COSTS, "--shape", 1.5, 3, "--seed", 4, "--json")
    )
    fit = cbm.Weibull(cbm.prior.between(1.5, 3)).fit(cbm.datasets.pumps(), seed=4)
    plan = cbm.decide.age_replacement(fit.life(), pump_costs)
    assert (found["best"], found["expected"]) == (approx(plan.best), approx(plan.expected))
    assert [path.name for path in Path().iterdir()] == ["pumps.csv"]


def test_run_to_failure_is_null_in_json():
    found = json.loads(command("replace", "pumps.csv", "--preventive", 5, "--failure", 4, "--json"))
    assert found["best"] == {"age": None}
    assert found["advice"].startswith("Run to failure")


def test_an_update_reads_as_before_and_counts_no_unit_twice():
    Path("old.csv").write_text("id,run,ok\na,410,n\nb,620,n\nc,750,n\nd,500,y\n")
    Path("new.csv").write_text("id,run,ok\nd,880,n\ne,90,y\n")
    mapping = ("--column", "time=run", "--column", "censored=ok")
    command("replace", "old.csv", *COSTS, *mapping, "--out", "first")
    found = json.loads(command("update", "first", "new.csv", "--json"))
    assert found["data"] == "5 lives with 4 failures"
    dearer = json.loads(command("update", "first/fit.nc", "new.csv", "--failure", 1e6, "--json"))
    assert dearer["best"]["age"] < found["best"]["age"]


def test_a_fit_from_the_library_needs_costs(pump_fit):
    pump_fit.thin(1000).save("fit.nc")
    assert "--preventive" in command("update", "fit.nc", code=2)
    assert "Replace at age" in command("update", "fit.nc", *COSTS, "--json")


def test_a_template_runs_and_is_never_overwritten():
    assert "pumps" in command("template")
    command("template", "pumps", "mine")
    copy, shipped = (json.loads(command("run", x, "--json")) for x in ("mine/pumps.toml", "pumps"))
    assert copy == shipped
    Path("mine/pumps.toml").write_text("# my work")
    assert "exists already" in command("template", "pumps", "mine", code=2)
    assert Path("mine/pumps.toml").read_text() == "# my work"


def test_bad_input_leaves_earlier_outputs():
    Path("out").mkdir()
    Path("out/report.html").write_text("earlier")
    Path("bad.csv").write_text("Title\n\ntime,failed\n5,1\n\n-3,1\n")
    message = command("replace", "bad.csv", *COSTS, "--out", "out", code=2)
    assert "bad.csv, column 'time', row 6 (-3): an age cannot be negative" in message
    assert [path.read_text() for path in Path("out").iterdir()] == ["earlier"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("preventive =", "preventiv =", "'costs.preventiv'. Did you mean 'preventive'?"),
        ("[sampling]", "[samplng]", "Did you mean 'sampling'?"),
        ("seed = 1", "seed = 'x'", "'sampling.seed'"),
        ('"Weibull"', '"Weibul"', "Did you mean 'Weibull'?"),
        ("# shape = { between", "shape = { betwen", "Did you mean 'between'?"),
        ("# shape = { between = [1.5, 3]", "shape = { between = [3, 1]", "must be below"),
        ('"age_replacement"', '"age"', "'decision.kind'"),
        ('"pumps.csv"', '{ file = "pumps.csv", shet = 1 }', "Did you mean 'sheet'?"),
        ('"pumps.csv"', '"absent.csv"', "absent.csv cannot be read"),
        ("[costs]", "[costs", "not valid TOML"),
        ("title =", "version = 9\ntitle =", "newer"),
    ],
)
def test_a_mistake_in_a_study(old, new, message):
    command("template", "pumps", "mine")
    study = Path("mine/pumps.toml")
    assert old in study.read_text()
    study.write_text(study.read_text().replace(old, new))
    assert message in command("run", study, code=2)


@pytest.mark.slow
def test_users_text_stays_text():
    lives = cbm.datasets.pumps().assign(site=["<script>x</script>", "=1+1", "$a_$"] * 9)
    lives.to_csv("[red] $x.csv", index=False)
    unit = "[bold]\x1b[31m"
    said = command("replace", "[red] $x.csv", *COSTS, "--by", "SITE", "--time-unit", unit)
    assert "[bold]\\x1b[31m" in said
    page = Path("red-x-report/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "'=1+1" in Path("red-x-report/groups.csv").read_text(encoding="utf-8-sig")


@pytest.mark.slow
def test_one_command_takes_work_orders_to_a_pooled_report(public):
    said = command(
        *("replace", public / "excavator_work_orders.csv", *COSTS, "--contains", "tooth"),
        *("--preventive-word", "PM02", "--all-failed", "--end", "last", "--by", "asset"),
        *("--out", "teeth"),
    )
    assert "of 5,485 orders mention 'tooth'" in said
    assert "Advice for each group" in Path("teeth/report.html").read_text(encoding="utf-8")
    assert cbm.load("teeth/fit.nc").diagnostics.ok


def test_help_and_reading_load_neither_pymc_nor_matplotlib():
    script = (
        "import sys, bayescbm, bayescbm.cli.app\n"
        "bayescbm.cli.app.app(['replace', '--help'], standalone_mode=False)\n"
        "bayescbm.read_lives('pumps.csv'), bayescbm.decide.age_replacement\n"
        "sys.exit(', '.join({'pymc', 'pytensor', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b""


@pytest.fixture
def quickly(monkeypatch):
    """Write reports of one table, which is named for the file that was read."""
    table = cbm.datasets.pumps()

    def report(outcome):
        return Brief(*"abcd"), [Section("", export=outcome.study.title[-5], exported=table)]

    monkeypatch.setattr(Outcome, "_report", report)
    for name in "ab":
        table.to_csv(f"{name}.csv", index=False)
    Path("new.csv").write_text("time,failed\n100,1\n")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.parametrize("locked", ["a.csv", "report.html", "fit.nc"])
def test_a_locked_file_leaves_all_as_it_was_and_a_retry_counts_once(quickly, monkeypatch, locked):
    command("replace", "a.csv", *COSTS, "--out", "out")
    before, move = contents("out"), os.replace

    def refusing(source, target):
        if Path(target) == Path("out", locked):
            raise PermissionError(13, "in use")
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", refusing)
        assert f"{locked} cannot be replaced" in command(
            "update", "out", "new.csv", "--out", "out", code=2
        )
    assert contents("out") == before
    for _ in range(2):
        assert "28 lives" in command("update", "out", "new.csv", "--out", "out")


def test_no_stale_file_stays_and_each_study_has_its_own_update(quickly):
    command("replace", "a.csv", *COSTS, "--out", "out")
    Path("out/mine.csv").write_text("my notes")
    assert "1 new life, 1 failure" in command("update", "out", "new.csv")
    command("replace", "b.csv", *COSTS, "--out", "out")
    assert set(contents("out")) == {"b.csv", "fit.nc", "mine.csv", "report.html", "result.json"}
    for _ in range(2):
        assert "updated-report-2" in command("update", "out", "new.csv")


def test_read_shows_how_a_file_will_be_read():
    said = command("read", "pumps.csv", "--time-unit", "days", "--out", "as_read.csv")
    assert "27 rows gave 27 lives with 11 failures, in days" in said
    assert "pump: not used" in said and len(cbm.read_lives("as_read.csv")) == 27
    Path("rms.csv").write_text("Asset,Hours,rms\nP1,250,1.2\nP1,400,1.4\nTotal,650,2.6\n")
    assert "2 readings of 1 unit, in hours" in command("read", "rms.csv", "--readings")


@pytest.mark.slow
def test_modes_reach_the_command_line_and_a_failed_check_reaches_the_json():
    ages = [2, 3, 5, 8, 40, 200, *range(905, 1100, 6)]
    Path("two.csv").write_text("hours,status\n" + "".join(f"{age},F\n" for age in ages))
    one = json.loads(command("replace", "two.csv", *COSTS, "--json"))
    assert one["checks"]["modes"]["finding"] in one["caveats"]
    assert "Replace at age 8" in command("replace", "two.csv", *COSTS, "--family", "modes")
    assert "The failure modes" in Path("two-report/report.html").read_text(encoding="utf-8")


def test_shutdowns_reach_the_work_list_and_an_update():
    Path("units.csv").write_text("unit,time\nA,10\nB,300\n")
    plan = ("--shutdown-every", 120, "--first", 30, "--in-service", "units.csv", "--out", "out")
    assert command("replace", "pumps.csv", *COSTS, *plan).startswith("At each shutdown, every 120")
    work = pd.read_csv("out/work_list.csv")
    assert list(work["unit"]) == ["B", "A"] and list(work["shutdown"]) == [1, 3]
    saved = json.loads(Path("out/result.json").read_text())
    assert saved["comparison"]["At shutdowns"]["expected"] == approx(saved["expected"])
    assert json.loads(command("update", "out", "--json"))["best"] == approx(saved["best"])


def test_blocks_and_tests_agree_with_the_library(pump_costs):
    life = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1).life()
    found = json.loads(command("replace", "pumps.csv", *COSTS, "--block", "--json"))
    assert found["best"] == approx(cbm.decide.block_replacement(life, pump_costs).best)
    found = json.loads(command("failure-finding", "pumps.csv", "--unavailability", 0.05, "--json"))
    assert found["best"] == approx(cbm.decide.failure_finding(life, unavailability=0.05).best)
    assert "--unavailability" in command("failure-finding", "pumps.csv", code=2)
    assert "--first needs" in command("replace", "pumps.csv", *COSTS, "--first", 3, code=2)


def test_a_study_values_a_trial():
    Path("trial.toml").write_text(
        '[data]\nlives = "pumps.csv"\n[costs]\npreventive = 1\nfailure = 6\n'
        "[information]\nunits = 10\nduration = inf\n[sampling]\ndraws = 250\n"
    )
    assert "Watching 10 more units to failure" in command("run", "trial.toml", "--out", "out")
    worth = json.loads(Path("out/result.json").read_text())["information"]
    table = pd.read_csv("out/information.csv", index_col="units")
    assert 0 < worth["value"] < worth["perfect"] and table["value"][10] == approx(worth["value"])


def test_a_quiet_month_ages_the_running_units(quickly):
    head = "date,asset,type,text\n"
    Path("log.csv").write_text(f"{head}2024-01-01,A,failure,seal\n2024-03-01,A,failure,seal\n")
    Path("other.csv").write_text(f"{head}2024-04-10,A,failure,belt\n")
    Path("none.csv").write_text(head)
    command("replace", "log.csv", *COSTS, "--contains", "seal", "--end", "2024-03-31", "--out", "a")
    for words in (["other.csv"], ["none.csv"], []):
        assert "ran on" in command("update", "a", *words, "--end", "2024-04-30", "--out", "b")
        assert cbm.load("b/fit.nc").lives["time"].tolist() == approx([60, 60])
    assert "--end" in command("update", "a", "none.csv", code=2)
    assert "no rows below" in command("replace", "none.csv", *COSTS, "--end", "2024-04-30", code=2)


def at_once(*runs):
    """Run some updates in threads, which all set out before any has written."""
    start = Barrier(len(runs))

    def run(words):
        start.wait()
        return app(["update", *words, "--json"], standalone_mode=False) or 0

    with ThreadPoolExecutor(len(runs)) as threads:
        return sorted(threads.map(run, runs))


def test_two_updates_at_once_lose_no_life(quickly):
    Path("next.csv").write_text("time,failed\n200,1\n")
    command("replace", "a.csv", *COSTS, "--out", "a")
    assert at_once(*(["a", x, "--out", "b"] for x in ("new.csv", "next.csv"))) == [0, 2]
    assert at_once(*(["a", x, "--out", "a"] for x in ("new.csv", "next.csv"))) == [0, 0]
    assert cbm.load("a/fit.nc").records.counts.lives == 29


def test_an_update_does_not_take_the_folder_of_another(quickly):
    Path("next.csv").write_text("time,failed\n200,1\n")
    command("replace", "a.csv", *COSTS, "--out", "a")
    command("update", "a", "new.csv")
    assert "updated-report-2" in command("update", "a", "next.csv")
    command("update", "updated-report", "next.csv")
    assert cbm.load("updated-report/fit.nc").records.counts.lives == 29
