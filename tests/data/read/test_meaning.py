"""Status words, dates, work orders, dated readings and demand."""

import numpy as np
import pandas as pd
import pytest

import bayescbm as cbm
from bayescbm import datasets
from bayescbm.data.read.work_orders import read_orders


@pytest.fixture
def file(tmp_path):
    def write(text):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return path

    return write


def status_file(file, header, failed, other):
    return file(f"time,{header} / 5,{failed} / 6,{other}")


@pytest.mark.parametrize(
    ("header", "failed", "other", "options"),
    [
        ("status", "F", "S", {}),
        ("status", "f", "c", {}),
        ("State", "Failed", "Running", {}),
        ("event", "failure", "PREVENTIVE", {}),
        ("outcome", "failure", "minor", {}),
        ("failed", "yes", "No", {}),
        ("Failed?", "TRUE", "FALSE", {}),
        ("failed", "T", "F", {}),
        ("failed", "1.0", "0.0", {}),
        ("censored", "0", "1", {}),
        ("Censored", "no", "yes", {}),
        ("censored", "F", "T", {}),
        ("censored", "failed", "suspended", {}),
        ("status", "1", "0", {"failure": 1}),
        ("status", "0", "1", {"failure": "0"}),
        ("status", "1", "0", {"preventive": "0"}),
        ("status", "2", "1", {"failure": 2}),
        ("status", "0", "1", {"columns": {"censored": "STATUS"}}),
        ("Grund", "kaputt", "läuft", {"columns": {"status": "Grund"}, "failure": ["Kaputt"]}),
    ],
)
def test_status_words(file, header, failed, other, options):
    lives = cbm.read_lives(status_file(file, header, failed, other), **options)
    assert lives["failed"].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("header", "failed", "other", "message"),
    [
        ("status", "1", "0", "does not say which value"),
        ("status", "yes", "no", "does not say which value"),
        ("status", "T", "F", "does not say which value"),
        ("cens", "1", "0", "does not say which value"),
        ("status", "F", "replaced", r"row 3 \('replaced'\): not a known status"),
        ("failed", "1", "2", "not a known status"),
        ("site", "1", "0", "no status column.*all_failed"),
        ("failed,censored", "1,0", "0,0", "row 3 .*contradicts"),
    ],
)
def test_a_status_is_never_guessed(file, header, failed, other, message):
    with pytest.raises(cbm.DataError, match=message):
        cbm.read_lives(status_file(file, header, failed, other))


def test_all_failed_must_agree_with_the_file(file):
    assert cbm.read_lives(file("hours / 5 / 6"), all_failed=True)["failed"].tolist() == [1, 1]
    with pytest.raises(cbm.DataError, match="row 3"):
        cbm.read_lives(status_file(file, "status", "F", "S"), all_failed=True)


def test_headers_give_the_unit_of_time_and_the_reading_is_told(file):
    lives = cbm.read_lives(file("Serial No,Running hours,Status,Qty / 7,5,F,2"))
    assert lives.to_dict("records") == [{"unit": 7, "time": 5, "failed": 1, "count": 2}]
    assert lives.attrs["time_unit"] == "hours"
    assert lives.attrs["notes"] == ["The column 'Status' was read with 'F' as failed."]


def test_our_own_name_wins_and_a_mapping_wins_over_that(file):
    path = file("time,age,failed / 5,60,1")
    assert cbm.read_lives(path)[["time", "age"]].to_numpy().tolist() == [[5, 60]]
    assert cbm.read_lives(path, columns={"time": "age"})["time"].tolist() == [60]


def test_later_errors_still_name_the_files_rows(file):
    lives = cbm.read_lives(file("Title /  / Hours,failed / 5,1 /  / 0,1"))
    with pytest.raises(cbm.DataError, match=r"0\.csv, column 'Hours', row 6 .*resolution"):
        cbm.Weibull().fit(lives)


@pytest.mark.parametrize("name", ["pumps", "ball_mill", "gearbox_bearings", "fan_blade_readings"])
def test_the_shipped_cases_read_as_they_load(name):
    reader = cbm.read_readings if "readings" in name else cbm.read_lives
    loaded = getattr(datasets, name)()
    found = reader(datasets.CASES / f"{name}.csv")[list(loaded)]
    pd.testing.assert_frame_equal(found, loaded, check_dtype=False)


