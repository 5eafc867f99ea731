import pandas as pd
import pytest

import bayescbm as cbm

DATES = ["2024-01-11", "2024-01-31", "2024-02-05"]
WINDOW = {"installed": "2024-01-01", "end": "2024-02-10"}


def test_every_form_gives_the_same_repairs():
    ages = pd.DataFrame({"Asset": "a", "Age": [10, 30, 35, 40], "Status": ["repair"] * 3 + ["end"]})
    log = pd.DataFrame({"asset": "a", "date": DATES, "type": "breakdown"})
    plain = pd.DataFrame({"unit": "a", "time": ages["Age"], "failed": [1, 1, 1, 0]})
    for found in (
        cbm.read_repairs(ages),
        cbm.read_repairs(ages[:3], end=40),
        cbm.read_repairs(ages.assign(Age=[10, 20, 5, 5]), running_ages=False),
        cbm.read_repairs(log, **WINDOW),
        cbm.read_repairs(cbm.read_work_orders(log, **WINDOW)),
        cbm.read_repairs(cbm.read_lives(plain, running_ages=True)),
    ):
        assert found[list(plain)].to_numpy().tolist() == plain.to_numpy().tolist()


def test_what_could_mislead_is_refused():
    gaps = pd.DataFrame({"unit": "a", "time": [10, 20, 5, 6], "failed": [1, 1, 1, 0]})
    with pytest.raises(cbm.DataError, match="running_ages=False"):
        cbm.read_repairs(gaps)
    with pytest.raises(cbm.DataError, match="not a finite number"):
        cbm.read_repairs(gaps.assign(time=[float("inf"), 20, 30, 40]))
    with pytest.raises(cbm.DataError, match="no status column"):
        cbm.read_repairs(gaps[["unit", "time"]])
    with pytest.raises(cbm.DataError, match="not lives"):
        cbm.Weibull().fit(cbm.read_repairs(gaps, running_ages=False))
    log = pd.DataFrame({"asset": "a", "date": DATES, "type": "breakdown"})
    with pytest.raises(cbm.DataError, match="installed="):
        cbm.read_repairs(cbm.read_work_orders(log, end="2024-02-10"))
