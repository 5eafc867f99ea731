"""Choosing each component's tactic and its setting."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.decide.decision import Advice
from bayescbm.fleet.plant.components import Plant
from bayescbm.fleet.plant.search import Alone, Option, Together, first_as_good
from bayescbm.fleet.plant.simulation import (
    Simulation,
    check_extent,
    simulate,
)
from bayescbm.fleet.plant.tactics import SETTINGS, Mix, Tactic
from bayescbm.support import checks
from bayescbm.support.rounding import between, estimate, figure
from bayescbm.support.text import percent


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixComparison(Advice):
    """A proposed mix beside the current one, on the same units and draws.

    Attributes
    ----------
    best : dict
        Each component's Tactic. It can be passed to `simulate`.
    proposed, current : Simulation
        The two mixes, simulated afresh after the search.
    candidates : DataFrame
        The best setting that the search found for each component and tactic, with its cost
        were that component the only one.
    """

    best: dict[str, Option]
    proposed: Simulation
    current: Simulation
    candidates: pd.DataFrame

    @property
    def expected(self) -> float:
        """The expected cost of the proposed mix, over the whole time."""
        return float(self.proposed.cost.mean())

    @property
    def saving(self) -> float:
        """The expected saving over the current mix, over the whole time."""
        return float(self.current.cost.mean()) - self.expected

    @property
    def chance_of_saving(self) -> float:
        """The share of replications in which the proposed mix costs less."""
        return float((self.proposed.cost < self.current.cost).mean())

    def saving_interval(self, mass: float = 0.9) -> tuple[float, float]:
        """Give the equal-tailed interval of the saving, over draws and replications."""
        low, high = np.quantile(self.current.cost - self.proposed.cost, checks.tails(mass))
        return float(low), float(high)

    @property
    def advice(self) -> str:
        days, (low, high) = self.proposed.days.sizes["day"], self.saving_interval()
        if self.saving <= 0:
            return "Keep the current mix: nothing tried is expected to cost less."
        plan = " ".join(f"{name}: {tactic}." for name, tactic in self.best.items())
        return (
            f"Changing the mix is expected to save {figure(self.saving, high - low)} over "
            f"{days:,} days (90% interval {between(low, high)}), which is "
            f"{percent(self.saving / (self.saving + self.expected))} of the current cost. {plan}"
        )

    def facts(self) -> Mapping[str, str]:
        return {
            "Cost of the current mix": self.current.facts()["Cost"],
            "Cost of the proposed mix": self.proposed.facts()["Cost"],
            "Saving": estimate(self.saving, *self.saving_interval()),
            "Chance that it saves": percent(min(self.chance_of_saving, 0.999)),
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "best": {name: {"kind": x.kind} | x.settings for name, x in self.best.items()},
            "expected": self.expected,
            "saving": self.saving,
            "saving_interval": list(self.saving_interval()),
            "chance_of_saving": self.chance_of_saving,
        }


def best_mix(
    plant: Plant,
    current: Mix = "run_to_failure",
    *,
    days: int,
    tactics: Sequence[str] = tuple(SETTINGS),
    least_interval: float = 1.0,
    start: dt.date | str | None = None,
    replications: int = 1000,
    seed: int | None = None,
) -> MixComparison:
    """Choose the tactic and setting for each component with the lowest expected cost.

    The search uses its own replications. The saving is measured on fresh ones, so that the luck
    of the search does not flatter it. A component keeps its current tactic unless another is
    clearly cheaper. Where production is at stake, services in shared shutdowns are tried too.

    Parameters
    ----------
    plant, days, start, replications, seed
        As for `simulate`.
    current : mix
        What the plant does now, as for `simulate`.
    tactics : sequence of str
        The kinds to choose from. Inspection is tried where a component has a `detectable` size,
        and design-out where it has a `life_factor`.
    least_interval : float
        The fewest days between inspections.

    Returns
    -------
    MixComparison
    """
    check_extent(plant, days, replications)
    checks.positive("least_interval", least_interval)
    kinds = [tactics] if isinstance(tactics, str) else list(tactics)
    for kind in kinds:
        checks.one_of("A tactic", kind, SETTINGS)
    seed = checks.seed(None) if seed is None else seed  # NumPy takes larger seeds than a fit
    run = partial(simulate, plant, days=days, start=start, replications=replications, seed=seed)
    now, best, rows, intervals = run(current), {}, [], []
    for position, component in enumerate(plant.components):
        search = Alone(plant, component, days, least_interval, [seed, position, 1])
        found: list[Option] = [tactic for kind in kinds if (tactic := search.best_of(kind))]
        if not found:
            raise ValueError(f"None of these tactics can be used for {component.name!r}.")
        if len(phases := now.phases[component.name]) == 1:
            found = list(dict.fromkeys([phases[0].tactic, *found]))
        best[component.name] = first_as_good(found, search.trials)
        services = (x for x in found if isinstance(x, Tactic) and x.kind == "servicing")
        intervals += [x.interval for x in services if x.interval and "servicing" in kinds]
        rows += [
            (component.name, x.kind, str(x), search.cost(x)) for x in sorted(found, key=search.cost)
        ]
    if plant.product_value and len(best) > 1:
        together, mixes = Together(plant, days, seed), [tuple(best.values())]
        if intervals:
            mixes.append(together.shared(mixes[0], intervals))
        if all(len(phases) == 1 for phases in now.phases.values()):
            mixes.insert(0, tuple(phases[0].tactic for phases in now.phases.values()))
        best = dict(zip(best, first_as_good(mixes, together.trials), strict=True))
    return MixComparison(
        best=best,
        proposed=run(best),
        current=now,
        candidates=pd.DataFrame(rows, columns=["component", "tactic", "setting", "cost"]),
        time_unit="days",
        caveats=now.caveats,
    )