@pytest.mark.parametrize(
    ("installed", "removed", "days"),
    [
        ("2020-02-01", "2020-03-13", 41),
        ("20200201", "2020/03/13", 41),
        ("01/02/2020", "13/03/2020", 41),
        ("2/1/20", "3/13/20", 41),
        ("1.2.2020", "13.03.2020 12:00", 41.5),
        ("1-Feb-20", '"March 13th, 2020 6:00 PM"', 41.75),
        ("2020-02-01T06:00:00+06:00", "2020-03-13T00:00:00Z", 41),
        ("43862", "43903", 41),
    ],
)
def test_dates_as_written(file, installed, removed, days):
    lives = cbm.read_lives(file(f"Install date,Removal date,failed / {installed},{removed},1"))
    assert lives["time"].tolist() == [days]


def test_day_or_month_first_is_asked_where_both_fit(file):
    path = file("installed,removed,failed / 01/02/2020,01/03/2020,1")
    with pytest.raises(cbm.DataError, match="day_first"):
        cbm.read_lives(path)
    assert [cbm.read_lives(path, day_first=x)["time"][0] for x in (True, False)] == [29, 1]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("01/25/2020,14/03/2020,1", "row 3 .*when the column is read day first"),
        ("30/02/2020,14/03/2020,1", "row 3 .*not a date"),
        ("15/03/2020,14/03/2020,1", "row 3 .*before the installation"),
        ("15/03/2020,,1", "row 3 .*a failure has no date"),
        ("15/03/2020,,0", "row 3 .*end="),
    ],
)
def test_impossible_dates(file, row, message):
    with pytest.raises(cbm.DataError, match=message):
        cbm.read_lives(file(f"installed,removed,failed / 13/01/2020,14/02/2020,1 / {row}"))


def test_a_unit_not_yet_removed_is_still_running(file):
    path = file("asset,installed,removed,status / A,2020-01-01,2020-01-15,F / A,2020-01-15,,")
    lives = cbm.read_lives(path, end="2020-02-05", start="2020-01-08", time_unit="weeks")
    assert lives[["time", "failed", "entry"]].to_numpy().tolist() == [[2, 1, 1], [3, 0, 0]]
    assert lives["unit"].tolist() == ["A 2020-01-01", "A 2020-01-15"]


LOG = (
    "Date,Equipment,Order type,Description / 2020-03-01,A,PM02,Replace SEAL"
    " / 2020-01-11,A,PM01,seal leak / 2020-01-31,A,PM01,Seal blown"
    " / 2020-01-31,A,PM02,seal kit / 2020-02-10,A,PM01,inspect seal"
    " / 2020-03-11,A,PM01,paint / 2020-02-01,B,PM01,seal leak / 2020-02-21,C,PM01,paint"
)
WORDS = {"contains": "seal", "failure": "PM01", "preventive": "pm02", "ignore": "inspect"}


def lives_of(table):
    return table[["asset", "time", "failed"]].to_numpy().tolist()


def test_work_orders_become_lives(file):
    lives = cbm.read_work_orders(file(LOG), end="2020-03-31", **WORDS)
    assert lives_of(lives) == [["A", 20, 1], ["A", 30, 0], ["A", 30, 0], ["B", 59, 0]]
    notes = " ".join(lives.attrs["notes"])
    for account in ("6 of 8 orders", "1 are ignored", "1 order on the same date", "of 3 assets"):
        assert account in notes


def test_a_known_start_and_each_assets_own_end(file):
    lives = cbm.read_work_orders(file(LOG), end="last", installed="2020-01-01", **WORDS)
    a = [["A", 10, 1], ["A", 20, 1], ["A", 30, 0], ["A", 10, 0]]
    assert lives_of(lives) == [*a, ["B", 31, 1], ["B", 0, 0], ["C", 51, 0]]


