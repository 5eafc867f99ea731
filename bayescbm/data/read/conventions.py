"""How other tools name their columns and code their censoring."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayescbm.data.read import roles
from bayescbm.data.read.sheet import Sheet, mapping_remedy
from bayescbm.errors import DataError
from bayescbm.support.text import plain_name


class Convention(NamedTuple):
    """A tool's layout, which a table follows if it has all the `marks` among its headers."""

    tool: str
    marks: str
    columns: Mapping[str, str]  # their roles, by plain header
    codes: Mapping[str, str] = {}  # of its status, or its mark for a blank bound


_ONE_IS_CENSORED = {"0": "failed", "1": "censored"}
_XCNT = {"x": "time", "c": "status", "n": "count", "tl": "entry", "xl": "lower", "xr": "upper"}
_XCNT |= {"i": "unit"}
_FLAGS = _ONE_IS_CENSORED | {"-1": "left censored", "2": "interval censored"}
CONVENTIONS = (
    Convention("SurPyval", "x c", _XCNT, _FLAGS),
    Convention("SurPyval", "xl xr", _XCNT, _FLAGS),
    Convention("reliability", "eventtime censorcode", {"censorcode": "status"}, _ONE_IS_CENSORED),
    Convention("WeibullR", "left right", {"left": "lower", "right": "upper"}),
    Convention("Weibull++", "lastinspected", {"lastinspected": "lower"}),
    Convention("R's Surv", "tstart tstop", {"tstart": "entry", "tstop": "time"}),
    Convention("R's Surv", "start stop", {"start": "entry", "stop": "time"}),
)
_START = {"start", "starttime", "time1", "from", "begin"}
_END = {"end", "endtime", "time2", "to"}


def follow_convention(sheet: Sheet, words_stated: bool) -> None:
    """Claim the columns that a known layout names, and put its codes into words."""
    found = _by_plain_name(sheet)
    for tool, marks, columns, codes in CONVENTIONS:
        if not found.keys() >= set(marks.split()) or "outcome" in found:
            continue
        claims = {role: found[x] for x, role in columns.items() if x in found}
        claims = {role: x for role, x in claims.items() if role not in sheet.headers}
        if sheet.headers.keys() & {"failed", "censored"}:
            claims.pop("status", None)
        if any(
            sheet.sample(x) is None for role, x in claims.items() if role not in ("status", "unit")
        ):
            continue
        if "upper" in claims and "time" not in columns.values() and sheet.candidates("time"):
            continue  # beside an age, these are two sides of something
        sheet.headers |= claims
        if "status" in claims and not words_stated and sheet.sample("status") is not None:
            _recode(sheet, codes, tool)
        if "tr" in found and np.isfinite(sheet.numbers(found["tr"])).any():
            raise DataError(
                f"{sheet.file}: the column 'tr' truncates on the right, which no model here takes."
            )
        sheet.notes += [f"The layout is that of {tool}."] * bool(claims)
        break


def claim_start_and_end(sheet: Sheet) -> None:
    """Tell whether two columns of numbers are the bounds of a failure, or a meter's readings."""
    found = _by_plain_name(sheet)
    first, last = (next((found[x] for x in kind if x in found), None) for kind in (_START, _END))
    if first is None or last is None:
        return
    start, end = sheet.sample(first), sheet.sample(last)
    if start is None or end is None or "time" in sheet.headers or sheet.candidates("time"):
        return
    has_status = any(
        x in sheet.headers or sheet.candidates(x) for x in ("failed", "censored", "status")
    )
    counted = bool(sheet.candidates("count")) or any(map(is_frequency, sheet.unclaimed))
    has_unit = any(roles.split_unit(x)[1] for x in (first, last))
    looks_dated = (
        not has_unit and start.between(20_000, 80_000).all() and (end.fillna(3e4) < 8e4).all()
    )
    open_ended = end.isna().any() or (start == end).any()
    named = "unit" in sheet.headers or bool(sheet.candidates("unit"))
    if (
        start.isna().any()
        or (counted and not looks_dated)
        or (open_ended and not (has_status and named))
    ):
        sheet.headers |= {"lower": first, "upper": last}
        sheet.notes.append(
            "The layout is that of Minitab and JMP: a failure lies from start to end."
        )
        return
    # A part is fitted at the reading at which the last one came off.
    handed_on = end.isin(start).sum() >= max(1, len(end) // 2) and (start > 0).any()
    if has_status and (looks_dated or (handed_on and not _are_spells(sheet, start, end))):
        sheet.headers |= {"installed": first, "removed": last}
        return
    if not looks_dated:
        raise DataError(
            f"{sheet.file}: {first!r} and {last!r} can be read in three ways. For a meter at "
            f"fitting and at removal, state {mapping_remedy('installed', first)}. For a unit's own "
            f"age when first and last seen, map them to entry and time. For the bounds of a "
            "failure, map them to lower and upper."
        )


def _by_plain_name(sheet: Sheet) -> dict[str, str]:
    return {roles.split_unit(x)[0] or plain_name(x): x for x in sheet.unclaimed}


def _recode(sheet: Sheet, codes: Mapping[str, str], tool: str) -> None:
    header, values = sheet.headers["status"], sheet.numbers("status")
    text = values.map(lambda x: codes.get(f"{x:g}"), na_action="ignore").astype("str")
    sheet.cells[header] = text.fillna(sheet.text("status"))
    used = ", ".join(f"{code} as {word}" for code, word in codes.items() if (text == word).any())
    sheet.notes.append(f"As in {tool}, {header!r} was read with {used}.")


def _are_spells(sheet: Sheet, start: np.ndarray, end: np.ndarray) -> bool:
    """Tell whether only rows that did not fail are taken up by another, or many start alike."""
    kinds = ("failed", "censored", "status")
    header = next(
        sheet.headers.get(x) or sheet.candidates(x)[0]
        for x in kinds
        if x in sheet.headers or sheet.candidates(x)
    )
    status = sheet.text(header).iloc[: len(end)]
    return bool(
        (start == 0).any()
        and (
            status[np.isin(end, start)].nunique() == 1
            or (start == 0).sum() > 1 > len(sheet.candidates("unit"))
        )
    )


def is_frequency(header: str) -> bool:
    """Tell whether a header is one that can mean a count of units, and can mean other things."""
    return plain_name(header) in ("frequency", "freq", "number", "weight", "weights", "units")
