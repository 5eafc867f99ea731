"""Tables in which a row is not one life: lists side by side, tallies, and warranty charts."""

import re

import numpy as np
import pandas as pd

from bayescbm.data.read import names
from bayescbm.data.read.dates import Date, after, read_both_ways, read_months
from bayescbm.data.read.sheet import MOSTLY, Sheet
from bayescbm.errors import DataError
from bayescbm.support.text import plain_name

_COUNTED = r"(numberof|number|noof|no|num|n|qty|quantity)"
_KINDS = {
    1: r"(failures?|failed|fails)",
    0: r"(rightcensored|censored|suspensions?|suspended|survivors)",
}


def side_by_side(sheet: Sheet) -> pd.DataFrame | None:
    """Read failures and suspensions from columns of their own: as ages, or as counts at an age."""

    def find(pattern: str) -> str | None:
        found = (x for x in sheet.unclaimed if re.fullmatch(pattern, names.split_unit(x)[0]))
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
