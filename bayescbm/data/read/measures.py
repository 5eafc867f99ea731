"""Measurements as instruments and laboratories write them: with units, limits and states."""

import re

import numpy as np
import pandas as pd

from bayescbm.data.time_units import UNIT_OF, factor, standard

# For each quantity, what its units are worth in the first. Metric ones come first.
_WORTH = (
    {"mm": 1, "um": 1e-3, "cm": 10, "m": 1e3, "in": 25.4, "mil": 0.0254, "ft": 304.8},
    {"mm/s": 1, "in/s": 25.4},
    {"m/s2": 1, "g": 9.80665},
    {"bar": 1, "kpa": 0.01, "mpa": 10, "pa": 1e-5, "mbar": 1e-3, "psi": 0.0689475729},
    {"ppm": 1, "ppb": 1e-3, "%": 1e4},
    {"kg": 1, "lb": 0.45359237},
    {"°c": 1, "°f": 5 / 9},
)
_ZERO = {"°f": 32}
_SPELLINGS = {
    "um": "µm μm micron microns",
    "in": 'inch inches "',
    "mil": "mils thou",
    "in/s": "ips in/sec",
    "mm/s": "mm/sec",
    "m/s2": "m/s² m/s^2",
    "ppm": "mg/kg",
    "lb": "lbs",
    "°c": "degc ºc ℃",
    "°f": "degf ºf ℉",
}
_KEYS = {word: key for key, words in _SPELLINGS.items() for word in words.split()}
_KNOWN = {unit for worth in _WORTH for unit in worth}
_KNOWN |= {"cst", "db", "hz", "rpm", "kw", "kv", "mv", "ma", "ohm", "mgkoh/g", "mg/l", "ah", "nm"}
# What a historian or a spreadsheet puts where it has no value.
STATES = (
    r"(?i)(?:bad(?: input| data| total| quality)?|i/?o timeout|timeout|shutdown|no (?:data|result|"
    r"sample|reading|good data.*)|comm(?:s|unication)? ?fail(?:ure)?|scan off|pt created|calc "
    r"(?:failed|off)|not connect(?:ed)?|configure|intf shut|out of serv(?:ice)?|(?:over|under) ?"
    r"range|arc off-line|invalid(?: data)?|error|fault|failed|off-?line|unit down|uncertain|"
    r"not (?:measured|tested|taken)|#(?:value!|div/0!|num!|ref!|null!|name\?))"
)
_SENTINELS = (-999, -9999, -99999, -999.25, -32768)
_UNDETECTED = r"(?i)(?:n\.?d\.?|bdl|not detected|< ?(?:lod|loq|dl|mdl))"
_DIGITS = "[-+\N{MINUS SIGN}]?[.,]?[0-9](?:[0-9.,' ]*[0-9])?(?:[eE][-+]?[0-9]+)?"
_CELL = rf"^(?P<side>[<>≤≥]?)=? ?(?P<number>{_DIGITS}) ?(?P<unit>[^0-9.,<>=+-].{{0,11}})?$"


def unit_key(word: object) -> str | None:
    """Give our spelling of a unit of measure or of time, or None if it is not one."""
    text = str(word).strip("()[] ").casefold().replace(" ", "")
    text = _KEYS.get(text, text)
    if text in _KNOWN:
        return text
    return standard(text) if text and standard(text) in UNIT_OF.values() else None


def unit_in(header: str) -> str | None:
    """Give the unit that a header such as "Wall (mm)" or "Hours" names."""
    word = re.split(r"[ _(\[]", header.strip("()[] "))[-1]
    return word if len(word) > 1 and unit_key(word) else None


def split_cells(text: pd.Series) -> pd.DataFrame:
    """Part cells such as "<0.5 mm" into a `side`, a `number` and a `unit`. Others stay whole."""
    codes, distinct = pd.factorize(text, use_na_sentinel=False)
    distinct = pd.Series(distinct, dtype="str")
    parts = distinct.str.extract(_CELL)
    known = parts["unit"].map(unit_key, na_action="ignore").notna() | parts["unit"].isna()
    # A unit that we do not know is one all the same, if every number has it.
    spaced = distinct.str.contains(r"[0-9] [^0-9]")[parts["number"].notna()]
    if not (parts["unit"].nunique() == 1 and len(spaced) > 1 and spaced.all()):
        parts = parts.where(known)
    parts["side"] = parts["side"].mask(distinct.str.fullmatch(_UNDETECTED), "<")
    parts["number"] = parts["number"].fillna(distinct.mask(parts["side"] == "<"))
    return parts.astype("str").iloc[codes].set_axis(text.index)


def in_one_unit(
    values: np.ndarray, units: pd.Series, wanted: str | None = None
) -> tuple[np.ndarray, str | None] | None:
    """Convert values to the `wanted` unit, or a metric one of theirs. None if there is no way.

    A value without a unit has that of the others, if they all agree.
    """
    codes, written = pd.factorize(units)
    keys = [unit_key(unit) or unit for unit in written]
    distinct = {*keys, *([unit_key(wanted) or wanted] if wanted else [])}
    if len(distinct) < 2:
        return values, wanted or next(iter(written), None)
    if not wanted and np.isfinite(values[codes < 0]).any():
        return None
    if worth := next((x for x in _WORTH if distinct <= x.keys()), None):
        target = unit_key(wanted) if wanted else next(x for x in worth if x in distinct)
        ratios = [worth[key] / worth[str(target)] for key in keys]
    else:
        target = standard(wanted) if wanted else min(keys, key=lambda x: factor(x, keys[0]) or 1)
        ratios = [factor(key, target) or np.nan for key in keys]
    if np.isnan(ratios).any():
        return None
    zeros = np.array([*(_ZERO.get(key, 0) for key in keys), _ZERO.get(str(target), 0)])
    converted = (values - zeros[codes]) * np.array([*ratios, 1.0])[codes] + zeros[-1]
    return converted.round(12), wanted or written[keys.index(target)]


def within_limits(values: np.ndarray, sides: pd.Series) -> np.ndarray:
    """Take half of a detection limit for a value below it. "ND" has the least limit stated."""
    below = sides.isin(["<", "≤"]).to_numpy()
    stated = values[below & np.isfinite(values)]
    least = stated.min() if stated.size else 0.0
    return np.where(below, np.where(np.isnan(values), least, values) / 2, values)


def are_sentinels(values: np.ndarray) -> np.ndarray:
    """Tell which values are a logger's mark for no reading, such as -9999, far from all others."""
    marked = np.isin(values, _SENTINELS)
    rest = np.abs(values[~marked & np.isfinite(values)])
    return marked & bool(rest.size) & (np.abs(values) > 5 * rest.max(initial=0.0))
