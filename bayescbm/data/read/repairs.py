"""Reading repairs: by running age, by the gaps between them, or by date."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayescbm.data.quiet import or_quiet
from bayescbm.data.read.assets import claim_assets, prefer_the_asset
from bayescbm.data.read.conventions import follow_convention
from bayescbm.data.read.dates import (
    Date,
    Dates,
    after,
    close_of,
    dates_by_asset,
    elapsed,
    read_dates,
    refuse_a_late_log,
)
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.lives import is_metered, read_lives
from bayescbm.data.read.sheet import Input, Sheet, mapping_remedy
from bayescbm.data.read.status import Words, read_status, words
from bayescbm.data.read.unused import claim_count, refuse_suspects, units_by_row
from bayescbm.data.repairs import ONE_ASSET, are_successive_lives, check_repairs
from bayescbm.data.service import STANDING_OF, Standing
from bayescbm.errors import DataError
from bayescbm.support import checks
from bayescbm.support.text import counted, listed, plain_name

_ROLES = ("time", "failed", "censored", "status", "unit", "entry", "count", "date", "installed")
_REPAIR, _OVERHAUL = ["repair", "repaired"], ["overhaul", "overhauled"]
_OPENING = ["start", "begin", "started", "start of observation", "entry"]
_GONE = {"removed", "retired", "scrapped"}
_PLANNED = {x for x, kind in STANDING_OF.items() if kind == Standing.REMOVED} - _GONE


class NoStatusError(DataError):
    """No column says which rows are repairs."""


@or_quiet
def read_repairs(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    failure: Words = None,
    preventive: Words = None,
    all_failed: bool = False,
    running_ages: bool | None = None,
    installed: Dates = None,
    start: Dates = None,
    end: Dates | float = None,
    as_of: Date | None = None,
    unused: Words = None,
    time_unit: str | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each repair, and one for the end of each asset's records.

    Parameters
    ----------
    path : str, path or DataFrame
        The file, or a table in memory. Lives from `read_work_orders` or `read_lives` will do,
        if they name their `asset` and say when they began.
    columns : dict, optional
        From our name to the file's header. Our names are `unit`, `time`, `failed`, `censored`,
        `status`, `overhauled`, `entry`, `count`, `date`, `installed`, and `until` for the end of
        each asset's records.
    failure, preventive : str or list of str, optional
        Further status words, for a repair and for an overhaul.
    all_failed : bool
        State that a table with no status column holds only repairs.
    running_ages : bool, optional
        False if each age is the gap since the asset's row before. Left out, they are running
        ages, and you are asked if they do not look it.
    installed : date, or dict of dates by asset, optional
        With dates: when the assets were new, unless a column says so.
    start : date, or dict of dates by asset, optional
        With dates: when repairs began to be recorded. Older assets enter late.
    end : date, dict of dates by asset, or float, optional
        The end of the records, for assets without a last row that says so. With ages, an age.
    as_of, unused, time_unit, sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    DataFrame
        `unit`, the running age `time` and `failed`, then the file's other columns, in order of
        asset and age. ``attrs["notes"]`` says how the file was read.

    Raises
    ------
    DataError
        Naming the file, the column, the rows and the remedy.

    Notes
    -----
    Two rows at one age are two repairs. A row whose status is "start" begins an asset's records.
    Rows of `start` and `stop`, and SurPyval's `x`, `i`, `c` and `n`, are read as they are. Without
    a row for their end, an asset's records end at its last repair.
    """
    if isinstance(path, pd.DataFrame) and are_successive_lives(path):
        return check_repairs(path)
    layout = Layout(sheet, header_row, encoding, decimal, day_first)
    cells = Sheet(path, _ROLES, columns, layout, words(unused))
    follow_convention(cells, bool(words(failure) or words(preventive)))
    if _lists_dated_lives(cells):
        lives = read_lives(
            path,
            columns=columns,
            failure=failure,
            preventive=preventive,
            all_failed=all_failed,
            start=start,
            end=end,  # type: ignore[arg-type]
            as_of=as_of,
            unused=unused,
            time_unit=time_unit,
            sheet=sheet,
            header_row=header_row,
            encoding=encoding,
            decimal=decimal,
            day_first=day_first,
        )
        if not are_successive_lives(lives):
            raise DataError(
                f"{cells.file} lists lives, from fitting to removal. To be added up as repairs, "
                "they need dates and a column of assets. If an age in it is the running age, "
                f"state {mapping_remedy('time', 'HEADER')}."
            )
        return check_repairs(lives)
    factors, time_unit = units_by_row(cells, time_unit)
    cells.claim("until", ask=False)
    by_age = "date" not in cells.stated and cells.claim("time")
    known = {"unit": _assets(cells, by_age and running_ages is not False)}
    known |= _status(cells, failure, preventive, all_failed)
    opens = known.pop("opens", pd.Series(False, cells.cells.index))
    claim_count(cells)
    known |= {"count": cells.numbers("count")} if "count" in cells.headers else {}
    if by_age:
        if any(x is not None for x in (installed, start, as_of)):
            raise DataError(
                f"{cells.file} was read by its ages, and installed, start and as_of need dates. "
                f"If it has them, state {mapping_remedy('date', 'HEADER')}."
            )
        known |= {x: cells.ages(x) * factors for x in ("time", "entry") if cells.claim(x)}
        ends = _ends(cells, known, factors).fillna(_age(end))
        cells.refuse(known["time"].isna(), "time", "the age is missing", "Fill it in.")
        cells.refuse(known["time"] < 0, "time", "an age cannot be negative", "Correct it.")
        cells.refuse(known["time"] == float("inf"), "time", "not a finite number", "Correct it.")
        known |= _running_ages(cells, pd.DataFrame(known), running_ages)
        time_unit = cells.time_unit(time_unit, ["time", "entry"])
        cells.refuse(known["time"] > ends, "time", "after the stated end", "Correct one of them.")
        kept = pd.Series(True, cells.cells.index)
    else:
        time_unit = time_unit or "days"
        last = str(end) if isinstance(end, int | float) else end  # to be refused as no date
        dated, ends, kept = _from_dates(
            cells, known["unit"], installed, start, last, as_of, time_unit
        )
        known |= dated
    if opens.any():  # such a row says from what age its asset's records run
        rows = pd.DataFrame({"unit": known["unit"], "time": known["time"], "later": ~opens})
        rows = rows.sort_values(["time", "later"], kind="stable")
        known["entry"] = rows["time"].mask(rows["later"]).groupby(rows["unit"]).ffill().fillna(0.0)
        known["failed"] = known["failed"].mask(opens, 0.0)
        kept &= ~opens
    first = {name: known[name] for name in ("unit", "time", "failed")}
    used = ["censored", "status", "date", "unit of time", "until"]
    table = cells.with_the_rest(first | known, used)
    refuse_suspects(cells, table)
    return check_repairs(cells.finish(_closed(cells, table, ends, kept), time_unit))


