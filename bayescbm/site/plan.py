"""One run for a whole site: reading its log, fitting every component, and planning the year."""

import tomllib
from collections import Counter
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayescbm.assess.ensemble import Ensemble
from bayescbm.caveats import Caveat, gathered
from bayescbm.data.read.formats import decode
from bayescbm.data.read.readings import read_readings
from bayescbm.data.read.register import read_register
from bayescbm.data.read.work_orders import read_orders
from bayescbm.data.register import Register, day_numbers, key_of
from bayescbm.errors import DataError, NoRecords, silenced
from bayescbm.fleet.classes import Cluster, fit_classes
from bayescbm.inference.fit import Fit
from bayescbm.inference.model import Model
from bayescbm.models.lifetime.weibull import Weibull
from bayescbm.site import work
from bayescbm.site.advice import LEAST_FAILURES, Part, share_stops, too_little
from bayescbm.site.budget import Budget, OtherSpend, Reconciliation, budgets
from bayescbm.site.components import find_components, read_all, sort_orders
from bayescbm.site.history import YEAR, Assets, History, as_dates
from bayescbm.site.settings import Entry, SiteSettings
from bayescbm.site.words import Reader
from bayescbm.study.inputs import read_entry
from bayescbm.study.objects import make_ensemble, make_model
from bayescbm.study.schema import validated
from bayescbm.support import progress
from bayescbm.support.text import counted, listed

type _Wanted = dict[str, tuple[Model, pd.DataFrame, pd.DataFrame | None]]

NO_ASSET = "(no asset)"
_LEAST_DAYS = 90


