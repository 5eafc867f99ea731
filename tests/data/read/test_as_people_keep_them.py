"""Readings, demand, repairs and work orders in the layouts that plants really use."""

import datetime as dt
import io
from functools import partial

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from pytest import approx
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app

NAN = float("nan")


@pytest.fixture
def file(tmp_path):
    def write(text, name=None):
        path = tmp_path / (name or f"{len(list(tmp_path.iterdir()))}.csv")
        path.write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(sheets, change=lambda book: None):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        change(book)
        book.save(path := tmp_path / "book.xlsx")
        return path

    return write


def holds(table, **columns):
    for name, values in columns.items():
        found = table[name].tolist()
        assert found == (values if isinstance(values[0], str) else approx(values, nan_ok=True)), (
            name
        )


def notes(table):
    return " ".join(table.attrs["notes"])


READINGS = {
    "tin": (
        "Compartment,Hours,Fe,Sn / T1,250,12,1 / T1,500,19,2 / T2,260,10,0 / T2,510,17,1",
        {"unit": ["T1", "T1", "T2", "T2"], "Sn": [1, 2, 0, 1]},
    ),
    "tin and an unknown name": (
        "Sump,Hours,Fe,SN / T1,250,12,1 / T1,500,19,2 / T2,260,10,1 / T2,510,17,2",
        {"unit": ["T1", "T1", "T2", "T2"], "SN": [1, 2, 1, 2]},
    ),
    "a sample's number": (
        "ID,Pump,Hours,Fe / 1,a,250,12 / 2,a,500,19 / 3,b,260,10 / 4,b,510,17",
        {"unit": ["a", "a", "b", "b"]},
    ),
    "a unit of measure": (
        "Asset,Hours,Value,Unit / G1,100,12,ppm / G1,300,19,ppm / G2,150,10,ppm",
        {"unit": ["G1", "G1", "G2"], "Value": [12, 19, 10]},
    ),
    "a row of units": ("Unit,Age,Wall / ,[h],[mm] / A,100,9.8 / A,200,9.5", {"Wall": [9.8, 9.5]}),
    "detection limits": (
        "Unit,Hours,Pb / A,1,<1 / A,2,2 / A,3,> 50 / A,4,ND / A,5,< 0.4",
        {"Pb": [0.5, 2, 50, 0.2, 0.2]},
    ),
    "units in cells": (
        "Unit,Age,Crack / A,100 h,0.5 mm / A,200 h,900 um / A,300 h,0.1in",
        {"time": [100, 200, 300], "Crack": [0.5, 0.9, 2.54]},
    ),
    "units in cells and header": (
        "Unit,Hours,Wall (mm) / A,1,9 / A,2,0.3 in",
        {"Wall (mm)": [9, 7.62]},
    ),
    "a historian's states": (
        "Tag,Hours,V / A,1,2.1 / A,2,I/O Timeout / A,3,Bad / A,4,Shutdown / A,5,-9999",
        {"unit": ["A"] * 5, "V": [2.1, NAN, NAN, NAN, NAN]},
    ),
    "its quality": ("Tag,Hours,V,Quality / A,1,2.1,Good / A,2,0,Bad", {"V": [2.1, NAN]}),
    "a column for each unit": (
        "Cycles,Specimen 1,Specimen 2 / 0,0.9,0.9 / 10,0.95,0.93 / 20,1.02,0.98 / 30,1.11,",
        {"unit": ["Specimen 1"] * 4 + ["Specimen 2"] * 3, "time": [0, 10, 20, 30, 0, 10, 20]},
    ),
    "a column for each tag": (
        "Hours,P-101,P-102 / 1,2.0,2.2 / 2,2.4,2.5",
        {"unit": ["P-101", "P-101", "P-102", "P-102"], "value": [2, 2.4, 2.2, 2.5]},
    ),
    "a column for each age": (
        "Unit,0,100,200 / A,1,2,3 / B,1,4,",
        {"unit": list("ABABA"), "time": [0, 0, 100, 100, 200], "value": [1, 1, 2, 4, 3]},
    ),
    "a row for each parameter": (
        "Asset,Hours,Parameter,Value,Units / A,100,Iron,12,ppm / A,100,Water,0.1,% / "
        "A,200,iron,18,ppm / A,200,Water,1500,ppm / B,100,Iron,<2,ppm",
        {"unit": ["A", "A", "B"], "Iron": [12, 18, 1], "Water": [1000, 1500, NAN]},
    ),
    "one machine": (
        "Hours,Vibration,Temperature / 100,2.1,61 / 200,2.3,62",
        {"unit": ["asset"] * 2, "Vibration": [2.1, 2.3]},
    ),
    "one machine, by parameter": (
        "Hours,Test,Result / 100,Fe,12 / 100,Cu,3 / 200,Fe,15 / 200,Cu,4",
        {"time": [100, 200], "Fe": [12, 15], "Cu": [3, 4]},
    ),
    "dates of installation": (
        "Unit,Installed,Date,Wear / A,2023-01-10,2023-03-11,1.2 / A,2023-01-10,2023-05-10,2.6 / "
        "B,2023-02-01,2023-03-11,0.7 / B,2023-04-01,2023-05-10,0.2",
        {"unit": ["A", "A", "B", "B 2023-04-01"], "time": [60, 120, 38, 39]},
    ),
    "a date and a time of day": (
        "Unit,Installed,Date,Time,Wear / A,2023-01-10,2023-01-11,06:00,1 / "
        "A,2023-01-10,2023-01-11,18:00,2",
        {"time": [1.25, 1.75]},
    ),
    "inches and millimetres": (
        "Unit,Hours,Wall,UoM / A,1,0.39,in / A,2,0.37,in / B,1,9.8,mm",
        {"Wall": [9.906, 9.398, 9.8]},
    ),
    "degrees": ("Unit,Hours,Oil / A,1,50 °C / A,2,140 °F", {"Oil": [50, 60]}),
    "a space that does not break": (
        "Unit,Hours,Wear / Pump 1,1,1 / Pump\N{NO-BREAK SPACE}1,2,2 / Pump  1,3,3 / Pump 1,4,3",
        {"unit": ["Pump 1"] * 4},
    ),
    "rows in no order": ("Unit,Hours,Fe / A,3,3 / A,1,1 / A,4,4 / A,2,2", {"unit": ["A"] * 4}),
}


