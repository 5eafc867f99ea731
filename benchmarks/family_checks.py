"""False alarms and power of the checks of hazards, signals and stages, with values fixed.

python -m benchmarks.family_checks [NAME ...] [--fleets 20] [--sizes 15 60 200]
"""

import argparse
from collections import Counter

from tests.simulated import misfits
from tests.simulated.misfits import failed

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="cases, faults and 'misstated'; all, unless given")
    parser.add_argument("--fleets", type=int, default=20)
    parser.add_argument("--sizes", type=int, nargs="+", default=(15, 60, 200))
    given = parser.parse_args()
    seeds, names = range(given.fleets), given.names or [*misfits.RIGHT, *misfits.WRONG, "misstated"]
    for name in (x for x in misfits.RIGHT if x in names):
        for size in given.sizes:
            found = [failed(misfits.at_truth(name, size, seed)) for seed in seeds]
            which = dict(Counter(check for checks in found for check in checks))
            print(
                f"{name}, {size} units: {sum(map(bool, found))} of {len(seeds)}", which, flush=True
            )
    for fault in (x for x in misfits.WRONG if x in names):
        check, make = misfits.WRONG[fault]
        caught = sum(check in failed(make(60, seed)) for seed in seeds)
        print(f"{fault}, 60 units: {check} fails {caught} of {len(seeds)}", flush=True)
    for fault, (check, make) in misfits.MISSTATED.items() if "misstated" in names else ():
        named = fault.split()[1]
        caveats = [failed(make(15, seed)).get(check) for seed in seeds]
        caught = sum(named in getattr(x, "remedy", "") for x in caveats)
        print(f"{fault}, 15 units: {check} names it in {caught} of {len(seeds)}", flush=True)
