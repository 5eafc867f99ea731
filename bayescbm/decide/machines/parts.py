"""The parts of a machine: how each fails, what it costs, and its units in a table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat, as_caveat
from bayescbm.data.readings import label_keys
from bayescbm.data.source import copy_of, refuse, require
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.simulation import Monitored, monitored, simulated
from bayescbm.decide.units import Units, require_renewed_life
from bayescbm.inference.fit import Fit
from bayescbm.life.base import Life
from bayescbm.life.failure_ages import failing_share
from bayescbm.support.text import suggestion

type Parts = Mapping[str, tuple[Fit | Life, Costs]]

READINGS_IN_A_LIFE = 16
_POOL_DRAWS, _POOL_UNITS, _MOST_READINGS, _LEVELS = 40, 20_000, 64, 12
_NOT_DISCOUNTED = Caveat(
    "assumption",
    "The discount rate is left out: this goes by the long-run cost.",
    "That matters only where lives are many years long.",
)


class Pool(NamedTuple):
    """Simulated units of a part that is read: as many for each draw, one draw after another."""

    lives: np.ndarray
    ages: np.ndarray  # each one's equivalent age, when new and after each `step`
    step: float
    draws: int


@dataclass(frozen=True, eq=False)
class Part:
    """One kind of unit, of which a machine has `count`, and must have `needed` running."""

    name: str
    source: Fit | Life
    costs: Costs
    needed: int = 1
    count: int = 1

    @cached_property
    def life(self) -> Life:
        """The life of a new unit."""
        life = self.source if isinstance(self.source, Life) else self.source.life()
        require_renewed_life(life)
        if not failing_share(life).any():
            raise ValueError(f"Units of {self.name!r} never fail. Leave that part out.")
        return life

    @cached_property
    def median(self) -> float:
        """The median of that life, over all draws."""
        return float(self.life.thin(200).predictive().quantile(0.5))

    @property
    def is_read(self) -> bool:
        """Whether its signal can be simulated, so that a plan can be made on its forecasts."""
        return isinstance(self.source, Fit) and isinstance(self.source.model, Monitored)

    @property
    def caveats(self) -> list[Caveat]:
        """Those of its life and its costs, under its name."""
        own = [*self.life.caveats, *[_NOT_DISCOUNTED] * bool(self.costs.discount_rate)]
        return [as_caveat(x).about(self.name) for x in own]

    def equivalent_ages(self, units: Units) -> np.ndarray:
        """Give the ages by which a plan goes. With readings, they follow each unit's forecast."""
        if isinstance(self.source, Life) or self.source.model._by_age_alone:
            return units.ages
        left = units.remaining.predictive().quantile(0.5).to_numpy()
        if self.is_read:
            return self.median - left
        # The plan was made by age, so this is the age of a usual unit that has as long to go.
        life = self.life.thin(200).predictive()
        ages = life.quantile(np.linspace(0, 0.999, 200)).to_numpy()
        usual = life.inverse_values(life.cumulative_hazard_values(ages) + np.log(2)) - ages
        return np.interp(-left, -np.minimum.accumulate(usual), ages)

    @cached_property
    def pool(self) -> Pool:
        """Simulate units, and forecast each from its latest reading at regular times."""
        fit = cast(Fit, self.source)
        model, step = monitored(fit), self.median / READINGS_IN_A_LIFE
        paths = simulated(fit, _POOL_DRAWS, _POOL_UNITS, np.random.default_rng(0))
        every, read = np.arange(len(paths.life)), {}
        rows: list[tuple[float, float]] = []
        new = float(np.median(paths.signal(every, np.zeros(1))))
        for turn in range(1, _MOST_READINGS):
            if (working := every[paths.life > turn * step]).size < _LEVELS:
                break
            values = paths.gauged(working, np.array([turn * step]), noisy=True)
            levels = np.unique(np.quantile(values, np.sin(np.linspace(0, np.pi / 2, _LEVELS)) ** 2))
            read[turn] = working, values, levels, len(rows)
            rows += [(turn * step, level) for level in levels]
        table = pd.DataFrame(rows, columns=["time", model.measure]).reset_index(names="unit")
        table = pd.concat([table.assign(time=0.0, **{model.measure: new}), table])
        remaining = fit.model.remaining_life(fit, table, states=64, known_as="")
        worn = self.median - remaining.predictive().quantile(0.5).to_numpy()
        ages = np.zeros((len(every), _MOST_READINGS), np.float32)
        for turn in range(1, _MOST_READINGS):
            ages[:, turn] = ages[:, turn - 1] + step
            if turn in read:
                working, values, levels, first = read[turn]
                ages[working, turn] = np.interp(values, levels, worn[first : first + len(levels)])
        return Pool(paths.life, ages, step, int(paths.draw[-1]) + 1)