def test_close_orders_are_one_job(file):
    path = file("date,asset / " + " / ".join(f"2020-01-{d:02},A" for d in (1, 3, 5, 7, 20)))
    lives = cbm.read_work_orders(path, end={"A": "2020-01-31"}, all_failed=True, same_job=3)
    assert lives["time"].tolist() == [4, 15, 11]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": None}, "last life is still running"),
        ({"end": "2020-02-15"}, "row 2 .*after the stated end"),
        ({"end": "01/04/2020"}, "year first"),
        ({"end": {"A": "2020-04-01"}}, "row 8 .*no end of observation"),
        ({"preventive": None}, "rows 2 .*types in doubt are 'PM02'"),
        ({"failure": "seal", "preventive": "kit"}, "row 5 .*both"),
        ({"contains": "s.al"}, "no order's text holds"),
    ],
)
def test_doubts_about_work_orders(file, changes, message):
    with pytest.raises(cbm.DataError, match=message):
        cbm.read_work_orders(file(LOG), **{"end": "2020-03-31"} | WORDS | changes)


def test_a_longer_log_updates_without_counting_twice(file):
    first = cbm.read_work_orders(file(LOG), end="2020-03-31", **WORDS)
    later = cbm.read_work_orders(file(LOG + " / 2020-04-10,B,PM01,seal"), end="2020-04-30", **WORDS)
    updated = cbm.Weibull(2, 50).fit(first).update(later).lives
    assert sorted(lives_of(updated)) == sorted(lives_of(later))


def test_the_boom_cylinder_lives_follow_from_the_dates(public):
    path = public / "boom_cylinder_work_orders.csv"
    lives = cbm.read_work_orders(path, end="2012-01-01", failure="PM01")
    assert lives["time"].tolist() == [*pd.read_csv(path)["Runtime_days"].dropna(), 39]
    assert lives["failed"].tolist() == [1] * 6 + [0]


def test_dated_readings_become_ages_in_the_right_life(file):
    lives = cbm.read_work_orders(file(LOG), end="2020-03-31", **WORDS)
    text = "Asset,Date,rms / A,2020-03-05,1 / A,2020-01-31,9 / A,2020-01-11,2 / B,2020-02-03,3"
    readings = cbm.read_readings(file(text), lives=lives)
    assert readings[["unit", "time", "rms"]].to_numpy().tolist() == [
        ["A 2020-03-01", 4, 1],
        ["A 2020-01-11", 20, 9],
        ["A 2020-01-11", 0, 2],
        ["B 2020-02-01", 2, 3],
    ]
    early = file(text + " / B,2020-01-05,4")
    with pytest.raises(cbm.DataError, match=r"row 6 .*none of this asset's known lives"):
        cbm.read_readings(early, lives=lives)
    assert (
        "1 reading fell"
        in cbm.read_readings(early, lives=lives, skip_outside=True).attrs["notes"][0]
    )
    with pytest.raises(cbm.DataError, match="Pass lives="):
        cbm.read_readings(early)


def test_readings_with_grades_and_gaps(file):
    readings = cbm.read_readings(file("ID;Cycles;Condition;wear / 1;10;Green;0,5 / 1;20;Red;n/a"))
    assert readings["grade"].tolist() == ["Green", "Red"]
    np.testing.assert_array_equal(readings["wear"], [0.5, np.nan])


@pytest.mark.parametrize(
    "text",
    [
        "part,month,demand / A,2020-02, / A,2020-01,1 / B,2020-01,0 / B,2020-02,4",
        "Item;Date;Qty / B;Feb 2020;4 / A;Jan 2020;1 / A;Feb 2020;NA / B;Jan 2020;0",
        "Month,A,B / 2020-01-01,1,0 / 2020-02-01,,4",
        "Part,2020-01,2020-02 / A,1, / B,0,4",
    ],
)
def test_demand_in_any_layout_keeps_blanks_missing(file, text):
    demand = cbm.read_demand(file(text))
    assert demand["part"].tolist() == list("AABB")
    np.testing.assert_array_equal(demand["demand"], [1, np.nan, 0, 4])


def test_impossible_demand(file):
    with pytest.raises(cbm.DataError, match=r"rows 2 .* 3 .*two rows for one period"):
        cbm.read_demand(file("part,period,demand / A,1,1 / A,1,2"))
    with pytest.raises(cbm.DataError, match=r"row 2 .*negative"):
        cbm.read_demand(file("part,period,demand / A,1,-1"))


