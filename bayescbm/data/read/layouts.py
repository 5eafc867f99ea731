"""Tables in which a row is not one life: tallies, warranty charts, running ages and logs."""

import re

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.data.read import roles
from bayescbm.data.read.dates import Date, after, read_both_ways, read_months
from bayescbm.data.read.sheet import MOSTLY, SAMPLE, Sheet, mapping_remedy
from bayescbm.data.readings import label_keys
from bayescbm.data.time_units import DAYS_IN
from bayescbm.errors import DataError
from bayescbm.support.text import plain_name

_COUNTED = r"(numberof|number|noof|no|num|n|qty|quantity)"
_KINDS = {
    1: r"(failures?|failed|fails)",
    0: r"(rightcensored|censored|suspensions?|suspended|survivors)",
}
_SUSPECT, _SURE = np.log(1 / 23), np.log(1e-3)  # chances of such a pattern in separate lives


def side_by_side(sheet: Sheet) -> pd.DataFrame | None:
    """Read failures and suspensions from columns of their own: as ages, or as counts at an age."""

    def find(pattern: str) -> str | None:
        found = (x for x in sheet.unclaimed if re.fullmatch(pattern, roles.split_unit(x)[0]))
        return next((x for x in found if sheet.sample(x, MOSTLY) is not None), None)

    plain = {kind: find(rf"{word}(times?|ages?)?") for kind, word in _KINDS.items()}
    counts = {kind: find(rf"{_COUNTED}{word}|{word}count") for kind, word in _KINDS.items()}
    ages = [sheet.headers["time"]] if "time" in sheet.headers else sheet.candidates("time")
    ages = [x for x in ages if x not in plain.values()]
    if sheet.headers.keys() & {"failed", "censored", "status", "lower"} or len(ages) > 1:
        return None
    if ages:
        counts = {kind: counts[kind] or plain[kind] for kind in _KINDS}
        given = [x for x in counts.values() if x]
        flags = len(given) < 2 or all(sheet.numbers(x).max() <= 1 for x in given)
        if flags and (
            len(given) < 2 or all(plain_name(x) in ("failed", "censored") for x in given)
        ):
            return None
        plain = dict.fromkeys(_KINDS, ages[0])
    elif not all(plain.values()) or sheet.candidates("lower") or sheet.candidates("installed"):
        return None
    parts = []
    for kind, word in ((1, "failures"), (0, "suspensions")):
        sheet.headers["time" if ages else f"ages of {word}"] = str(plain[kind])
        part = pd.DataFrame({"time": sheet.ages(str(plain[kind])), "failed": kind})
        if counts[kind]:
            sheet.headers[f"number of {word}"] = str(counts[kind])
            part["count"] = sheet.numbers(str(counts[kind]))
            problem = "an age without its count, or the reverse"
            alone = part["count"].isna() != part["time"].isna()
            sheet.refuse(
                alone & (not ages or part["time"].isna()),
                f"number of {word}",
                problem,
                "Fill it in.",
            )
            part = part[part["count"].fillna(0) != 0]
        parts.append(part.dropna(subset="time"))
    table = pd.concat(parts)
    if ages:  # other columns describe a whole row
        for header in sheet.unclaimed:
            table[header] = sheet.measured(header).reindex(table.index)
    return table.assign(count=table["count"].fillna(1)) if "count" in table else table


