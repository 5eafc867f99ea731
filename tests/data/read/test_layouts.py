"""The layouts of other tools, and tables that are not what they seem."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import bayescbm as cbm
from bayescbm.data.lives import bounds
from bayescbm.data.source import Source
from bayescbm.support import limits

INF = np.inf


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "lives.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return tmp_path / "lives.csv"

    return write


def tally(lives):
    """Give the number of units for each (lower, upper, entry)."""
    rows = pd.DataFrame(bounds(lives)._asdict()).round(6)
    return rows.groupby(["lower", "upper", "entry"])["weight"].sum().to_dict()


def plain(*rows):
    return {(low, high, 0): count for low, high, count in rows}


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("Hours,Censor,Frequency / 30,F,2 / 90,C,19", plain((30, 30, 2), (90, INF, 19))),
        ("hours,event,count / 50,Left,2 / 50,Right,8", plain((0, 50, 2), (50, INF, 8))),
        ("Last Inspected,State,Time / 10,F,20 / 40,S,40", plain((10, 20, 1), (40, INF, 1))),
        ("Start,End,Frequency / *,5,4 / 5,9,7 / 9,*,6", plain((0, 5, 4), (5, 9, 7), (9, INF, 6))),
        ("x,c,n,tl / 4,0,1,1 / 6,-1,2,0 / 9,1,3,0", {(4, 4, 1): 1} | plain((0, 6, 2), (9, INF, 3))),
        ("left,right,qty / 0,5,4 / 7,7,1 / 9,-1,6", plain((0, 5, 4), (7, 7, 1), (9, INF, 6))),
        ("failures,right censored / 4,9 / ,9", plain((4, 4, 1), (9, INF, 2))),
        ("Hours,Failures,Suspensions / 4,2,0 / 9,1,5", plain((4, 4, 2), (9, 9, 1), (9, INF, 5))),
        (
            "Month,Shipped,Feb 2024,Mar 2024 / Jan 2024,20,2,4 / Feb 2024,30,,3",
            plain((1, 1, 5), (2, 2, 4), (2, INF, 14), (1, INF, 27)),
        ),
        (
            "Month,Sales,Dec,Jan / Nov,20,2,4 / Dec,30,,3",
            plain((1, 1, 5), (2, 2, 4), (2, INF, 14), (1, INF, 27)),
        ),
        ("Hours,4,6,9 / Status,F,F,S", plain((4, 4, 1), (6, 6, 1), (9, INF, 1))),
        ("kilocycles,failed / 1.5,1", plain((1500, 1500, 1))),
        ("Life (thousands of hours),failed / 2,0", plain((2000, INF, 1))),
        ("Life,Unit,Status / 30,hours,F / 2,days,S", plain((30, 30, 1), (48, INF, 1))),
        (
            "Serial,Start (h),End (h),Status / A,21000,25100,F / B,25100,25200,S",
            plain((4100, 4100, 1), (100, INF, 1)),
        ),
        ("Age at start,Age,Failed / 30,41,1", {(41, 41, 30): 1}),
        ("id,start,stop,event / 1,0,5,0 / 1,5,9,1", {(5, INF, 0): 1, (9, 9, 5): 1}),
        ("Serial,Hours,Status / A,4,F / B,6,F / Total,10,", plain((4, 4, 1), (6, 6, 1))),
        (
            "Site,Hours,Status / A,4,F / A,6,F / A Total,10, / B,5,S",
            plain((4, 4, 1), (6, 6, 1), (5, INF, 1)),
        ),
        (
            "Serial,Hours,failed / A,4,1 / B,6,1 / C,7,0 / ,17,2",
            plain((4, 4, 1), (6, 6, 1), (7, INF, 1)),
        ),
        ("Owner,Hours,Status / Total,4,F / Shell,6,F", plain((4, 4, 1), (6, 6, 1))),
        (
            "Hours,Status,Side,Remarks,Part number / 4,F,Left,ok,7 / 6,S,Right,leak,9",
            plain((4, 4, 1), (6, INF, 1)),
        ),
    ],
)
def test_each_layout_gives_its_lives(file, text, right):
    assert tally(cbm.read_lives(file(text))) == right


@pytest.mark.parametrize(
    ("text", "question"),
    [
        ("Time,Censor,Freq / 30,1,2 / 90,0,19", "does not say which value"),  # as in Minitab
        ("Time,Censor,Freq / 30,0,2 / 90,1,19", "does not say which value"),  # or as in JMP
        ("hours,status,Anz / 3,F,1 / 5,F,2 / 9,S,40", "'Anz' may count"),
        ("hours,status,Units count / 3,F,4 / 9,S,5", "'Units count' may count"),
        (
            "age,failed,Alter / 41,1,30 / 44,0,35 / 40,0,28 / 38,1,33 / 9,0,0",
            "'Alter' may be the age at which",
        ),
        ("hours,failed,Kind / 3,1,left censored / 9,1,exact", "'Kind' seems to say"),
        ("hours,failed,Condition / 3,1,broken / 9,1,running", "'Condition' seems to say"),
        ("hours,failed,Last checked / 3,1,2 / 9,0,9", "'Last checked' may bound"),
        ("Life,UOM,Status / 30,hours,F / 2,cycles,S", "cannot be converted"),
        ("hours,status,Frequency / 3,F,1 / 5,F,two / 9,S,40", r"row 3 \('two'\): not a number"),
        ("hours,status,Frequency / 3,F,1 / 5,F, / 9,S,40", "row 3 .*missing"),
        ("x,c,tr / 4,0,9", "truncates on the right"),
        ("Start,End,Status / 30,41,F / 35,44,S", "three ways"),
        ("asset,days,failed / A,20,1 / A,39,1 / A,62,1 / A,70,1", "--running-ages"),
        (
            "Date,Asset,Type,Duration (h) / 2022-01-10,A,CM,6 / 2022-08-02,A,PM,3",
            "log of work orders",
        ),
        ("Age,Install date,Removal date,Status / 12,2021-01-05,2021-11-20,F", "machine's age"),
        ("Hours,Install date,Removal date,Status / 9000,2021-01-05,2021-02-20,F", "machine's age"),
    ],
)
def test_what_could_change_the_answer_is_asked_about(file, text, question):
    with pytest.raises(cbm.DataError, match=question):
        cbm.read_lives(file(text))


def test_the_options_settle_it_and_every_column_is_accounted_for(file):
    path = file("hours,status,Anz,Remark / 3,F,1,a / 5,F,2,b / 9,S,40,c")
    assert cbm.read_lives(path, columns={"count": "Anz"})["count"].sum() == 43
    account = Source.of(cbm.read_lives(path, unused="anz")).account().set_index("column")["read as"]
    assert account.index.tolist() == ["hours", "status", "Anz", "Remark"]
    assert account.tolist()[:3] == ["time", "status", "not used: as you stated"]


def test_running_ages_become_the_lives_between_them(file):
    rng = np.random.default_rng(0)
    lives = pd.DataFrame({"unit": np.repeat(list("ABC"), 4), "time": rng.integers(1, 99, 12)})
    lives["failed"] = [1, 1, 1, 0] * 3
    running = lives.assign(time=lives.groupby("unit")["time"].cumsum())
    assert tally(cbm.read_lives(running)) == tally(lives)
    assert tally(cbm.read_lives(running, running_ages=False)) == tally(running)
    with pytest.raises(cbm.DataError, match="only rise"):
        cbm.read_lives(running.iloc[[3, 0, 2, 1, 5, 7, 4, 6, 10, 8, 11, 9]])


def test_a_cut_off_date_turns_later_failures_into_running_units(file):
    path = file(
        "Serial,Install date,Failure date / A,2021-01-01,2021-01-21 / B,2021-01-01,"
        " / C,2021-01-11,2021-03-01 / D,2021-02-05,"
    )
    assert cbm.read_lives(path, end="2021-03-01")["failed"].tolist() == [1, 0, 1, 0]
    assert tally(cbm.read_lives(path, as_of="2021-01-31")) == plain(
        (20, 20, 1), (30, INF, 1), (20, INF, 1)
    )
    log = file("date,asset,type / 2021-01-01,A,CM / 2021-01-21,A,CM / 2021-03-01,A,CM")
    assert tally(cbm.read_work_orders(log, as_of="2021-01-31")) == plain((20, 20, 1), (10, INF, 1))
    readings = file("unit,date,hours,rms / A,2021-01-01,5,1 / A,2021-03-01,90,2")
    assert cbm.read_readings(readings, as_of="2021-01-31")["time"].tolist() == [5]
    with pytest.raises(cbm.DataError, match="needs dates"):
        cbm.read_lives(file("hours,failed / 5,1"), as_of="2021-01-31")


BARS = "22.03.2025  List  1 / --------- / |Order|Order Type|Bas. start date|Equipment| / ---------"


@pytest.mark.parametrize(
    "text",
    [
        "ID,Date,Type / 1,2021-01-01,CM / 2,2021-01-21,CM / 3,2021-01-26,PM",
        "Date,Asset,Type / 2021-01-01,P-1,CM / 2021-01-21,p-1,CM / 2021-01-26,P-1,PM",
        "Date,Type / 2021-01-01,CM / 2021-01-21,CM / 2021-01-21 13:00,CM / 2021-01-26,PM",
        "date,asset,preventive / 2021-01-01,A,FALSE / 2021-01-21,A,FALSE / 2021-01-26,A,TRUE",
        "WONUM,ASSETNUM,WORKTYPE,STATUS,ACTFINISH / 1,A,CM,CLOSE,2021-01-01 / 2,A,CM,CAN,2021-01-09"
        " / 3,A,EM,COMP,2021-01-21 / 4,A,PM,CLOSE,2021-01-26 / 5,A,PM,WAPPR,",
        f"{BARS} / |1|PM01|01.01.2021|77| / |2|PM01|21.01.2021|77| / --------- / {BARS}"
        " / |3|PM02|26.01.2021|77| / ---------",
    ],
)
def test_work_orders_as_systems_list_them(file, text):
    lives = cbm.read_work_orders(file(text), end="2021-01-29")
    assert tally(lives) == plain((20, 20, 1), (5, INF, 1), (3, INF, 1))


def test_an_end_date_includes_its_day_and_doubts_about_a_log_are_asked(file):
    log = "Date,Asset,Type / 2021-01-01 06:00,A,CM / 2021-01-21 06:00,A,CM"
    assert cbm.read_work_orders(file(log), end="2021-01-21")["time"].tolist() == [20, 0]
    for header, question in (("Pump", "may name the asset"), ("Status", "the work was done")):
        text = f"Date,Type,{header} / 2021-01-01,CM,X / 2021-01-05,CM,Y / 2021-01-09,CM,X"
        with pytest.raises(cbm.DataError, match=question):
            cbm.read_work_orders(file(text), end="2021-01-21")


def coded(lives, failure, other):
    return np.where(lives["failed"], failure, other)


def dated(lives):
    removed = pd.Timestamp("2024-06-30") - pd.to_timedelta(lives.index * lives["failed"], "D")
    lives = lives.assign(off=removed, on=removed - pd.to_timedelta(lives["time"], "D"))
    return lives["on"].dt.date, lives["off"].dt.date.where(lives["failed"] == 1)


def listed_apart(lives):
    parts = [lives[lives["failed"] == kind].reset_index() for kind in (1, 0)]
    names = ("failures", "number of failures", "right censored", "number of right censored")
    return dict(zip(names, (x[name] for x in parts for name in ("time", "count")), strict=True))


LAYOUTS = {
    "ours": lambda x: {"time": x.time, "failed": x.failed, "count": x["count"]},
    "Minitab": lambda x: {"Hours": x.time, "Censor": coded(x, "F", "C"), "Frequency": x["count"]},
    "Minitab, coded": lambda x: {"Hours": x.time, "Censor": x.failed, "Frequency": x["count"]},
    "Minitab, arbitrary": lambda x: {
        "Start": x.time,
        "End": x.time.astype(str).where(x.failed == 1, "*"),
        "Frequency": x["count"],
    },
    "JMP": lambda x: {"Time": x.time, "Censor": 1 - x.failed, "Freq": x["count"]},
    "Weibull++": lambda x: {
        "Number in State": x["count"],
        "State F or S": coded(x, "F", "S"),
        "State End Time (Hr)": x.time,
    },
    "XCN": lambda x: {
        "event time": x.time,
        "censor code": 1 - x.failed,
        "number of events": x["count"],
    },
    "FNRN": listed_apart,
    "SurPyval": lambda x: {"x": x.time, "c": 1 - x.failed, "n": x["count"]},
    "WeibullR": lambda x: {
        "left": x.time,
        "right": x.time.where(x.failed == 1, -1),
        "qty": x["count"],
    },
    "thousands": lambda x: {
        "kilocycles": x.time / 1000,
        "event": coded(x, "Failed", "Censored"),
        "count": x["count"],
    },
    "dates": lambda x: dict(
        zip(("Install date", "Failure date", "Qty"), (*dated(x), x["count"]), strict=True)
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_random_lives_come_back_or_are_refused_and_never_as_others(layout, tmp_path):
    read, path = 0, tmp_path / "lives.csv"
    for seed in range(12):
        rng = np.random.default_rng(seed)
        size = rng.integers(4, 15)
        failed = np.append([1, 0], rng.integers(2, size=size - 2))
        count = np.where(failed, rng.integers(1, 4, size), rng.integers(1, 90, size))
        lives = pd.DataFrame({"time": rng.integers(1, 999, size), "failed": failed, "count": count})
        table = pd.DataFrame(LAYOUTS[layout](lives))
        extras = {
            "Remarks": ["leak", "", "noisy"],
            "Location": ["Left", "Right"],
            "Cost": [95, 120.5],
        }
        for name in rng.choice(list(extras), rng.integers(4), replace=False):
            table[name] = rng.choice(extras[name], len(table))
        table = table.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
        on_its_side = seed % 4 == 3 and layout not in (
            "FNRN",
            "dates",
            "SurPyval",
            "WeibullR",
            "Minitab, arbitrary",
        )
        (table.T if on_its_side else table).to_csv(path, index=on_its_side, header=not on_its_side)
        try:
            found = cbm.read_lives(path, end="2024-06-30")
        except cbm.DataError as error:
            assert "'Censor'" in str(error)
            continue
        assert tally(found) == tally(lives)
        read += 1
    assert read == {"Minitab, coded": 0, "JMP": 0}.get(layout, 12)


def test_a_small_file_that_unpacks_to_gigabytes_is_refused(tmp_path):
    text = pa.DictionaryArray.from_arrays(np.zeros(100_000, dtype=np.int32), ["x" * 200_000])
    table = pa.table({"time": np.ones(100_000), "remark": text})
    pyarrow.parquet.write_table(table, tmp_path / "small.parquet", store_schema=False)
    with pytest.raises(cbm.DataError, match="unpacks to more"):
        cbm.read_lives(tmp_path / "small.parquet", all_failed=True)


def test_limits_follow_the_memory(monkeypatch):
    for memory, rows in ((2e9, 4_000_000), (8e9, 8_000_000), (1e12, limits.ROWS)):
        monkeypatch.setattr(limits, "_memory", lambda memory=memory: int(memory))
        assert limits.affordable("rows", limits.ROWS) == rows