def test_a_slip_of_case_makes_no_second_unit_or_part(file):
    text = "unit,time,wear / PUMP a,1,0.1 / Pump A,2,0.2 / Pump A,3,0.3 / b,1,0.1"
    readings = cbm.read_readings(file(text))
    assert readings["unit"].tolist() == ["Pump A"] * 3 + ["b"]
    assert "'PUMP a'" in " ".join(readings.attrs["notes"])
    demand = cbm.read_demand(file("part,period,demand / SEAL,1,3 / Seal,2,0 / Seal,3,1"))
    assert demand[["part", "demand"]].to_numpy().tolist() == [["Seal", 3], ["Seal", 0], ["Seal", 1]]


def test_case_sets_units_apart_where_the_data_says_so(file):
    together = cbm.read_readings(file("unit,time,wear / a,1,0.1 / A,1,0.2 / a,2,0.3"))
    assert together["unit"].tolist() == ["a", "A", "a"]
    lives = pd.DataFrame({"unit": ["a", "A"], "time": 5, "failed": 1})
    listed = cbm.read_readings(file("unit,time,wear / a,1,0.1 / A,2,0.2"), lives=lives)
    assert listed["unit"].tolist() == ["a", "A"]


@pytest.mark.parametrize(
    ("options", "ages"),
    [
        ({"also": "left"}, [10, 10, 10, 10]),
        ({"also": ["left", "replace"], "without": "hose"}, [30, 10]),
        ({"least_cost": 5000}, [30, 5, 5]),
    ],
)
def test_orders_are_narrowed_by_words_and_cost(options, ages):
    texts = ["replace left engine", "left engine leak", "replace left engine hose"]
    log = pd.DataFrame(
        {
            "date": pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 10, 20, 30, 35], "D"),
            "text": [*texts, texts[0], "replace right engine"],
            "Total cost": [9000, 50, None, 5000, 9000],
        }
    )
    lives = cbm.read_work_orders(
        log, end="2024-02-10", contains="engine", all_failed=True, **options
    )
    assert lives["time"].tolist() == ages


def costs_of(file, cells):
    rows = (f"2024-01-0{day};planned;new belt;{cell}" for day, cell in enumerate(cells, 1))
    return read_orders(file("date;type;text;cost / " + " / ".join(rows)))["cost"].tolist()


@pytest.mark.parametrize(
    "cells",
    [
        ["$1,200.50", "$80", "-$300.00", "$0.00", ""],
        ["$ 1,200.50", "$ 80.00", "$ (300.00)", "$ -", "n/a"],
        ["A$1,200.50", "80", "(A$300.00)", "0", "-"],
        ["1.200,50 €", "80,00€", "-300,00 €", "- €", ""],
        ["R 1 200,50", "R80", "R \N{MINUS SIGN}300", "R 0", ""],
        ["1.200,50 EUR", "80,00 EUR", "300,00- EUR", "0,00 EUR", ""],
        ["1,200.50", "80.00", "(300.00)", "0", ""],
    ],
)
def test_costs_are_read_as_a_ledger_writes_them(file, cells):
    np.testing.assert_array_equal(costs_of(file, cells), [1200.5, 80, -300, 0, np.nan])


def test_a_workbook_may_hold_costs_both_as_numbers_and_as_text():
    log = pd.DataFrame({"date": "2024-01-01", "type": "planned", "text": ["a", "b"]})
    assert read_orders(log.assign(cost=[12.5, "£1,200.50"]))["cost"].tolist() == [12.5, 1200.5]


@pytest.mark.parametrize(
    ("cells", "said"),
    [
        (["$80", "90 €"], r"are in '\$', '€'.* one currency"),
        (["80", "inf"], r"row 3 \('inf'\): not an amount"),
        (["$80", "$90 or so"], r"row 3 \('\$90 or so'\): not a number"),
        (["80", "Repair"], r"row 3 \('Repair'\): not a number"),
    ],
)
def test_costs_that_cannot_be_added_up_are_refused(file, cells, said):
    with pytest.raises(cbm.DataError, match=said):
        costs_of(file, cells)
