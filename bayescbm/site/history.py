"""A site's past: when each asset was in service, and the lives in each position of a component."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.register import Register, day_numbers
from bayescbm.errors import DataError
from bayescbm.site.components import positions_named
from bayescbm.site.settings import ComponentSettings, SiteSettings
from bayescbm.site.words import AXIS_OF, Reader
from bayescbm.support.text import listed, number

YEAR = 365
_ECHO = 0.1  # of the usual time between replacements
_SILENCE, _GAPS = 90, 15  # an asset is absent after so many days, and so many of its usual gaps


def as_dates(days: object) -> pd.DatetimeIndex:
    """Turn `day_numbers` back into dates. What is endless, or centuries off, is missing."""
    days = np.atleast_1d(np.asarray(days, dtype=float))
    return pd.to_datetime(np.floor(np.where(np.abs(days) < 80_000, days, np.nan)), unit="D")


@dataclass(eq=False)
class Assets:
    """The site's assets. Days are `day_numbers`, and `today` is the first day of the plan.

    Attributes
    ----------
    table : DataFrame
        By asset: its `type`, the days on which its record `begins` and its service `ends`, whether
        it was `new` at the first, and its `pace` in the `time_unit` for each day from now on.
    """

    table: pd.DataFrame
    today: float
    time_unit: str
    register: Register | None
    notes: list[str] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)

    @classmethod
    def of(
        cls, orders: pd.DataFrame, today: float, register: Register | None, settings: SiteSettings
    ) -> "Assets":
        """Take what the register says. Where it is silent, go by each asset's orders."""
        seen = orders.groupby("asset")["day"].agg(["min", "max", "nunique"])
        start, last = seen["min"].min(), seen["max"].max()
        known = pd.DataFrame(columns=["type", "in_service", "out_of_service", "per_day"])
        if register is not None:
            names = [register.find(x) for x in seen.index]
            if not any(names):
                raise DataError(f"The register has none of the log's assets: {listed(seen.index)}.")
            known = register.assets.reindex(names).set_axis(seen.index)
            rest = register.assets.drop(list(filter(None, names)))
            alike = rest["type"].isin(known["type"].dropna())
            known = pd.concat(
                [known, rest[alike | (day_numbers(rest["in_service"]) > last - YEAR)]]
            )
            seen = seen.reindex(known.index)
        known = known.reindex(seen.index)
        came, left = (
            day_numbers(pd.to_datetime(known[x])) for x in ("in_service", "out_of_service")
        )
        gap = (seen["max"] - seen["min"]) / (seen["nunique"] - 1)
        absent = np.maximum(_GAPS * gap, _SILENCE)
        late = np.isnan(came) & (seen["min"] - start > absent)
        gone = np.isnan(left) & np.isnan(came) & (last - seen["max"] > absent)
        begins = seen["min"].where(late, np.fmin(np.fmax(came, start), seen["min"]))
        ends = np.fmax(left, seen["max"]).where(~np.isnan(left) | gone, np.inf) + 1
        stems = [re.sub(r"[\W\d_].*|^.$", "", x).casefold() for x in seen.index]  # P-101 and P-102
        table = pd.DataFrame(
            {
                "type": known["type"].astype(object).fillna(pd.Series(stems, seen.index)),
                "begins": begins,
                "ends": ends,
                "new": late | (came > start - _SILENCE),
                "pace": known["per_day"].astype(float).fillna(settings.per_day or np.nan),
            }
        )
        assets = cls(table[table["ends"] > table["begins"]], today, settings.use_unit, register)
        assets._choose_the_clock()
        remedy = "If not, give the dates of service in a register (--register)."
        for rows, finding in (
            (late, "came into the log late, and are taken to have been new then"),
            (gone, "have long had no order, and are taken to be out of service"),
        ):
            if rows.any():
                said = f"The assets {listed(seen.index[rows], 8)} {finding}."
                assets.caveats.append(Caveat("assumption", said, remedy))
        return assets

    def _choose_the_clock(self) -> None:
        pace = self.table["pace"]
        if pace.notna().all():
            metered = self.register is not None and len(self.register.meters)
            low, high = number(pace.min()), number(pace.max())
            self.notes.append(
                f"Ages are in {self.time_unit} of use. Dates assume that the assets run "
                f"{low if low == high else f'{low} to {high}'} {self.time_unit} a day, as stated"
                + (", or as in their last year of meter readings." if metered else ".")
            )
            self.table = self.table.assign(pace=pace.clip(lower=1e-6))
            return
        if pace.notna().any():
            raise DataError(
                f"The register does not say how much {listed(pace.index[pace.isna()], 8)} run. Add "
                "their hours a day, or state them for all such assets with --per-day."
            )
        self.notes.append("Ages are in calendar days, as nothing says how much the assets run.")
        self.table, self.time_unit, self.register = self.table.assign(pace=1.0), "days", None

    def use(self, assets: pd.Series, since: object, until: object) -> np.ndarray:
        """Give how much some assets ran between two days."""
        first, last = (np.broadcast_to(np.asarray(x, float), len(assets)) for x in (since, until))
        run = (last - first) * self.table["pace"].reindex(assets).to_numpy()
        if self.register is not None and len(self.register.meters):
            for asset, rows in assets.groupby(assets.to_numpy()).indices.items():
                name = self.register.find(asset)
                if name and not np.isnan(self.register.assets.at[name, "per_day"]):
                    then, now = (self.register.used(name, x[rows]) for x in (first, last))
                    run[rows] = now - then
        return run

    def exposure(self, edges: np.ndarray) -> np.ndarray:
        """Give the days that each asset is in service between some days, as (asset, period)."""
        begins, ends = (self.table[[x]].to_numpy() for x in ("begins", "ends"))
        return np.diff(np.clip(edges, begins, ends), axis=1)


