"""How well a model's remaining life would have been predicted, on units whose end is known."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat, gathered
from bayescbm.data.lives import bounds
from bayescbm.data.readings import check_readings, label_keys, require_units
from bayescbm.data.service import Standing, standing
from bayescbm.data.source import refuse
from bayescbm.data.time_units import in_time_unit
from bayescbm.errors import DataError, silenced
from bayescbm.inference.fit import Fit
from bayescbm.life.degradation.passage import PassageLife
from bayescbm.support import checks, progress
from bayescbm.support.cores import on_all_cores
from bayescbm.support.display import html_card
from bayescbm.support.text import counted, number
from bayescbm.support.unshown import unshown

SHARES = (np.arange(40) + 0.5) / 40
_DRAWS = 400
_ENDING = ("failed", "lower", "upper", "count", "outcome")  # which no prediction is to see


@runtime_checkable
class UsuallyServiced(Protocol):
    """A model of units that are serviced."""

    def usual_interval(self, fit: Fit) -> float:
        """Give the median time from one service of a fitted unit to its next."""


@runtime_checkable
class Measured(Protocol):
    """A model whose readings show when a unit failed."""

    @property
    def measure(self) -> str:
        """The column of readings."""

    def failure_ages(self, readings: pd.DataFrame) -> pd.Series:
        """Give the age at which each unit's readings first cross the limit, if they do."""


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Predictions of remaining life, beside the truth.

    Attributes
    ----------
    predictions : DataFrame
        For each `unit` and `fraction` of its life: its `age`, the `truth`, the predicted `median`
        with its interval from `lower` to `upper`, and the `crps`.
    mass, alpha : float
        As given to `backtest`.
    caveats : tuple of Caveat
        What limits the test.
    """

    predictions: pd.DataFrame
    mass: float
    alpha: float
    time_unit: str | None
    caveats: tuple[Caveat, ...]

    @property
    def scores(self) -> pd.DataFrame:
        """The scores for each fraction of life.

        `median_error`, `rmse` and `bias` are those of the predicted median; a positive bias is
        too hopeful. `coverage` is the share of truths in their intervals. `crps` scores the whole
        distribution, in units of time, and lower is better. `alpha_lambda` is the share of medians
        within `alpha` of the truth.
        """
        rows = self.predictions
        error = rows["median"] - rows["truth"]
        parts = rows.assign(
            error=error,
            size=error.abs(),
            square=error**2,
            held=rows["truth"].between(rows["lower"], rows["upper"]),
            close=error.abs() <= self.alpha * rows["truth"],
        )
        table = parts.groupby("fraction").agg(
            units=("unit", "size"),
            median_error=("size", "median"),
            rmse=("square", "mean"),
            bias=("error", "mean"),
            coverage=("held", "mean"),
            crps=("crps", "mean"),
            alpha_lambda=("close", "mean"),
        )
        return table.assign(rmse=np.sqrt(table["rmse"]))

    @property
    def coverage(self) -> float:
        """The share of all the truths that lie in their intervals."""
        rows = self.predictions
        return float(rows["truth"].between(rows["lower"], rows["upper"]).mean())

    def __repr__(self) -> str:
        table = self.scores.to_string(float_format=number)
        return "\n".join([self._title, table, *(f"Caution: {text}" for text in self.caveats)])

    def _repr_html_(self) -> str:
        return html_card(self._title, [self.scores], [], self.caveats)

    @property
    def _title(self) -> str:
        units = counted(self.predictions["unit"].nunique(), "unit")
        return f"On {units}, the {self.mass:.0%} intervals held {self.coverage:.0%} of the truths."


def backtest(
    fit: Fit,
    lives: pd.DataFrame | None = None,
    readings: pd.DataFrame | None = None,
    *,
    fractions: Sequence[float] = (0.25, 0.5, 0.75, 0.9),
    folds: int | None = 10,
    mass: float = 0.9,
    alpha: float = 0.2,
    **options: Any,
) -> Backtest:
    """Predict each failed unit's remaining life from part of its history, and score the result.

    Each prediction is made at the unit's last reading within a fraction of its life, and sees no
    later one. Without such a reading, it is made at that fraction exactly. Where a life's
    (`entry`, `time`] rows carry its readings, each row begins with one.

    Parameters
    ----------
    fit : Fit
        A fit of any model.
    lives, readings : DataFrame, optional
        The units to test on. With neither, those of the fit. A unit that has no life counts as
        failed where its readings first cross the model's limit.
    fractions : sequence of float
        The shares of life at which to predict.
    folds : int or None
        Units that the fit has seen are split into at most this many groups, and each is predicted
        by a new fit without it. As many folds as units leaves one out. None uses the fit as it is,
        which flatters it.
    mass : float
        The probability in each interval.
    alpha : float
        The relative error that counts as accurate.
    **options
        For `Fit.remaining_life`, such as `ahead`. Units that are serviced are taken to go on at
        the fitted fleet's usual interval, unless `every` is stated.

    Returns
    -------
    Backtest
    """
    shares = sorted({checks.probability("Each fraction", x) for x in np.ravel(fractions).tolist()})
    checks.probability("mass", mass), checks.positive("alpha", alpha)
    if lives is None and readings is None:
        lives, readings = fit.lives, fit.readings
    lives, readings = (in_time_unit(x, fit.time_unit) for x in (lives, readings))
    readings = check_readings(readings) if readings is not None and len(readings) else None
    if lives is not None and len(lives):
        lives = fit.model.tables(lives, None).lives
        if isinstance(fit.model, Measured):  # a value there would be that of the life's end
            lives = lives.drop(columns=fit.model.measure, errors="ignore")
    failed, unfinished = known_failures(fit, lives, readings)
    familiar = np.flatnonzero(failed["key"].isin(_seen(fit, failed, readings)))
    fold, caveats = np.full(len(failed), -1), []
    if folds is not None:
        fold[familiar] = np.arange(len(familiar)) % checks.whole("folds", folds, 2)
    elif familiar.size:
        caveats.append(
            Caveat(
                "assumption",
                "The fit has seen these units, so the scores flatter it.",
                "Give folds, or other units.",
            )
        )
    told, groups = told_by_age(lives, readings, failed), np.unique(fold).tolist()

    def tested(group: int) -> tuple[list[pd.DataFrame], bool]:
        held, found = failed[fold == group], []
        with progress.part(1 / len(groups)):
            judge = fit if group < 0 else _without(fit, held["key"])
        # Degradation models weight the draws for each unit, and so need them all.
        judge = judge if isinstance(fit.model, Measured) else judge.thin(_DRAWS)
        for share in shares:
            read, unread = known_within(told[told["key"].isin(held["key"])], held, share)
            found += predicted(judge, held, read, share, mass, **options)
            # Some models can say nothing before a first reading.
            with suppress(DataError) if told["read"].any() else nullcontext():
                found += predicted(judge, held, unread, share, mass, **options)
        return found, judge.diagnostics.ok

    with progress.shown("Backtesting"):
        results = on_all_cores(tested, groups)
    tables = [table for found, _ in results for table in found]
    unconverged = sum(not ok for _, ok in results)
    if not tables:
        raise DataError("No failed unit has a reading that early in its life. Try later fractions.")
    predictions = pd.concat(tables).sort_values("fraction", kind="stable", ignore_index=True)
    del predictions["points"]
    if skipped := len(failed) * len(shares) - len(predictions):
        caveats.append(
            Caveat(
                "records",
                f"{counted(skipped, 'prediction')} could not be made, as the unit had not "
                "entered the records by then, or lacked a reading that the model needs.",
                "Try later fractions.",
            )
        )
    if rough := predictions.pop("starved").sum():
        caveats.append(
            Caveat(
                "precision",
                f"{counted(rough, 'prediction')} rested on too few of the fit's draws.",
                "Fit with more draws.",
            )
        )
    if unfinished:
        caveats.append(
            Caveat(
                "survivors",
                f"{counted(unfinished, 'unit')} without a known age at failure could not be "
                "scored. If those are the long-lived ones, the predictions will seem too "
                "hopeful.",
                "Test again when more have failed.",
            )
        )
    if unconverged:
        caveats.append(
            Caveat(
                "sampling",
                f"{counted(unconverged, 'fit')} behind these scores failed the sampler's checks.",
                "Fit with more draws, or firmer priors.",
            )
        )
    return Backtest(predictions, mass, alpha, fit.time_unit, gathered(caveats))


def unit_keys(table: pd.DataFrame) -> np.ndarray:
    """Name each row's unit. A life without a name goes by its row and its age."""
    unnamed = np.array([f"{row} {age}" for row, age in table["time"].items()], dtype=object)
    names = label_keys(table["unit"]) if "unit" in table else unnamed
    return np.where(names == "", unnamed, names)