@pytest.mark.parametrize("case", READINGS)
def test_readings(file, case):
    text, right = READINGS[case]
    holds(cbm.read_readings(file(text)), **right)


def test_units_of_measure_and_rules_are_told(file):
    table = cbm.read_readings(
        file("Unit,Age,Wall,Pb,Who / ,h,mm,ppm, / A,1,9.8,<1,x / A,2,9,Bad,y")
    )
    assert (
        table.attrs["units"] == {"Wall": "mm", "Pb": "ppm"} and table.attrs["time_unit"] == "hours"
    )
    assert all(x in notes(table) for x in ("half the limit", "missing: 'Bad'", "'Who'"))


OIL = "Unit,Hours,Fe / T1,250,12 / T1,500,19 / T1,760,31 / T1,240,11 / T1,490,18 / T1,740,29"


@pytest.mark.parametrize(
    ("text", "question", "answer", "right"),
    [
        (OIL, "falls back", {"running_ages": False}, {"unit": ["T1"] * 3 + ["T1 #2"] * 3}),
        (OIL, "falls back", {"running_ages": True}, {"unit": ["T1"] * 6}),
        (
            "Unit,Date,Hours,Fe / A,2023-05-01,100,3 / A,2023-01-01,900,30",
            "falls back",
            {"running_ages": False},
            {"unit": ["A #2", "A"]},
        ),
        (
            "Unit,Time,W / A,1700000000,1 / A,1702592000,2",
            "may be dates",
            {"columns": {"date": "Time"}, "installed": "2023-11-14 22:13:20"},
            {"time": [0, 30]},
        ),
        (
            "Unit,Time,W / A,45000,1 / A,45030,2",
            "may be dates",
            {"columns": {"date": "Time"}, "installed": "2023-03-15"},
            {"time": [0, 30]},
        ),
        ("Unit,Time,W / A,0830,1 / A,1415,2", "hhmm", {"columns": {"time": "Time"}}, {"W": [1, 2]}),
        (
            "Hours,North,South / 1,2,2.1 / 2,3,3.1",
            "wide",
            {"wide": True},
            {"value": [2, 3, 2.1, 3.1]},
        ),
        ("Hours,North,South / 1,2,2.1 / 2,3,3.1", "wide", {"wide": False}, {"North": [2, 3]}),
        ("Unit,Date,W / A,2023-01-11,1", "installed=", {"installed": "2023-01-01"}, {"time": [10]}),
        (
            "Line,Hours,W / x,1,1 / x,2,2 / y,3,1 / y,4,2",
            "may name the assets",
            {"columns": {"unit": "Line"}},
            {"unit": list("xxyy")},
        ),
    ],
)
def test_a_question_is_settled_by_the_option_that_it_names(file, text, question, answer, right):
    with pytest.raises(cbm.DataError, match=question):
        cbm.read_readings(file(text))
    holds(cbm.read_readings(file(text), **answer), **right)


