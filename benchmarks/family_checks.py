"""False alarms and power of the checks of hazards, signals and stages, with values fixed.

python -m benchmarks.family_checks [NAME ...] [--fleets 20]
"""

import argparse
from collections import Counter

from tests.simulated import misfits


def failed(fit):
    return [x.check for x in fit.findings if not x.passed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="cases and faults; all, unless given")
    parser.add_argument("--fleets", type=int, default=20)
    given = parser.parse_args()
    seeds, names = range(given.fleets), given.names or [*misfits.RIGHT, *misfits.WRONG]
    for name in (x for x in misfits.RIGHT if x in names):
        for size in (15, 60, 200):
            found = [failed(misfits.at_truth(name, size, seed)) for seed in seeds]
            which = dict(Counter(check for checks in found for check in checks))
            print(
                f"{name}, {size} units: {sum(map(bool, found))} of {len(seeds)}", which, flush=True
            )
    for fault in (x for x in misfits.WRONG if x in names):
        check, make = misfits.WRONG[fault]
        caught = sum(check in failed(make(60, seed)) for seed in seeds)
        print(f"{fault}, 60 units: {check} fails {caught} of {len(seeds)}", flush=True)
