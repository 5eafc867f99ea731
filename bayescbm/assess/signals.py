"""From a table of several signals to the columns and the candidates of an ensemble.

Everything is chosen from the records by fixed rules: which columns are operating settings, which
signals to take as logarithms, which foretell failure best, and the weights of a health index.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from bayescbm import models
from bayescbm.caveats import Caveat
from bayescbm.data.lives import bounds
from bayescbm.data.readings import label_keys, require_units
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, require
from bayescbm.data.time_units import AGES
from bayescbm.errors import DataError
from bayescbm.inference.description import Description, decode, encode
from bayescbm.inference.model import Model
from bayescbm.models.covariates import covariate_names
from bayescbm.models.degradation.health_index import HealthIndex
from bayescbm.support.text import listed

_NOT_SIGNALS = (*AGES, "unit", "failed", "threshold", "count", "serviced")
# The scatter of each index at failure: one ends at a sharp level, and one has less noise.
_INDICES = {"health index": 0.05, "quiet health index": 0.15}
_MOST_EFFECTS, _MOST_COVARIATES, _MOST_FAILURES = 12, 3, 300  # which keep a fit to minutes
_MOST_FOR_WIENER = 10_000  # readings, likewise
_GAP, _NO_TREND, _ALIKE = 0.05, 0.1, 0.7


class Choice(NamedTuple):
    """The columns to derive, the candidates that use them, and what was left out."""

    signals: "Signals"
    models: list[Model]
    caveats: list[Caveat]


@dataclass(frozen=True)
class Signals(Description):
    """The `measures` that a user named, if any, and how further columns are derived.

    Attributes
    ----------
    sources : dict
        The user's column behind each signal that the models follow.
    floors : dict
        For each column whose logarithm is taken, the least value that counts.
    indices : dict
        The fields of the `HealthIndex` that gives each further column.
    """

    measures: Sequence[str] = ()
    sources: Mapping[str, str] = field(default_factory=dict)
    floors: Mapping[str, float] = field(default_factory=dict)
    indices: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "measures", covariate_names(self.measures, "measure"))

    def derived(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the derived columns to readings. They are blank where a source is."""
        if not len(table):
            return table
        table = table.assign(
            **{f"log {x}": np.log(_column(table, x).clip(y)) for x, y in self.floors.items()}
        )
        for name, values in self.indices.items():
            index = HealthIndex(
                **{x: y if x in ("sensors", "settings") else np.array(y) for x, y in values.items()}  # type: ignore[arg-type]
            )
            own = {x: _column(table, x) for x in (*index.sensors, *index.settings)}
            table[name] = index.transform(pd.DataFrame(own, table.index))["health"].to_numpy()
        return table

    def relearnt(self, records: Records) -> Self:
        """Learn the health indices again from some units, so that the others can test them."""
        found = self
        for name in (x for x in _INDICES if x in self.indices):
            with suppress(DataError):  # too few of them have failed
                sensors, settings = (self.indices[name][x] for x in ("sensors", "settings"))
                found = found._with_index(name, records, sensors, settings, _INDICES[name])
        return found

    def chosen(self, records: Records) -> Choice:
        """Choose the columns and the candidates for some records."""
        if not len(records.readings) or not len(records.lives):
            raise DataError("With no threshold, it takes both readings and the units' lives.")
        require_units(records.lives)
        names, settings, covariates = self._roles(records)
        skewed = [] if settings else [x for x in names if _is_skewed(records.readings[x].dropna())]
        found = replace(self, floors={x: float(records.readings[x].min()) / 2 for x in skewed})
        sources = {f"log {x}" if x in skewed else x: x for x in names}
        if settings:
            sources = {f"{x}, adjusted": x for x in names}
            for name, x in sources.items():
                with suppress(DataError, np.linalg.LinAlgError):
                    found = found._with_index(name, records, [x], settings, 1e9)
            sources = {x: y for x, y in sources.items() if x in found.indices}
        if not sources:
            raise DataError(
                f"It takes 3 units run to failure to allow for the settings {listed(settings)}. "
                "Name the measures to follow as they are."
            )
        readings = found.derived(records.readings)
        ranked = _ranked(records.lives, readings, list(sources))
        trend: Any = "quadratic" if _is_curved(readings, ranked[:3]) else "linear"
        most = _MOST_EFFECTS // (2 + (trend == "quadratic"))
        best = ranked if len(ranked) <= most else _distinct(readings, ranked[: 3 * most])[:most]
        best = [x for x in sources if x in best]
        found = replace(
            found,
            sources={x: sources[x] for x in best},
            indices={x: y for x, y in found.indices.items() if x in best},
        )
        chosen: list[Model] = [
            models.Weibull(),
            models.JointModel(best, trend, covariates=covariates),
            models.WeibullPHM([*best, *covariates]),
        ]
        caveats = _account(settings, covariates, [sources[x] for x in best], names)
        sensors = [
            sources[x] if settings else x for x in ranked[: max(records.counts.failures // 2, 2)]
        ]
        sharp, quiet = _INDICES if len(ranked) > 1 else ranked * 2
        try:
            for name, spread in _INDICES.items() if len(ranked) > 1 else ():
                found = found._with_index(
                    name, Records(records.lives, readings), sensors, settings, spread
                )
            if len(readings) <= _MOST_FOR_WIENER:
                chosen.append(models.Wiener(sharp, noise=None, effects="lognormal"))
            chosen += [
                models.GeneralPath(sharp, trend="learnt"),
                models.GeneralPath(quiet, trend="exponential"),
            ]
        except DataError as error:
            caveats.append(Caveat("minor_model", "The health index was left out.", str(error)))
        return Choice(found, chosen, caveats)

    def _roles(self, records: Records) -> tuple[list[str], list[str], list[str]]:
        """Sort the columns into signals, operating settings, and covariates fixed for a life."""
        readings = records.readings
        for name in self.measures:
            require(readings, name, "a signal to follow")
            if np.unique((x := _column(readings, name))[~np.isnan(x)]).size < 2:
                raise DataError(f"The measure {name!r} never changes. Leave it out.")
        if self.measures:
            return list(self.measures), [], []
        numeric = readings.select_dtypes("number").drop(columns=[*_NOT_SIGNALS], errors="ignore")
        numeric = numeric.loc[:, numeric.nunique() > 1]
        moves = (numeric.groupby(readings["unit"]).nunique() > 1).any()
        if not moves.any():
            raise DataError("No numeric column of the readings changes over a unit's life.")
        all_read = np.isin(label_keys(records.lives["unit"]), label_keys(readings["unit"])).all()
        known = numeric.notna().groupby(readings["unit"]).any().all() & all_read
        fixed = list(numeric.columns[~moves & known])[:_MOST_COVARIATES]
        share = readings["time"] / readings.groupby("unit")["time"].transform("max")
        settings = _settings(numeric.loc[:, moves].dropna(), share)
        return [x for x in numeric.columns[moves] if x not in settings], settings, fixed

    def _with_index(
        self,
        name: str,
        records: Records,
        sensors: Sequence[str],
        settings: Sequence[str],
        end_spread: float,
    ) -> Self:
        with np.errstate(all="ignore"):
            index = HealthIndex.learn(
                records.readings,
                records.lives,
                sensors=sensors,
                settings=settings,
                end_spread=end_spread,
            )
        if not np.isfinite(index.slopes).all():
            raise DataError("The signals do not move from a unit's start to its failure.")
        values = {x: np.asarray(y).tolist() for x, y in asdict(index).items()}
        saved = decode(encode(values), Description.families.__getitem__)  # as a file gives it back
        return replace(self, indices={**self.indices, name: saved})


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    return numbers(table, name, blanks=True) if name in table else np.full(len(table), np.nan)


def _is_skewed(values: pd.Series) -> bool:
    """Tell whether a signal is positive with a long upper tail, as counts of particles are."""
    if values.dtype.kind not in "iuf" or not values.min() > 0:
        return False
    return bool(values.skew() > 1.5 and abs(np.log(values).skew()) < 0.7 * values.skew())


def _settings(table: pd.DataFrame, share: pd.Series) -> list[str]:
    """Find the columns that do not wear, and that explain most of what the others do."""
    if len(table) < 50 or table.shape[1] < 2:
        return []
    table = table.loc[:, table.std() > 0]
    table, levels = (table - table.mean()) / table.std(), {}
    for name, column in table.items():
        seen = np.unique(column)
        level = np.searchsorted(seen[1:][np.diff(seen) > _GAP * np.ptp(seen)], column, "right")
        own = column - column.groupby(level).transform("mean")
        parts = [x for x in (column, own) if x.std() > 1e-9]
        if all(abs(x.corr(share)) < _NO_TREND for x in parts):
            levels[str(name)] = level

    def left(names: list[str]) -> float:
        group = np.unique([levels[x] for x in names], axis=1, return_inverse=True)[1].ravel()
        group *= np.bincount(group).min() >= 20
        within = table - table.groupby(group).transform("mean")
        own, others = within[names].to_numpy(), within.drop(columns=names).to_numpy()
        rest = others - own @ np.linalg.lstsq(own, others, rcond=1e-8)[0]
        wears = ~table.columns.drop(names).isin(levels)
        return float(np.mean(rest.var(axis=0)[wears if wears.any() else ...]))

    chosen, unexplained = list[str](), 1.0
    while len(chosen) < table.shape[1] - 1 and (rest := [x for x in levels if x not in chosen]):
        least, name = min((round(left([*chosen, x]), 9), x) for x in rest)
        if least > 0.5 * unexplained:
            break
        chosen, unexplained = [*chosen, name], least
    return chosen


def _ranked(lives: pd.DataFrame, readings: pd.DataFrame, names: list[str]) -> list[str]:
    """Order signals by how far each failing unit stood out from the others of its age."""
    rows, keys = bounds(lives), label_keys(lives["unit"])
    failing = np.flatnonzero(rows.failed)
    failing = failing[np.lexsort((keys[failing], rows.time[failing]))]
    failing = failing[:: 1 + len(failing) // _MOST_FAILURES]
    ages, latest = rows.time[failing], np.full((len(keys), len(failing), len(names)), np.nan)
    ordered = readings.sort_values("time")
    own = dict(iter(ordered.groupby(label_keys(ordered["unit"]))))
    for at, key in ((at, key) for at, key in enumerate(keys) if key in own):
        values = np.column_stack([_column(own[key], x) for x in names])
        smooth = pd.DataFrame(values).ewm(span=3, ignore_na=True).mean().to_numpy()
        last = np.searchsorted(own[key]["time"], ages, "right") - 1
        working = (last >= 0) & (ages <= rows.time[at])
        latest[at, working] = smooth[last[working]]
    ranks = stats.rankdata(latest, axis=0, nan_policy="omit")[failing, np.arange(len(failing))]
    scores = special.ndtri((ranks - 0.5) / np.isfinite(latest).sum(axis=0).clip(1))
    strength = np.abs(np.nansum(scores, axis=0)) / np.sqrt(np.isfinite(scores).sum(axis=0).clip(1))
    return [names[at] for at in np.argsort(-strength, kind="stable")]


def _distinct(readings: pd.DataFrame, ranked: list[str]) -> list[str]:
    """Pass over a signal that a better one repeats, once noise and the effect of age are out."""
    table = readings.sort_values("time")
    values = pd.DataFrame({x: _column(table, x) for x in ranked})
    turn = table.groupby("unit")["time"].rank(pct=True).to_numpy()
    parts = values.assign(time=table["time"].to_numpy())
    parts = parts.groupby([label_keys(table["unit"]), np.ceil(5 * turn)]).mean()
    band = pd.qcut(parts.pop("time").rank(method="first"), min(10, 1 + len(parts) // 10))
    alike = (parts - parts.groupby(band, observed=True).transform("mean")).corr().abs() > _ALIKE
    kept: list[str] = []
    for name in ranked:
        kept += [] if alike[name][kept].any() else [name]
    return kept


def _is_curved(readings: pd.DataFrame, names: list[str]) -> bool:
    """Tell whether parabolas leave a signal a tenth less scatter than lines do, beyond chance."""
    for name in names:
        squares, spare = np.zeros(2), np.zeros(2)
        table = readings[["unit", "time"]].assign(value=_column(readings, name)).dropna()
        for _, rows in table.groupby("unit"):
            if len(rows) > 3:
                fits = (
                    np.polynomial.Polynomial.fit(rows["time"], rows["value"], x) for x in (1, 2)
                )
                squares += [np.sum((x(rows["time"]) - rows["value"]) ** 2) for x in fits]
                spare += len(rows) - np.array([2, 3])
        if squares[1] > 0 and squares[1] / spare[1] < 0.9 * squares[0] / spare[0]:
            ratio = np.subtract(*squares) / np.subtract(*spare) / (squares[1] / spare[1])
            if special.fdtrc(np.subtract(*spare), spare[1], ratio) < 0.01:
                return True
    return False


def _account(
    settings: list[str], covariates: list[str], followed: list[str], signals: list[str]
) -> list[Caveat]:
    """Say what was made of the columns, where that is more than following them all."""
    said = []
    if settings:
        said.append(f"The effect of {listed(settings)}, as operating settings, was taken out.")
    if covariates:
        said.append(f"Fixed for each life, and so taken as covariates: {listed(covariates)}.")
    if len(followed) < len(signals):
        said.append(
            f"Of {len(signals)} signals, the joint and hazards models follow those that stood out "
            f"most before failures, without repeating each other: {listed(followed)}."
        )
    return [Caveat("assumption", " ".join(said), "Name the measures to choose otherwise.")] * bool(
        said
    )
