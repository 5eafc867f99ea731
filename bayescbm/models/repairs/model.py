"""Assets that are repaired when they fail, and run on."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.merging.tables import Merged, merge_repairs
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.repairs import Runs, check_repairs, no_repairs, overhauls
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.diagnostics import no_time_scale, without_failures
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model, Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import Life
from bayescbm.life.repairs.assets import Assets
from bayescbm.life.repairs.process import REPAIR_KINDS, Draws, Repair, RepairedLife, lags
from bayescbm.models.repairs import checks as model_checks
from bayescbm.prior import Support
from bayescbm.support import checks
from bayescbm.support.text import counted, listed

_USUAL_SHAPE = 1.5
_TINY = 1e-300  # stands in for an age of 0, whose logarithm would spoil the gradient


@dataclass(frozen=True)
class Repairable(Model):
    """One asset or a fleet, whose rate of repairs is a Weibull hazard at a virtual age.

    Its table has `unit`, the running age `time`, and `failed`: 1 for a repair, and 0 for the end
    of an asset's records. `entry` is the age at which they begin, and `overhauled` 1 marks a job
    that left the asset as good as new. `bayescbm.read_repairs` reads such a table.

    Parameters
    ----------
    shape : prior or float, optional
        Above 1, the asset wears out. The default is LogNormal(ln 1.5, 0.6).
    scale : prior or float, optional
        The characteristic age at the first repair. The default is wide, and follows the data.
    repair : {"minimal", "kijima1", "kijima2"}
        A minimal repair leaves the age as it was, so the mean number of repairs by age t is
        ``(t / scale) ** shape``. After a run of length x from the virtual age v, Kijima I leaves
        ``v + carry_over * x``, and Kijima II ``carry_over * (v + x)``.
    carry_over : prior or float, optional
        From 0, as good as new, to 1, minimal repair. The default is uniform.
    """

    shape: Belief = parameter()
    scale: Belief = parameter()
    repair: Repair = "minimal"
    carry_over: Belief = parameter(Support.UNIT)

    observed = "repairs"
    _symptoms = model_checks.SYMPTOMS
    tuning = Tuning(500, 0.9, retries=(0.99, 0.999))

    def __post_init__(self) -> None:
        checks.one_of("repair", self.repair, REPAIR_KINDS)
        if self.repair == "minimal" and self.carry_over not in (None, 1):
            raise ValueError(
                "A minimal repair carries all the age over. For another carry_over, state repair="
                '"kijima1" or "kijima2".'
            )
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        found = super().parameters()
        return {k: x for k, x in found.items() if k != "carry_over" or self.repair != "minimal"}

    def structure(self) -> tuple:
        return (type(self), *self.prior_kinds())

    def tables(self, lives: Table, readings: Table) -> Records:
        if readings is not None and len(readings):
            raise DataError("Repairable uses repairs alone. Leave the readings out.")
        return Records(no_repairs() if lives is None else check_repairs(lives))

    def merged(self, old: Records, new: Records) -> Merged:
        return merge_repairs(old, new)

    def working(self, table: pd.DataFrame, time_unit: str | None) -> pd.DataFrame:
        return table  # a repair does not end an asset's service: see `Assets.of`

    def check(self, records: Records) -> None:
        runs, names = Runs.of(records.lives), label_keys(records.lives["unit"])
        if self.repair != "minimal" and self.carry_over != 1 and runs.unseen.any():
            raise DataError(
                f"The records of {listed(pd.unique(names[runs.unseen]), 5)} begin late or have a "
                "break, and under Kijima's repairs the risk depends on every earlier repair. "
                'Use repair="minimal", or leave those assets out.'
            )
        if self.carry_over == 0 and (tied := _tied(runs)).any():
            raise DataError(
                f"{listed(pd.unique(names[tied]), 5)} had two repairs at one age, which a repair "
                "as good as new rules out. Count them as one, or learn the carry_over."
            )

    def default_priors(self, records: Records) -> dict[str, Belief]:
        runs = Runs.of(records.lives)
        oldest = runs.oldest or 1.0
        exposure = (
            (runs.end / oldest) ** _USUAL_SHAPE - (runs.start / oldest) ** _USUAL_SHAPE
        ).sum()
        scale = oldest * ((exposure or 1.0) / (runs.failed.sum() + 1)) ** (1 / _USUAL_SHAPE)
        return {
            "shape": prior.LogNormal(math.log(_USUAL_SHAPE), 0.6),
            "scale": prior.LogNormal(math.log(scale), 2.5),
            "carry_over": prior.Beta(1.0, 1.0),
        }

    def inputs(self, records: Records) -> Inputs:
        return _inputs(Runs.of(records.lives), self.repair)

    def graph(self, graph: Graph) -> None:
        _write_graph(graph)

    def life(self, fit: Fit) -> RepairedLife:
        draws = fit.posterior
        return RepairedLife(
            draws["shape"], draws["scale"], draws.get("carry_over", 1.0), self.repair
        )

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        life = self.life(fit)
        life.time_unit = fit.time_unit
        return Assets.of(life, table, fit.records.lives).next_repair()

    def seen_lives(self, records: Records, **options: object) -> None:
        return None

    def examine(self, fit: Fit) -> list[Finding]:
        table, draws = fit.records.lives, self.life(fit).draws
        # The draw nearest the middle lies on the ridge of the posterior, and the medians may not.
        ranks = np.argsort(np.argsort([x for x in draws if np.ptp(x)] or [draws.shape]))
        at = Draws(*(x[((ranks - ranks.mean()) ** 2).sum(axis=0).argmin()] for x in draws))
        names, learnt = label_keys(table["unit"]), "carry_over" in self.priors()
        return model_checks.examine(Runs.of(table), names, at, self.repair, learnt=learnt)

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return without_failures(self, records)

    def remarks(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        table, found = records.lives, []
        runs = Runs.of(table)
        if self.scale is None and runs.oldest is None:
            found.append(no_time_scale("the scale"))
        if idle := int((~runs.failed & ~overhauls(table) & (runs.end < runs.last_seen)).sum()):
            found.append(
                Caveat(
                    "records",
                    f"{counted(idle, 'row')} with `failed` 0 came before an asset's last, and "
                    "changed nothing.",
                    "Mark an overhaul with 1 in a column `overhauled`.",
                )
            )
        if self.repair != "minimal" and (tied := int(_tied(runs).sum())):
            found.append(
                Caveat(
                    "records",
                    f"{counted(tied, 'repair')} came at the same age as another, and each is "
                    "taken to set the age back.",
                    "If they were one job, keep one row: ties sway the carry_over.",
                )
            )
        return found


def _tied(runs: Runs) -> np.ndarray:
    return runs.failed & (runs.end == runs.repaired)


def _inputs(runs: Runs, repair: Repair) -> Inputs:
    """Lay out each run. The two kinds of Kijima's repair differ only in their `lags`."""
    rows = runs.telling
    arrays = {
        "length": (runs.end - runs.start)[rows],
        "failed": runs.failed[rows].astype(float),
        "room": (runs.last_seen - runs.start)[rows],
        "start": (runs.start if repair == "minimal" else runs.start - runs.repaired)[rows],
    }
    if repair != "minimal":
        arrays["lags"] = lags(runs, rows, repair)
        arrays["powers"] = np.arange(1.0, arrays["lags"].shape[1] + 1)
    return Inputs(arrays, {"record": rows})


