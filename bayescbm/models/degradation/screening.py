"""What to do about odd readings, in a fit and in a forecast."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.lives import bounds
from bayescbm.data.odd_readings import Norms, Verdict, is_code, judge
from bayescbm.data.readings import check_readings, label_keys
from bayescbm.data.records import Records
from bayescbm.data.source import numbers
from bayescbm.inference.screened import Screened, flagged
from bayescbm.models.degradation.conditions import THRESHOLD
from bayescbm.models.degradation.histories import covariate_changes


class Signal(NamedTuple):
    """The column of readings, which way it moves with wear, and where units fail, if known."""

    measure: str
    sign: float
    limit: float | None
    covariates: Sequence[str] = ()
    removed: Callable[[pd.DataFrame], np.ndarray] | None = None  # by services, before each row

    def values(self, table: pd.DataFrame) -> np.ndarray:
        """Give the readings so that they rise with wear, with NaN for blanks and for codes."""
        if self.measure not in table:
            return np.full(len(table), np.nan)
        values = numbers(table, self.measure, blanks=True)
        return self.sign * np.where(is_code(values, self.limit), np.nan, values)

    def units(
        self, table: pd.DataFrame
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
        """Give each unit's key, and the rows, ages and values of its readings in order.

        The values are as if there had been no service.
        """
        values, times = self.values(table), table["time"].to_numpy(dtype=float)
        values = values + self.sign * self.removed(table) if self.removed else values
        codes, keys = pd.factorize(label_keys(table["unit"]))
        order = np.lexsort((times, codes))
        for key, rows in zip(keys, np.split(order, np.cumsum(np.bincount(codes))), strict=False):
            rows = rows[~np.isnan(values[rows])]
            yield key, rows, times[rows], values[rows]

    def judge(self, table: pd.DataFrame, norms: Norms) -> Callable[..., Verdict]:
        """Give ``judge(key, times, values)``. Where a unit's load changes, it may rise sharply."""
        changing = covariate_changes(table, self.covariates)
        lenient = norms._replace(bars=(*norms.bars[:2], np.inf))
        return lambda key, t, y: judge(t, y, lenient if key in changing else norms, self.sign)

    def own(self, table: pd.DataFrame, rows: np.ndarray) -> "Signal":
        """Give the signal of the unit in these rows, which may hold its own threshold."""
        if THRESHOLD not in table or self.measure == THRESHOLD or not len(rows):
            return self
        own = table[THRESHOLD].iloc[rows[0]]
        return self if pd.isna(own) else self._replace(limit=float(own))

    def norms(self, *tables: pd.DataFrame) -> Norms:
        """Measure the first of these fleets that is large enough to tell, or else them all."""
        fleets = [[(t, y) for *_, t, y in self.units(table)] for table in tables]
        large = (fleet for fleet in fleets if sum(len(t) > 2 for t, _ in fleet) > 3)
        return Norms.of(next(large, [x for fleet in fleets for x in fleet]), self.end)

    @property
    def end(self) -> float | None:
        """The limit, among values that rise."""
        return None if self.limit is None else self.sign * self.limit


def for_fit(records: Records, signal: Signal) -> tuple[Records, list[Caveat]]:
    """Leave out what is no wear, and what was read after a failure or a repair."""
    readings, lives = records.readings, records.lives
    if not len(readings):
        return records, []
    kept, judged = (
        ~np.isnan(signal.values(readings)),
        signal.judge(readings, signal.norms(readings)),
    )
    names = label_keys(lives["unit"]) if "unit" in lives else np.full(len(lives), "")
    ends = pd.Series(bounds(lives).upper).groupby(names).min().to_dict()
    flags, repaired, read = _coded(readings, signal), {}, signal.values(readings)
    for key, rows, times, values in signal.units(readings):
        verdict = judged(key, times, values)
        last, end = ends.get(key, np.inf), signal.own(readings, rows).end
        if end is not None and key not in ends:  # its first crossing ends its life
            last = times[verdict.kept & (read[rows] >= end)].min(initial=np.inf)
        if (times > last).any():
            verdict = judged(key, times[times <= last], values[times <= last])
        good = np.flatnonzero(verdict.kept[: verdict.first_reset])
        kept[np.delete(rows, good)] = False
        if verdict.first_reset is not None:
            repaired[key] = times[good[-1]]
        flags[key] = [*flags.get(key, []), *verdict.notes]
    flags_of = pd.Series(
        {key: "; ".join(notes) for key, notes in flags.items() if notes}, dtype="str"
    )
    lost = ~kept & readings[signal.measure].notna().to_numpy()
    if not lost.any() and not repaired:
        return records, flagged(flags_of)
    rest = readings.assign(**{signal.measure: readings[signal.measure].mask(lost)})
    rest = rest[~lost | bool(signal.covariates or signal.removed)]  # a row may tell of those too
    return Records(_cut_short(lives, names, repaired), rest), flagged(flags_of)