def known_failures(
    fit: Fit, lives: pd.DataFrame | None, readings: pd.DataFrame | None
) -> tuple[pd.DataFrame, int]:
    """List the units whose age at failure is known, and count the others."""
    parts, every = [], set()
    if lives is not None and len(lives):
        if readings is not None and "unit" not in lives:
            require_units(lives)
        rows, table = bounds(lives), lives.assign(key=unit_keys(lives))
        table["unit"] = table["unit"].fillna(table["key"]) if "unit" in table else table.index
        exact = (rows.lower == rows.upper) & (rows.weight > 0)
        twice = exact & table["key"].where(exact).duplicated()
        refuse(table, twice, "unit", "the unit fails twice", "Give each life its own unit name.")
        parts.append(table[exact])
        every |= set(table["key"])
    if readings is not None:
        every |= set(unit_keys(readings))
        if isinstance(fit.model, Measured):
            crossed = fit.model.failure_ages(readings).rename_axis("unit").reset_index(name="time")
            parts.append(crossed.assign(key=label_keys(crossed["unit"])))
    if not (parts := [part for part in parts if len(part)]):
        raise DataError(
            "A backtest needs units whose age at failure is known. Give their lives, or readings "
            "that cross the limit."
        )
    failed = pd.concat(parts, ignore_index=True).drop_duplicates("key")
    return failed, len(every) - len(failed)


