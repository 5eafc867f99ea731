"""The parts of a report that weigh the decision against others: other policies, or waiting."""

from collections.abc import Sequence

import pandas as pd

from bayescbm import plots
from bayescbm.decide.information import InformationValue
from bayescbm.report.sections import Section
from bayescbm.support.text import percent


def comparison_section(table: pd.DataFrame, shown: Sequence[str]) -> Section:
    """Show the policies side by side, with their caveats but for those already `shown`."""
    text = (
        "Each policy is at its best settings. Its price is what it is expected to lose against the "
        "best of them, with a 90% interval: a more convenient policy may be worth that much."
    )
    notes = [x for x in table.attrs["caveats"] if x not in shown]
    readable = table.assign(chance_best=table["chance_best"].map(percent))
    readable.columns = pd.Index(
        ["plan", "expected", "5%", "95%", "chance that it is best", "price", "5%", "95%"]
    )
    figures = [plots.policies(table)]
    return Section("Other policies", [text, *notes], figures, [readable], "comparison", table)


def information_section(information: InformationValue, shown: Sequence[str]) -> Section:
    """Show what the trial, and others of other sizes, would be worth."""
    text = (
        "A trial pays only if that saving, over all units and the time for which the decision will "
        "stand, is more than the trial costs."
    )
    notes = [x for x in information.caveats if x not in shown]
    table = information.by_size()
    return Section(
        "Is more data worth having?",
        [information.advice, text, *notes],
        [plots.information_curve(information, table)],
        export="information",
        exported=table,
    )
