"""The published cases that ship with the package."""

from pathlib import Path

import pandas as pd

__all__ = ["ball_mill", "fan_blade_lives", "fan_blade_readings", "gearbox_bearings", "pumps"]

CASES = Path(__file__).parent / "data" / "cases"


def pumps() -> pd.DataFrame:
    """Load 27 lives of 8 slurry pumps, in days.

    From Vlok and Coetzee, "Advances in renewal decision-making utilising the proportional
    hazards model with vibration covariates", section 5.1.

    Returns
    -------
    DataFrame
        `unit` (the pump and the number of its life), `pump`, `time`, `failed` and `ending`.
    """
    return _case("pumps", "days")


def fan_blade_lives() -> pd.DataFrame:
    """Load the lives of 7 fan blades that were run to failure, in cycles.

    From Lelo, "Forecasting spare parts demand using condition monitoring information",
    tables 3.4 to 3.10. The tests were made by Brits.

    Returns
    -------
    DataFrame
        `unit`, `time` and `failed`.
    """
    return _case("fan_blade_lives", "cycles")


def fan_blade_readings() -> pd.DataFrame:
    """Load the readings of the blades in `fan_blade_lives`, from the same tables.

    Returns
    -------
    DataFrame
        `unit`, `time`, `crack_mm`, and `frequency_hz` (from a finite-element model).
    """
    return _case("fan_blade_readings", "cycles")


def gearbox_bearings() -> pd.DataFrame:
    """Load 12 renewals of gearbox bearings.

    From Yang, Kang and Wang, "A joint optimal policy of inspection and age based replacement
    based on a three-stage failure process", table 1 and section 5.3.

    Returns
    -------
    DataFrame
        `unit`, `time`, `outcome` and `last_inspection`.
    """
    return _case("gearbox_bearings", None)  # the paper names no unit of time


def ball_mill() -> pd.DataFrame:
    """Load 13 times to failure of a ball mill component, in whole days. Two are 0.

    From van Zyl, "A predictive method that allows a condition-based maintenance implementation
    based on failure statistics and partial knowledge of failure mechanisms", table C.1.

    Returns
    -------
    DataFrame
        `time` and `failed`.
    """
    return _case("ball_mill", "days")


def _case(name: str, time_unit: str | None) -> pd.DataFrame:
    table = pd.read_csv(CASES / f"{name}.csv", dtype={"time": float})
    if time_unit:
        table.attrs["time_unit"] = time_unit
    return table