def _seen(fit: Fit, failed: pd.DataFrame, readings: pd.DataFrame | None) -> set[str]:
    """Name the units that the fit has a record of. Another fleet may merely reuse its names."""

    def marks(table: pd.DataFrame, keys: np.ndarray | pd.Series) -> pd.DataFrame:
        # Ages that were converted between units of time differ in their last digits.
        return (
            table.select_dtypes("number").astype({"time": np.float32}).assign(unit=np.asarray(keys))
        )

    own = marks(fit.lives[["time"]], unit_keys(fit.lives))
    seen = set(marks(failed[["time"]], failed["key"]).merge(own)["unit"])
    if readings is not None and len(fit.readings):
        old, new = (marks(x, unit_keys(x)) for x in (fit.readings, readings))
        later = old[old["time"] > 0]  # new units often read alike
        seen |= set(later.merge(new)["unit"])
    return seen


def _without(fit: Fit, keys: pd.Series) -> Fit:
    """Fit again from the priors as stated, so that not even a default prior has seen the units."""
    lives, readings = (
        table[~pd.Series(unit_keys(table)).isin(keys).to_numpy()]
        for table in (fit.lives, fit.readings)
    )
    rest = fit.stated.tables(*(x if len(x) else None for x in (lives, readings)))
    with silenced(), unshown():  # the caveats count the sampler's failures
        return fit._again(fit.stated, rest)