def for_forecast(table: pd.DataFrame, fleet: pd.DataFrame, signal: Signal) -> Screened:
    """Blank what is no wear, and go by the readings since a jump or a repair."""
    if signal.measure not in table:
        return Screened(table)
    table = check_readings(table)
    values, ages = signal.values(table), table["time"].to_numpy(dtype=float, copy=True)
    keys, judged = label_keys(table["unit"]), signal.judge(table, signal.norms(fleet, table))
    coded, odd, gone = _coded(table, signal), {}, np.zeros(len(table), dtype=bool)
    for key, rows, times, own in signal.units(table):
        verdict = judged(key, times, own)
        action, younger = _urgency(verdict, values[rows], signal.own(table, rows)), 0.0
        if key in coded:
            verdict.notes[:0] = coded[key]
            latest = ages[(keys == key) & table[signal.measure].notna()].max()
            action = action or "inspect" * bool(latest > times.max(initial=-1))
        if not verdict.notes:
            continue
        values[rows[~verdict.kept]] = np.nan
        if verdict.jump is not None:  # the earlier pace would explain it away
            values[rows[(verdict.reset or 0) + 1 : verdict.jump]] = np.nan
        if (reset := verdict.reset) is not None:
            # It goes on from the age at which it first had this level.
            early = np.flatnonzero(verdict.kept[: verdict.first_reset])
            then = np.interp(own[reset], np.maximum.accumulate(own[early]), times[early])
            younger, mine = times[reset] - then, keys == key
            gone |= mine & (ages >= then) & (ages < times[reset])
            ages[mine & (ages >= times[reset])] -= younger
        odd[key] = "; ".join(verdict.notes), action, younger
    if not odd:
        return Screened(table)
    columns = ["flag", "action", "younger"]
    table = table.assign(time=ages, **{signal.measure: signal.sign * values})[~gone]
    return Screened(table, pd.DataFrame.from_dict(odd, "index", columns=columns))


def _urgency(verdict: Verdict, values: np.ndarray, signal: Signal) -> str:
    """Say what to do at once, and note a unit that reads past its limit."""
    past = values[verdict.kept][-2:] >= (np.inf if signal.end is None else signal.end)
    if past[-1:].any():
        verdict.notes.append(f"reads past the limit of {signal.limit:g}")
        return "inspect" if verdict.unsure and not past.all() else "replace"
    return "inspect" * bool(verdict.unsure)


def _coded(table: pd.DataFrame, signal: Signal) -> dict[str, list[str]]:
    rows = table[np.isnan(signal.values(table)) & table[signal.measure].notna()]
    firsts = rows.set_axis(label_keys(rows["unit"]))[[signal.measure, "time"]].astype(float)
    return {
        key: [f"a code for no reading ({code:g} at age {age:.6g}): set aside"]
        for key, code, age in firsts[~firsts.index.duplicated()].itertuples()
    }


def _cut_short(lives: pd.DataFrame, names: np.ndarray, repaired: dict[str, float]) -> pd.DataFrame:
    """End each repaired unit's life, without a failure, at its last reading before the repair."""
    until = pd.Series(names).map(repaired).to_numpy(dtype=float)
    cut = lives["time"].to_numpy() > until
    blanks = {name: lives[name].mask(cut) for name in ("lower", "upper") if name in lives}
    shorter = lives.assign(
        time=lives["time"].mask(cut, until), failed=lives["failed"].mask(cut, 0), **blanks
    )
    return shorter[~(bounds(lives).entry > until)]
