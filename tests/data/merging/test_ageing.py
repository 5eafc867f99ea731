"""Units that ran on without a failure keep their running in an update."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import bayescbm as cbm
from bayescbm.errors import silenced

KNOWN = cbm.Weibull(2, 400)
LOG = """date,asset,type,text
2024-01-01,A,failure,seal
2024-03-01,A,failure,seal
2024-02-01,B,failure,seal
"""
DATED = (
    "unit,installed,removed,failed\na,2024-01-01,2024-03-01,1\nb,2024-02-01,,0\nc,2024-03-01,,0\n"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with silenced():
        yield


def file(text):
    Path("file.csv").write_text(text)
    return "file.csv"


def ages(fit):
    return fit.lives.groupby("unit")["time"].max().to_dict()


def of_records(fit):
    return [x for x in fit.caveats if x.kind == "records"]


@pytest.fixture(scope="module")
def fleet():
    rng = np.random.default_rng(0)
    ages = {f"A{x}": 300 * np.cumsum(rng.exponential(size=20)) ** 0.5 for x in range(30)}
    rows = [(name, age, 1) for name, own in ages.items() for age in own if age <= 450]
    return pd.DataFrame(rows, columns=["unit", "time", "failed"]), list(ages)


def closed(repairs, names, age):
    ends = pd.DataFrame({"unit": names, "time": float(age), "failed": 0})
    return pd.concat([repairs[repairs["time"] <= age], ends])


@pytest.mark.parametrize("end", [450, "+50", "450"])
def test_new_repairs_with_an_end_are_a_fit_of_all_the_records(fleet, end):
    repairs, names = fleet
    first = cbm.Repairable().fit(closed(repairs, names, 400), seed=1, draws=100)
    whole = cbm.Repairable().fit(closed(repairs, names, 450), seed=1, draws=100)
    later = first.update(repairs[repairs["time"] > 400], end=end)
    pd.testing.assert_frame_equal(later.lives, whole.lives)
    assert later.posterior.equals(whole.posterior)


def test_new_repairs_without_an_end_ask_for_it(fleet):
    repairs, names = fleet
    first, new = (
        cbm.Repairable(2, 300).fit(closed(repairs, names, 400)),
        repairs.query("time > 400"),
    )
    with pytest.raises(cbm.DataError, match=r"State end= \(--end\)"):
        first.update(new)
    assert min(ages(first.update(new, end="last")).values()) == 400
    assert of_records(first.update(closed(new, new["unit"].unique(), 450)))
    assert not of_records(first.update(closed(new, names, 450)))
    with pytest.raises(cbm.DataError, match="A plain number is an age"):
        first.update(new, end=50)


def test_dated_repairs_run_on_to_a_date():
    text = "unit,installed,date\nA,2024-01-01,2024-02-01\nB,2024-01-11,2024-02-05\n"
    first = cbm.Repairable(2, 30).fit(
        cbm.read_repairs(file(text), all_failed=True, end="2024-03-01")
    )
    assert ages(first.update(end="2024-03-31")) == approx({"A": 90, "B": 80})


def test_a_quiet_month_by_each_route():
    first = KNOWN.fit(cbm.read_work_orders(file(LOG), contains="seal", end="2024-03-31"))
    other = "date,asset,type,text\n2024-04-10,A,failure,belt\n"
    tables = [
        cbm.read_work_orders(file(other), contains="seal", end="2024-04-30", may_be_quiet=True),
        cbm.read_work_orders(file("date,asset,type,text\n"), end="2024-04-30"),
        cbm.read_lives(file("time,failed\n"), end="2024-04-30"),
    ]
    for fit in (
        *map(first.update, tables),
        first.update(end="2024-04-30"),
        first.update(end="+30"),
    ):
        assert sorted(fit.lives["time"]) == approx([60, 60, 89]) and not of_records(fit)
        assert "2 units in service ran on" in str(fit.changes())
    may = cbm.read_work_orders(file(other.replace("04-10", "05-10")), end="2024-05-31")
    assert sorted(fit.update(may).lives["time"]) == approx([21, 60, 70, 120])
    with pytest.raises(cbm.DataError, match="no rows below"):
        KNOWN.fit(tables[-1])


def test_only_the_units_in_service_age():
    first, pumps = KNOWN.fit(cbm.datasets.pumps()), cbm.datasets.pumps()
    gained = first.update(end="+30").lives["time"] - pumps["time"]
    assert gained.tolist() == (30 * (pumps["ending"] == "in service")).tolist()
    assert ages(first.update(end={"P6-2": 999})) == ages(first) | {"P6-2": 999}
    for end, message in [(999, "different ages"), ("2025-01-01", "installed"), ({"X": 1}, "'X'")]:
        with pytest.raises(cbm.DataError, match=message):
            first.update(end=end)


def test_a_failure_alone_leaves_the_others_behind_and_says_so():
    first = KNOWN.fit(cbm.read_lives(file(DATED), end="2024-03-31"))
    new = cbm.read_lives(file("unit,installed,removed,failed\nb,2024-02-01,2024-04-20,1\n"))
    assert "1 other in service" in of_records(first.update(new))[0]
    whole = first.update(new, end="2024-04-30")
    assert sorted(whole.lives["time"]) == approx([60, 60, 79]) and not of_records(whole)
    pumps, failure = KNOWN.fit(cbm.datasets.pumps()), {"unit": ["P6-2"], "time": 350, "failed": 1}
    assert of_records(pumps.update(pd.DataFrame(failure)))
    assert ages(pumps.update(pd.DataFrame(failure), end="+30"))["P6-2"] == 350