def test_an_earlier_fill_of_oil_is_not_in_service(file):
    readings = cbm.read_readings(file(OIL), running_ages=False)
    left = cbm.Weibull(2, 1000).fit().remaining_life(readings)
    assert left.coords["unit"].values.tolist() == ["T1 #2"]


def test_units_that_cannot_be_converted_are_refused(file):
    with pytest.raises(cbm.DataError, match="'mm', 'ppm'"):
        cbm.read_readings(file("Unit,Hours,W / A,1,1 mm / A,2,2 ppm"))


def test_a_sheet_for_each_unit(workbook):
    sheets = {f"Belt {x}": [("Hours", "Wear"), (100, at), (200, 5)] for at, x in enumerate("AB")}
    table = cbm.read_readings(workbook(sheets | {"About": [("Measured by the night shift",)]}))
    holds(table, unit=["Belt A"] * 2 + ["Belt B"] * 2, Wear=[0, 5, 1, 5])
    fleets = {x: [("Unit", "Hours", "Wear"), ("A", 1, 1), ("B", 1, 1)] for x in ("raw", "clean")}
    with pytest.raises(cbm.DataError, match="several sheets"):
        cbm.read_readings(workbook(fleets))


def test_merged_cells_hidden_rows_and_day_numbers_of_1904(workbook, tmp_path):
    rows = [
        ("Unit", "Installed", "Date", "W"),
        ("A", 43_000, "2021-10-03", 1),
        (None, 43_000, "2021-10-13", 2),
    ]

    def change(book):
        book.epoch = openpyxl.utils.datetime.MAC_EPOCH
        book["S"].merge_cells("A2:A3")
        book["S"].row_dimensions[3].hidden = True

    old = xlwt.Workbook()
    old.dates_1904, sheet = 1, old.add_sheet("S")
    for (row, column), cell in np.ndenumerate(np.array(rows, dtype=object)):
        if column or not row:
            sheet.write(row, column, cell)
    sheet.write_merge(1, 2, 0, 0, "A")
    sheet.row(2).hidden = True
    old.save(tmp_path / "old.xls")
    age = (dt.date(2021, 10, 3) - dt.date(1904, 1, 1)).days - 43_000
    for path in (workbook({"S": rows}, change), tmp_path / "old.xls"):
        holds(table := cbm.read_readings(path), unit=["A", "A"], time=[age, age + 10])
        assert "1 row that the workbook hides" in notes(table)


@pytest.mark.parametrize(
    ("rows", "question"),
    [
        ([(850, "F"), ("1.200", "F"), (960, "S")], "decimals or thousands"),
        ([(850, "F"), ("=A2+300", "F")], "formulas have no saved values"),
    ],
)
def test_a_workbooks_cell_that_is_not_what_it_shows(workbook, rows, question):
    with pytest.raises(cbm.DataError, match=question):
        cbm.read_lives(workbook({"S": [("Hours", "Status"), *rows]}))


