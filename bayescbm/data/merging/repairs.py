"""One repairs table from two."""

import numpy as np
import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.data.lives import REPAIRS
from bayescbm.data.merging.tables import Merged, stacked
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.repairs import ONE_ASSET, SAME_AGE, in_order, overhauls
from bayescbm.data.time_units import in_time_unit
from bayescbm.errors import DataError
from bayescbm.support.text import listed


def merge_repairs(old: Records, new: Records) -> Merged:
    """Keep every repair once, and each asset's latest age. See "Updating" in docs/repairs.md."""
    time_unit = old.time_unit or new.time_unit
    table, caveats = joined(old.lives, in_time_unit(new.lives, time_unit))
    table.attrs = {REPAIRS: True} | ({"time_unit": time_unit} if time_unit else {})
    return Merged(Records(table), caveats)


def joined(old: pd.DataFrame, new: pd.DataFrame) -> tuple[pd.DataFrame, list[Caveat]]:
    """Join two checked tables, and say where a repair may now be there twice."""
    if not len(old) or not len(new):
        return stacked(old, new), []
    if len({set(label_keys(x["unit"])) == {ONE_ASSET} for x in (old, new)}) > 1:
        raise DataError("Only one of the two tables names its assets. Give both a column `unit`.")
    old = old.assign(entry=0.0) if "entry" in new and "entry" not in old else old
    table = stacked(old.assign(_new=False), new.assign(_new=True))
    if "overhauled" in table:
        table["overhauled"] = overhauls(table).astype(np.int64)
    table = in_order(table).reset_index(drop=True)
    is_new, assets = table.pop("_new").astype(bool), label_keys(table["unit"])
    _refuse_other_origins(table, assets)
    time, failed = table["time"], table["failed"] == 1
    moment = (~(time <= time.groupby(assets).shift() * (1 + SAME_AGE))).cumsum()
    # Of tied repairs, the first in one table is the first in the other, and so on.
    kind = table["failed"].where(failed, -overhauls(table).astype(int))
    keys = pd.DataFrame({"moment": moment, "kind": kind})
    keys["nth"] = keys.groupby([moment, kind, is_new]).cumcount()
    same = [keys[x] for x in keys]
    if "overhauled" in table:
        table["overhauled"] = table["overhauled"].groupby(same).transform("max")
    stretch = [assets, table["entry"]] if "entry" in table else [assets]
    outlived = (kind == 0) & (moment < moment.groupby(stretch).transform("max"))
    again = keys.loc[is_new.sort_values(kind="stable").index].duplicated(keep="last").sort_index()
    alone = failed & ~keys.duplicated(keep=False)
    late = alone & is_new & (time < time.mask(is_new).groupby(assets).transform("max"))
    unsure = late & (alone & ~is_new).groupby(assets).transform("any")
    caveat = Caveat(
        "records",
        f"New repairs of {listed(pd.unique(assets[unsure]), 5)} fall at ages that the fit "
        "had already seen, and were added.",
        "If they correct earlier rows, they now count twice: fit the corrected table anew.",
    )
    return table[~again & ~outlived].reset_index(drop=True), [caveat] * bool(unsure.any())


def _refuse_other_origins(table: pd.DataFrame, assets: np.ndarray) -> None:
    if "installed" in table and table["installed"].dtype.kind == "M":
        dates = table["installed"].groupby(assets).nunique()
        if (dates > 1).any():
            raise DataError(
                f"The ages of {listed(dates.index[dates > 1], 5)} count from another date than "
                "before. State the same date of installation, or send the whole history."
            )
