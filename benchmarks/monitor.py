"""Time `bayescbm monitor` on a simulated fleet: python -m benchmarks.monitor [UNITS] [READINGS].

With --example, write the simulated readings of the shipped study `liner_wear` instead.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLE = Path(__file__).parents[1] / "bayescbm" / "data" / "cases" / "liner_wear_simulated.csv"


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


def main(units: int = 50, readings: int = 50) -> None:
    """Run the command once, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        fleet(units, readings).to_csv(file := Path(folder) / "readings.csv", index=False)
        command = [sys.executable, "-c", "from bayescbm.cli.app import main; main()", "monitor"]
        options = ["--threshold=10", "--preventive=1000", "--failure=8000", "--inspection=40"]
        start = time.perf_counter()
        subprocess.run([*command, file, *options, "--out", folder], check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"{units} units of {readings} readings: {time.perf_counter() - start:.0f} s, "
        f"{used.ru_utime + used.ru_stime:.0f} s of CPU, {used.ru_maxrss / 2**20:.2f} GB"
    )


if __name__ == "__main__":
    if "--example" in sys.argv:
        fleet(24, 10).to_csv(EXAMPLE, index=False)
    else:
        main(*map(int, sys.argv[1:]))