def _write_graph(graph: Graph) -> None:
    """Write the priors, and the likelihood of each run given the repairs before it."""
    data = graph.data
    shape, scale, virtual_age = graph.parameter("shape"), graph.parameter("scale"), data["start"]
    if "lags" in data:
        kept = pt.exp(data["powers"] * pt.log(pt.maximum(graph.parameter("carry_over"), _TINY)))
        virtual_age = virtual_age + (data["lags"] * kept).sum(axis=1)
    graph.observe(
        "repairs",
        _logp,
        data["length"],
        random=_simulate,
        shape=shape,
        scale=scale,
        virtual_age=virtual_age,
        failed=data["failed"],
        room=data["room"],
    )


def _logp(
    length: Tensor, shape: Tensor, scale: Tensor, virtual_age: Tensor, failed: Tensor, room: Tensor
) -> Tensor:
    start, end = (pt.log(pt.maximum(x, _TINY)) for x in (virtual_age, virtual_age + length))
    before, after = (shape * (x - pt.log(scale)) for x in (start, end))
    return failed * (pt.log(shape) + after - end) - pt.exp(after) + pt.exp(before)


def _simulate(rng: np.random.Generator, length: np.ndarray, **x: np.ndarray) -> np.ndarray:
    """Draw each run again from its recorded start, until a repair or the end of the records."""
    draws = Draws(x["shape"], x["scale"], np.ones(()))
    return np.minimum(
        draws.run(x["virtual_age"], rng.standard_exponential(x["virtual_age"].shape)), x["room"]
    )