def warranty_chart(sheet: Sheet, as_of: Date | None) -> pd.DataFrame | None:
    """Read a Nevada chart: a row for each month's shipment, and a column for each month's returns.

    As in Weibull++, a return in the next month is a failure at one month.
    """
    shipped = (
        [sheet.headers["shipped"]] if "shipped" in sheet.headers else sheet.candidates("shipped")
    )
    if not shipped:
        return None
    later = [x for x in sheet.unclaimed if x not in shipped and _months(pd.Series([x])) is not None]
    if not later:
        return None
    others = [x for x in sheet.unclaimed if x not in (*later, shipped[0])]
    found = {x: months for x in others if (months := _months(sheet.text(x))) is not None}
    returned = _months(pd.Series(later))
    if len(found) != 1 or returned is None:
        return None
    ((header, sent),) = found.items()
    sheet.headers |= {"month shipped": header, "shipped": shipped[0]}
    sheet.headers |= {f"returns in {x}": x for x in later}
    first, months = _count(sent, returned.dt.year.min() < 1901), _count(returned, False)
    if returned.dt.year.min() < 1901:  # months without years run on from the first shipment
        months = first[0] + (months[0] - first[0]) % 12 + _count(returned, True) - months[0]
    if (not returned.is_unique and returned.dt.year.min() > 1900) or len(set(months)) < len(months):
        raise DataError(f"{sheet.file}: a warranty chart needs one column for each month.")
    returns = np.column_stack([sheet.numbers(x).fillna(0) for x in later])
    ages, left = months - first[:, None], sheet.numbers("shipped").to_numpy()
    for at, name in enumerate(later):
        sheet.refuse(
            (returns[:, at] != 0) & (ages[:, at] < 0),
            name,
            "returns before the shipment",
            "Correct it.",
        )
    if (known := ~after(returned, as_of).to_numpy()).sum() == 0:
        raise DataError(f"{sheet.file} has no returns by {as_of}.")
    returns, ages = returns[:, known], ages[:, known]
    left = left - returns.sum(axis=1)
    sheet.refuse(~(left >= 0), "shipped", "missing, or fewer than were returned", "Correct it.")
    row, column = np.nonzero(returns)
    age, lots = ages[row, column].astype(float), sheet.text(header).to_numpy()
    failures = {"unit": lots[row], "time": age, "failed": 1, "count": returns[row, column]}
    if (age == 0).any():  # returned in the month of shipment
        failures |= {"time": age.clip(0.5), "lower": np.where(age == 0, 0, np.nan)}
        failures["upper"] = np.where(age == 0, 0.5, np.nan)
    running = {"unit": lots, "time": ages.max(axis=1), "failed": 0, "count": left}
    sheet.notes.append(
        "This is a warranty chart. A return in the next month is a failure at 1 month."
    )
    index = sheet.cells.index
    table = pd.concat([pd.DataFrame(failures, index[row]), pd.DataFrame(running, index)])
    return table[(table["time"] >= 0) & (table["count"] != 0)]


def _months(text: pd.Series) -> pd.Series | None:
    text = text.astype("str")
    if (months := read_months(text)) is None:
        both = read_both_ways(text).values()
        # Dates that stand for months fall on one day of the month, or on its last.
        monthly = (x for x in both if x.dt.day.nunique() == 1 or x.dt.is_month_end.all())
        months = next((x for x in monthly if x.notna().all()), None)
    if months is None and text.str.fullmatch("[A-Za-z]{3,9}").all():
        months = pd.to_datetime(text.str[:3], format="%b", errors="coerce")
    return months if months is not None and months.notna().all() else None


def _count(months: pd.Series, run_on: bool) -> np.ndarray:
    counts = (12 * months.dt.year + months.dt.month).to_numpy(dtype=int)
    return counts[0] + np.append(0, np.cumsum(np.diff(counts) % 12)) if run_on else counts


def with_separate_lives(
    sheet: Sheet, lives: pd.DataFrame, running_ages: bool | None
) -> pd.DataFrame:
    """Turn an asset's running ages into the lives between them, if that is what the ages are."""
    plain = not {"entry", "lower", "count", "outcome"} & set(lives)
    if running_ages is None:
        running_ages = (
            plain and "unit" in lives and _are_running_ages(sheet, lives.iloc[: 4 * SAMPLE])
        )
    if not running_ages:
        return lives
    if not plain:
        raise DataError(f"{sheet.file}: running ages cannot have counts, bounds or late entries.")
    assets = lives["unit"] if "unit" in lives else pd.Series("asset", lives.index)
    lives = lives.assign(asset=assets).sort_values(
        ["asset", "time", "failed"], ascending=[True, True, False]
    )
    began = lives.groupby("asset")["time"].shift(fill_value=0.0)
    last = ~lives["asset"].duplicated(keep="last")
    sheet.notes.append(
        f"{sheet['time'].name!r} was read as each asset's running age, so a life is the gap "
        "between two rows. If each row is a life, state running_ages=False (--separate-lives)."
    )
    start = pd.Series(label_keys(began), lives.index, dtype="str")
    unit = pd.Series(label_keys(lives["asset"]), lives.index, dtype="str") + " from " + start
    lives = lives.assign(unit=unit, time=(lives["time"] - began).round(10), began=began)
    ending = np.select([lives["failed"] == 1, last], ["failure", "in service"], "preventive")
    return lives if "ending" in lives else lives.assign(ending=ending)


