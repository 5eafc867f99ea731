"""One plan of inspection and age replacement, applied to particular units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from bayescbm.data.grades import History
from bayescbm.decide.policy import Policy, replace_or_inspect, work_table
from bayescbm.decide.renewals import Ending, RenewalProcess, Renewals
from bayescbm.decide.stages.search import stage_model
from bayescbm.decide.units import Units
from bayescbm.inference.fit import Fit
from bayescbm.life.stages.life import StagedLife

_MOST_LIVES = 100_000  # draws times units


@dataclass(frozen=True)
class GradePolicy(Policy):
    """An interval, a number of periods, and a shortening, which is 0 to replace on a finding.

    The work list gains the chance that each unit is in each stage now.
    """

    time_based = False

    interval: float
    periods: float
    shortening: float
    detection: float | None  # in place of the fit's
    draws: int  # of a fit, to simulate

    def work_list(self, units: Units) -> pd.DataFrame:
        stages = stage_model(units.fit).stages
        life = cast(StagedLife, units.fit.remaining_life(units.table))
        life = life.thin(int(np.clip(_MOST_LIVES // len(life.histories), 50, 1000)))
        age, look, due, _ = self.next_steps(life.histories)
        replacing = due <= look * (1 + 1e-9)
        table = work_table(life, age, replace_or_inspect(replacing), np.where(replacing, due, look))
        chances = life.stage_values().mean(axis=(0, 1)).T
        return table.assign(**dict(zip(stages, chances, strict=False)))

    def renewal_process(self, units: Units) -> RenewalProcess:
        return GradeRenewals(self, units.fit.thin(self.draws))

    def next_steps(self, histories: Sequence[History]) -> tuple[np.ndarray, ...]:
        """Give each unit's age, its ages at the next inspection and replacement, and its gap."""
        known = [(h.end, h.last_look, h.minor, h.severe) for h in histories]
        age, looked, minor, severe = np.array(known).T
        found = np.isfinite(minor)
        condemned = np.isfinite(severe) | (found & (not self.shortening))
        due = np.where(condemned, age, np.maximum(self.interval * self.periods, age))
        gap = self.interval * np.where(found, self.shortening or 1.0, 1.0)
        look = np.maximum(looked + gap, age) if self.periods > 1 else np.full(len(age), math.inf)
        return age, look, due, gap

    @np.errstate(invalid="ignore", divide="ignore")
    def simulate(
        self,
        life: StagedLife,
        detection: np.ndarray,
        rows: np.ndarray,
        each: int,
        rng: np.random.Generator,
    ) -> Renewals:
        """Follow the units of a life in each of the draws `rows`, as (draw, unit, each)."""
        minor, severe, failure = life.sample_ends(rows, each, rng)
        age, look, due, gap = (x[:, None] for x in self.next_steps(life.histories))

        def first_after(event: np.ndarray, start: np.ndarray, step: np.ndarray) -> np.ndarray:
            return start + step * np.maximum(np.ceil((event - start) / step), 0)

        # The inspections that miss a minor defect are geometric in number.
        misses = np.floor(
            rng.exponential(size=minor.shape) / -np.log1p(-detection[rows, None, None])
        )
        seen = first_after(minor, look, gap) + gap * np.abs(misses)
        closer = first_after(severe, seen, np.array(self.interval * self.shortening))
        caught = np.where(
            seen < severe, closer if self.shortening else seen, first_after(severe, look, gap)
        )
        planned = np.fmin(caught, due)
        end, by_age = np.minimum(planned, failure), ~(caught < due * (1 - 1e-9))
        # A unit that an earlier finding condemns is not replaced for its age.
        graded = np.array([[math.isfinite(h.severe)] for h in life.histories])
        by_age &= due >= self.interval * self.periods
        mild = ((seen < severe) | (due == age)) & ~graded & (not self.shortening)
        ending = np.select(
            [failure <= planned, by_age, mild],
            [Ending.FAILURE, Ending.AGE, Ending.MINOR],
            Ending.CONDITION,
        )
        # An inspection that ends a life counts. None is made at the age limit.
        until = end * np.where(ending <= Ending.AGE, 1 - 1e-9, 1 + 1e-9)
        turn = np.where((seen < severe) & (self.shortening > 0), np.fmin(seen, until), until)
        regular = np.floor((turn - look) / gap + 1e-10) + 1
        closer = np.floor((until - turn) / (self.interval * (self.shortening or 1.0)))
        looks = np.where(look <= until, regular + closer, 0)
        return Renewals(end - age, ending, looks.astype(np.int64))


class GradeRenewals(RenewalProcess):
    """A `GradePolicy` followed on units that pass through a fit's stages."""

    life: StagedLife

    def __init__(self, policy: GradePolicy, fit: Fit) -> None:
        self.policy, self.fit, self.model = policy, fit, stage_model(fit)
        self.life = self.model.life(fit)

    def new(self, draw: np.ndarray, rng: np.random.Generator) -> Renewals:
        return self._follow(self.life, draw, 1, rng).map(np.ravel)

    def in_service(
        self, table: pd.DataFrame, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        return self._follow(self.model.remaining_life(self.fit, table), draw, each, rng)

    def _follow(
        self, life: StagedLife, draw: np.ndarray, each: int, rng: np.random.Generator
    ) -> Renewals:
        chances, stated = self.life.detection, self.policy.detection
        chances = chances if stated is None else np.full_like(chances, stated)
        found = self.policy.simulate(life, chances, draw, each, rng)
        if len(stages := self.model.stages) == 2:  # the one defect goes by its stage's name
            defect = np.isin(found.ending, [Ending.MINOR, Ending.CONDITION])
            found.ending[defect] = Ending.MINOR if "minor" in stages else Ending.CONDITION
        return found
