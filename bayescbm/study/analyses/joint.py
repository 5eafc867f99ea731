"""When to read a unit's signals and when to replace it, for a joint model."""

import math

from bayescbm import plots
from bayescbm.decide.joint.monitoring import JointMonitoring
from bayescbm.decide.joint.policy import Joint
from bayescbm.inference.fit import Fit
from bayescbm.report.brief import Brief
from bayescbm.report.sections import Section, life_section
from bayescbm.study.analyses.base import PolicyAnalysis
from bayescbm.study.inputs import StudyInputs


class JointAnalysis(PolicyAnalysis[JointMonitoring]):
    """The options of `decide.adaptive_inspection`."""

    def fits(self, fit: Fit) -> bool:
        return isinstance(fit.model, Joint)

    def brief(self, fit: Fit, plan: JointMonitoring, study: StudyInputs) -> Brief:
        """Weigh the policy against running the same simulated units to failure."""
        when = "The work list has each unit's next date. Replace a unit at once if it fails."
        return Brief.against(plan, plan.plan, when, plan.at(limit=math.inf), "running to failure")

    def explain(self, fit: Fit, plan: JointMonitoring, study: StudyInputs) -> list[Section]:
        return [signals_section(fit), life_section(fit)]


def signals_section(fit: Fit) -> Section:
    """Show how much each signal of a joint model moves the hazard."""
    text = (
        "The joint model follows the true level behind each signal's noisy readings. A hazard "
        "ratio of 2 means that a usual rise in that level doubles the risk of failing, with the "
        "other signals unchanged. Signals in red clearly matter, and those near 1 add little. The "
        "work list names the signal that has raised each unit's risk most since it was new."
    )
    return Section("Which signals matter", [text], [plots.associations(fit)])
