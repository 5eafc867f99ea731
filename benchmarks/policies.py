"""Calendar policies beside RePyability, and the value of information: python -m benchmarks.policies

Times are of the processor. RePyability is looped over a few draws, and its time is scaled up.
"""

import resource
import time

import numpy as np

import bayescbm as cbm
from bayescbm import decide
from bayescbm.life.lifetime.competing import Competing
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


def repeated_values(fits=20):
    """Value five more failures from fresh draws of a posterior for which the answer is known."""
    model, costs = cbm.Weibull(2, rate=cbm.prior.Gamma(11, 2_414_124)), cbm.Costs(25_000, 162_200)
    found = [
        decide.value_of_information(
            model.fit(seed=seed), lambda x: decide.age_replacement(x.life(), costs), 5, seed=seed
        )
        for seed in range(fits)
    ]
    values, errors = np.array([(x.value, x.error) for x in found]).T
    print(f"Right 0.7904; mean {values.mean():.4f}, sd {values.std(ddof=1):.3f}", end=", ")
    print(f"stated error {errors.mean():.3f}")


def other_lives(life):
    """Time each policy for lives that cost more to evaluate, with as many draws."""
    shape, scale = life.arrays["shape"], life.arrays["scale"]
    modes = {"early": WeibullLife(shape / 3, 9 * scale), "late": WeibullLife(2 * shape, scale)}
    drift, diffusion = cbm.prior.between(0.2, 0.3), cbm.prior.between(0.3, 0.6)
    wear = cbm.Wiener("wear", 100, drift=drift, drift_spread=0.15, diffusion=diffusion).fit(seed=1)
    for kind, other in {"two modes": Competing(modes), "Wiener": wear.life()}.items():
        other.survival(1.0)  # which tabulates it
        times = (f"{name} {timed(policy, other)[1]:.2f} s" for name, policy in OURS.items())
        print(f"{kind} {other.shape}:", ", ".join(times))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.2f} GB")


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
    other_lives(life)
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
    repeated_values()
