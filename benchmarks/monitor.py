"""Time `bayescbm monitor`, and its update a month later, each in a process of its own.

python -m benchmarks.monitor [FLEET ...] [--public DIR]

A fleet is UNITSxREADINGS, which is simulated, or belts or coatings. With --example, write the
simulated readings of the shipped study `liner_wear` instead.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import process

EXAMPLE = Path(__file__).parents[1] / "bayescbm" / "data" / "cases" / "liner_wear_simulated.csv"
BAYESCBM = Path(sys.executable).with_name("bayescbm")
COSTS = ["--preventive=1000", "--failure=8000", "--inspection=40"]
REAL = {"belts": ("wear", 10), "coatings": ("damage", -0.4)}


def fleet(units: int, readings: int, seed: int = 0) -> pd.DataFrame:
    """Simulate liners that wear ever faster to 10 mm. Every third is still in service."""
    rng, parts = np.random.default_rng(seed), []
    for unit in range(units):
        life, power = 400 * rng.lognormal(0, 0.3), 1.5 * rng.lognormal(0, 0.1)
        end = life * (rng.uniform(0.2, 0.97) if unit % 3 == 0 else 1.05)
        ages = np.linspace(end / readings, end, readings).round(1 if readings < 500 else 3)
        wear = 10 * (ages / life) ** power + rng.normal(0, 0.15, readings)
        name = f"L{unit + 1:02}"
        parts.append(pd.DataFrame({"unit": name, "time": ages, "wear_mm": wear.round(2)}))
    return pd.concat(parts, ignore_index=True)


def timed(name: str, public: Path) -> str:
    """The update brings the last reading of every third unit. The first run has all the others."""
    if name in REAL:
        measure, threshold = REAL[name]
        readings = pd.read_csv(public / f"{name}_readings.csv")[["unit", "time", measure]]
    else:
        readings, threshold = fleet(*map(int, name.split("x"))), 10
    new = readings.groupby("unit").tail(1)[::3]
    with tempfile.TemporaryDirectory() as folder:
        first, later, out = (Path(folder, x) for x in ("first.csv", "later.csv", "out"))
        readings.drop(new.index).to_csv(first, index=False)
        new.to_csv(later, index=False)
        command = [BAYESCBM, "monitor", first, f"--threshold={threshold}", *COSTS, "--out", out]
        _, took, memory = process(command)
        _, again, _ = process([BAYESCBM, "update", out, "--readings", later, "--out", out])
    return f"{took:.1f} s, {memory:.2f} GB; update {again:.1f} s, or {again / took:.2f} of that"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=["50x50", "20x2000", *REAL])
    parser.add_argument("--public", type=Path, default=Path("../shared/data/public"))
    parser.add_argument("--example", action="store_true")
    given = parser.parse_args()
    if given.example:
        fleet(24, 10).to_csv(EXAMPLE, index=False)
    else:
        timed("12x10", given.public)  # compiles
        for name in given.fleets:
            print(f"{name}: {timed(name, given.public)}", flush=True)