def _are_running_ages(sheet: Sheet, lives: pd.DataFrame) -> bool:
    if lives["unit"].is_unique:
        return False
    assets = lives.groupby("unit")["time"]
    sizes, steps = assets.size(), assets.diff().dropna()
    # A table that is sorted by age says nothing by its order, unless it has only one asset.
    in_order = lives["time"].is_monotonic_increasing or lives["time"].is_monotonic_decreasing
    ordered = ((steps >= 0).all() or (steps <= 0).all()) and not (in_order and len(sizes) > 1)
    distinct = lives.groupby("unit")["time"].nunique()
    by_order = -special.gammaln(distinct + 1).sum() if ordered else 0.0
    # Each asset that still runs is older than at any of its failures.
    running = lives[lives["failed"] == 0]
    oldest = (running["time"] == assets.transform("max")[running.index]).all()
    oldest = (
        oldest
        and running["unit"].is_unique
        and running["time"].nunique() + 1 > min(len(running), 2)
    )
    by_ends = -np.log(distinct[running["unit"]]).sum() if oldest else 0.0
    if by_order < _SURE and by_ends < np.log(0.02):
        return True
    if min(by_order, by_ends) < _SUSPECT:
        raise DataError(
            f"{sheet.file}: within each {sheet['unit'].name!r}, the ages in {sheet['time'].name!r} "
            "only rise, as running ages do. If they count from when the asset was new, state "
            "running_ages=True (--running-ages). If each is a life of its own, state "
            "running_ages=False (--separate-lives)."
        )
    return False


def refuse_other_times(sheet: Sheet, lives: pd.DataFrame, time_unit: str | None) -> None:
    """Refuse ages that the table's own dates show to be something else."""
    if "time" in sheet.stated or "time" not in sheet.headers:
        return
    header, rows = sheet.headers["time"], lives.iloc[:SAMPLE]
    name, days = roles.split_unit(header)[0], DAYS_IN.get(time_unit or "")
    own = f"If it is each life's length, state {mapping_remedy('time', header)}."
    ends = sheet.candidates("removed") or sheet.candidates("failed_on")
    starts = sheet.candidates("installed")
    spans = [
        (end - start).dt.days.to_numpy() + 1.0
        for start, end in zip(_dates(sheet, starts), _dates(sheet, ends), strict=False)
        if (end - start).notna().any()
    ]
    if spans and (days or (name == "age" and not time_unit)):
        lengths = [days] if days else DAYS_IN.values()

        def agrees(span: np.ndarray, length: float) -> bool:
            age, slack = rows["time"].to_numpy() * length, length + 1 + 0.02 * span
            # Running hours or days may fall short of the calendar, but nothing can exceed it.
            short = (age < span - slack) & (not days or length > 1)
            return np.mean((age > span + slack) | short) < 0.2 * np.isfinite(span).mean()

        if not any(agrees(span, length) for span in spans for length in lengths):
            raise DataError(
                f"{sheet.file}: {header!r} does not agree with the dates in {starts[0]!r} and "
                f"{ends[0]!r}, and may be the machine's age. To use the dates, state "
                f"{mapping_remedy('installed', starts[0])}. {own}"
            )
    if not spans and _is_a_log(sheet, rows, name, days):
        raise DataError(
            f"{sheet.file} looks like a log of work orders, in which {header!r} is how long each "
            f"job took. If so, use read_work_orders (--work-orders). {own}"
        )


def _is_a_log(sheet: Sheet, rows: pd.DataFrame, name: str, days: float | None) -> bool:
    readings = [x for x in _dates(sheet, sheet.candidates("date")) if x.notna().any()]
    if not readings:
        return False
    assets = rows["unit"] if "unit" in rows else pd.Series(0, rows.index)
    gaps = readings[0].sort_values().groupby(assets).diff().dt.days
    if not (gaps > 0).any():
        return name == "duration" and bool(sheet.candidates("text"))
    share = rows["time"].median() * (days or 1.0) / gaps[gaps > 0].median()
    return share < (0.01 if days and name != "duration" else 0.1 * (name in ("duration", "time")))


def _dates(sheet: Sheet, headers: list[str]) -> list[pd.Series]:
    """Read the start of the first of these columns as dates, in each order that fits best."""
    if not headers:
        return []
    both = list(read_both_ways(sheet.text(headers[0]).iloc[:SAMPLE]).values())
    return [max(x, y, key=pd.Series.count) for x, y in (both, both[::-1])]
