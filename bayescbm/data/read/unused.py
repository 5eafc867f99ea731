"""Columns that nothing claimed, and that could change the answer."""

import re

import numpy as np
import pandas as pd

from bayescbm.data.lives import MODE_HEADERS
from bayescbm.data.read import roles
from bayescbm.data.read.conventions import is_frequency
from bayescbm.data.read.sheet import MOSTLY, SAMPLE, Sheet, mapping_remedy
from bayescbm.data.read.status import CANCELLED, FAILED, INTERVAL, LEFT, NOT_FAILED, TRUTHS
from bayescbm.data.time_units import UNIT_OF, factor, standard
from bayescbm.errors import DataError
from bayescbm.support.text import listed, plain_name

_COUNT = (
    r"\b(counts?|freq|frequency|qty|quantity|tally|anzahl|multiplicity)\b|^(n|no|num|number) of\b"
)
_ENTRY = r"\b(entry|entered|trunc\w*|at start|initial (age|hours|time)|(at|when) (first|purchase))"
_BOUND = r"\b(lower|upper|last (seen|good|ok|insp\w*|check\w*)|first seen|found)\b"
_STATUS = r"\b(cens\w*|susp\w*|fail(ed|ure)?|status|survived|running)\b"


def claim_count(sheet: Sheet) -> None:
    """Find the column of counts, also under a name such as Frequency if it holds counts."""
    if sheet.claim("count"):
        return
    for header in filter(is_frequency, sheet.unclaimed):
        values = sheet.sample(header, MOSTLY)  # one bad cell must not hide the column
        if values is None or not _whole(values) or _numbers_the_rows(values):
            continue
        # A row with its own name is one unit, and 50 and 60 are as likely to be hertz.
        grouped = "unit" not in sheet.headers and (values.min() < 25 or values.nunique() > 3)
        if header.casefold().startswith("freq") and (grouped or values.min() == 1):
            sheet.headers["count"] = header
            return
        if (
            header.casefold().startswith("freq")
            or (values.min() <= 1 < values.max())
            or (grouped and values.min() < 25 and "weight" not in header.casefold())
        ):
            raise sheet.ask(header, "may count the units in each row", "count")


def units_by_row(sheet: Sheet, stated: str | None) -> tuple[pd.Series | float, str | None]:
    """Find a column that gives each row's unit of time, and the factors that make them one."""
    for header in sheet.unclaimed:
        if sheet[header].dtype.kind != "O" or not (words := sheet.words(header)):
            continue
        called = re.search(r"(?i)\b(units?|uom|measure)\b", header.replace("_", " "))
        known = {x for x in words if standard(x) in UNIT_OF.values()}
        spelt = {x for x in known if len(x) > 1}
        if not (spelt or (called and known == words and len(words) <= 3 and "h" in words)):
            continue
        if not called and (known != words or re.search(r"(?i)interval|freq|period|pm", header)):
            continue
        sheet.headers["unit of time"] = header
        units = sheet.text(header).map(standard, na_action="ignore")
        sheet.refuse(
            ~units.isin(UNIT_OF.values()), header, "not a known unit of time", "Correct it."
        )
        found = sorted(units.unique())
        wanted = stated or min(found, key=lambda x: factor(x, found[0]) or 1.0)
        factors = {unit: factor(unit, wanted) for unit in found}
        if None in factors.values():
            raise DataError(
                f"{sheet.file}: the column {header!r} gives ages in {listed({*found, wanted})}, "
                "which cannot be converted to one another. Convert them first."
            )
        sheet.notes.append(f"By the column {header!r}, ages were converted to {wanted}.")
        return units.map(factors).astype(float), wanted
    return 1.0, stated


