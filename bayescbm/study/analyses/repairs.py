"""The best overhaul age, for assets that are repaired."""

import math
from dataclasses import replace
from functools import partial
from typing import ClassVar

import pandas as pd

from bayescbm import decide, plots
from bayescbm.data.repairs import Runs
from bayescbm.decide.overhauls import Overhaul
from bayescbm.decide.units import pooled_by, stresses
from bayescbm.inference.fit import Fit
from bayescbm.life.repairs.trend import laplace
from bayescbm.report import tables
from bayescbm.report.brief import Brief, leeway
from bayescbm.report.sections import Section
from bayescbm.study.analyses.base import PolicyAnalysis
from bayescbm.study.inputs import StudyInputs
from bayescbm.support import rounding
from bayescbm.support.text import number, percent, span


class OverhaulAnalysis(PolicyAnalysis[Overhaul]):
    """Overhauls, and a forecast of the repairs `within` some running time."""

    why: ClassVar[str] = (
        "Overhauling early wastes life, and overhauling late pays for more repairs."
    )
    within: float | None = None

    def fits(self, fit: Fit) -> bool:
        return fit.records.of_repairs

    def follow(
        self, fit: Fit, plan: Overhaul, units: pd.DataFrame, study: StudyInputs
    ) -> pd.DataFrame:
        own = partial(self.choose, study=study) if pooled_by(fit) or stresses(fit) else plan
        return decide.next_action(fit, units, study.costs, plan=own)

    def brief(self, fit: Fit, plan: Overhaul, study: StudyInputs) -> Brief:
        """Weigh the overhauls against repairs alone."""
        action, when = "Plan no overhaul: repair as needed.", "Repair an asset when it fails."
        if math.isfinite(plan.best["age"]):
            age = rounding.timed(plan.setting("age"), plan.time_unit)
            action = f"Overhaul each asset at age {age}, and repair it as needed until then."
            when = (
                "Once it reaches that age, counted in running time since new or overhauled."
                f"{leeway('age', plan.near_best, plan.time_unit)} Expect "
                f"{number(plan.repairs, 2)} repairs between overhauls."
            )
        brief = Brief.against(plan, action, when, plan.at(age=math.inf), "never overhauling")
        ages = rounding.timed(rounding.between(plan.horizon / 2, plan.horizon), plan.time_unit)
        saves = f"{brief.saves} Never overhauling is costed at the rate of repairs from age {ages}."
        wear = (
            f"The chance that assets wear out at all is {percent(min(plan.chance_of_wear, 0.999))}."
        )
        return replace(brief, saves=saves).qualified(wear)

    def explain(self, fit: Fit, plan: Overhaul, study: StudyInputs) -> list[Section]:
        """Show the cost curve, the repairs so far, and those ahead."""
        sections = [*self._by_group(fit, study), *self._cost_curve(plan)]
        assets = study.tables.get("in_service")
        runs = Runs.of(fit.records.lives)
        text = f"{laplace(runs)} Where the records follow the curve, the model describes them well."
        told = [text] if runs.oldest else []
        sections.append(
            Section("Repairs as an asset ages", told, [plots.mean_repairs(fit, group=self.group)])
        )
        if self.within is not None and (assets is not None or runs.oldest):
            ahead = decide.expected_repairs(fit, assets, within=self.within, seed=fit.seed)
            text = (
                f"Each asset's repairs in its next {span(self.within, fit.time_unit)} of running "
                "without an overhaul, with a 90% interval."
            )
            caveats = [x for x in ahead.attrs["caveats"] if x not in plan.caveats]
            columns = {
                tables.with_unit("Age now", fit.time_unit): map(rounding.recorded, ahead["age"]),
                "Repairs (90% interval)": tables.estimates(ahead, "expected"),
            }
            shown = [tables.readable("Asset", ahead["unit"], columns)]
            sections.append(
                Section("Repairs ahead", [text, *caveats], [], shown, "repairs_ahead", ahead)
            )
        return sections
