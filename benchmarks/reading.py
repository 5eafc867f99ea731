"""Time and memory of reading large files, beside pandas on the clean one.

python -m benchmarks.reading [ROWS ...]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import process

SCRIPT = """
import sys, time, pandas as pd, bayescbm as cbm
cbm.read_lives, cbm.read_work_orders, cbm.read_readings
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1e3
before, start = peak(), time.perf_counter()
rows = len({call})
assert "pymc" not in sys.modules
print(f"{{rows:9,}} rows {{time.perf_counter() - start:5.2f}} s {{peak() - before:5.0f}} MB")
"""


def write_files(size, folder):
    rng = np.random.default_rng(0)
    time, failed = (5000 * rng.weibull(2, size)).round(1) + 1, rng.integers(0, 2, size)
    lives = pd.DataFrame({"unit": [f"P{i}" for i in range(size)], "time": time, "failed": failed})
    lives.to_csv(folder / "clean.csv", index=False)
    messy = lives.assign(failed=np.where(failed, "F", "S")).set_axis(
        ["ID", "Age", "Status"], axis=1
    )
    text = "Pump lives\n\n" + messy.to_csv(index=False, sep=";", decimal=",")
    (folder / "messy.csv").write_text(text, encoding="utf-16", newline="\r\n")
    days = pd.date_range("2000-01-01", periods=8000).strftime("%d/%m/%Y")
    orders = {"date": rng.choice(days, size), "asset": rng.integers(0, size // 20, size)}
    orders["type"] = np.where(failed, "PM01", "PM02")
    pd.DataFrame(orders).to_csv(folder / "orders.csv", index=False)
    row = np.arange(size)
    readings = pd.DataFrame({"Asset": [f"P{i}" for i in row // 100], "Hours": 50 * (row % 100)})
    iron = rng.gamma(2, 5, size).round(1)
    readings.assign(Fe=iron, Cu=iron / 2).to_csv(folder / "readings.csv", index=False)
    cells = np.where(iron < 1, "<1", np.where(rng.random(size) < 0.01, "Bad", iron.astype(str)))
    long = readings.assign(Hours=50 * (row % 100 // 2), Parameter=np.where(row % 2, "Fe", "Cu"))
    long.assign(Value=cells, Unit="ppm").to_csv(folder / "long.csv", index=False, sep=";")


CASES = {
    "pandas.read_csv, clean": ("clean.csv", "pd.read_csv(sys.argv[1])"),
    "clean": ("clean.csv", "cbm.read_lives(sys.argv[1])"),
    "UTF-16, decimal commas, words": ("messy.csv", "cbm.read_lives(sys.argv[1])"),
    "readings": ("readings.csv", "cbm.read_readings(sys.argv[1])"),
    "long readings, limits, states": ("long.csv", "cbm.read_readings(sys.argv[1])"),
    "work orders, day first": (
        "orders.csv",
        "cbm.read_work_orders(sys.argv[1], end='last', failure='PM01', preventive='PM02')",
    ),
}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for size in map(int, sys.argv[1:] or (100_000, 1_000_000, 4_000_000)):
            write_files(size, Path(folder))
            for name, (file, call) in CASES.items():
                command = [sys.executable, "-c", SCRIPT.format(call=call), Path(folder) / file]
                print(f"{name:32}{process(command)[0]}", end="", flush=True)