def parts_of(parts: Parts, redundant: Mapping[str, Sequence[int]] | None = None) -> list[Part]:
    """Check what a user says of the parts."""
    if not isinstance(parts, Mapping) or not parts:
        raise TypeError("parts must be a dict of one or more, such as {'seal': (life, costs)}.")
    found, redundant = [], redundant or {}
    for name in redundant.keys() - parts.keys():
        raise ValueError(f"redundant names {name!r}, which is no part. {suggestion(name, parts)}")
    for name, pair in parts.items():
        source, costs = pair if isinstance(pair, tuple | list) and len(pair) == 2 else (None, None)
        if not isinstance(source, Fit | Life) or not isinstance(costs, Costs):
            raise TypeError(f"The part {name!r} needs a pair: a Life or a Fit, and its Costs.")
        k_of_n = np.ravel(redundant.get(name, (1, 1)))
        if k_of_n.dtype.kind != "i" or k_of_n.size != 2 or not 1 <= k_of_n[0] <= k_of_n[1] <= 100:
            raise ValueError(
                f"For {name!r}, redundant takes how many must run and how many there are, such as "
                f"(2, 3), not {redundant[name]!r}."
            )
        found.append(Part(name, source, costs, *k_of_n.tolist()))
    if len(units := {x.source.time_unit for x in found} - {None}) > 1:
        raise ValueError(
            f"The parts' ages are in {' and '.join(sorted(map(str, units)))}. Give all in one unit."
        )
    return found


def time_unit_of(parts: Sequence[Part]) -> str | None:
    """Give the unit of time that the parts share, if any of them names it."""
    return next(filter(None, (x.source.time_unit for x in parts)), None)


def checked_units(units: pd.DataFrame, parts: Sequence[Part]) -> pd.DataFrame:
    """Check a table of units of several parts. One with no name goes by its machine and part."""
    table = copy_of(units, "units")
    require(table, "part", "the part that each unit is")
    require(table, "time", "each unit's age")
    if "unit" not in table:
        machine = table["machine"].astype("str") + " " if "machine" in table else ""
        names = machine + table["part"].astype("str")
        again = names.groupby(names).cumcount() + 1
        table.insert(
            0, "unit", names.where(~names.duplicated(False), names + " " + again.astype("str"))
        )
    keys, known = label_keys(table["unit"]), label_keys([x.name for x in parts])
    table["part"] = table["part"].groupby(keys).ffill()
    table["part"] = table["part"].groupby(keys).bfill()
    if (unknown := ~np.isin(label_keys(table["part"]), known)).any():
        hint = suggestion(table["part"][unknown].iloc[0], known)
        refuse(table, unknown, "part", "no life is given for this part", hint)
    several = table["part"].groupby(keys).transform("nunique") > 1
    refuse(table, several, "unit", "one name is used for two parts", "Give each unit its own name.")
    return table


def by_part(
    table: pd.DataFrame, parts: Sequence[Part], others: Sequence[str], draws: int
) -> Iterator[tuple[Part, Units]]:
    """Give each part's units in a checked table, without the `others` of its columns."""
    for part in parts:
        rows = table[label_keys(table["part"]) == label_keys([part.name])[0]]
        if not len(rows):
            continue
        source = part.source.thin(draws)
        kept = [
            x for x in others if isinstance(source, Fit) and x == getattr(source.model, "by", 0)
        ]
        rows = rows.drop(columns=["part", *(set(others) - set(kept))], errors="ignore")
        rows = rows.loc[:, rows.notna().any() | rows.columns.isin(["time"])]
        if isinstance(source, Fit):
            rows = source.model.working(rows, source.time_unit)
            rows = source.model.screened_units(source, rows).table
        yield part, Units.listed(source, rows)