def _lists_dated_lives(cells: Sheet) -> bool:
    """Tell a table from fitting to removal. In numbers, those are spans of an asset's own age."""
    found = {
        x: cells.headers.get(x) or next(iter(cells.candidates(x)), "")
        for x in ("installed", "removed")
    }
    if not all(found.values()) or {"time", "date"} & cells.stated or _dates_of_repairs(cells):
        return False
    if cells.candidates("time") or not is_metered(cells):
        return True
    cells.headers |= {"entry": cells.headers.pop("installed"), "time": cells.headers.pop("removed")}
    return False


def _ends(cells: Sheet, known: dict[str, pd.Series], factors: pd.Series | float) -> pd.Series:
    """Give the age until which a column says that each asset was watched, where one does."""
    for header in [] if "until" in cells.headers else cells.unclaimed:
        values = cells.sample(header)
        if values is None or values.isna().all():
            continue
        rows = pd.DataFrame(known).assign(until=values).dropna(subset="until").groupby("unit")
        last = rows["until"].max() / rows["time"].max()
        unended = (known["failed"] == 1).all() and rows.size().max() > 1
        if unended and (rows["until"].nunique() == 1).all() and last.between(1, 10).all():
            raise cells.ask(header, "may be the age at which each asset's records end", "until")
    if "until" not in cells.headers:
        return pd.Series(np.nan, cells.cells.index)
    ends = (cells.ages("until") * factors).groupby(known["unit"]).transform("max")
    unrepaired = known["time"].isna() & ends.notna()
    known["time"], known["failed"] = (
        known["time"].mask(unrepaired, ends),
        known["failed"].mask(unrepaired, 0.0),
    )
    return ends


