"""Units in service, with the fit or the life that says how they behave. Policies act on these."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, cast, runtime_checkable

import numpy as np
import pandas as pd

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.data.lives import counts
from bayescbm.data.readings import label_keys, last_rows
from bayescbm.data.records import Records
from bayescbm.data.repairs import no_repairs
from bayescbm.data.service import in_service
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.life.base import DRAWS, Life, require_fleet_life, unit_ages
from bayescbm.life.repairs.assets import Assets
from bayescbm.life.repairs.process import RepairedLife
from bayescbm.support import checks, limits

_MOST_DRAWS = 1000
_MOST_UNITS = 2000  # in one forecast from readings


@runtime_checkable
class Poolable(Protocol):
    """A model that can be pooled across the groups in a column."""

    @property
    def by(self) -> str | None: ...


def pooled_by(source: Fit | Life) -> str | None:
    """Name the column of groups, if there is one."""
    model = source.model if isinstance(source, Fit) else None
    return model.by if isinstance(model, Poolable) else None


@runtime_checkable
class InGroups(Protocol):
    """A pooled model that can take new units to be of one group."""

    def in_group(self, fit: Fit, group: object) -> Fit: ...


@runtime_checkable
class Stressed(Protocol):
    """A model in which a unit's place sets its stress, and that of its successors too."""

    @property
    def covariates(self) -> Sequence[str]: ...

    def stress_of(self, records: Records, stated: Mapping[str, float]) -> dict[str, float]: ...


def stresses(source: Fit | Life) -> list[str]:
    """Name the columns of stress, if there are any."""
    model = source.model if isinstance(source, Fit) else None
    return list(model.covariates) if isinstance(model, Stressed) else []


def grouping(source: Fit | Life, units: pd.DataFrame) -> list[str]:
    """Name the columns by which new units would differ: the group, and any stresses."""
    return [x for x in (pooled_by(source), *stresses(source)) if x is not None and x in units]


def unit_groups(source: Fit | Life, units: pd.DataFrame) -> list[np.ndarray]:
    """Give the positions of the rows in each set of units whose successors are alike."""
    if not (columns := grouping(source, units)):
        return [np.arange(len(units))]
    return list(units.groupby(columns, dropna=False).indices.values())


def of_group(fit: Fit, group: object) -> Fit:
    """Give the fit in which a new unit is of a group that it has seen."""
    if not isinstance(fit.model, InGroups):
        raise ValueError(f"A {type(fit.model).__name__} has no groups to choose from.")
    fit.thin(1).life(group=group)  # which refuses any other
    return fit.model.in_group(fit, group)


def is_repaired(source: object) -> bool:
    """Tell whether a fit or a life is of assets that a failure does not renew."""
    return (
        source.records.of_repairs if isinstance(source, Fit) else isinstance(source, RepairedLife)
    )


