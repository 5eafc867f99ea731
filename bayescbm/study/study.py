"""A study: reading its file, and running it."""

import importlib
import pkgutil
import tomllib
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from bayescbm import limits
from bayescbm.data.read import read_lives, read_readings
from bayescbm.decide.costs import Costs
from bayescbm.errors import DataError
from bayescbm.study import analyses
from bayescbm.study.objects import call, make_costs, make_model
from bayescbm.study.schema import Layout, validated
from bayescbm.study.shipped_studies import data_path, locate
from bayescbm.text import suggestion

if TYPE_CHECKING:
    from bayescbm.inference.fit import Fit

STUDY_VERSION = 1


@dataclass(frozen=True, eq=False)
class Study:
    """A study's settings, with the name to report mistakes under and the folder of its data."""

    layout: Layout
    file: str
    folder: Path

    @classmethod
    def open(cls, name: str) -> Self:
        """Read a TOML file, or a shipped study."""
        path = locate(name)
        if path.stat().st_size > limits.STUDY_BYTES:
            raise DataError(f"{path.name} is over {limits.STUDY_BYTES:,} bytes: is it a study?")
        try:
            values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except (ValueError, RecursionError) as error:
            raise DataError(f"{path.name} is not valid TOML: {error}.") from None
        return cls.of(values, path.name, path.parent)

    @classmethod
    def of(cls, values: dict[str, Any], file: str, folder: Path = Path()) -> Self:
        """Check a study's settings, before any slow work begins."""
        version = values.get("version", STUDY_VERSION)
        if isinstance(version, int) and version > STUDY_VERSION:
            raise DataError(f"{file} is of version {version}, from a newer bayescbm. Upgrade.")
        study = cls(validated(Layout, values, file), file, folder)
        _ = study.options, study.layout.costs is not None and study.costs
        return study

    @property
    def title(self) -> str:
        """The study's title, or else its file's name."""
        return self.layout.title or Path(self.file).stem

    @cached_property
    def analysis(self) -> ModuleType:
        """The module for the study's kind of decision: its `Options`, `decide` and `explain`."""
        kind = self.layout.decision.get("kind", "age_replacement")
        kinds = [module.name for module in pkgutil.iter_modules(analyses.__path__)]
        if kind not in kinds:
            raise DataError(
                f"{self.file}: 'decision.kind' cannot be {kind!r}. {suggestion(kind, kinds)}"
            )
        return importlib.import_module(f"{analyses.__name__}.{kind}")

    @cached_property
    def options(self) -> Any:
        """The checked keys of the `decision` table."""
        values = {key: value for key, value in self.layout.decision.items() if key != "kind"}
        return validated(self.analysis.Options, values, self.file, "decision")

    @cached_property
    def costs(self) -> Costs:
        """The study's costs."""
        if self.layout.costs is None:
            raise DataError(f"{self.file} needs a [costs] table with `preventive` and `failure`.")
        return make_costs(self.layout.costs, self.file)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The data that the study names, by key."""
        named = {key: entry for key, entry in self.layout.data if entry is not None}
        return {key: self.read(entry, f"data.{key}") for key, entry in named.items()}

    def read(self, entry: str | dict[str, Any], key: str) -> pd.DataFrame:
        """Read the file at a key of the study. A key that ends in "lives" holds lives."""
        options = {"file": entry} if isinstance(entry, str) else dict(entry)
        if not isinstance(name := options.pop("file", None), str):
            raise DataError(f"{self.file}: the key '{key}.file' must name a file.")
        reader: Any = read_lives if key.endswith("lives") else read_readings
        table = call(reader, options, self.file, key, data_path(name, self.folder))
        if self.layout.time_unit:
            table.attrs.setdefault("time_unit", self.layout.time_unit)
        return table

    def fit(self, *, progress: bool = False) -> "Fit | None":
        """Fit the study's model. An analysis that sets `FITS_ITS_OWN` has none."""
        if getattr(self.analysis, "FITS_ITS_OWN", False):
            return None
        lives, readings = self.tables.get("lives"), self.tables.get("readings")
        model = make_model(self.layout.model or {}, self.file)
        fit = model.fit(lives, readings, progress=progress, **self.layout.sampling.model_dump())
        if self.layout.time_unit and not fit.time_unit:
            fit.records.lives.attrs["time_unit"] = self.layout.time_unit
        return self.noted(fit)

    def noted(self, fit: "Fit") -> "Fit":
        """Keep the settings with the fit, so that an update can give the same kind of advice."""
        settings = self.layout.model_dump(exclude_none=True) | {"title": self.title}
        return replace(fit, notes={**fit.notes, "study": settings})

    def seeded(self, seed: int | None) -> Self:
        """Copy the study with another seed, if one is given."""
        if seed is None:
            return self
        values = self.layout.model_dump()
        values["sampling"]["seed"] = seed
        return self.of(values, self.file, self.folder)