def _dates_of_repairs(cells: Sheet) -> list[str]:
    own = [x for x in cells.unclaimed if plain_name(x) in ("repairdate", "dateofrepair")]
    return own or cells.candidates("date") or cells.candidates("failed_on")


def _assets(cells: Sheet, by_running_age: bool) -> pd.Series:
    prefer_the_asset(cells, "unit")
    if not claim_assets(cells, "unit", cells.ages("time") if by_running_age else None):
        cells.notes.append("No column names the assets, so all rows are of one asset.")
        return pd.Series(ONE_ASSET, cells.cells.index, dtype="str")
    assets = cells.assets("unit")
    cells.refuse(assets.isna(), "unit", "the asset has no name", "Fill it in.")
    return assets


def _status(
    cells: Sheet, failure: Words, preventive: Words, all_failed: bool
) -> dict[str, pd.Series]:
    """Give `failed`, and the overhauls and retirements that the status words tell of."""
    opening = [x for x in _OPENING if plain_name(x) not in map(plain_name, words(preventive))]
    headers = [cells.headers[x] for x in ("status", "failed") if x in cells.headers]
    if any(
        cells.words(x) == {"s", "f", "e"}
        for x in headers or [*cells.candidates("status"), *cells.candidates("failed")]
    ):
        opening, failure, preventive = (
            ["s"],
            ["f"],
            ["e"],
        )  # start, failure and end, as in Weibull++
    planned = _PLANNED | {*_OVERHAUL, *map(plain_name, words(preventive))} - {"e"}
    if not words(failure):
        taken = set(map(plain_name, words(preventive)))
        failure = [x for x in _REPAIR if x not in taken]
        preventive = [*words(preventive), *_OVERHAUL, *_GONE]
    if words(preventive):
        preventive = [*words(preventive), *(x for x in opening if x not in words(failure))]
    if (
        failed := read_status(cells, failure, preventive, all_failed)
    ) is None and "until" in cells.headers:
        failed = pd.Series(1.0, cells.cells.index)  # the ends have a column of their own
    if failed is None:
        raise NoStatusError(
            f"{cells.file} has no status column, to tell a repair from the end of an asset's "
            f"records. Its columns are {listed(cells.cells)}. Add a column 'failed', choose one "
            f"with {mapping_remedy('status', 'HEADER')}, or if every row is a repair state "
            "all_failed=True (--all-failed)."
        )
    found = {"failed": failed}
    if name := next(
        (x for x in ("status", "outcome", "failed", "censored") if x in cells.headers), None
    ):
        cells.refuse(failed.isna(), name, "the status is missing", "Fill it in.")
        said = cells.text(name).map(plain_name, na_action="ignore").where(failed == 0)
        found["opens"] = said.isin([plain_name(x) for x in opening])
        if (renewed := said.isin(planned)).any() and "overhauled" not in cells.cells:
            found["overhauled"] = renewed
            cells.notes.append(
                f"{counted(renewed.sum(), 'planned job')}: taken for overhauls, which leave the "
                "asset as good as new. Leave out planned work that does not."
            )
        if said.isin(_GONE).any() and "ending" not in cells.cells:
            found["ending"] = said.where(said.isin(_GONE))
    return found


def _running_ages(cells: Sheet, table: pd.DataFrame, stated: bool | None) -> dict[str, pd.Series]:
    """Add gaps up, and ask about ages that could be gaps."""
    ages, header = table.groupby("unit")["time"], cells["time"].name
    if stated is False:
        if "entry" in table or "count" in table:
            raise DataError(f"{cells.file}: gaps cannot have counts or late entries.")
        cells.notes.append(f"{header!r} was read as gaps, and added up in the order of the rows.")
        return {"time": ages.cumsum().round(9)}
    steps = ages.diff().dropna()
    ends = table[(table["failed"] == 0) & ~table.get("overhauled", np.False_)]
    last = (ends["time"] == ages.transform("max")[ends.index]).all()
    # Rows in no order are running ages if chance could hardly have put every end last.
    shown = last and np.log(ages.size()[ends["unit"].unique()]).sum() > np.log(50)
    if stated is None and not ((steps >= 0).all() or (steps <= 0).all() or shown):
        raise DataError(
            f"{cells.file}: within an asset the ages in {header!r} rise and fall, as the gaps "
            "between repairs do. If they are gaps, in order, state running_ages=False "
            "(--separate-lives). If they count from when the asset was new, state "
            "running_ages=True (--running-ages)."
        )
    return {}


