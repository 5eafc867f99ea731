"""What a study gives its analysis: settings, costs and tables."""

import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayescbm.data.lives import no_lives
from bayescbm.data.merging.tables import merge
from bayescbm.data.quiet import quiet_table
from bayescbm.data.read.demand import read_demand
from bayescbm.data.read.lives import read_lives
from bayescbm.data.read.readings import read_readings
from bayescbm.data.read.register import read_register
from bayescbm.data.read.repairs import NoStatusError, read_repairs
from bayescbm.data.read.sheet import headers_of
from bayescbm.data.read.work_orders import read_work_orders
from bayescbm.data.readings import as_one_table, label_keys, no_readings
from bayescbm.data.records import Records
from bayescbm.data.repairs import check_repairs
from bayescbm.data.source import QUIET
from bayescbm.data.time_units import in_time_unit, standard
from bayescbm.decide.costs import Costs
from bayescbm.decide.dates import with_dates
from bayescbm.errors import DataError, NoRecords
from bayescbm.study.objects import call, make_costs, make_model
from bayescbm.study.schema import Layout
from bayescbm.study.shipped_studies import data_path
from bayescbm.support.text import plain_name

if TYPE_CHECKING:
    from bayescbm.inference.fit import Fit

_READERS: dict[str, Callable[..., pd.DataFrame]] = {
    "lives": read_lives,
    "work_orders": read_work_orders,
    "repairs": read_repairs,
    "demand": read_demand,
}
IF_NEEDED = "if_needed"  # the key of the options that a file takes only if it fails without


def suited(
    options: Mapping[str, Any], reader: str | Callable[..., pd.DataFrame], path: Path
) -> dict[str, Any]:
    """Keep the options that a reader, or that of a key, takes, and that name what a file has."""
    function = _READERS.get(reader, read_readings) if isinstance(reader, str) else reader
    known = inspect.signature(function).parameters
    kept = {name: x for name, x in options.items() if name in known}
    headers = headers_of(path, kept)
    if headers is None and "sheet" in kept:
        rest = {name: x for name, x in kept.items() if name != "sheet"}
        kept = kept if (headers := headers_of(path, rest)) is None else rest
    if headers is not None:
        kept["columns"] = {
            x: h for x, h in kept.get("columns", {}).items() if plain_name(h) in headers
        }
        kept["unused"] = [x for x in kept.get("unused", ()) if plain_name(x) in headers]
    return {name: x for name, x in kept.items() if x not in ({}, [])}


def read_entry[T](
    reader: Callable[..., T], entry: str | dict[str, Any], file: str, key: str, folder: Path
) -> T:
    """Read what a key of a study names: a file, or a table of `file` and the reader's options."""
    options: dict[str, Any] = {"file": entry} if isinstance(entry, str) else dict(entry)
    if not isinstance(name := options.pop("file", None), str):
        raise DataError(f"{file}: the key '{key}.file' must name a file.")
    return call(reader, options, file, key, data_path(name, folder))


