"""The kinds of decision that a study or a command can ask for, and all that differs among them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from bayescbm import decide, fleet
from bayescbm.study import analyses
from bayescbm.study.analyses.base import Analysis, LifeAnalysis, PolicyAnalysis


@dataclass(frozen=True)
class Kind:
    """One kind of decision. What it names is behind a lambda, and is imported only if used.

    Attributes
    ----------
    function
        Makes the decision from a `life` or a `fit`, and `costs`. Its options are the study's keys.
        It is None where the analysis has keys of its own, and calls several functions.
    analysis
        Words and explains it. Without one, the report gives the advice and its cost curve.
    family : str
        The model that it needs, for the error if the study has another.
    fitted : bool
        Whether the study has one model to fit.
    repairs, ensembles : bool
        Whether it takes assets that are repaired, and whether an ensemble.
    needs_costs : bool
        If not, costs that are left out are 0.
    weighs_options : bool
        Whether it gives a `Decision`, which can be set against other priors, policies and data.
    compared : {"if asked", "always", "never"}
        When the report sets it beside the other policies.
    """

    function: Callable[[], Callable[..., Any]] | None
    analysis: Callable[[], type[Analysis]] | None = None
    family: str = ""
    fitted: bool = True
    repairs: bool = False
    ensembles: bool = False
    needs_costs: bool = True
    weighs_options: bool = True
    compared: Literal["if asked", "always", "never"] = "if asked"

    @cached_property
    def layout(self) -> type[Analysis]:
        """The analysis, with a key for each of the function's options."""
        analysis: Any = self.analysis and self.analysis()
        if self.function is None:
            return analysis
        function = self.function()
        usual = LifeAnalysis if "life" in inspect.signature(function).parameters else PolicyAnalysis
        return (analysis or usual).calling(function)


KINDS = {
    "age_replacement": Kind(
        lambda: decide.age_replacement, lambda: analyses.AgeAnalysis, ensembles=True
    ),
    "adaptive_inspection": Kind(
        lambda: decide.adaptive_inspection, lambda: analyses.JointAnalysis, '"JointModel"'
    ),
    "block_replacement": Kind(
        lambda: decide.block_replacement,
        lambda: analyses.BlockAnalysis,
        ensembles=True,
        compared="always",
    ),
    "failure_finding": Kind(
        lambda: decide.failure_finding,
        lambda: analyses.FailureFindingAnalysis,
        ensembles=True,
        needs_costs=False,
        compared="never",
    ),
    "shutdown_replacement": Kind(
        lambda: decide.shutdown_replacement,
        lambda: analyses.ShutdownAnalysis,
        ensembles=True,
        compared="always",
    ),
    "control_limit": Kind(
        lambda: decide.control_limit, lambda: analyses.ControlLimitAnalysis, '"WeibullPHM"'
    ),
    "inspect_and_replace": Kind(
        lambda: decide.inspect_and_replace, lambda: analyses.StagesAnalysis, '"ThreeStage"'
    ),
    "monitoring": Kind(
        None, lambda: analyses.MonitoringAnalysis, 'one such as "Paris" or "Wiener"'
    ),
    "servicing": Kind(
        lambda: decide.servicing, lambda: analyses.ServicingAnalysis, '"Serviced"', compared="never"
    ),
    "overhaul": Kind(
        lambda: decide.overhaul, lambda: analyses.OverhaulAnalysis, '"Repairable"', repairs=True
    ),
    "plant": Kind(
        lambda: fleet.best_mix, lambda: analyses.PlantAnalysis, fitted=False, weighs_options=False
    ),
    "group_replacement": Kind(
        lambda: decide.group_replacement,
        lambda: analyses.GroupAnalysis,
        fitted=False,
        weighs_options=False,
    ),
    "shutdown_scope": Kind(
        lambda: decide.shutdown_scope,
        lambda: analyses.ScopeAnalysis,
        fitted=False,
        weighs_options=False,
    ),
    "work_list": Kind(
        None, lambda: analyses.WorkListAnalysis, '"Ensemble"', ensembles=True, weighs_options=False
    ),
}
