"""What an ensemble has to say of its members, and of its own record."""

from collections.abc import Iterable

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.inference.diagnostics import Diagnostics
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.screened import ODD
from bayescbm.support.text import number

_WEIGHTY = 0.2
_LEAST_GAIN = 0.05  # in the CRPS, for the readings to have added something
_LEAST_COVERAGE = 0.75


def is_weighty(fit: EnsembleFit, name: str) -> bool:
    """Tell whether a member's checks are the ensemble's. Some candidate nearly always misfits."""
    return bool(fit.weights[name] >= min(_WEIGHTY, fit.weights.max()))


def of_members(fit: EnsembleFit) -> list[str]:
    """Pass on all that the weighty members warn of, and name the others' failed checks."""
    said: dict[str, list[str]] = {}
    for name, weight in fit.weights.sort_values(ascending=False).items():
        member = fit.members[str(name)]
        heard, who = is_weighty(fit, str(name)), f"{name} (weight {weight:.0%})"
        texts = [x for x in member.caveats if heard or x in member.diagnostics.problems or ODD in x]
        if not heard and (failed := [x.check for x in member.findings or () if not x.passed]):
            texts.append(f"It does not suit the data ({', '.join(failed)}), but counts for little.")
        for text in texts:
            said.setdefault(text, []).append(who)
    return [text if ODD in text else f"{', '.join(who)}: {text}" for text, who in said.items()]


def of_forecasts(fit: EnsembleFit, by_age: list[str]) -> list[Finding]:
    """Check the held-out forecasts: their intervals, and their gain over age alone."""
    if fit.backtest is None:
        return []
    held, crps = fit.backtest.coverage, fit.scores()["crps"]
    text = f"The 90% intervals held {held:.0%} of the remaining lives of held-out units."
    narrow = held < _LEAST_COVERAGE
    found = [Finding("coverage", not narrow, text + " Take them as too narrow." * narrow)]
    if by_age and len(by_age) < len(fit.members):
        age, own = crps[by_age].min(), crps["ensemble"]
        helps = bool(own < (1 - _LEAST_GAIN) * age)
        verdict = "improve on age alone" if helps else "add nothing to age alone"
        text = (
            f"The readings {verdict}: on held-out units the CRPS is {number(own)} with them, and "
            f"{number(age)} without."
        )
        advice = "" if helps else " Try another measure, or replace by age."
        found.append(Finding("readings", helps, text + advice))
    return found


def worst_diagnostics(fits: Iterable[Fit]) -> Diagnostics:
    """Sum up the samplers' checks by the worst of each."""
    every = [fit.diagnostics for fit in fits]
    if not (sampled := [x for x in every if x.method == "NUTS"]):
        return every[0]
    return Diagnostics(
        "NUTS",
        sum(x.divergences for x in sampled),
        max(x.rhat for x in sampled),
        min(x.ess_bulk for x in sampled),
        min(x.ess_tail for x in sampled),
        max(x.attempts for x in sampled),
    )
