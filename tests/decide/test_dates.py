"""The register, and dates on work lists."""

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayescbm as cbm
from bayescbm.cli.app import app
from bayescbm.data.register import day_numbers
from bayescbm.errors import DataError

WORK = pd.DataFrame(
    {"unit": ["P1 2024-01-01", "p10", "P2", "P3"], "at": [300, 300, np.inf, 900], "age": 100.0}
)
REGISTER = """Asset,Hours a day,Out of service,Date,Meter
P1,20,,,
P10,,,2023-01-01,0
P10,,,2024-01-01,7300
P10,,,2024-12-31,10950
P2,5,,,
P3,10,2025-02-01,,
"""


def read(tmp_path, text=REGISTER):
    (tmp_path / "assets.csv").write_text(text)
    return cbm.read_register(tmp_path / "assets.csv")


def days(work):
    return (work["date"] - pd.Timestamp("2025-01-01")).dt.days.fillna(-1).tolist()


def test_each_unit_runs_at_its_own_assets_pace(tmp_path):
    register = read(tmp_path)
    work = cbm.decide.with_dates(WORK, "2025-01-01", register=register, time_unit="hours")
    assert days(work) == [10, 20, -1, -1] and "5 to 20 hours a day" in work.attrs["dates"]
    at = day_numbers(pd.to_datetime(["2022-12-31", "2023-01-11", "2025-01-02"]).to_numpy())
    assert register.used("P10", at).tolist() == [-10, 200, 10_970]


def test_hours_never_become_days_unless_told_how():
    with pytest.raises(DataError, match="how many a day"):
        cbm.decide.with_dates(WORK, "2025-01-01", time_unit="hours")
    assert days(cbm.decide.with_dates(WORK, "2025-01-01", per_day=8)) == [25, 25, -1, 100]
    assert days(cbm.decide.with_dates(WORK, "2025-01-01", time_unit="weeks"))[0] == 1400


@pytest.mark.parametrize(
    ("rows", "error"),
    [
        ("P1,25,,,", "only 24 hours"),
        ("P1,,,2024-01-01,50\nP1,,,2024-02-01,40", "runs back"),
        ("P1,,,2024-01-01,50\nP1,,,,60", "has no date"),
        ("P1,10,,,\nP1,12,,,", "says otherwise"),
    ],
)
def test_a_register_that_cannot_be_right_is_refused(rows, error, tmp_path):
    with pytest.raises(DataError, match=error):
        read(tmp_path, REGISTER + rows.replace("P1", "P9"))


def test_a_commands_work_list_gets_dates(tmp_path):
    words = ["run", "pumps", "--today", "2025-01-01", "--out", str(tmp_path)]
    assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
    work = pd.read_csv(tmp_path / "work_list.csv", parse_dates=["date"])
    assert days(work) == (work["at"] - work["age"]).floordiv(1).tolist()
    assert f"({work['date'].max():%Y-%m-%d})" in (tmp_path / "report.html").read_text("utf-8")
