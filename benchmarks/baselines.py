"""The demand baselines against statsforecast, part by part.

python -m benchmarks.baselines CARPARTS

statsforecast needs an older pandas, so uv runs it in an environment of its own.
"""

import io
import subprocess
import sys

import pandas as pd

import bayescbm as cbm

PEER = """
import sys, pandas as pd
from statsforecast.models import CrostonClassic, CrostonSBA, SimpleExponentialSmoothing
peers = dict(smoothing=SimpleExponentialSmoothing(0.1), croston=CrostonClassic(), sba=CrostonSBA())
series = pd.read_csv(sys.argv[1]).dropna().sort_values("month").groupby("part")["demand"]
found = {name: series.apply(lambda x: peer.forecast(x.to_numpy(float), 1)["mean"][0])
         for name, peer in peers.items()}
print(pd.DataFrame(found).to_csv())
"""

if __name__ == "__main__":
    ours = cbm.fleet.demand_baselines(cbm.read_demand(sys.argv[1]))
    apart = ["uv", "run", "--isolated", "--no-project", "--with", "statsforecast>=2,<3", "python"]
    printed = subprocess.check_output([*apart, "-c", PEER, sys.argv[1]], text=True)
    for name, theirs in pd.read_csv(io.StringIO(printed), index_col="part").items():
        worst = (ours[name] - theirs).abs().max(skipna=False)
        print(f"{name}: {len(theirs)} parts, sum {theirs.sum():.4f}, differs by {worst:.1e}")
    print(ours["pattern"].value_counts().to_string())
