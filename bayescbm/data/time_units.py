"""Units of time and of use, and converting a table's ages between them."""

import pandas as pd

from bayescbm.data.source import Source
from bayescbm.errors import DataError

AGES = ("time", "entry", "lower", "upper", "last_inspection")
DAYS_IN = {
    "seconds": 1 / 86_400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}
_SCALES = (DAYS_IN, {"km": 1.0, "miles": 1.609344})
_SPELLINGS = {
    "seconds": "s sec secs seconds",
    "minutes": "min mins minutes",
    "hours": "h hr hrs hour hours",
    "days": "d day days",
    "weeks": "wk wks weeks",
    "months": "months",
    "years": "yr yrs years",
    "cycles": "cycle cycles",
    "km": "km kilometres kilometers",
    "miles": "mi miles",
}
UNIT_OF = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def standard(unit: str) -> str:
    """Give our spelling of a unit, if we know it."""
    word = unit.strip().casefold()
    return UNIT_OF.get(word) or UNIT_OF.get(f"{word}s", unit)


def factor(given: str, wanted: str) -> float | None:
    """Give what to multiply by to turn one unit into another, if they measure the same thing."""
    given, wanted = standard(given), standard(wanted)
    if given == wanted:
        return 1.0
    ratios = (scale[given] / scale[wanted] for scale in _SCALES if {given, wanted} <= scale.keys())
    return next(ratios, None)


def in_time_unit[T: pd.DataFrame | None](table: T, wanted: str | None) -> T:
    """Convert a table's ages. Where either unit is not named, the two are taken to be the same."""
    given = table.attrs.get("time_unit") if isinstance(table, pd.DataFrame) else None
    if table is None or not given or not wanted or given == wanted:
        return table
    if (ratio := factor(given, wanted)) is None:
        source = Source.of(table)
        raise DataError(
            f"The ages in {source.file if source else 'this table'} are in {given}, which cannot "
            f"be converted to the {wanted} of the other data. Convert them first."
        )
    converted = table.copy()
    for name in (x for x in (*AGES, "began") if x in table and table[x].dtype.kind not in "mM"):
        ages = pd.to_numeric(table[name], errors="coerce")
        # What is not a number stays, for the table's own check to name.
        converted[name] = (ages * ratio).where(ages.notna() | table[name].isna(), table[name])
    converted.attrs["time_unit"] = wanted
    return converted  # type: ignore[return-value]


def conversion(given: str | None, wanted: str | None) -> float:
    """Give what to multiply a policy's times by, to have them in the `wanted` unit."""
    if not (given and wanted):
        return 1.0
    if not (ratio := factor(given, wanted)):
        raise ValueError(f"The policy is in {given}, which cannot be converted to {wanted}.")
    return ratio
