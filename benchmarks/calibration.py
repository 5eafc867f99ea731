"""Simulation-based calibration of every model family.

python -m benchmarks.calibration [CASE ...] [--fits 200] [--plots DIR] [--sheet FILE]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from scipy import stats

from tests.simulated import cases
from tests.simulated.cracks import PLATE
from tests.simulated.joint import FURTHER
from tests.simulated.lifetimes import WEAK
from tests.simulated.ranks import ranks, verdict
from tests.simulated.wear import ONSET_PATH

BINS, COLUMNS = 10, 6


def rank_plots(tables, path):
    """Draw a band of histograms for each case, one for each of its parameters."""
    rows = [-(-(table.shape[1] - 1) // COLUMNS) for table in tables.values()]
    heights = [1.5 * count + 0.4 for count in rows]
    figure = plt.figure(figsize=(2.1 * COLUMNS, sum(heights)), layout="constrained")
    bands = figure.subfigures(len(tables), squeeze=False, height_ratios=heights).ravel()
    for band, count, (name, table) in zip(bands, rows, tables.items(), strict=True):
        for at, (parameter, shares) in enumerate(table.drop(columns="divergent").items(), 1):
            ax = band.add_subplot(count, COLUMNS, at)
            ax.axhspan(*stats.binom.interval(0.99, len(table), 1 / BINS), color="#dddddd")
            ax.hist(shares, np.linspace(0, 1, BINS + 1), color="#0072b2", rwidth=0.85)
            ax.set_title(parameter, fontsize=9)
        title = f"{name}: ranks of {len(table)} truths (grey: 99% range)"
        band.suptitle(title, fontsize=10, x=0.01, ha="left")
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--plots", type=Path, help="a folder for the rank plots")
    parser.add_argument("--sheet", type=Path, help="one picture of them all")
    given, tables = parser.parse_args(), {}
    every = cases() | {"weibull_share": WEAK, "paris_plate": PLATE, "onset_path": ONSET_PATH}
    every |= FURTHER
    for name in given.names or every:
        start = time.perf_counter()
        seeds = range(given.first_seed, given.first_seed + given.fits)
        table = tables[name] = ranks(every[name], seeds)
        found = verdict(table)
        # One test for the family: its smallest p-value, corrected for the number of parameters.
        p = min(found["p"].min() * len(found), 1)
        print(
            f"\n{name}: {len(table)} fits in {time.perf_counter() - start:.0f} s, "
            f"{table['divergent'].sum()} with divergences. Coverage {found['50%'].mean():.1%} and "
            f"{found['90%'].mean():.1%}, p = {p:.3f}: {'pass' if p > 0.01 else 'FAIL'}"
        )
        print(found.round(3).to_string(), flush=True)
        if given.plots:
            given.plots.mkdir(parents=True, exist_ok=True)
            rank_plots({name: table}, given.plots / f"{name}.png")
    if given.sheet:
        rank_plots(tables, given.sheet)


if __name__ == "__main__":
    main()
