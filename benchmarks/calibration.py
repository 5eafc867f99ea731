"""Simulation-based calibration of every model family.

python -m benchmarks.calibration [CASE ...] [--fits 200] [--plots DIR]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib import pyplot as plt
from scipy import stats

from tests.simulated import cases
from tests.simulated.cracks import PLATE
from tests.simulated.lifetimes import WEAK
from tests.simulated.ranks import ranks, verdict
from tests.simulated.wear import ONSET_PATH

BINS = 10


def rank_plot(name, table, path):
    shares = table.drop(columns="divergent")
    count = shares.shape[1]
    columns = min(count, 4)
    rows = -(-count // columns)
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(2.3 * max(columns, 2), 1.7 * rows + 0.4),
        squeeze=False,
        layout="constrained",
    )
    for ax, parameter in zip(axes.flat, shares, strict=False):
        ax.axhspan(*stats.binom.interval(0.99, len(table), 1 / BINS), color="#dddddd")
        ax.hist(shares[parameter], np.linspace(0, 1, BINS + 1), color="#0072b2", rwidth=0.85)
        ax.set_title(parameter, fontsize=9)
    for ax in axes.flat[count:]:
        ax.remove()
    figure.suptitle(f"{name}: ranks of {len(table)} truths (grey: 99% range)", fontsize=10)
    figure.savefig(path, dpi=80)
    plt.close(figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE")
    parser.add_argument("--fits", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--plots", type=Path, help="a folder for the rank plots")
    given = parser.parse_args()
    every = cases() | {"weibull_share": WEAK, "paris_plate": PLATE, "onset_path": ONSET_PATH}
    for name in given.names or every:
        start = time.perf_counter()
        table = ranks(every[name], range(given.first_seed, given.first_seed + given.fits))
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
            rank_plot(name, table, given.plots / f"{name}.png")


if __name__ == "__main__":
    main()
