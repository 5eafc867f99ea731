"""How well a model forecast the units that it had not seen."""

from collections.abc import Sequence

from bayescbm import plots
from bayescbm.assess.backtest import Backtest
from bayescbm.report import tables
from bayescbm.report.sections import Section


def backtest_section(test: Backtest, text: Sequence[str] = ()) -> Section:
    """Show the errors of a backtest, by the share of life at which each forecast was made."""
    scores, unit = test.scores, test.time_unit
    columns = {
        "Units": map(str, scores["units"]),
        tables.with_unit("Median error", unit): tables.rough(scores["median_error"]),
        tables.with_unit("Too hopeful by", unit): tables.rough(scores["bias"]),
        f"Truths in the {test.mass:.0%} interval": tables.shares(scores["coverage"]),
        f"Forecasts within {test.alpha:.0%}": tables.shares(scores["alpha_lambda"]),
    }
    used = [f"{share} of life" for share in tables.shares(scores.index)]
    shown, figures = [tables.readable("Forecast at", used, columns)], [plots.backtest_errors(test)]
    return Section(
        "How well it predicts", [*text, *test.caveats], figures, shown, "backtest", scores
    )