@dataclass(frozen=True, eq=False)
class Site:
    """A site's settings, with the name of their file and the folder of its data."""

    settings: SiteSettings
    file: str
    folder: Path
    log: pd.DataFrame  # every order, as `read_orders` gives them

    @classmethod
    def of(cls, values: dict[str, Any], file: str = "The command", folder: Path = Path()) -> Self:
        """Check the settings, and read the log."""
        settings = validated(SiteSettings, values, file)
        names = Counter(x.name for x in settings.components)
        if twice := [name for name, count in names.items() if count > 1]:
            raise DataError(
                f"{file}: two components are named {listed(twice)}. Join or rename them."
            )
        return cls(settings, file, folder, _read(settings, settings.log, file, folder))

    @classmethod
    def open(cls, path: Path, **changes: object) -> Self:
        """Read a site's study file, with any of its keys changed."""
        try:
            values = tomllib.loads(decode(path.read_bytes(), path.name)[0])
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path.name} is not valid TOML: {error}.") from None
        return cls.of(values | changes, path.name, path.parent)

    def with_export(
        self, export: Path | None, options: dict[str, Any], end: object
    ) -> tuple[Self, str]:
        """Add an export's orders, and say how many. One that is known takes its new cost."""
        new = self.log[:0].copy()
        try:
            if export is not None:
                entry = self.settings.exports | options | {"file": str(export)}
                new = _read(self.settings, entry, "The command", Path())
        except NoRecords as error:
            if end is None:
                raise DataError(
                    f"{error} If no work was done, say until when: --end DATE."
                ) from None
        known = {key_of(x): x for x in self.log["asset"].dropna().unique()}
        new["asset"] = new["asset"].map({x: known.get(key_of(x), x) for x in new["asset"].dropna()})
        old, fresh = _identities(self.log), _identities(new)
        log = pd.concat([self.log[~old.isin(fresh)], new], ignore_index=True)
        log.attrs = new.attrs
        before = pd.Timestamp(self.settings.end or self.log["date"][self.log["done"]].max())
        last = max([before, *new["date"][new["done"]]]).date()
        values = self.settings.model_dump(by_alias=True) | {"end": end or last}
        settings, again = validated(SiteSettings, values, self.file), int(fresh.isin(old).sum())
        said = f"{export.name if export else 'This update'} added "
        said += counted(len(new) - again, "order")
        said += f", and repeated {again:,} that were known." if again else "."
        said += _gap(log["date"][log["done"]], before, pd.Timestamp(str(settings.end)))
        return replace(self, settings=settings, log=log), said

    def plan(
        self, executor: Executor | Cluster | None = None, fits: Path | None = None
    ) -> "SitePlan":
        """Do the whole run. Fits are saved in the folder `fits`, and used again if unchanged."""
        settings, log = self.settings, self.log
        end = pd.Timestamp(settings.end or log["date"][log["done"]].max())
        orders = log[log["done"] & (log["date"] <= end)].fillna({"cost": 0.0, "asset": NO_ASSET})
        if orders.empty or (end - orders["date"].min()).days < _LEAST_DAYS:
            raise DataError(f"A plan needs {_LEAST_DAYS} days of orders, up to {end:%Y-%m-%d}.")
        if not orders["cost"].sum() > 0:
            raise DataError("No order has a cost, so there is no spend to rank or to budget.")
        orders.attrs, orders["day"] = {}, day_numbers(orders["date"])
        assets = Assets.of(orders, float(day_numbers(end)) + 1, self._register(end), settings)

        reader, costs = Reader(orders["text"], settings.synonyms), orders["cost"].to_numpy()
        said = read_all(reader, orders["text"])
        found = find_components(said, costs)
        components = settings.components or found
        orders = orders.join(sort_orders(said, costs, components, reader).set_axis(orders.index))
        orders["replacement"] &= orders["failed"].notna() & (orders["asset"] != NO_ASSET)
        spend = orders.groupby("component")["cost"].sum()
        components = sorted(components, key=lambda x: -spend.get(x.name, 0.0))
        settings = settings.model_copy(update={"components": components, "end": end.date()})
        parts = []
        for x in components:
            own = orders[(orders["component"] == x.name) & (orders["asset"] != NO_ASSET)]
            parts.append(Part(History.of(x, own, assets, reader, settings.same_job), settings))
        with silenced():
            self._fit(parts, executor, fits)
            stops = share_stops(parts, settings)
            progress.reached(0.7)
            fitted, rng = [x for x in parts if x.is_renewed], np.random.default_rng(settings.seed)
            orders["renewed"] = orders["component"].isin([x.name for x in fitted])
            other = OtherSpend(orders[~(orders["replacement"] & orders["renewed"])], assets)
            past = Reconciliation.of(fitted, assets, orders, rng)
            now, plan = budgets(fitted, other, past, rng)
            lists = [work.work_list(x) for x in parts if x.is_renewed or x.watched]
        due = pd.concat(lists) if lists else pd.DataFrame(columns=work.COLUMNS)
        due = due.sort_values(["date", "age"], ascending=[True, False], ignore_index=True)
        listed_now = {
            frozenset(reader.phrase(y)) for x in components for y in x.phrases or [x.name]
        }
        unlisted = [
            x.name for x in found if not any(frozenset(y.split()) in listed_now for y in x.phrases)
        ]
        site = replace(self, settings=settings)
        return SitePlan(site, assets, orders, parts, due, now, plan, past, stops, unlisted)

    def _register(self, end: pd.Timestamp) -> Register | None:
        if (entry := self.settings.register_file) is None:
            return None
        options = _as_table(entry) | {"as_of": end}
        return read_entry(read_register, options, self.file, "register", self.folder)

    def _fit(
        self, parts: list[Part], executor: Executor | Cluster | None, fits: Path | None
    ) -> None:
        """Fit all at once. Then fit again, with a life for each asset, where the assets differ."""

        def run(wanted: _Wanted) -> None:
            with progress.part(0.3 if wanted else 0.0):
                made = fit_classes(wanted, executor, fits, self.settings.seed)
            for key, fit in made.items():
                role, name = key.split(" ", 1)
                part, attribute = named[name], "fit" if role == "pooled" else role
                if isinstance(fit, Fit):
                    setattr(part, attribute, fit)
                else:
                    part.caveats.append(Caveat("sampling", f"A fit could not be made: {fit}"))

        named = {x.name: x for x in parts}
        wanted: _Wanted = {}
        for part in parts:
            lives = part.history.lives[["unit", "time", "failed", "asset"]]
            if (why := too_little(part.history)) is not None:
                part.caveats.append(why)
                ended = lives.assign(failed=lives["failed"] | part.history.lives["planned"])
                if ended["failed"].sum() >= LEAST_FAILURES and part.prices.planned > 0:
                    wanted[f"practice {part.name}"] = Weibull(), ended, None
            else:
                wanted[f"fit {part.name}"] = Weibull(), lives, None
                if (planned := part.history.lives["planned"]).any():
                    wanted[f"practice {part.name}"] = Weibull(), lives.assign(failed=planned), None
            if part.history.settings.readings is not None:
                wanted[f"watched {part.name}"] = self._with_readings(part)
        run(wanted)
        unlike = [x for x in parts if x.fit and not x.fit.checks()["passed"].get("groups", True)]
        run(
            {
                f"pooled {x.name}": (Weibull(by="asset"), *wanted[f"fit {x.name}"][1:])
                for x in unlike
            }
        )

    def _with_readings(self, part: Part) -> tuple[Model, pd.DataFrame, pd.DataFrame]:
        """Place a component's dated readings in its lives, and note those of the running ones."""
        history, own = part.history, part.history.settings
        lives, assets, key = history.lives, history.assets, f"components.{own.name}"
        if np.isnan(part.prices.planned):
            raise DataError(f"{self.file}: {own.name!r} needs `preventive` and `failure` costs.")
        dated = lives[["unit", "failed"]].assign(
            asset=lives["place"],
            installed=as_dates(lives["began"]),
            time=lives["ended"] - lives["began"],
        )
        dated.attrs = {"time_unit": "days"}
        placing = {"lives": dated, "skip_outside": True, "as_of": as_dates(assets.today - 1)[0]}
        entry = placing | _as_table(own.readings or "")
        readings = read_entry(read_readings, entry, self.file, f"{key}.readings", self.folder)
        assets.notes += [f"Readings of {own.name}: {x}" for x in readings.attrs["notes"]]
        if "date" not in readings:
            raise DataError(f"{self.file}: the readings of {own.name!r} need an asset and a date.")
        life = lives.set_index("unit").loc[readings["unit"]]
        ages = assets.use(life["asset"], life["began"], day_numbers(readings["date"]))
        readings = readings.drop(columns=["asset", "date"]).assign(time=ages)
        readings.attrs = {"time_unit": assets.time_unit}
        in_service = history.slots["ends"].to_numpy()[lives["slot"]] > assets.today
        running = lives[(lives["ended"] == assets.today) & in_service]
        unread = running.loc[~running["unit"].isin(readings["unit"]), ["unit", "time"]]
        now = pd.concat(
            [readings[readings["unit"].isin(running["unit"])], unread], ignore_index=True
        )
        now.attrs = readings.attrs
        part.readings = now.assign(slot=now["unit"].map(running.set_index("unit")["slot"]))
        measures = readings.select_dtypes("number").columns.drop("time").tolist()
        model: Any
        if not own.model:
            measure = own.measure or (measures[0] if len(measures) == 1 else measures)
            model = Ensemble.for_signal(measure, own.threshold)
        elif "models" in own.model:
            model = make_ensemble(own.model, self.file)
        else:
            model = make_model(own.model, self.file, f"{key}.model")
        return model, lives[["unit", "time", "failed"]], readings


