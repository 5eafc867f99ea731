"""Run the calls of `docs/coming-from.md` on simulated data, and compare what they give.

python -m benchmarks.coming_from PACKAGE ...

The peers need different versions of pandas, so each can be run in an environment of its own.
Each is held to a likelihood and a cost rate that are written out here.
"""

import sys

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

rng = np.random.default_rng(0)
load = rng.normal(size=300)
life, stop = 100 * rng.weibull(2.5, 300) * np.exp(-0.1 * load), rng.uniform(60, 200, 300)
time, failed = np.minimum(life, stop), life <= stop
entry = np.where(time > 40, 30.0, 0.0)
mode = np.where(failed, rng.choice(["wear", "seal"], 300), None)
repairs = np.sort(1000 * rng.uniform(size=(8, 9)) ** 0.6)
machine = np.repeat(np.arange(8), 9)
hours = np.tile(np.arange(1.0, 10), 8)
wear = rng.gamma(4, 0.25, (8, 9)).cumsum(axis=1).ravel()
AGE, PLANNED, FAILURE = 80.0, 1.0, 5.0


def right():
    def maximum(since):
        def loss(x):
            law = stats.weibull_min(np.exp(x[0]), scale=np.exp(x[1]))
            ends = np.where(failed, law.logpdf(time), law.logsf(time))
            return (law.logsf(since) - ends).sum()

        return np.exp(optimize.minimize(loss, [1, 4.5], method="Nelder-Mead", tol=1e-10).x)

    shape, scale = maximum(0 * time)
    law = stats.weibull_min(shape, scale=scale)

    def rate(age):
        cost = PLANNED * law.sf(age) + FAILURE * law.cdf(age)
        return cost / integrate.quad(law.sf, 0, age)[0]

    best = optimize.minimize_scalar(rate, bounds=(1, 200)).x
    return {"fit": [shape, scale], "late": maximum(entry), "survival": law.sf(AGE), "age": best}


def surpyval():
    import surpyval as sp

    running = (~failed).astype(int)
    model, late = sp.Weibull.fit(time, running), sp.Weibull.fit(time, running, tl=entry)
    sp.Weibull.fit_bayes(time, running)
    sp.Weibull.fit(time, running, lfp=True)
    sp.ParametricCompetingRisks.fit(time, mode, running)
    sp.WeibullPH.fit(time, load[:, None], running)
    sp.GeneralizedRenewal.fit(repairs.ravel(), machine)
    for process in (sp.WienerProcess, sp.GammaProcess):
        process.fit(hours, wear, machine, threshold=15)
    sp.fit_best(time, running, include=["Weibull", "LogNormal"])
    return {
        "fit": [model.beta, model.alpha],
        "late": [late.beta, late.alpha],
        "survival": model.sf(AGE),
    }


def reliability():
    from reliability import Fitters, Repairable_systems

    quiet = {"print_results": False, "show_probability_plot": False}
    lives = time[failed], time[~failed]
    model = Fitters.Fit_Weibull_2P(*lives, **quiet)
    Fitters.Fit_Weibull_CR(*lives, **quiet)
    Fitters.Fit_Weibull_DS(*lives, **quiet)
    plots = ["histogram_plot", "PP_plot", "best_distribution_probability_plot"]
    Fitters.Fit_Everything(*lives, **quiet, **{f"show_{x}": False for x in plots})
    Repairable_systems.MCF_parametric(repairs.tolist(), print_results=False, show_plot=False)
    plan = Repairable_systems.optimal_replacement_time(
        PLANNED, FAILURE, model.alpha, model.beta, False, False, print_results=False
    )
    survival = model.distribution.SF(AGE, show_plot=False)
    return {"fit": [model.beta, model.alpha], "survival": survival, "age": plan.ORT}


def lifelines():
    from lifelines import CoxPHFitter, CoxTimeVaryingFitter, WeibullFitter

    model = WeibullFitter().fit(time, failed)
    late = WeibullFitter().fit(time, failed, entry=entry)
    lives = pd.DataFrame({"stop": time, "failed": failed, "load": load})
    CoxTimeVaryingFitter().fit(lives.assign(start=entry), event_col="failed")
    CoxPHFitter().fit(lives, "stop", "failed").check_assumptions(lives)
    return {
        "fit": [model.rho_, model.lambda_],
        "late": [late.rho_, late.lambda_],
        "survival": model.survival_function_at_times(AGE),
    }


def relife():
    from relife.lifetime_models import ParametricProportionalHazard, Weibull
    from relife.policies import AgeReplacementPolicy
    from relife.stochastic_processes import Kijima1Process

    model, late = Weibull().fit(time, failed), Weibull().fit(time, failed, entry=entry)
    ParametricProportionalHazard(Weibull()).fit(time, [load], failed)
    Kijima1Process(model, q=0.5)
    return {
        "fit": model.get_params() ** [1, -1],
        "late": late.get_params() ** [1, -1],
        "survival": model.sf(AGE),
        "age": AgeReplacementPolicy(model).compute_optimal_ar(cp=PLANNED, cf=FAILURE),
    }


def bayescbm():
    import bayescbm as cbm

    lives = pd.DataFrame({"time": time, "failed": failed})
    found = {"fit": lives, "late": lives.assign(entry=entry)}
    found = {name: cbm.Weibull().mle(x) for name, x in found.items()}
    return {name: [x["shape"], x["scale"]] for name, x in found.items()}


if __name__ == "__main__":
    expected = right()
    for package in sys.argv[1:]:
        for name, value in globals()[package]().items():
            print(f"{package:12} {name:9}", np.round(np.ravel(value), 4))
            np.testing.assert_allclose(np.ravel(value), np.ravel(expected[name]), rtol=2e-3)
