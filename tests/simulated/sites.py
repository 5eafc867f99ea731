"""Whole sites' logs, from code that shares nothing with the package.

`python -m tests.simulated.sites` writes the shipped quarry.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Kind(NamedTuple):
    names: tuple[str, ...]
    sides: bool
    shape: float
    scale: float  # hours
    cost: float
    planned_at: float = np.inf


QUARRY = (
    Kind(("engine", "engine", "eng", "engine assy"), False, 3.5, 13_000, 90_000, 12_000),
    Kind(
        ("final drive", "final drive", "drive final", "final drvie"),
        True,
        3.0,
        9_000,
        32_000,
        11_000,
    ),
    Kind(("hoist cylinder", "hoist cyl", "hoist cylnder"), True, 2.4, 7_000, 9_000),
    Kind(("water pump", "water pump", "water pmp"), False, 1.0, 4_000, 2_500),
    Kind(("alternator", "alternator", "alt"), False, 1.1, 5_000, 1_400, 2_500),
    Kind(("transmission",), False, 3.0, 45_000, 60_000),
)
_SIDES = {"left": ("LH", "L/H", "left", "left hand"), "right": ("RH", "R/H", "right", "RHS")}
_PLANNED = ("Change out {}", "C/O {} on hours", "Replace {}")
_FAILED = ("Replace {}", "{} failed - replace", "C/O {}", "Replace u/s {}", "{} failure")
_SMALL = (
    *("Oil leak on engine", "Engine won't start", "Replace engine oil hose", "Inspect final drive"),
    *("Repair hoist cyl hose", "Repair headlight", "Weld crack in tray", "Replace air filters"),
    *(
        "Tighten alternator bolts",
        "Check transmission noise",
        "Grease line broken",
        "Horn not working",
    ),
)


def site(seed, assets=8, years=6, kinds=QUARRY, small_jobs=25):
    """Give a log, its register, and each order's true `component` and `position`."""
    rng, start, days = np.random.default_rng(seed), pd.Timestamp("2019-01-01"), 365.25 * years
    rows, register = [], []
    for number in range(assets):
        asset, pace = f"HT{number + 1:02}", int(rng.integers(10, 17))
        begins = 0 if number % 4 else int(rng.integers(0, 500))
        register.append((asset, "haul truck", start + pd.Timedelta(days=begins), pace))
        for kind in kinds:
            for side in _SIDES if kind.sides else [""]:
                day = begins
                while True:
                    life, due = kind.scale * rng.weibull(kind.shape), kind.planned_at
                    due *= rng.lognormal(0, 0.08)
                    if (day := day + min(life, due) / pace) >= days:
                        break
                    name = f"{rng.choice(_SIDES[side]) if side else ''} {rng.choice(kind.names)}"
                    text = rng.choice(_FAILED if life < due else _PLANNED).format(name.strip())
                    cost = kind.cost * (2.0 if life < due else 1) * rng.lognormal(0, 0.15)
                    order = "Breakdown" if life < due else "Planned"
                    rows.append((day, asset, order, text, cost, kind.names[0], side))
        for day in rng.uniform(begins, days, rng.poisson(small_jobs * (days - begins) / 365.25)):
            rows.append(
                (day, asset, "Corrective", rng.choice(_SMALL), rng.lognormal(6.5, 1), "", "")
            )
    columns = ["Date", "Asset", "Work type", "Description", "Cost", "component", "position"]
    log = pd.DataFrame(rows, columns=columns).sort_values("Date", ignore_index=True)
    log["Date"], log["Cost"] = start + pd.to_timedelta(log["Date"] // 1, "D"), log["Cost"].round()
    listed = pd.DataFrame(register, columns=["Asset", "Type", "In service", "Hours a day"])
    return log[columns[:5]], listed, log[columns[5:]]


def random_kinds(seed):
    """Give the quarry's components other lives, costs and practices."""
    rng = np.random.default_rng([seed, 1])
    return [
        x._replace(
            shape=rng.uniform(0.9, 4),
            scale=(scale := x.scale * rng.lognormal(0, 0.4)),
            cost=x.cost * rng.lognormal(0, 0.7),
            planned_at=scale * rng.uniform(0.6, 1.2) if rng.random() < 0.4 else np.inf,
        )
        for x in QUARRY
    ]


if __name__ == "__main__":
    cases = Path(__file__).parents[2] / "bayescbm" / "data" / "cases"
    log, register, _ = site(0)
    log.to_csv(cases / "quarry_orders_simulated.csv", index=False, float_format="%.0f")
    register.to_csv(cases / "quarry_assets_simulated.csv", index=False)
