"""A whole site: `python -m benchmarks.site {words,years,coverage,speed} [SITES]`.

`site_labels.csv` is model-labelled: for random rows of the excavator log, the assembly or wear part
that was changed out, if any, and its side. Hoses, seals, filters, switches and fasteners are none.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bayescbm.site.plan import Site
from benchmarks.timing import process
from tests.simulated import sites

LOG = Path(__file__).parents[2] / "shared" / "data" / "public" / "excavator_work_orders.csv"
SAME = {
    "tooth": "tooth|tip|adaptor",
    "gearbox": "box|pto",
    "roller": "roller",
    "starter": "starter",
}


def words():
    account = Site.of({"log": str(LOG)}).plan().account().set_index("row")
    labels = pd.read_csv(Path(__file__).with_name("site_labels.csv")).fillna("")
    labels = labels.join(account, on="row")
    labels["found"] = labels["counted_as"].str.contains("replacement")
    names = zip(labels["component"], labels["replaced"], strict=True)
    same = [y != "" and any(z in x for z in SAME.get(y, y).split("|")) for x, y in names]
    labels["right"] = labels["found"] & np.array(same)
    for name, own in labels.groupby("sample"):
        right, found, true = own["right"], own["found"], own["replaced"] != ""
        sided = own[right & (own["side"] != "") & own["position"].str.contains("left|right")]
        sides = sum(x in y for x, y in zip(sided["side"], sided["position"], strict=True))
        share = own["cost"][right].sum() / own["cost"][true].sum()
        print(
            f"{name}, {len(own)} orders: precision {right.sum()}/{found.sum()}, recall "
            f"{right.sum()}/{true.sum()}, by cost {share:.0%}, sides {sides}/{len(sided)}"
        )


def spent_after(log, end):
    since = (log["date"] - pd.Timestamp(end)).dt.days
    return log["cost"][since.between(1, 365)].sum()


def years():
    rows = {}
    for year in range(2005, 2011):
        site = Site.of({"log": str(LOG), "end": f"{year}-12-31"})
        plan = site.plan()
        rows[year + 1] = plan.now.total | {
            "ledger": spent_after(site.log, f"{year}-12-31"),
            "last_year": plan.last_year,
            "checks_passed": float(not plan.past.caveats),
        }
    table = pd.DataFrame(rows).T
    print(table.round())
    for name in ("expected", "last_year"):
        print(name, f"mean error {(table[name] / table['ledger'] - 1).abs().mean():.0%}")


def coverage(count=100):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(1, count + 1):
            log, register, _ = sites.site(seed, 4 + seed % 9, 7, sites.random_kinds(seed))
            log.to_csv(Path(folder, "log.csv"), index=False)
            register.to_csv(Path(folder, "assets.csv"), index=False)
            values = {"log": "log.csv", "end": "2024-12-31"} | (
                {"register": "assets.csv"} if seed % 2 else {}
            )
            plan = (site := Site.of(values, folder=Path(folder))).plan()
            facts = {"ledger": spent_after(site.log, "2024-12-31"), "last_year": plan.last_year}
            rows.append(plan.now.total | facts | {"alarm": bool(plan.past.caveats)})
            if seed % 20 == 0 or seed == count:
                x = pd.DataFrame(rows)
                errors = [np.abs(x[k] / x["ledger"] - 1).mean() for k in ("expected", "last_year")]
                print(
                    f"{seed}: held {x['ledger'].between(x['lower'], x['upper']).mean():.0%}, "
                    f"above {(x['ledger'] > x['upper']).mean():.0%}, "
                    f"ratio {x['expected'].sum() / x['ledger'].sum():.3f}, error "
                    f"{errors[0]:.0%} (naive {errors[1]:.0%}), alarms {x['alarm'].mean():.0%}",
                    flush=True,
                )


def speed():
    log, rng = pd.read_csv(LOG, parse_dates=[0]), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        for times in (1, 10):
            copies = [log.assign(Asset=log["Asset"] + str(x) * (times > 1)) for x in range(times)]
            for copy in copies[1:]:
                copy["BscStartDate"] -= pd.to_timedelta(rng.integers(0, 20, len(log)), "D")
            pd.concat(copies).to_csv(file := Path(folder, f"{times}.csv"), index=False)
            script = (
                "import atexit, time; atexit.register(lambda: print(time.process_time())); "
                "from bayescbm.cli.app import main; main()"
            )
            command = ["site", file, "--end", "2010-12-31", "--out", Path(folder, str(times))]
            said, seconds, memory = process([sys.executable, "-c", script, *command])
            cpu = float(said.split()[-1])
            print(
                f"{5 * times} assets: {seconds:.0f} s ({cpu:.0f} s of CPU), {memory:.2f} GB",
                flush=True,
            )


if __name__ == "__main__":
    run = {x.__name__: x for x in (words, years, coverage, speed)}[sys.argv[1]]
    run(*map(int, sys.argv[2:]))
