"""Columns of figures as a reader sees them. Files get the unrounded tables."""

import math
from collections.abc import Iterable, Mapping

import pandas as pd

from bayescbm.decide.uncertain_costs import UncertainCost
from bayescbm.support import rounding
from bayescbm.support.labels import capitalised
from bayescbm.support.text import per, percent


def readable(
    heading: str, names: Iterable[object], columns: Mapping[str, Iterable]
) -> pd.DataFrame:
    """Lay columns out beside the `names` of their rows. A column that is blank is left out."""
    cells = {label: list(column) for label, column in columns.items()}
    for label in list(cells):  # known values have no interval
        column = cells.pop(label)
        exact = not any(str(x).endswith(")") for x in column)
        cells[label.removesuffix(" (90% interval)") if exact else label] = column
    kept = {label: column for label, column in cells.items() if any(x != "" for x in column)}
    return pd.DataFrame(kept, pd.Index(list(map(str, names)), name=heading))


def estimates(
    table: pd.DataFrame, centre: str, lower: str = "lower", upper: str = "upper"
) -> list[str]:
    """Write each row's figure with its interval."""
    return [rounding.estimate(*row) for row in table[[centre, lower, upper]].to_numpy(dtype=float)]


def figures(values: Iterable[float], width: float = 0.0, endless: str = "never") -> list[str]:
    """Write figures that share one uncertainty, or have none."""
    return [
        "" if math.isnan(x) else endless if x == math.inf else rounding.figure(x, width)
        for x in values
    ]


def rough(values: Iterable[float]) -> list[str]:
    """Write two digits of each figure."""
    return figures(values, math.inf)


def shares(values: Iterable[float]) -> list[str]:
    """Write percentages."""
    return [percent(x) for x in values]


def with_unit(label: str, unit: str | None) -> str:
    """Write a heading such as "Age (days)"."""
    return f"{label} ({unit})" if unit else label


def outcomes(table: pd.DataFrame) -> dict[str, list[str]]:
    """Give the column of each row's objective, from a table that compares policies."""
    rows = table[["expected", "lower", "upper"]].to_numpy(dtype=float)
    objective = table.attrs.get("objective", "cost")
    label = f"Cost {per(table.attrs.get('time_unit'))}" if objective == "cost" else "Availability"
    return {f"{label} (90% interval)": [rounding.outcome(objective, *row) for row in rows]}


def stated(heading: str, values: Mapping[str, float]) -> pd.DataFrame:
    """Show figures that the user gave, as they were given."""
    names = (capitalised(name.replace("_", " ")) for name in values)
    shown = (str(x) if isinstance(x, UncertainCost) else rounding.exact(x) for x in values.values())
    return readable(heading, names, {"As stated": shown})
