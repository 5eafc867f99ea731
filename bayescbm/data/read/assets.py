"""Finding the column that names the assets, in readings, repairs and work orders alike."""

import re

import numpy as np
import pandas as pd

from bayescbm.data.read import roles
from bayescbm.data.read.sheet import SAMPLE, Sheet
from bayescbm.support.text import plain_name

_OTHER_THINGS = (
    r"(?i)tech|who|\bby\b|craft|crew|priority|remark|comment|note|cause|cost|hours|duration|shift|"
    r"code|inspector|operator|analyst|lab\b|\bname\b(?<!asset name)"
)
_OTHER_ROLES = ("failed", "censored", "status", "text", "grade", "mode", "date", "count", "quality")


def claim_assets(sheet: Sheet, role: str, times: pd.Series | None = None) -> bool:
    """Find the column of assets, each of which has several rows. Tell whether there is one.

    `times` are the rows' ages or dates, where those would rise within each asset.
    """
    if role in sheet.headers:
        return True
    found = sheet.candidates(role)
    for header in [x for x in found if _names_each_row(sheet, x, times)]:
        counter = sheet.sample(header) is not None or plain_name(header) == "id"
        if len(found) == 1 and ("serial" in header.casefold() or not counter):
            raise sheet.ask(header, "differs on every row, so no asset has two", role)
        sheet.set_aside[header] = "it differs on every row, so it is no asset"
    if sheet.claim(role):
        return True
    grouping = [x for x in sheet.unclaimed if _groups_rows(sheet, x, times)]
    ordering = [x for x in grouping if times is not None and _puts_in_order(sheet[x], times)]
    ordering = [x for x in ordering if not sheet.is_measured(x)] or ordering
    if len(ordering) == 1:
        sheet.headers[role] = ordering[0]
        sheet.notes.append(f"The column {ordering[0]!r} was taken to name the assets.")
    elif grouping:
        raise sheet.ask((ordering or grouping)[0], "may name the assets, which no other does", role)
    return role in sheet.headers


def prefer_the_asset(sheet: Sheet, role: str) -> None:
    """Of an asset's tag and a part's serial number, take the tag."""
    found = [x for x in sheet.candidates(role) if plain_name(x) in roles.ASSETS]
    if len(found) == 1:
        sheet.headers.setdefault(role, found[0])


def _names_each_row(sheet: Sheet, header: str, times: pd.Series | None) -> bool:
    """Tell a number for each sample or order from the names of units that have a row each."""
    name = plain_name(header)
    if name not in roles.SERIALS or name.startswith("unit") or len(sheet.cells) < 3:
        return False
    others = (x for x in sheet.unclaimed if x != header and _groups_rows(sheet, x, times))
    return sheet[header].is_unique and (times is None or any(others))


def _groups_rows(sheet: Sheet, header: str, times: pd.Series | None) -> bool:
    cells = sheet.start(header)
    if re.search(_OTHER_THINGS, header) or not 1 < cells.nunique() < len(cells):
        return False
    if any(roles.rank(x, header) is not None for x in _OTHER_ROLES):
        return False
    if times is None or not sheet.is_measured(header):
        return not roles.are_units_of_measure(cells)
    # Numbers are more often measured than names, so they must also put the rows in order.
    return bool(cells.str.isdigit().all()) and _puts_in_order(sheet[header], times)


def _puts_in_order(labels: pd.Series, times: pd.Series) -> bool:
    """Tell whether times that rise and fall, or repeat, rise within each label."""
    labels, times = labels.iloc[:SAMPLE], times.iloc[:SAMPLE]
    order = pd.Series(pd.factorize(times, sort=True)[0], times.index)
    if is_in_order(order.diff()) or labels.isna().any() or labels.nunique() > len(labels) / 2:
        return False
    return is_in_order(order.groupby(labels).diff())


def is_in_order(steps: pd.Series) -> bool:
    """Tell whether steps all go one way."""
    signs = np.sign(steps.dropna())
    return bool((signs > 0).all() or (signs < 0).all())
