"""A machine of Weibull parts under a rule, simulated apart from the package."""

import numpy as np

TWO = [(3, 10, 100, 600), (3, 26, 500, 1800)]
THREE = [*TWO, (4, 17, 200, 700)]


def history(parts, best, setup, rng, machines=2000, stops=300):
    """Give the cost rate, and each part's replacements in a unit of time."""
    shape, scale, preventive, failure = np.array(parts, dtype=float).T
    due, joins = np.array([[x["age"], x["opportunity"]] for x in best.values()]).T
    ages, totals = np.zeros((machines, len(parts))), np.zeros(2 + len(parts))
    lives = scale * rng.weibull(shape, ages.shape)
    for turn in range(stops):
        left = np.minimum(lives, due) - ages
        wait = left.min(axis=1)
        cause, ages = left.argmin(axis=1)[:, None] == np.arange(len(parts)), ages + wait[:, None]
        done, failed = cause | (ages >= joins), cause & (lives <= due)
        spent = setup + (done * np.where(failed, failure, preventive)).sum(axis=1)
        totals += (turn >= 30) * np.array([wait.sum(), spent.sum(), *done.sum(axis=0)])
        ages = np.where(done, 0.0, ages)
        lives = np.where(done, scale * rng.weibull(shape, ages.shape), lives)
    return totals[1] / totals[0], totals[2:] / totals[0]
