"""Remaining life of turbofan engines in the C-MAPSS layout, through the public interface alone.

python benchmarks/cmapss.py TRAIN TEST --out FILE [--truth FILE]
python benchmarks/cmapss.py TRAIN --cross-validate [--trend NAME] [--end-spread X]

Each file has `unit`, `time`, and columns of settings and sensors. Training engines ran to failure.
The trend and the index's end spread were chosen by cross-validation on FD001's training engines.
"""

import argparse

import numpy as np
import pandas as pd

import bayescbm as cbm

CAP = 125
SHARES = (np.arange(200) + 0.5) / 200
FOLDS = 5


def learn(train, trend, end_spread, draws=1000):
    settings = [name for name in train if str(name).lower().startswith(("setting", "op"))]
    index = cbm.HealthIndex.learn(train, settings=settings, end_spread=end_spread)
    lives = train.groupby("unit", as_index=False)["time"].max().assign(failed=1)
    readings = index.transform(train)[["unit", "time", "health"]]
    return index, cbm.GeneralPath("health", trend=trend).fit(lives, readings, seed=1, draws=draws)


def predict(index, fit, engines):
    life = fit.remaining_life(index.transform(engines)).predictive()
    spread = life.quantile(SHARES).to_numpy()
    lower, upper = life.quantile([0.05, 0.95]).to_numpy().T
    columns = {"mean": life.mean().to_numpy(), "capped_mean": np.minimum(spread, CAP).mean(axis=1)}
    return pd.DataFrame({"unit": life.coords["unit"], **columns, "q05": lower, "q95": upper})


def score(rows):
    capped = np.sqrt(np.mean((rows["capped_mean"] - rows["rul"].clip(upper=CAP)) ** 2))
    plain = np.sqrt(np.mean((rows["mean"] - rows["rul"]) ** 2))
    held = rows["rul"].between(rows["q05"], rows["q95"]).mean()
    return f"Capped error {capped:.2f}, uncapped {plain:.2f}; 90% intervals held {held:.1%}."


def cross_validate(train, trend, end_spread):
    """Stop each held-out engine at several ages, and predict it from the other engines."""
    fold, tables = pd.factorize(train["unit"])[0] % FOLDS, []
    for held in range(FOLDS):
        index, fit = learn(train[fold != held], trend, end_spread, draws=400)
        engines = train[fold == held]
        life = engines.groupby("unit")["time"].transform("max")
        for share in np.linspace(0.2, 0.95, 8):
            cut = engines[engines["time"] <= share * life]
            left = (life - cut["time"]).groupby(cut["unit"]).min().rename("rul")
            tables.append(predict(index, fit.thin(100), cut).join(left, on="unit"))
    return pd.concat(tables)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train")
    parser.add_argument("test", nargs="?")
    parser.add_argument("--out", help="the CSV file to write")
    parser.add_argument("--truth", help="a file of `unit` and `rul`, to score against")
    parser.add_argument("--cross-validate", action="store_true")
    parser.add_argument("--trend", default="exponential")
    parser.add_argument("--end-spread", type=float, default=0.15)
    given = parser.parse_args()
    if not given.cross_validate and not (given.test and given.out):
        parser.error("give TEST and --out, or --cross-validate")
    train = cbm.read_readings(given.train)
    if given.cross_validate:
        print(score(cross_validate(train, given.trend, given.end_spread)))
        return
    index, fit = learn(train, given.trend, given.end_spread)
    print(index, fit.diagnostics, sep="\n")
    rows = predict(index, fit, cbm.read_readings(given.test))
    rows.to_csv(given.out, index=False)
    if given.truth:
        print(score(rows.merge(pd.read_csv(given.truth), on="unit")))


if __name__ == "__main__":
    main()