def refuse_suspects(sheet: Sheet, lives: pd.DataFrame) -> None:
    """Stop at an unclaimed column that, by name or by contents, says something about the lives."""
    rows = lives[~lives.index.duplicated()].reindex(sheet.cells.index[:SAMPLE])
    time, failed = rows["time"], rows["failed"]
    by_row = lives.index.is_unique
    for header in sheet.unclaimed:
        name = re.sub(r"[\W_]+", " ", roles.split_multiple(header)[0]).strip()
        refuse_cancelled(sheet, header)
        if by_row and _names_modes(sheet, header, lives):
            sheet.notes.append(
                f"The column {header!r} is filled for failures alone. If it holds their modes, "
                f"state {mapping_remedy('mode', header)}."
            )
        if by_row and _contradicts(sheet, header, name, failed):
            raise sheet.ask(header, "seems to say otherwise how the lives ended", "status")
        if (values := sheet.sample(header, MOSTLY)) is None or _numbers_the_rows(values):
            continue
        if "count" not in lives and _whole(values) and values.max() > 1:
            if re.search(_COUNT, name) and not re.search("hz|rpm|insp|pm|cycle|repair|start", name):
                raise sheet.ask(header, "may count the units in each row", "count")
            # Grouped data has a row for each age, with a few failures and many survivors.
            grouped = "unit" not in lives and not rows.duplicated(["time", "failed"]).any()
            few, many = values[failed == 1], values[failed == 0]
            if grouped and len(few) > 1 and 1 <= few.min() <= 2 and many.max() > 3 * few.max():
                raise sheet.ask(header, "may count the units in each row", "count")
        share = (values / time).replace(np.inf, np.nan).dropna()
        within = (
            len(share)
            and (share >= 0).all()
            and (share <= 1).all()
            and share.max() > 0
            and share.min() < 1
        )
        like = share.std() > 0.02 and len(share) >= 5 and values.std() > 0 and time.std() > 0
        like = like and values.corr(time) > 0.7
        if within and "entry" not in lives:
            late = (
                like and (share == 0).any() and (share > 0.5).mean() >= 0.3 and values.nunique() > 3
            )
            if late or re.search(_ENTRY, name):
                raise sheet.ask(header, "may be the age at which observation began", "entry")
        bounds = within or (len(share) and (share >= 1).all())
        if bounds and "lower" not in lives and re.search(_BOUND, name):
            raise sheet.ask(header, "may bound the age at failure", "lower" if within else "upper")


def refuse_cancelled(sheet: Sheet, header: str) -> None:
    """Stop at an unclaimed column which says that some rows do not count."""
    if sheet[header].dtype.kind == "O" and (found := sheet.words(header) & CANCELLED):
        raise DataError(
            f"{sheet.file}: the column {header!r} marks some rows as {listed(sorted(found))}. "
            f'Delete those rows, or if they count, state unused=["{header}"] (--unused "{header}").'
        )


def _names_modes(sheet: Sheet, header: str, lives: pd.DataFrame) -> bool:
    if "mode" in lives or plain_name(header) in MODE_HEADERS or sheet.is_measured(header):
        return False
    failed, filled = lives["failed"] == 1, sheet[header].reindex(lives.index).notna()
    return (failed == filled).all() and not failed.all() and len(sheet.words(header)) < failed.sum()


def _contradicts(sheet: Sheet, header: str, name: str, failed: pd.Series) -> bool:
    words, called = sheet.words(header), re.search(_STATUS, name)
    inexact = words & (LEFT | INTERVAL).keys()
    if inexact and (called or inexact - {"left", "lc"} or words & {"exact", "censored"}):
        return True
    if not words or words <= {"left", "right"} or len(words) > 8:
        return False
    if (
        words <= TRUTHS.keys() and called
    ):  # either way round, it must part the rows as the status does
        flags = sheet.text(header).iloc[:SAMPLE].str.casefold().map(TRUTHS)
        return (flags == failed)[flags.notna()].nunique() > 1
    meanings = FAILED | NOT_FAILED
    if not words <= meanings.keys() or not (
        called or (len(words) > 1 and max(map(len, words)) > 1) or words == {"f", "s"}
    ):
        return False
    text = sheet.text(header).iloc[:SAMPLE]
    said = text.map(lambda x: meanings[re.sub(r"[\W_]+", "", x.casefold())], na_action="ignore")
    return said.nunique() > 1 and bool(((said + failed) == 1).any())


def _whole(values: pd.Series) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and (known >= 0).all() and (known % 1 == 0).all())


def _numbers_the_rows(values: pd.Series) -> bool:
    return len(values) > 3 and values.min() <= 1 and bool((np.diff(np.sort(values)) == 1).all())
