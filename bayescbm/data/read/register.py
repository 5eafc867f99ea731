"""Reading an asset register."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayescbm.data.read.dates import Date, after, read_dates
from bayescbm.data.read.grid import Layout
from bayescbm.data.read.sheet import Input, Sheet
from bayescbm.data.register import Register

_ROLES = ("asset", "in_service", "out_of_service", "per_day", "meter", "date", "asset_type")


def read_register(
    path: Input,
    *,
    columns: Mapping[str, str] | None = None,
    as_of: Date | None = None,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> Register:
    """Read a list of assets, with their dates of service and how much they run.

    Parameters
    ----------
    path : str, path or DataFrame
        It has an `asset`, and any of `type`, `in service`, `out of service` and `hours a day`.
        For meter readings, an asset has a row for each, with its `date` and its `meter`.
    columns : dict, optional
        From `asset`, `asset_type`, `in_service`, `out_of_service`, `per_day`, `date` and `meter`
        to the file's headers.
    as_of : date, optional
        Leave out the meter readings after this day.
    sheet, header_row, encoding, decimal, day_first
        As for `read_lives`.

    Returns
    -------
    Register
    """
    cells = Sheet(path, _ROLES, columns, Layout(sheet, header_row, encoding, decimal, day_first))
    cells.require("asset", "the name of each asset")
    found = [role for role in _ROLES if cells.claim(role)]
    rows = pd.DataFrame({"asset": cells.assets("asset").astype("str")})
    cells.refuse(rows["asset"].isna(), "asset", "the asset is missing", "Fill it in.")
    rows["type"] = cells.text("asset_type") if "asset_type" in found else None
    dated = [x for x in ("in_service", "out_of_service", "date") if x in found]
    dates = dict(zip(dated, read_dates(cells, *dated) if dated else (), strict=True))
    for role in ("in_service", "out_of_service", "date"):
        rows[role] = pd.Series(dates.get(role, pd.NaT), rows.index, dtype="datetime64[us]")
    for role in ("per_day", "meter"):
        rows[role] = cells.numbers(role) if role in found else np.nan

    def refuse(bad: pd.Series, role: str, problem: str, remedy: str = "Correct it.") -> None:
        cells.refuse(bad.reindex(rows.index, fill_value=False), role, problem, remedy)

    refuse(rows["out_of_service"] < rows["in_service"], "out_of_service", "before it began service")
    refuse(rows["per_day"] < 0, "per_day", "the use is below 0")
    if "per_day" in found and "h" in cells.headers["per_day"].casefold():
        refuse(rows["per_day"] > 24, "per_day", "a day has only 24 hours")
    refuse(rows["meter"].notna() & rows["date"].isna(), "meter", "the reading has no date")
    stated = ["type", "in_service", "out_of_service", "per_day"]
    for name in stated:
        differs = rows[name].notna() & (
            rows[name] != rows.groupby("asset")[name].transform("first")
        )
        role = "asset_type" if name == "type" else name
        refuse(differs, role, "an earlier row of this asset says otherwise")
    meters = rows.loc[~after(rows["date"], as_of), ["asset", "date", "meter"]].dropna()
    meters = meters.sort_values(["asset", "date"], kind="stable")
    remedy = "If the meter was changed, add the old one's last reading to the new one's."
    refuse(meters.groupby("asset")["meter"].diff() < 0, "meter", "the meter runs back", remedy)
    notes = cells.finish(rows[["asset"]]).attrs["notes"]
    return Register.of(rows.groupby("asset")[stated].first(), meters, tuple(notes))
