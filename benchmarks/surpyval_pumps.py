"""The pumps by SurPyval's posterior and a plain NumPy decision, as a skilled user would write it.

It has our default priors, and 4,000 draws. As a script it takes the file of lives.
"""

import sys

import numpy as np
import pandas as pd
import surpyval


def advise(lives, preventive=25_000, failure=162_200):
    logs = {"beta": [np.log(2), 0.6], "alpha": [np.log(500), 2]}
    priors = {name: surpyval.LogNormal.from_params(x) for name, x in logs.items()}
    model = surpyval.Weibull.fit_bayes(lives["time"], 1 - lives["failed"], priors=priors)
    scale, shape = model.posterior.draws(4000, 1).T[:2, :, None]
    ages = np.linspace(0, 1000, 201)
    survival = np.exp(-((ages / scale) ** shape))
    uptime = np.cumsum(survival[:, 1:] + survival[:, :-1], axis=1) * ages[1] / 2
    rate = (failure - (failure - preventive) * survival[:, 1:]) / uptime
    best = rate.mean(axis=0).argmin()
    return ages[best + 1], rate[:, best].mean(), *np.quantile(rate[:, best], [0.05, 0.95])


if __name__ == "__main__":
    print(*advise(pd.read_csv(sys.argv[1])))
