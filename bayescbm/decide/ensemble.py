"""The policy for an ensemble, whose members may follow a signal or know only age."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from bayescbm.assess.ensemble_fit import EnsembleFit
from bayescbm.decide.costs import Costs
from bayescbm.decide.degradation.adaptive import best_policy
from bayescbm.decide.degradation.caution import cautious
from bayescbm.decide.degradation.levels_seen import levels_seen
from bayescbm.decide.degradation.simulation import (
    SCORES,
    STATES,
    BeliefState,
    Monitored,
    monitored,
    sample,
)
from bayescbm.decide.joint.policy import Joint, urgent_signals, with_signals
from bayescbm.decide.policy import Policy, replace_or_inspect, work_table
from bayescbm.decide.units import Units
from bayescbm.inference.fit import Fit
from bayescbm.support import checks

SIGNALS_ACT, _OTHERS_ACT = 0.25, 0.5  # the weights from which each kind of member has a say


@dataclass(frozen=True)
class WeightedPolicy(Policy):
    """Act on the pooled signals, or by the other members' `usual` policy if weighty and sooner.

    Age alone stays out of the belief that times inspections: no reading can lessen the risk that
    it sees, so the policy would inspect without end. It does count in the risks that are listed.
    A unit whose conditions lie outside the fleet's goes by the signals alone.
    """

    time_based = False

    usual: Callable[..., Policy]
    costs: Costs = field()
    max_risk: float | None = None
    tail: float | None = None

    def work_list(self, units: Units) -> pd.DataFrame:
        fit, readings = cast(EnsembleFit, units.fit), units.table
        lives = {name: x.predictive() for name, x in fit.forecasts(readings, states=STATES).items()}
        remaining, weights = fit.pooled(lives), fit.weights
        names = remaining.coords["unit"].to_numpy()
        ages = readings.groupby("unit")["time"].max()[names].to_numpy(dtype=float)
        lives = {name: life.sel(unit=names) for name, life in lives.items()}
        signals = {
            x: life for x, life in lives.items() if isinstance(fit.members[x].model, Monitored)
        }
        others = weights.drop(list(signals))
        replacing, wait = np.ones(len(names), dtype=bool), np.full(len(names), np.inf)
        atypical = np.zeros(len(names), dtype=bool)
        if (signal := fit.signal) is not None:
            own = signal.remaining_life(readings, states=STATES)
            order = pd.Index(own.coords["unit"].to_numpy()).get_indexer(names)
            known = BeliefState.of(own).take(order)
            atypical |= known.atypical
            if weighty := 1 - others.sum() >= SIGNALS_ACT:
                beliefs = fit.pooled(signals).inverse_values(-special.log_ndtr(-SCORES))
                known = known._replace(beliefs=beliefs)
            # Only a signal knows of a unit's own conditions, or of the levels seen.
            acts = atypical | (weighty or monitored(signal).varies(signal))
            acts |= levels_seen(signal) is not None
            if acts.any():
                policy = best_policy(signal, self.costs, self.max_risk)
                if self.tail is not None:
                    policy = cautious(policy, sample(signal, 4000, 0, 1), self.costs, self.tail)
                replacing[acts], wait[acts] = policy(known.take(acts))
        if others.sum() > _OTHERS_ACT:
            lead = fit.members[str(others.idxmax())]
            usual = self.usual(lead, self.costs, tail=self.tail)
            work = usual.work_list(Units.listed(lead, readings))
            work = work.set_index("unit").loc[names]
            due = np.where(atypical, np.inf, work["at"] - work["age"])
            replacing = np.where(due < wait, work["action"] == "replace", replacing)
            wait = np.minimum(wait, due)
        if self.max_risk is not None:
            safe = remaining.quantile(checks.probability("max_risk", self.max_risk)).to_numpy()
            wait = np.minimum(wait, safe)
        work = work_table(remaining, ages, replace_or_inspect(replacing), ages + wait)
        if (several := joint_member(fit)) is None:
            return work
        sources = getattr(getattr(fit.model, "signals", None), "sources", {})
        return with_signals(work, urgent_signals(several, readings).rename(columns=sources))


def joint_member(fit: EnsembleFit) -> Fit | None:
    """Give the weightiest member that is a joint model, if there is one."""
    ranked = (fit.members[x] for x in fit.weights.sort_values(ascending=False).index)
    return next((x for x in ranked if isinstance(x.model, Joint)), None)