def test_modes_under_other_names_and_with_the_censored_among_them(file):
    named = cbm.read_lives(file("Hours,Status,Failure type / 3,F,seal / 4,F,bearing / 5,S,"))
    assert named["mode"].tolist()[:2] == named["Failure type"].tolist()[:2] == ["seal", "bearing"]
    unknown = cbm.read_lives(file("Hours,Status,What / 3,F,seal / 4,F,seal / 5,S,"))
    assert '"mode": "What"' in notes(unknown)
    for options in ({"all_failed": True}, {}):
        mixed = cbm.read_lives(file("Hours,Mode / 3,seal / 4,bearing / 5,censored"), **options)
        holds(mixed, failed=[1, 1, 0])
    with pytest.raises(cbm.DataError, match="contradicts"):
        cbm.read_lives(file("Hours,Status,Mode / 3,F,seal / 5,F,censored"))


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("Part,Price,Lead time,2024-01,2024-02,Total / S,120,30,0,2,2", [0, 2]),
        ("Part,Description,Qty,Mar 2024,Feb 2024,Jan 2024 / S,Seal,9,5,0,1", [1, 0, 5]),
        ("Part,01/03/2024,01/02/2024,01/01/2024 / S,5,0,1", [1, 0, 5]),
        ("Total,2024-02,2024-01,Part / 6,5,1,S", [1, 5]),
        ("Part,Month,Qty / ,,pcs / S,2024-01,2 / S.,2024-02,1", [2, 1]),
        ("Part,Q1 2025,Q4 2024 / S,5,1", [1, 5]),
        ("Part,Nov,Dec,Jan / S,1,0,5", [1, 0, 5]),
        ("Part,Mar,Feb,Jan / S,5,0,1", [1, 0, 5]),
        (
            "Part,Month,Demand / S,2024-01,2 / S,2024-05,1 / S,2024-12,3",
            [2, 0, 0, 0, 1, *[0] * 6, 3],
        ),
        ("Part,Period,Demand / S,202412,2 / S,202502,1", [2, 0, 1]),
        ("Part,Week,Demand / S,2024-W52,2 / S,2025-W02,1", [2, 0, 1]),
        ("Part,Date,Qty / S,2024-01-31,2 / S,2024-03-31,1", [2, 0, 1]),
        ("Part,Date,Qty / S,2024-01-01,2 / S,2024-01-15,1", [2, 0, 1]),
        ("Part,Year,Month,Qty / S,2024,Dec,2 / S,2025,Feb,1", [2, 0, 1]),
        ("Part,Month,Qty / S,2024-01,2 / S,2024-04,1 / S,2024-07,1 / S,2024-10,3", [2, 1, 1, 3]),
        ("Part,Month,Qty / S,2024-01,0 / S,2024-03,1", [0, 1]),
        ("Month,S,Comment,Total / 2024-02,1,late,1 / 2024-01,3,,3", [3, 1]),
    ],
)
def test_demand(file, text, right):
    table = cbm.read_demand(file(text))
    holds(table, part=["S"] * len(right), demand=right)
    assert table["period"].is_unique


SIX = {"time": [400, 700, 900, 550, 1000], "failed": [1, 1, 0, 1, 0]}


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("Unit,Hours,End of observation / A,400,900 / A,700,900 / B,550,1000", SIX),
        ("Unit,Hours,Observed until / A,400,900 / B,,800", {"time": [400, 900, 800]}),
        (
            "Unit,Hours,Event / A,100,Start / A,400,Failure / A,700,Failure / A,900,End / "
            "B,0,Start / B,550,Failure / B,1000,End",
            SIX | {"entry": [100, 100, 100, 0, 0]},
        ),
        (
            "System,Event,Time to event / A,S,0 / A,F,400 / A,F,700 / A,E,900 / "
            "B,S,0 / B,F,550 / B,E,1000",
            SIX,
        ),
        (
            "id,start,stop,event / A,0,400,1 / A,400,700,1 / A,700,900,0 / "
            "B,0,550,1 / B,550,1000,0",
            SIX,
        ),
        (
            "id,start,end,event / A,0,400,1 / A,400,700,1 / A,700,900,0 / B,0,550,1 / B,550,1000,0",
            SIX,
        ),
        ("x,i,c,n / 400,1,0,1 / 700,1,0,1 / 900,1,1,1 / 550,2,0,1 / 1000,2,1,1", SIX),
        ("Sys,Hours,Failed / 1,400,1 / 1,700,1 / 1,900,0 / 2,550,1 / 2,1000,0", SIX),
    ],
)
def test_repairs(file, text, right):
    table = cbm.read_repairs(file(text))
    holds(table, **right)
    assert table["unit"].nunique() == 2 and "overhauled" not in table


