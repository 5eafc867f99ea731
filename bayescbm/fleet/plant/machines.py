"""A plan for a whole machine, put in the plant's terms."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayescbm.decide.machines.grouping import GroupReplacement
from bayescbm.fleet.plant.components import Component, Event, Plant
from bayescbm.fleet.plant.tactics import Mix
from bayescbm.support.text import listed


def with_shared_stops(
    plant: Plant, mix: Mix, seed: int | None
) -> tuple[Plant, Mix, dict[str, int]]:
    """Give each part of a machine its share of the plan, and add the set-ups as a component.

    Last come the seeds by which the parts of one machine meet the same histories.
    """
    components = {x.name: x for x in plant.components}
    named = dict.fromkeys(components, mix) if isinstance(mix, GroupReplacement) else mix
    if not isinstance(named, Mapping):
        return plant, mix, {}
    plans = {id(x): x for x in named.values() if isinstance(x, GroupReplacement)}
    found, rng = dict(named), np.random.default_rng(seed)
    seeds: dict[str, int] = {}
    for number, plan in enumerate(plans.values(), 1):
        parts, own = plan.machine.parts, int(rng.integers(2**32))
        if {name for name, x in named.items() if x is plan} != set(plan.best):
            raise ValueError(
                f"This plan, from decide.group_replacement, is for the parts {listed(plan.best)}. "
                "Give it to components of those names, and to no others."
            )
        if (
            len(machines := {components[x.name].count / x.count for x in parts}) > 1
            or min(machines) % 1
        ):
            raise ValueError("The count of each of a plan's parts must be for the same machines.")
        first, stop = components[parts[0].name], plan.machine.stop
        stopping = Event(
            hours=24 * stop.preventive_duration / first.daily_use, cost=float(stop.preventive)
        )
        name = "Set-up" + f" {number}" * (len(plans) > 1)
        components[name] = Component(
            name,
            parts[0].life,
            int(min(machines)),
            failure=stopping,
            planned=stopping,
            use_per_day=first.use_per_day,
        )
        found |= {x: replace(plan.part(x), seed=own) for x in plan.best}
        found[name] = replace(found[parts[0].name], part=None)
        seeds |= dict.fromkeys([*plan.best, name], own)
    return replace(plant, components=list(components.values())) if plans else plant, found, seeds