def _age(end: object) -> float:
    if end is None:
        return np.nan
    try:
        return checks.positive("end", float(end))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise DataError(f"This table has ages, so end must be an age, not {end!r}.") from None


def _from_dates(
    cells: Sheet,
    assets: pd.Series,
    installed: Dates,
    start: Dates,
    end: Dates,
    as_of: Date | None,
    time_unit: str,
) -> tuple[dict[str, pd.Series], pd.Series, pd.Series]:
    """Give each row's ages, the age at which its asset's records end, and whether it is known."""
    if "date" not in cells.headers:
        if not (found := _dates_of_repairs(cells)):
            cells.require("time", "the running age at each repair, nor for its date")
        if len(found) > 1:
            raise cells.ask(found[1], f"may be the date as well as {found[0]!r}", "date")
        cells.headers["date"] = found[0]
    if installed is None and cells.claim("installed"):
        dates, new = read_dates(cells, "date", "installed")
        first = new.groupby(assets).transform("min")
        cells.refuse(new > first, "installed", "the asset has two dates", "Keep when it was new.")
        new = first
    else:
        dates, new = read_dates(cells, "date")[0], dates_by_asset(installed, assets, "installed")
    cells.refuse(dates.isna(), "date", "the date is missing", "Fill it in.")
    remedy = "Add a column `installed`, or state installed= with the date when it was new."
    cells.refuse(new.isna(), "date", "the asset's age is not known", remedy)
    began, ended = dates_by_asset(start, assets, "start"), dates_by_asset(end, assets, "end")
    if "until" in cells.headers:
        ended = read_dates(cells, "until")[0].groupby(assets).transform("max").fillna(ended)
    jobs = pd.DataFrame({"asset": assets, "date": dates}).sort_values("date")
    if start is None:
        refuse_a_late_log(cells, jobs, new.groupby(assets).first(), dates.min())
    remedy = "Correct one of the two."
    cells.refuse(dates < new, "date", "before the installation", remedy)
    cells.refuse(dates < began, "date", "before the stated start", remedy)
    kept, cut = ~after(dates, as_of), dates_by_asset(as_of, assets, "as_of")
    cells.refuse(kept & (dates > close_of(ended)), "date", "after the stated end", remedy)
    if as_of is not None:
        cells.notes.append(f"{counted((~kept).sum(), 'row')} after {as_of}: left out.")
        ended = ended.where(ended < cut, cut)
    found_ages = {"time": elapsed(new, dates, time_unit), "installed": new}
    if start is not None:
        found_ages["entry"] = elapsed(new, began, time_unit).fillna(0.0).clip(lower=0.0)
    return found_ages, elapsed(new, ended, time_unit), kept


def _closed(cells: Sheet, table: pd.DataFrame, ends: pd.Series, kept: pd.Series) -> pd.DataFrame:
    """Add a last row for each asset that lacks one, if the end of the records is stated."""
    last = table.sort_values(["time", "failed"], ascending=[True, False])
    last = last.drop_duplicates("unit", keep="last")
    is_open = (last["failed"] == 1) | (last.get("overhauled", 0) == 1) | ~kept[last.index]
    last = last[is_open]
    if unknown := int(ends[last.index].isna().sum()):
        cells.notes.append(
            f"The records of {counted(unknown, 'asset')} end at the last job. If they ran on "
            "without a repair, add a last row with `failed` 0, or state end= (--end): otherwise "
            "repairs look more frequent than they are."
        )
    last = last[ends[last.index] > last.get("entry", pd.Series(0.0, last.index)).fillna(0.0)]
    own = [x for x in ("unit", "entry", "installed") if x in last]
    added = last[own].assign(time=ends[last.index], failed=0.0)
    added = added.assign(count=1) if "count" in table else added
    if not (kept.any() or len(added)):
        raise DataError(f"{cells.file} has nothing that was known by the stated date.")
    return pd.concat([table[kept], added]) if len(added) else table[kept]