def _as_table(entry: Entry) -> dict[str, Any]:
    return {"file": entry} if isinstance(entry, str) else dict(entry)


def _read(settings: SiteSettings, entry: Entry, file: str, folder: Path) -> pd.DataFrame:
    words = settings.model_dump(include={"failure", "preventive", "ignore"})
    return read_entry(read_orders, words | _as_table(entry), file, "log", folder)


def _gap(dates: pd.Series, before: pd.Timestamp, end: pd.Timestamp) -> str:
    """Warn of a stretch since the last plan that is far longer without orders than any before."""
    past = dates[dates.between(before - pd.Timedelta(days=730), before)].sort_values()
    since = pd.Series([before, *dates[(dates > before) & (dates <= end)].sort_values(), end])
    at = int(since.diff().iloc[1:].argmax())
    start, stop = since[at], since[at + 1]
    if not stop - start > 1.5 * past.diff().max():
        return ""
    return (
        f" No order lies between {start:%Y-%m-%d} and {stop:%Y-%m-%d}, which is unusual for this "
        "site. Those days count as free of failures, so if an export is missing, add it."
    )


def _identities(log: pd.DataFrame) -> pd.Series:
    """Tell orders apart by their date, asset and text, and twins by their turn."""
    text = log["text"].str.casefold().str.replace(r"\W+", "", regex=True)
    key = log["date"].astype("str").fillna("") + "|" + log["asset"].fillna("") + "|" + text
    return key + "|" + key.groupby(key).cumcount().astype("str")