def test_an_end_under_an_unknown_name_and_cancelled_repairs_are_asked_about(file):
    path = file("Unit,Hours,Meter today / A,400,900 / A,700,900 / B,550,1000")
    with pytest.raises(cbm.DataError, match="until"):
        cbm.read_repairs(path, all_failed=True)
    holds(cbm.read_repairs(path, columns={"until": "Meter today"}), **SIX)
    with pytest.raises(cbm.DataError, match="'cancelled'"):
        cbm.read_repairs(file("Unit,Hours,Job / A,4,done / A,7,Cancelled"), all_failed=True)


DATES = ["2022-01-10", "2022-03-05", "2022-06-01", "2022-11-15"]


def log(header, *cells, dates=DATES):
    rows = (f"{date},P1,{cell}" for date, cell in zip(dates, cells, strict=True))
    return " / ".join([f"Date,Equipment,{header}", *rows])


@pytest.mark.parametrize(
    ("text", "failures"),
    [
        (log("Order type,Breakdown", "PM01,", "PM01,", "PM02,X", "PM01,"), [88]),
        (log("Order type,Breakdown", *["PM01,"] * 4), [54, 88, 167]),
        *(
            (
                log("Order type,System status", "PM01,CNF", f"PM01,{x}", "PM01,TECO", "PM01,CLSD"),
                right,
            )
            for x, right in {
                "TECO DLFL": [142, 167],
                "CANC": [142, 167],
                "CLSD DLT": [142, 167],
                "CLSD CNF DLT": [54, 88, 167],
                "TECO CANC PRC": [54, 88, 167],
                "INPRG": [54, 88, 167],
            }.items()
        ),
        (
            log("Work type,Job outcome", "CM,Repaired", "CM,Cancelled", *["CM,Repaired"] * 2),
            [142, 167],
        ),
        *(
            (
                log(
                    "Work type",
                    *["CM"] * 4,
                    dates=[
                        x + zone
                        for x in (
                            "2022-01-10 08:00",
                            "2022-06-01 08:00",
                            "2022-06-01 15:00",
                            "2022-11-15 08:00",
                        )
                    ],
                ),
                [142, 167],
            )
            for zone in ("+10:00", " CEST", " -0900", " GMT+10", "+10:00[Australia/Sydney]")
        ),
    ],
)
def test_work_orders(file, text, failures):
    lives = cbm.read_work_orders(file(text), end="2023-12-31")
    assert lives["time"][lives["failed"] == 1].tolist() == approx(failures)


def test_dates_with_zones_in_memory_stay_local():
    dates = pd.to_datetime(["2022-01-10 08:00", "2022-06-01 08:00", "2022-06-01 15:00"])
    orders = pd.DataFrame({"date": dates.tz_localize("Australia/Brisbane"), "type": "CM"})
    assert cbm.read_work_orders(orders, end="2022-06-30")["failed"].sum() == 1


def test_a_log_that_begins_late():
    rng, new = np.random.default_rng(0), pd.Timestamp("2018-01-01")
    days = {f"A{x}": np.cumsum(rng.exponential(20, 160)).round() for x in range(60)}
    rows = [(x, new + pd.Timedelta(days=t)) for x, ts in days.items() for t in np.unique(ts)]
    whole = pd.DataFrame(rows, columns=["Asset", "Date"]).assign(Type="CM")
    whole = whole[(whole["Date"] > new) & (whole["Date"] <= "2023-06-23")]
    late, options = whole[whole["Date"] > "2020-09-27"], {"installed": new, "end": "2023-06-23"}
    assert "entry" not in cbm.read_work_orders(whole, **options)
    for read in (cbm.read_work_orders, cbm.read_repairs):
        with pytest.raises(cbm.DataError, match="start="):
            read(late, **options)
        repairs = cbm.read_repairs(read(late, start="2020-09-27", **options))
        assert (repairs["entry"] == 1000).all()
        assert cbm.Repairable().mle(repairs)["shape"] == approx(1, abs=0.35)


