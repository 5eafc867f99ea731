"""Calendar policies beside RePyability, and the value of information: python -m benchmarks.policies

Times are of the processor. RePyability is looped over a few draws, and its time is scaled up.
"""

import resource
import time

import numpy as np

import bayescbm as cbm
from bayescbm import decide
from bayescbm.life.lifetime.parametric import WeibullLife

LOOPED = 5
COSTS = cbm.Costs(25_000, 162_200, inspection=500, downtime_cost=3000)
EVERY = 120.0
OURS = {
    "block": lambda life: decide.block_replacement(life, COSTS),
    "shutdown": lambda life: decide.shutdown_replacement(life, COSTS, EVERY),
    "failure finding": lambda life: decide.failure_finding(life, COSTS),
}


def timed(work, *arguments):
    start = time.process_time()
    return work(*arguments), time.process_time() - start


def theirs(policy, shape, scale, at=None):
    """Give RePyability's best cost rate, or that of the option `at`."""
    from repyability import Calendar, NonRepairable, Opportunity, RepairableRBD
    from scipy import optimize
    from surpyval import Weibull

    life = Weibull.from_params([scale, shape])
    if policy == "shutdown":
        unit = NonRepairable(life, planned_cost=COSTS.preventive, unplanned_cost=COSTS.failure)
        calendar = Calendar([Opportunity("stop", COSTS.preventive, period=EVERY)], anytime=None)
        if at is None:
            return unit.optimal_calendar_policy(calendar).cost_rate
        return unit.calendar_policy_cost(calendar, {"stop": at})

    def system(interval):
        unit = {"reliability": life, "repairability": "instant", "repair_cost": COSTS.failure}
        if policy == "block":
            unit["preventive"] = {"interval": interval, "policy": "block", "cost": COSTS.preventive}
        else:
            unit["inspection"] = {"interval": interval, "cost": COSTS.inspection}
            unit["downtime_cost"] = COSTS.downtime_cost
        return RepairableRBD([("in", "unit"), ("unit", "out")], {"unit": unit})

    if at is not None:
        return system(at).expected_cost_rate()
    if policy == "block":  # it searches only for ages, so its cost is minimised here
        bounds, options = (0.05 * scale, 2 * scale), {"xatol": 1e-3 * scale}
        return optimize.minimize_scalar(
            lambda x: system(x).expected_cost_rate(), bounds=bounds, options=options
        ).fun
    return system(0.2 * scale).optimal_inspection_intervals().cost_rate


def main():
    fit = cbm.Weibull().fit(cbm.datasets.pumps(), seed=1)
    life, ours = fit.life(), {}
    for name, policy in OURS.items():
        policy(life.thin(4))  # which loads compiled code
        ours[name] = timed(policy, life)[1]
    worth, spent = timed(
        lambda: decide.value_of_information(
            fit, lambda x: decide.age_replacement(x.life(), COSTS), units=10, seed=1
        )
    )
    print(f"{worth}\nValue of information: {spent:.2f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"Peak memory so far, with PyMC and the fit: {peak:.2f} GB")
    draws = np.column_stack([fit.posterior[x].to_numpy().ravel() for x in ("shape", "scale")])
    for name, policy in OURS.items():
        for known in ((1.83, 438.69), (2.5, 1000.0), (6.0, 400.0)):
            plan = policy(WeibullLife(*known))
            (best,) = plan.best.values()
            at, least = theirs(name, *known, best), theirs(name, *known)
            print(f"{name} {known}: ours {plan.expected:.6f} at {best:.2f}", end="; ")
            print(f"theirs there {at:.6f}, and at their best {least:.6f}")
        looped = sum(timed(theirs, name, *x)[1] for x in draws[:: len(draws) // LOOPED])
        looped *= len(draws) / LOOPED
        print(f"| {name} | {ours[name]:.2f} s | {looped:,.0f} s | {looped / ours[name]:,.0f} |")


if __name__ == "__main__":
    main()