@dataclass(eq=False)
class History:
    """The replacements of one component.

    Attributes
    ----------
    slots : DataFrame
        Each `position` on each `asset` that has the component, with the asset's own columns.
    jobs : DataFrame
        Each replacement's `slot`, `day` and `cost`, and whether the old unit had `failed`.
    placed : Series
        The position of each order, by its index in the log.
    """

    settings: ComponentSettings
    assets: Assets
    slots: pd.DataFrame
    jobs: pd.DataFrame
    placed: pd.Series

    @classmethod
    def of(
        cls,
        settings: ComponentSettings,
        orders: pd.DataFrame,
        assets: Assets,
        reader: Reader,
        same_job: float,
    ) -> "History":
        """Put each of a component's replacements in its position, or else in the oldest."""
        names = settings.positions or [""]
        positions = [tuple(reader.said(x).places & AXIS_OF.keys()) for x in names]
        table = assets.table
        named = pd.Series(table.index.isin(orders["asset"]), table.index)
        has = table[named | (named.groupby(table["type"]).transform("mean") >= 0.5)]
        slots = has.loc[has.index.repeat(len(names))].rename_axis("asset").reset_index()
        slots["position"] = names * len(has)
        first = {asset: at * len(names) for at, asset in enumerate(has.index)}
        latest: dict[int, list] = {}
        jobs, placed = [], {}
        replaced = orders[orders["replacement"]].sort_values("day", kind="stable")
        columns = replaced[["asset", "day", "cost", "failed", "places"]]
        for index, asset, day, cost, failed, places in columns.itertuples():
            fitting, every = positions_named(places, positions)
            if not every:
                days = [latest.get(first[asset] + at, (0, -np.inf))[1] for at in fitting]
                open_job = day - max(days) <= same_job
                fitting = [fitting[np.argmax(days) if open_job else np.argmin(days)]]
            placed[index] = ", ".join(names[at] for at in fitting) + " (assumed)" * (not every)
            for slot in (first[asset] + at for at in fitting):
                if slot not in latest or day - latest[slot][1] > same_job:
                    jobs.append([slot, day, 0.0, 0.0])
                    latest[slot] = jobs[-1]
                latest[slot][2] += cost / len(fitting)
                latest[slot][3] = max(latest[slot][3], failed)
        made = pd.DataFrame(jobs, columns=["slot", "day", "cost", "failed"], dtype=float)
        made = made.astype({"slot": int, "failed": bool})
        made = _without_echoes(
            made, (slots["ends"].clip(upper=assets.today) - slots["begins"]).sum()
        )
        return cls(settings, assets, slots, made, pd.Series(placed, dtype="str"))

    @property
    def name(self) -> str:
        """The component's name."""
        return self.settings.name

    @cached_property
    def lives(self) -> pd.DataFrame:
        """The lives whose start is known. `planned` marks those that a planned job ended."""
        slots, today = self.slots, self.assets.today
        last = pd.DataFrame({"slot": slots.index, "day": slots["ends"].clip(upper=today)})
        rows = pd.concat([self.jobs.assign(job=True), last.assign(failed=False, job=False)])
        rows = rows.sort_values(["slot", "day"], kind="stable", ignore_index=True)
        own = slots.loc[rows["slot"]].reset_index(drop=True)
        began = rows.groupby("slot")["day"].shift().fillna(own["begins"].where(own["new"]))
        lives = pd.DataFrame(
            {
                "unit": (own["asset"] + " " + own["position"]).str.strip(),
                "time": self.assets.use(own["asset"], began, rows["day"]),
                "failed": rows["failed"].astype(int),
                "planned": (rows["job"] & ~rows["failed"]).astype(int),
                "asset": own["asset"],
                "slot": rows["slot"],
                "began": began,
                "ended": rows["day"],
            }
        )
        lives = lives[lives["time"] > 0].sort_values(["began", "slot"], ignore_index=True)
        lives["place"] = lives["unit"]
        lives["unit"] += " " + as_dates(lives["began"]).strftime("%Y-%m-%d")
        lives.attrs["time_unit"] = self.assets.time_unit
        return lives

    def ages(self, day: float) -> tuple[np.ndarray, np.ndarray]:
        """Give each slot's age as a day begins, and whether it is known or only the least."""
        slots = self.slots
        last = self.jobs[self.jobs["day"] < day].groupby("slot")["day"].max().reindex(slots.index)
        ages = self.assets.use(slots["asset"], last.fillna(slots["begins"]).clip(upper=day), day)
        return ages, (last.notna() | slots["new"]).to_numpy()


def _without_echoes(jobs: pd.DataFrame, days: float) -> pd.DataFrame:
    """Drop the jobs with no cost that are close to one with a cost. They are its paperwork."""
    paid = jobs["day"].where(jobs["cost"] > 0).groupby(jobs["slot"])
    gap = np.fmin(jobs["day"] - paid.ffill(), paid.bfill() - jobs["day"])
    echoes = (jobs["cost"] == 0) & (gap < _ECHO * days / max(len(jobs), 1))
    return jobs[~echoes].reset_index(drop=True)