@dataclass(frozen=True, eq=False)
class SitePlan:
    """All that a run found.

    Attributes
    ----------
    orders : DataFrame
        The orders that count, each with its `component` and whether it is a `replacement`.
    parts : list of Part
        The components, by their spend.
    work : DataFrame
        The next job in each position, soonest first.
    now, plan : Budget
        Under current practice, and under the plan.
    stops : list of str
        What sharing stops gave on each type of machine.
    unlisted : list of str
        The components that the log shows, and the study file does not list.
    """

    site: Site
    assets: Assets
    orders: pd.DataFrame
    parts: list[Part]
    work: pd.DataFrame
    now: Budget
    plan: Budget
    past: Reconciliation
    stops: list[str]
    unlisted: list[str]

    @cached_property
    def spares(self) -> pd.DataFrame:
        """The stock to hold of each component that has a fit, and its use in the year."""
        rows = {x.name: work.spares(x, self.plan.jobs[x.name]) for x in self.parts if x.is_renewed}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("component")
        return table[table["expected"] > 0] if rows else table

    @cached_property
    def last_year(self) -> float:
        """The ledger's spend in the last 365 days."""
        return float(self.orders["cost"][self.orders["day"] >= self.assets.today - YEAR].sum())

    @cached_property
    def caveats(self) -> tuple[Caveat, ...]:
        """What qualifies the plan as a whole."""
        found, days, today = [], self.orders["day"], self.assets.today
        if today - days.min() < 2 * YEAR:
            finding = "The log covers under two years, so it may not show the rare, large jobs."
            found.append(Caveat("records", finding, "The budget may be too low."))
        lately, before = ((days >= today - x).sum() for x in (90, 90 + YEAR))
        if lately < (before - lately) * 90 / YEAR / 3 - 5:
            finding = (
                f"The last 90 days have {counted(lately, 'order')}, against {before - lately:,} in "
                "the year before, so the log may be incomplete and the budget too low."
            )
            found.append(Caveat("records", finding, "State the last complete day with --end."))
        if not self.parts:
            finding = "No component was found in the orders' text, so all spend is budgeted as one."
            remedy = (
                'Add your word for a replacement to site.toml: synonyms = { byte = "replace" }.'
            )
            found.append(Caveat("records", finding, remedy))
        if self.unlisted:
            finding = f"The log also shows {listed(self.unlisted)}, which {self.site.file} lacks."
            found.append(Caveat("records", finding, "To plan one, give it a [[components]] table."))
        return gathered(self.past.caveats, self.assets.caveats, found)

    def account(self) -> pd.DataFrame:
        """Say where every order of the log went."""
        log, orders = self.site.log, self.orders
        kind = np.where(orders["failed"] == 1, "replacement after failure", "planned replacement")
        small = np.where(orders["component"] == "", "other work", "small job")
        counts = pd.Series(np.where(orders["replacement"], kind, small), orders.index)
        left = pd.Series(
            np.where(log["done"], "left out: after the end", "left out: not done"), log.index
        )
        placed = pd.concat([pd.Series(dtype="str"), *(x.history.placed for x in self.parts)])
        return log[["row", "date", "asset", "type", "text", "cost"]].assign(
            component=orders["component"], position=placed, counted_as=counts.combine_first(left)
        )
