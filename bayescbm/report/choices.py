"""The parts of a report that weigh the decision against others: other policies, or waiting."""

from collections.abc import Sequence

import pandas as pd

from bayescbm import plots
from bayescbm.decide.information import InformationValue
from bayescbm.report import tables
from bayescbm.report.sections import Section
from bayescbm.support.text import per


def comparison_section(table: pd.DataFrame, shown: Sequence[str]) -> Section:
    """Show the policies side by side, with their caveats but for those already `shown`."""
    text = (
        "Each policy is at its best settings. Its price is what it is expected to lose against the "
        "best of them, with a 90% interval: a more convenient policy may be worth that much."
    )
    caveats = [x for x in table.attrs["caveats"] if x not in shown]
    prices = table[["price", "price_lower", "price_upper"]]
    label = f"Price {per(table.attrs['time_unit'])}"
    if table.attrs["objective"] != "cost":
        prices, label = 100 * prices, "Price in percentage points"
    columns = {
        "Plan": table["plan"],
        **tables.outcomes(table),
        "Chance that it is best": tables.shares(table["chance_best"]),
        f"{label} (90% interval)": tables.estimates(prices, *prices.columns),
    }
    readable = tables.readable("Policy", table.index, columns)
    figures = [plots.policies(table)]
    return Section("Other policies", [text, *caveats], figures, [readable], "comparison", table)


def information_section(information: InformationValue, shown: Sequence[str]) -> Section:
    """Show what the trial, and others of other sizes, would be worth."""
    text = (
        "A trial pays only if that saving, over all units and the time for which the decision will "
        "stand, is more than the trial costs."
    )
    caveats = [x for x in information.caveats if x not in shown]
    table = information.by_size()
    return Section(
        "Is more data worth having?",
        [information.advice, text, *caveats],
        [plots.information_curve(information, table)],
        export="information",
        exported=table,
    )