@dataclass(frozen=True, eq=False)
class Units:
    """Units that are renewed when they fail.

    Attributes
    ----------
    table : DataFrame
        All that is known of them, in the source's unit of time.
    last : DataFrame
        A row for each `unit`, with its age now as `time`.
    counts : ndarray
        How many alike each of those rows stands for.
    """

    renewal: ClassVar[str] = "replace"  # the planned job that leaves a unit as good as new

    source: Fit | Life
    table: pd.DataFrame
    last: pd.DataFrame
    counts: np.ndarray
    all_new: bool = False
    whole: "Units | None" = field(default=None, repr=False)  # of which these are a part
    rows: np.ndarray | slice = field(default_factory=lambda: slice(None))  # their place in it
    own_calendar: bool = False  # whether they have a plan apart from the rest of the whole

    @staticmethod
    def listed(source: Fit | Life, table: pd.DataFrame) -> "Units":
        """Take each unit of a table that holds only working ones, whatever its count."""
        if is_repaired(source):
            return RepairedUnits.read(source, table)
        model: Any = source.model if isinstance(source, Fit) else None
        if pooled_by(source) and isinstance(model, InGroups):  # the fit may know their groups
            table = cast(Any, model).with_conditions(source, table)
        last = last_rows(table)
        return Units(source, table if "unit" in table else last, last, np.ones(len(last), int))

    @staticmethod
    def of(source: Fit | Life, units: pd.DataFrame | int) -> "Units":
        """Check a user's table of units and lots, or a number of new units."""
        if isinstance(source, Life):
            require_fleet_life(source)
        elif not isinstance(source, Fit):
            raise TypeError(f"Expected a Fit or a Life, not a {type(source).__name__}.")
        if not isinstance(units, pd.DataFrame):
            count = checks.whole("units, if not a table,", units, most=limits.FLEET)
            new = pd.DataFrame({"time": [0.0]})
            lot = Units.listed(repaired_life(source) if is_repaired(source) else source, new)
            return replace(lot, source=source, counts=np.array([count]), all_new=True)
        table = units if is_repaired(source) else in_service(units, source.time_unit)
        found = Units.listed(source, table)
        sizes = found._lot_sizes()
        if not sizes.any():
            raise DataError("Every `count` is 0. List the units in service.")
        checks.whole("The number of units", int(sizes.sum()), most=limits.FLEET)
        found = replace(found, counts=sizes)
        return found if sizes.all() else found._without_empty_lots()

    @property
    def fit(self) -> Fit:
        """The source, for a policy that needs more than a Life."""
        if not isinstance(self.source, Fit):
            raise TypeError(
                "This policy depends on readings, which a Life does not describe. Pass the Fit."
            )
        return self.source

    @property
    def time_unit(self) -> str | None:
        """The unit of all their times."""
        return self.source.time_unit

    @cached_property
    def ages(self) -> np.ndarray:
        """The running time since each unit was as good as new."""
        return self.last["time"].to_numpy(dtype=float)

    @property
    def oldest(self) -> float:
        """The greatest of those ages, among all the units that share a calendar with these."""
        return float((self if self.own_calendar else self.whole or self).ages.max())

    @property
    def group(self) -> Any:
        """The first unit's group in a pooled fit, or None."""
        return self.last[by].iloc[0] if (by := pooled_by(self.source)) in self.last else None

    @cached_property
    def successors(self) -> Fit:
        """The fit, in which a new unit is of their group."""
        fit, group = self.fit, self.group
        known = pd.notna(group) and isinstance(fit.model, InGroups)
        return cast(InGroups, fit.model).in_group(fit, group) if known else fit

    @cached_property
    def remaining(self) -> Life:
        """The life that remains to each unit, if it is left alone."""
        few = self.source.thin(_MOST_DRAWS)
        if isinstance(few, Life) or self.all_new:
            return (few if isinstance(few, Life) else few.life()).after(unit_ages(self.last))
        if self.whole is not None and pooled_by(few) and not isinstance(few.model, InGroups):
            # A group that the fit has not seen gets its own draw only beside the others.
            return self.whole.remaining.isel(unit=self.rows)
        return few.remaining_life(self.table).sel(unit=self.last["unit"].to_numpy())

    def new_life(self, draws: int | None = None) -> Life:
        """Give the life of a new unit of their group: over all draws, or some of `remaining`'s."""
        few = self.source if draws is None else self.source.thin(_MOST_DRAWS).thin(draws)
        if isinstance(few, Life):
            return few
        own = {x: self.last[x].iloc[0] for x in stresses(few) if x in self.last}
        if isinstance(few.model, InGroups):
            return replace(self, source=few).successors.life(**own)
        if self.all_new or not (by := pooled_by(few)):
            return few.life(**own)
        heads = (self.whole or self)._group_heads
        lives = few.remaining_life(heads.assign(**own))
        return lives.isel(unit=int(np.argmax(label_keys(heads[by]) == label_keys([self.group]))))

    @property
    def caveats(self) -> tuple[str, ...]:
        """Those of the source, and of its forecast for these units."""
        if isinstance(self.source, Life) or self.all_new:
            return self.source.caveats
        return self.source.thin(200).remaining_life(self.table).caveats

    def groups(self) -> Iterator["Units"]:
        """Split them by the groups of a pooled fit, and by stress."""
        return map(self._part, unit_groups(self.source, self.last))

    def cohorts(self) -> Iterator["Units"]:
        """Split them into parts that have like successors, and are few enough to forecast."""
        size = len(self.last)
        if grouping(self.source, self.last) or isinstance(self.source, Life) or size <= _MOST_UNITS:
            return self.groups()
        return map(self._part, np.array_split(np.arange(size), math.ceil(size / _MOST_UNITS)))

    def readings(self, rows: np.ndarray) -> pd.DataFrame:
        """Give the rows of the table for some units, with the units in the order asked for."""
        order, starts = self._table_order
        sizes = starts[rows + 1] - starts[rows]
        first = np.repeat(starts[rows] - (sizes.cumsum() - sizes), sizes)
        return self.table.iloc[order[first + np.arange(sizes.sum())]]

    @cached_property
    def _table_order(self) -> tuple[np.ndarray, np.ndarray]:
        unit = pd.Index(self.last["unit"]).get_indexer(pd.Index(self.table["unit"]))
        order = np.argsort(unit, kind="stable")
        return order, np.searchsorted(unit[order], np.arange(len(self.last) + 1))

    @cached_property
    def _group_heads(self) -> pd.DataFrame:
        by = pooled_by(self.source)
        return self.last.drop_duplicates(by if by in self.last else None).assign(time=0.0)

    def _lot_sizes(self) -> np.ndarray:
        return counts(self.last) if "count" in self.last else self.counts

    def _without_empty_lots(self) -> "Units":
        kept = np.flatnonzero(self.counts)
        return Units(self.source, self.readings(kept), self.last.iloc[kept], self.counts[kept])

    def _part(self, rows: np.ndarray) -> "Units":
        if len(rows) == len(self.last):
            return self
        own = self.readings(rows), self.last.iloc[rows], self.counts[rows]
        return Units(self.source, *own, whole=self, rows=rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class RepairedUnits(Units):
    """Assets that are repaired when they fail, and that only an overhaul renews."""

    renewal = "overhaul"

    assets: Assets

    @classmethod
    def read(
        cls, source: Fit | Life, table: pd.DataFrame, draws: int = _MOST_DRAWS
    ) -> "RepairedUnits":
        """Read a table of repairs, or one of ages alone. A fit's own repairs fill in the past."""
        past = source.records.lives if isinstance(source, Fit) else no_repairs()
        assets = Assets.of(repaired_life(source).thin(draws), table, past)
        last = pd.DataFrame({"unit": assets.names})
        if isinstance(source, Fit) and (pooled_by(source) or stresses(source)):
            last = cast(Any, source.model).of_assets(source, table, assets.names)
        last["time"] = assets.age
        return cls(source, table, last, np.ones(len(last), int), assets=assets)

    @cached_property
    def ages(self) -> np.ndarray:
        return self.assets.since_overhaul

    @cached_property
    def remaining(self) -> Life:
        if self.whole is not None or not grouping(self.source, self.last) or self.all_new:
            return self.assets.next_repair()
        return self.fit.thin(draw_count(self.assets.life)).remaining_life(self.table)

    @property
    def caveats(self) -> tuple[str, ...]:
        own = (self.whole or self).remaining.caveats
        return (*self.source.caveats, *own)

    def cohorts(self) -> Iterator[Units]:
        return self.groups()

    def _part(self, rows: np.ndarray) -> Units:
        if not grouping(self.source, self.last) or self.whole is not None or self.all_new:
            return self
        part = replace(
            self, last=self.last.iloc[rows], counts=self.counts[rows], whole=self, rows=rows
        )
        life = repaired_life(part.new_life()).thin(draw_count(self.assets.life))
        return replace(part, assets=self.assets.some(rows, life))

    def readings(self, rows: np.ndarray) -> pd.DataFrame:
        return self.last.iloc[rows]  # their pasts are in `assets`

    def _lot_sizes(self) -> np.ndarray:
        if "count" not in self.table or "failed" in self.table:  # beside repairs, it counts those
            return self.counts
        lots = last_rows(self.table)
        sizes = pd.Series(counts(lots), label_keys(lots["unit"]))
        return sizes[label_keys(self.last["unit"])].to_numpy()

    def _without_empty_lots(self) -> Units:
        return self  # they are simulated no times


def model_for[M](fit: Fit, kind: type[M], needs: str) -> M:
    """Give a fit's model, or refuse one that a decision cannot use and say what would suit it."""
    if not isinstance(fit, Fit) or not isinstance(fit.model, kind):
        raise _unsuited(fit, needs)
    return fit.model


def repaired_life(source: Fit | Life) -> RepairedLife:
    """Give the repair process of a fit, or the life itself if it is one."""
    life = source.life() if isinstance(source, Fit) and is_repaired(source) else source
    if not isinstance(life, RepairedLife):
        raise _unsuited(source, "a Repairable")
    return life


def _unsuited(source: object, needs: str) -> TypeError:
    given = source.model if isinstance(source, Fit) else source
    instead = "decide.overhaul(fit, costs)"
    if not is_repaired(source):
        instead = (
            "decide.age_replacement(fit.life(), costs), or decide.compare_policies(fit, costs)"
        )
    if isinstance(source, EnsembleFit):
        instead += ", or pass one of fit.members"
    return TypeError(
        f"This needs the fit of {needs}, not a {type(given).__name__}. For that, use {instead}."
    )


def draw_count(life: Life) -> int:
    """Count a life's posterior draws."""
    return math.prod(life.sizes.get(dim, 1) for dim in DRAWS)


def require_renewed_life(life: Life) -> None:
    """Refuse anything but the life of one kind of unit that a failure renews."""
    require_fleet_life(life)
    if is_repaired(life):
        raise ValueError(
            "This policy puts in a new unit at each failure, and these assets are repaired, so "
            "they go on ageing. Use decide.overhaul(fit, costs), which follows the repairs."
        )