@dataclass(frozen=True, eq=False)
class StudyInputs:
    """A study's settings, with the name to report mistakes under and the folder of its data."""

    layout: Layout
    file: str
    folder: Path
    earlier: Records = field(default_factory=Records)  # what a fit being updated holds already

    @cached_property
    def costs(self) -> Costs:
        """The study's costs."""
        if self.layout.costs is None and self.needs_costs:
            raise DataError(f"{self.file} needs a [costs] table with `preventive` and `failure`.")
        given = self.layout.costs or {}
        itemised = given.keys() - {x.name for x in fields(Costs)}
        usual = {} if self.needs_costs or itemised else {"preventive": 0.0, "failure": 0.0}
        return make_costs(usual | given, self.file)

    @property
    def needs_costs(self) -> bool:
        """Whether the decision cannot be made without costs."""
        return True

    @property
    def of_repairs(self) -> bool:
        """Whether the study is of assets that are repaired."""
        family = (self.layout.model or {}).get("family")
        implied = self.layout.data.repairs is not None or self.earlier.of_repairs
        return family == "Repairable" or (family is None and implied)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The data that the study names, by key."""
        named = {key: entry for key, entry in self.layout.data if entry is not None}
        if {"lives", "work_orders"} <= named.keys():
            raise DataError(f"{self.file}: give 'data.lives' or 'data.work_orders', not both.")
        if "repairs" in named and (not self.of_repairs or {"lives", "work_orders"} & named.keys()):
            raise DataError(
                f"{self.file}: 'data.repairs' is for the family \"Repairable\", in place of "
                "'data.lives' or 'data.work_orders'."
            )
        if self.of_repairs:
            return {
                key if key in ("readings", "in_service") else "lives": self._repairs(entry, key)
                for key, entry in named.items()
            }
        tables: dict[str, pd.DataFrame] = {}
        for key, entry in named.items():
            known = merge(self.earlier, Records(tables.get("lives", no_lives()))).records
            table = self.read(entry, f"data.{key}", known.lives)
            tables["lives" if key == "work_orders" else key] = table
        if (conditions := tables.pop("conditions", None)) is not None:
            if (units := tables.get("in_service")) is not None:
                own = np.isin(label_keys(conditions["unit"]), label_keys(units["unit"]))
                tables["in_service"] = as_one_table([units, conditions[own]])
            tables["readings"] = as_one_table([tables.get("readings", no_readings()), conditions])
        return tables

    def read(
        self,
        entry: str | dict[str, Any],
        key: str,
        lives: pd.DataFrame | None = None,
        reader: Callable[..., pd.DataFrame] | None = None,
    ) -> pd.DataFrame:
        """Read the file at a key of the study, which says what it holds. `lives` date readings."""
        options: dict[str, Any] = {"file": entry} if isinstance(entry, str) else dict(entry)
        if not isinstance(name := options.pop("file", None), str):
            raise DataError(f"{self.file}: the key '{key}.file' must name a file.")
        reader = reader or _READERS.get(key.rpartition(".")[2], read_readings)
        if reader is read_readings:
            options["lives"] = lives
        if "installed" in options and reader is not read_readings and not self.earlier.empty:
            options.setdefault("start", options["installed"])  # an update's log may well begin late
        spare, path = options.pop(IF_NEEDED, None), data_path(name, self.folder)
        try:
            try:
                table = call(reader, options, self.file, key, path)
            except DataError:
                if not spare:
                    raise
                table = call(reader, options | suited(spare, reader, path), self.file, key, path)
        except NoRecords as error:
            if self.earlier.empty or key == "data.in_service":
                raise
            table = quiet_table(error, None)
        if QUIET in table.attrs and self.earlier.empty:
            raise DataError(table.attrs[QUIET]["why"])
        # The study's unit holds for a file that names none. Any other is converted to it.
        if self.layout.time_unit:
            table.attrs.setdefault("time_unit", standard(self.layout.time_unit))
        return in_time_unit(table, self.layout.time_unit and standard(self.layout.time_unit))

    def own_fit(self, values: Mapping[str, Any], key: str) -> "Fit":
        """Give the fit of one part: a saved `fit`, or a `model` with any `lives` and `readings`."""
        if "fit" in values:
            from bayescbm.assess.loading import load

            return load(data_path(str(values["fit"]), self.folder))
        named = (x for x in ("lives", "readings") if x in values)
        tables = {name: self.read(values[name], f"{key}.{name}") for name in named}
        model = make_model(values.get("model", {}), self.file, f"{key}.model")
        return model.fit(**tables, **self.layout.sampling.model_dump())  # type: ignore[arg-type]

    def dated(self, work: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
        """Give a work list its dates, if the study has a calendar."""
        if (calendar := self.layout.calendar) is None:
            return work
        entries = (x for _, x in self.layout.data if isinstance(x, dict))
        ends = (str(x[key]) for x in entries for key in ("as_of", "end") if key in x)
        today = calendar.today or next((x for x in ends if re.match(r"\d{4}-", x)), None)
        if today is None:
            raise DataError(f"{self.file}: dates need the day of the units' ages (--today).")
        entry = calendar.register_file
        register = entry and read_entry(read_register, entry, self.file, "register", self.folder)
        options: dict[str, Any] = {"per_day": calendar.per_day, "register": register or None}
        return with_dates(work, today, time_unit=time_unit, **options)

    def _repairs(self, entry: str | dict[str, Any], key: str) -> pd.DataFrame:
        """Read one of the files of a study of repairs."""
        if key in ("work_orders", "readings"):
            table = self.read(entry, f"data.{key}")
            return check_repairs(table) if key == "work_orders" and len(table) else table
        try:
            return self.read(entry, f"data.{key}", reader=read_repairs)
        except NoStatusError:
            if key != "in_service":
                raise
            return self.read(entry, "data.in_service")  # their ages alone