NEW = "Unit,Installed,Date"
SAMPLES = {
    cbm.read_readings: f"{NEW},Wear / A,2023-01-20,2023-03-21,1.5 / B,2023-02-14,2023-05-30,2.5",
    cbm.read_demand: "Part,Date,Qty / S,2024-01-15,1.5 / S,2024-03-15,2",
    cbm.read_repairs: f"{NEW},Status / A,2023-01-20,2023-03-21,F / A,2023-01-20,2023-05-30,End",
    partial(cbm.read_work_orders, end="last"): "Date,Tag,Type / 2023-01-20,A,CM / 2023-03-21,A,CM",
}


@pytest.mark.parametrize("reader", SAMPLES, ids=["readings", "demand", "repairs", "orders"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("dates", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%y"])
def test_a_sample_reads_the_same_however_it_is_saved(file, reader, separator, dates):
    plain = reader(file(SAMPLES[reader]))
    table = pd.read_csv(io.StringIO(SAMPLES[reader].replace(" / ", "\n")))
    for name in {"Installed", "Date"} & set(table):
        table[name] = pd.to_datetime(table[name]).dt.strftime(dates)
    table = table.rename(columns=str.upper).map(lambda x: x.upper() if isinstance(x, str) else x)
    text = table.to_csv(index=False, sep=separator, decimal="," if separator == ";" else ".")
    saved = reader(file("Export of 3 May\n\n" + text.replace("\n", "\n\n", 2)))
    assert saved.astype(str).to_numpy().tolist() == plain.astype(str).to_numpy().tolist()


def test_every_column_left_unused_is_named(file):
    tables = [
        cbm.read_lives(file("Hours,Failed,Extra / 3,1,x / 4,0,y")),
        cbm.read_readings(file("Unit,Hours,W,Extra / A,3,1,x / A,4,2,y")),
        cbm.read_demand(file("Part,Month,Qty,Extra / S,2024-01,1,x")),
        cbm.read_repairs(file("Unit,Hours,Failed,Extra / A,3,1,x / A,4,0,y")),
        cbm.read_work_orders(file(log("Type,Extra", *["CM,x"] * 4)), end="2023-01-01"),
    ]
    assert all("'Extra'" in x.attrs["notes"][-1] for x in tables)


def test_every_command_that_reads_takes_the_same_options():
    import typer.main

    commands = typer.main.get_command(app).commands
    flags = {
        name: {x for p in command.params for x in p.opts} for name, command in commands.items()
    }
    reading = flags["read"] - {
        "--readings",
        "--repairs",
        "--demand",
        "--lives",
        "--time-unit",
        "file",
    }
    assert {"--column", "--sheet", "--start", "--wide", "--skip-outside"} <= reading
    for name in commands.keys() - {"run", "template", "site"}:
        assert reading <= flags[name], name
    # A site reads only a log of orders, in which it finds the components itself.
    of_any_file = {"--column", "--sheet", "--header-row", "--encoding", "--decimal", "--day-first"}
    assert of_any_file <= reading & flags["site"]


def test_an_option_reaches_whichever_file_needs_it(file):
    readings = file("Pumpe,Datum,W / A,2023-02-20,1 / A,2022-01-20,2", "readings.csv")
    lives = file("Asset,Eingebaut,Removed,Status / A,2023-01-20,,running", "lives.csv")
    words = ["read", str(readings), "--readings", "--lives", str(lives), "--end", "2023-12-31"]
    words += [f"--column={x}" for x in ("unit=Pumpe", "date=Datum", "installed=Eingebaut")]
    assert "--skip-outside" in " ".join(CliRunner().invoke(app, words).output.split())
    said = CliRunner().invoke(app, [*words, "--skip-outside"])
    assert said.exit_code == 0 and " 31.0 " in said.output
    assert "'Typo'" in CliRunner().invoke(app, [*words, "--column=x=Typo"]).output
    demand = CliRunner().invoke(app, ["read", str(file("Part,Jan,Feb / S,1,2")), "--demand"])
    assert "1 part in 2 periods" in demand.output
