"""The result of fitting an ensemble."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescbm.assess.backtest import Backtest, Measured
from bayescbm.assess.stacking import HeldOut
from bayescbm.caveats import Caveat, gathered
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.warm_start import Earlier
from bayescbm.life.base import Life
from bayescbm.life.pooled import Pooled
from bayescbm.support.display import Card
from bayescbm.support.text import number

_DRAWS = 1000  # of each member, behind a Life
_WEIGHTY = 0.2
_LEAST_GAIN = 0.05  # in the CRPS, for the readings to have added something
_LEAST_COVERAGE = 0.75
_FLATTERED = Caveat(
    "assumption",
    "No fit saw the units that it forecast, but the weights were chosen on them, which "
    "flatters the ensemble a little. Only units that failed are scored.",
    "For a fair score, backtest on other units.",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EnsembleFit(Fit):
    """The fits of several models, with their weights. It serves wherever a Life is asked for.

    Attributes
    ----------
    members : dict
        The fit of each model to all the data, by name. The draws are in these.
    """

    members: Mapping[str, Fit]
    held_out: pd.DataFrame  # as `HeldOut` holds it, with no rows if nothing could be scored

    @property
    def weights(self) -> pd.Series:
        """The weight of each member. They sum to 1."""
        values = self.posterior["weight"].to_numpy().ravel()
        return pd.Series(values, pd.Index(list(self.members), name="model"), name="weight")

    def expert_weights(self) -> pd.Series:
        """Give `weights`: here each member is an expert."""
        return self.weights

    @property
    def signal(self) -> Fit | None:
        """The weightiest member that follows a signal, if there is one."""
        ranked = (self.members[x] for x in self.weights.sort_values(ascending=False).index)
        return next((fit for fit in ranked if isinstance(fit.model, Measured)), None)

    @cached_property
    def backtest(self) -> Backtest | None:
        """The ensemble's forecasts of the held-out units. None if too few units have failed."""
        return self._tested(self.weights.to_numpy()) if len(self.held_out) else None

    def scores(self) -> pd.DataFrame:
        """Give each member's `weight`, and its and the ensemble's scores on the held-out units."""
        if self.backtest is None:
            return self.weights.to_frame()
        alone = zip(self.members, np.eye(len(self.members)), strict=True)
        tests = {name: self._tested(x) for name, x in alone} | {"ensemble": self.backtest}
        rows = [
            {
                "weight": self.weights.get(name, 1.0),
                "median_error": (x.predictions["median"] - x.predictions["truth"]).abs().median(),
                "coverage": x.coverage,
                "crps": x.predictions["crps"].mean(),
            }
            for name, x in tests.items()
        ]
        return pd.DataFrame(rows, pd.Index(list(tests), name="model"))

    def priors(self) -> pd.DataFrame:
        """List each member's priors."""
        return pd.concat(
            fit.priors().add_prefix(f"{name}: ", axis=0) for name, fit in self.members.items()
        )

    def life(self, **options: Any) -> Life:
        """Give the life of a new unit. Each draw is that of one member, chosen by weight."""
        lives = [fit.thin(_DRAWS).life(**options) for fit in self.members.values()]
        return self._annotated(Pooled.of(lives, self.weights.to_numpy()))

    def remaining_life(self, table: pd.DataFrame, **options: Any) -> Life:
        """Give the life that remains to each unit of a table, as `Fit.remaining_life` does."""
        units = self.model.screened_units(self, self.model.working(table, self.time_unit))
        life = self.pooled(self.forecasts(units.table, **options))
        life.caveats = (*units.caveats, *life.caveats)
        return self._annotated(life)

    def forecasts(self, table: pd.DataFrame, **options: Any) -> dict[str, Life]:
        """Give each member's own remaining life. `options` go to those that follow a signal."""
        return {
            name: fit.remaining_life(table, **options)
            if isinstance(fit.model, Measured)
            else fit.thin(_DRAWS // 2).remaining_life(table)
            for name, fit in self.members.items()
        }

    def pooled(self, lives: Mapping[str, Life]) -> Life:
        """Pool some members' Lives by their weights, with the caveats that their fits lack."""
        life = Pooled.of(list(lives.values()), self.weights[list(lives)].to_numpy())
        new = (
            caveat
            for name, own in lives.items()
            for caveat in gathered(own.caveats)
            if caveat not in self.members[name].caveats and caveat.kind != "odd_readings"
        )
        life.caveats = gathered(new)
        return life

    def thin(self, draws: int) -> "EnsembleFit":
        """Keep about `draws` draws of each member."""
        return replace(self, members={name: x.thin(draws) for name, x in self.members.items()})

    @property
    def _posteriors(self) -> list[Earlier]:
        return [x for fit in self.members.values() for x in fit._posteriors]

    def _is_weighty(self, name: str) -> bool:
        """Tell whether a member's checks are the ensemble's. Some member nearly always misfits."""
        return bool(self.weights[name] >= min(_WEIGHTY, self.weights.max()))

    @cached_property
    def _own_checks(self) -> list[Finding]:
        """The checks of the held-out forecasts: their intervals, and their gain over age alone."""
        if self.backtest is None:
            return []
        held, crps = self.backtest.coverage, self.scores()["crps"]
        text = f"The 90% intervals held {held:.0%} of the remaining lives of held-out units."
        wide = held >= _LEAST_COVERAGE
        text = text if wide else Caveat("misfit", text, "Take them as too narrow.")
        found = [Finding("coverage", wide, text)]
        by_age = [name for name, fit in self.members.items() if fit.model._by_age_alone]
        if by_age and len(by_age) < len(self.members):
            age, own = crps[by_age].min(), crps["ensemble"]
            helps = bool(own < (1 - _LEAST_GAIN) * age)
            verdict = "improve on age alone" if helps else "add nothing to age alone"
            text = (
                f"The readings {verdict}: on units that the fit had not seen, the error of the "
                f"forecasts (CRPS) is {number(own)} with them, and {number(age)} without."
            )
            if not helps:
                text = Caveat("misfit", text, "Try another measure, or replace by age.")
            found.append(Finding("readings", helps, text))
        return found

    def _of_members(self) -> list[Caveat]:
        """Pass on the caveats of each member, with its name. A light one passes on few."""
        found = []
        for name in self.weights.sort_values(ascending=False).index:
            for caveat in self.members[name].caveats:
                if caveat.kind == "odd_readings":
                    found.append(caveat)
                elif caveat.kind == "sampling":  # said once, with the worst figures
                    found += [x.about(self._titled(name)) for x in self.diagnostics.problems]
                elif self._is_weighty(name):
                    found.append(caveat.about(self._titled(name)))
        return list(gathered(found))

    def _light_misfits(self) -> list[Caveat]:
        """Name the failed checks of the members that count for little."""
        found = []
        for name, member in self.members.items():
            failed = ", ".join(x.check for x in member.findings or () if not x.passed)
            if failed and not self._is_weighty(name):
                text = f"It does not suit the data ({failed}), but counts for little."
                caveat = Caveat("minor_model", text, "You may leave it out.")
                found.append(caveat.about(self._titled(name)))
        return found

    def _titled(self, name: str) -> str:
        return f"{name} (weight {self.weights[name]:.0%})"

    def _tested(self, weights: np.ndarray) -> Backtest:
        predictions = HeldOut(self.held_out).predictions(weights)
        return Backtest(predictions, 0.9, 0.2, self.time_unit, (_FLATTERED,))

    def _refuse_own_draws(self, method: str) -> None:
        if method == "sensitivity":
            raise ValueError("An ensemble has no priors of its own. Ask each of `fit.members`.")

    @cached_property
    def _card(self) -> Card:
        lines = [*(self.changes().sentences() if self.past else ()), str(self.diagnostics)]
        return Card(f"Ensemble fit to {self.records}", [self.scores()], lines, self.caveats)

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        return {
            f"{name}: {parameter}": draws
            for name, fit in self.members.items()
            for parameter, draws in fit._draws.items()
        }

    def summary(self, mass: float = 0.9) -> pd.DataFrame:
        """Summarise each member's parameters, as `Fit.summary` does."""
        return pd.concat(
            fit.summary(mass).add_prefix(f"{name}: ", axis=0) for name, fit in self.members.items()
        )
