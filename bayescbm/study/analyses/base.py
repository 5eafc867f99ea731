"""What the analyses of one fitted model share."""

from abc import abstractmethod

import pandas as pd

from bayescbm.caveats import Caveat
from bayescbm.decide.decision import Decision
from bayescbm.errors import DataError
from bayescbm.inference.fit import Fit
from bayescbm.study.inputs import StudyInputs
from bayescbm.study.running import running_units
from bayescbm.study.schema import Settings


class UnitAnalysis[D: Decision](Settings):
    """A decision that each unit in service can follow."""

    @abstractmethod
    def follow(self, fit: Fit, plan: D, units: pd.DataFrame, study: StudyInputs) -> pd.DataFrame:
        """Give the work list of some units."""

    def work(self, fit: Fit, plan: D, study: StudyInputs) -> pd.DataFrame | None:
        """List the study's units in service, or else those that still run in its records."""
        if "in_service" in study.tables:
            return self.follow(fit, plan, study.tables["in_service"], study)
        units, caveats = running_units(fit)
        if not len(units):
            return None
        try:
            work = self.follow(fit, plan, units, study)
        except DataError as error:  # nobody asked for this list, so it must not stop the advice
            work, caveats = (
                pd.DataFrame(),
                [Caveat("records", "The records give no work list.", f"{error}")],
            )
        work.attrs["caveats"] = [*caveats, *work.attrs.get("caveats", [])]
        return work