def told_by_age(
    lives: pd.DataFrame | None, readings: pd.DataFrame | None, failed: pd.DataFrame
) -> pd.DataFrame:
    """List by age what was known of the failed units: their readings, and their lives' columns.

    `read` marks the readings. Each row of a life adds a row at its entry.
    """
    ends = failed.set_index("key")["time"]
    rows = pd.DataFrame({"key": ends.index, "time": ends.to_numpy(), "entry": 0.0})
    if lives is not None and len(lives):
        stated = lives.assign(key=unit_keys(lives), entry=bounds(lives).entry)
        stated = stated[stated["time"] <= stated["key"].map(ends)].sort_values(["entry", "failed"])
        rows = pd.concat([stated, rows[~rows["key"].isin(stated["key"])]], ignore_index=True)
    rows = _without_look_ahead(rows.assign(time=rows["entry"]), "entry", *_ENDING)
    rows = rows.drop_duplicates(["key", "time"], keep="last")
    carried = [x for x in rows if x not in ("key", "time")]
    if readings is None:
        changing = (
            rows[carried].select_dtypes("number").drop(columns="last_inspection", errors="ignore")
        )
        varies = (changing.groupby(rows["key"]).nunique() > 1).to_numpy().any()
        told = rows.assign(read=varies)
    else:
        read = _without_look_ahead(readings.assign(key=unit_keys(readings), read=True), "failed")
        carried = [x for x in carried if x not in read or read[x].isna().all()]
        told = pd.concat([rows[["key", "time", *carried]].assign(read=False), read])
    told = told.sort_values("time", kind="stable", ignore_index=True)
    told[carried] = told.groupby("key")[carried].ffill()
    told.attrs = {}
    return told.iloc[np.argsort(ends.index.get_indexer(told["key"]), kind="stable")]


def _without_look_ahead(table: pd.DataFrame, *later: str) -> pd.DataFrame:
    """Leave out these columns, and any that tells of a removal."""
    removals = [x for x in table if (standing(table[[x]]) == Standing.REMOVED).any()]
    return table.drop(columns=["unit", *later, *removals], errors="ignore")


def known_within(
    told: pd.DataFrame, failed: pd.DataFrame, share: float
) -> tuple[pd.DataFrame, ...]:
    """Give the readings within a share of each life, and a row at that age for units with none."""
    now = share * told["key"].map(failed.set_index("key")["time"])
    told, now = (x[told["time"] <= now] for x in (told, now))
    if "last_inspection" in told:  # that it was the last looks ahead, and readings say more
        passed = (told["last_inspection"] <= now) & ~told["read"]
        told = told.assign(last_inspection=told["last_inspection"].where(passed))
    read = told[told["read"]]
    unread = told.assign(time=now)[~told["key"].isin(read["key"].unique())]
    return read, unread.drop_duplicates("key", keep="last")


def predicted(
    fit: Fit, failed: pd.DataFrame, known: pd.DataFrame, share: float, mass: float, **options: Any
) -> list[pd.DataFrame]:
    """Forecast the failed units from what is `known`. `points` are the quantiles at `SHARES`."""
    if not len(known):
        return []
    ends, table = failed.set_index("key")["time"], known.drop(columns="read")
    if isinstance(fit.model, Measured) and fit.model.measure not in table:
        table[fit.model.measure] = np.nan
    # As `Fit.remaining_life` does, but for its caveats, which cost more than the forecasts.
    table = fit.model.working(table.rename(columns={"key": "unit"}), fit.time_unit)
    sound = fit.model.screened_units(fit, table).table
    if isinstance(fit.model, UsuallyServiced):
        options = {"every": fit.model.usual_interval(fit)} | options
    life = fit.model.remaining_life(fit, sound, **options).predictive()
    starved = isinstance(life, PassageLife) and life.forecast.resampling.starved
    keys = life.coords["unit"].to_numpy()
    points = life.quantile([(1 - mass) / 2, 0.5, (1 + mass) / 2, *SHARES]).to_numpy()
    age = known.groupby("key")["time"].max()[keys].to_numpy()
    truth = ends[keys].to_numpy() - age
    miss = truth[:, None] - points[:, 3:]
    return [
        pd.DataFrame(
            {
                "unit": failed.set_index("key")["unit"][keys].to_numpy(),
                "fraction": share,
                "age": age,
                "truth": truth,
                "lower": points[:, 0],
                "median": points[:, 1],
                "upper": points[:, 2],
                "crps": 2 * (miss * (SHARES - (miss < 0))).mean(axis=1),  # by the pinball losses
                "starved": starved,
                "points": list(points[:, 3:]),
            }
        )
    ]
