"""Assets that are repaired when they fail, and run on."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from bayescbm import prior
from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds
from bayescbm.data.merging.tables import Merged, merge_repairs
from bayescbm.data.readings import label_keys
from bayescbm.data.records import Records
from bayescbm.data.repairs import Runs, check_repairs, no_repairs, overhauls
from bayescbm.data.source import numbers, refuse
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, Parameter, parameter
from bayescbm.inference.diagnostics import no_time_scale, without_failures
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Model, Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import DRAWS, Life
from bayescbm.life.repairs.assets import Assets
from bayescbm.life.repairs.process import REPAIR_KINDS, Draws, Repair, RepairedLife, lags
from bayescbm.models import groups
from bayescbm.models.covariates import by_covariate, coefficient_prior, far_out, settle_covariates
from bayescbm.models.lifetime import pooling, stress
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
    by : str, optional
        A column of groups that borrow from each other, as for `Weibull`. With "unit", each asset
        has a shape and a scale of its own.
    shape_spread, scale_spread : prior or float, optional
        The standard deviations, over groups, of the logs of those.
    covariates : list of str, optional
        Columns with one value for each asset, such as its duty. They multiply the scale by
        ``exp(coefficients @ (covariates - reference))``.
    coefficients, reference : dict, optional
        As for `Wiener`. The reference is 0 if the scale is stated, and otherwise the assets' mean.

    Notes
    -----
    In a forecast, an asset for which the table lists no repairs keeps those that the fit holds. In
    an update, an asset is taken to have been watched up to its latest age, unless `entry` shows a
    break. A new repair at an age already seen is added, with a warning if it could be a correction.
    """

    shape: Belief = parameter()
    scale: Belief = parameter()
    repair: Repair = "minimal"
    carry_over: Belief = parameter(Support.UNIT)
    _: KW_ONLY
    by: str | None = None
    shape_spread: Belief = parameter()
    scale_spread: Belief = parameter()
    covariates: Sequence[str] = ()
    coefficients: Mapping[str, Belief] = field(
        default_factory=dict, hash=False, metadata={"support": Support.REAL}
    )
    reference: Mapping[str, float] | None = field(default=None, hash=False)

    observed = "repairs"
    _symptoms = model_checks.SYMPTOMS
    tuning = Tuning(500, 0.9, retries=(0.99, 0.999), mild_latents=True)

    def __post_init__(self) -> None:
        checks.one_of("repair", self.repair, REPAIR_KINDS)
        if self.repair == "minimal" and self.carry_over not in (None, 1):
            raise ValueError(
                "A minimal repair carries all the age over. For another carry_over, state repair="
                '"kijima1" or "kijima2".'
            )
        settle_covariates(self, from_zero=self.scale is not None)
        groups.check_column(self.by, self.covariates, (self.shape_spread, self.scale_spread))
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        unused = {"carry_over"} if self.repair == "minimal" else set()
        if self.by is None:
            unused |= {"shape_spread", "scale_spread"}
        elif checks.is_number(self.shape) and self.shape_spread is None:
            unused.add("shape_spread")  # a known shape holds for every group
        return {name: x for name, x in super().parameters().items() if name not in unused}

    def variable(self, name: str) -> str:
        return (
            f"typical_{name}" if self.by and name in ("shape", "scale") else super().variable(name)
        )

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
        self._of_rows(records.lives)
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

    def ready_for(self, records: Records) -> Self:
        model = self
        if self.covariates and len(records.lives):
            assets = self._of_rows(records.lives).drop_duplicates("unit")
            means = {name: math.fsum(assets[name]) / len(assets) for name in self.covariates}
            model = replace(self, reference={**means, **(self.reference or {})})
        return super(Repairable, model).ready_for(records)

    def default_priors(self, records: Records) -> dict[str, Belief]:
        runs = Runs.of(records.lives)
        oldest = runs.oldest or 1.0
        exposure = (
            (runs.end / oldest) ** _USUAL_SHAPE - (runs.start / oldest) ** _USUAL_SHAPE
        ).sum()
        scale = oldest * ((exposure or 1.0) / (runs.failed.sum() + 1)) ** (1 / _USUAL_SHAPE)
        assets = self._of_rows(records.lives).drop_duplicates("unit")
        effects = {
            f"coefficients[{name}]": coefficient_prior(name, np.sort(assets[name]), 1.0)
            for name in self.covariates
            if self.coefficients[name] is None
        }
        return effects | {
            "shape_spread": prior.Gamma(2.0, 16.0),
            "scale_spread": prior.Gamma(2.0, 4.0),
            "shape": prior.LogNormal(math.log(_USUAL_SHAPE), 0.6),
            "scale": prior.LogNormal(math.log(scale), 2.5),
            "carry_over": prior.Beta(1.0, 1.0),
        }

    def inputs(self, records: Records) -> Inputs:
        runs, table = Runs.of(records.lives), self._of_rows(records.lives)
        found, rows = _inputs(runs, self.repair), runs.telling
        arrays, coords, offsets = dict(found.arrays), dict(found.coords), self._offsets(table)
        if self.covariates:
            arrays["stress"], coords["covariate"] = offsets[rows], list(self.covariates)
        if self.by is not None:
            group, coords["group"] = groups.groups(table, self.by)
            ends = np.where(runs.failed, runs.end, np.inf)
            lived = Bounds(runs.end, ends, runs.start, np.ones(len(ends))).take(rows)
            arrays |= pooling.guide(lived, group[rows], len(coords["group"]))
            arrays["group_of"] = group[rows]
            arrays["group_stress"] = pd.DataFrame(offsets).groupby(group).mean().to_numpy()
        return Inputs(arrays, coords)

    def graph(self, graph: Graph) -> None:
        data = graph.data
        shape, scale = graph.parameter("shape"), graph.parameter("scale")
        effects = [graph.parameter(f"coefficients[{name}]") for name in self.covariates]

        def shift(offsets: str) -> Tensor:
            return sum(x * data[offsets][:, at] for at, x in enumerate(effects))

        if self.by is not None:
            varies = "shape_spread" in self.parameters()
            shape, log_scale = pooling.group_parameters(
                graph, shape, pt.log(scale), 1.0, 1, varies, lambda _: shift("group_stress")
            )
            shape, scale = shape[data["group_of"]], pt.exp(log_scale)[data["group_of"]]
        if effects:
            pm.Deterministic("coefficients", pt.stack(effects), dims="covariate")
            scale = scale * pt.exp(shift("stress"))
        _observe_runs(graph, shape, scale)

    def finish(
        self, posterior: xr.Dataset, records: Records, rng: np.random.Generator
    ) -> xr.Dataset:
        return posterior if self.by is None else pooling.with_unseen_group(posterior, rng)

    def reported(self, posterior: xr.Dataset) -> list[str]:
        return [*super().reported(posterior), *["shape", "scale"] * (self.by is not None)]

    def life(self, fit: Fit, group: object = None, **stresses: float) -> RepairedLife:
        if self.by is None and group is not None:
            raise ValueError(groups.NO_GROUPS)
        draws = fit.posterior if self.by is None else pooling.select(fit.posterior, group)
        return self._life(fit, draws, pd.DataFrame([self.stress_of(fit.records, stresses)]), 0)

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        life = self.life(fit)
        life.time_unit = fit.time_unit
        assets = Assets.of(life, table, fit.records.lives)
        if self.by is None and not self.covariates:
            return assets.next_repair()
        own, draws = self.of_assets(fit, table, assets.names), fit.posterior
        if self.by is not None:
            draws = pooling.for_units(draws, own, self.by)
        life = self._life(fit, draws, own, slice(None))
        found = assets.next_repair(life)
        new = groups.unseen_groups(fit.posterior, own, self.by) if self.by else ()
        found.caveats = (*found.caveats, *life.caveats, *new)
        return found

    def stress_of(self, records: Records, stated: Mapping[str, float]) -> dict[str, float]:
        """Give each covariate of a new asset: as stated, or at the reference."""
        given = {**(self.reference or {}), **by_covariate("life", stated, self.covariates)}
        return {name: checks.finite(name, given.get(name, 0.0)) for name in self.covariates}

    def in_group(self, fit: Fit, group: object) -> Fit:
        """Give the fit in which a new asset is of this group, and not of one that is unseen."""
        one = pd.DataFrame({"unit": [0]}).assign(**{str(self.by): [group]})
        own = pooling.for_units(fit.posterior, one, str(self.by)).isel(unit=0, drop=True)
        new = {f"unseen_{name}": own[name] for name in ("shape", "scale")}
        return replace(fit, posterior=fit.posterior.assign(new))

    def of_assets(self, fit: Fit, table: pd.DataFrame, names: np.ndarray) -> pd.DataFrame:
        """Give each named asset's group and covariates: the table's, or else the fit's."""
        found, keys = pd.DataFrame({"unit": names}), label_keys(list(names))
        table = table if "unit" in table else table.assign(unit=table.index)
        for name in (x for x in (self.by, *self.covariates) if x not in (None, "unit")):
            known = (_for_each_asset(x, name).reindex(keys) for x in (table, fit.records.lives))
            found[name] = pd.Series.combine_first(*known).infer_objects().to_numpy()
        return self._of_rows(found)

    def _of_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put each asset's group and covariates on all its rows, and refuse any that has none."""
        found, keys = table[["unit"]].copy(), label_keys(table["unit"])
        for name in (x for x in (self.by, *self.covariates) if x not in (None, "unit")):
            found[name] = _for_each_asset(table, name).reindex(keys).infer_objects().to_numpy()
            if (missing := found[name].isna().to_numpy()).any():
                raise DataError(
                    f"{name!r} is missing for {listed(pd.unique(keys[missing]))}. Give each asset "
                    "its own, in a column of that name."
                )
        return found.assign(**{name: numbers(found, name) for name in self.covariates})

    def _offsets(self, table: pd.DataFrame) -> np.ndarray:
        centres = [(self.reference or {}).get(name, 0.0) for name in self.covariates]
        return table[list(self.covariates)].to_numpy(float) - centres

    def _life(
        self, fit: Fit, draws: xr.Dataset, own: pd.DataFrame, at: int | slice
    ) -> RepairedLife:
        """Give the life under one row of covariates, or under all, as `at` picks them."""
        scale, caveats = draws["scale"], []
        if self.covariates:
            labels = {"unit": own["unit"].to_numpy()} if "unit" in own else {}
            offsets = xr.DataArray(self._offsets(own), labels, ("unit", "covariate")).isel(unit=at)
            scale = scale * stress.factor(fit.posterior, offsets)
            new, fitted = (
                x[list(self.covariates)] for x in (own, self._of_rows(fit.records.lives))
            )
            caveats = far_out(new.to_numpy(float), fitted.to_numpy(float), self.covariates)
        life = RepairedLife(
            draws["shape"], scale, fit.posterior.get("carry_over", 1.0), self.repair
        )
        life.caveats = tuple(caveats)
        return life

    def seen_lives(self, records: Records, **options: object) -> None:
        return None

    def examine(self, fit: Fit) -> list[Finding]:
        table, own = fit.records.lives, self._of_rows(fit.records.lives)
        kept = [self.variable(x) for x in self.priors() if "spread" not in x] or [
            self.variable("shape")
        ]
        flat = [fit.posterior[x].to_numpy().ravel() for x in kept]
        # The draw nearest the middle lies on the ridge of the posterior, and the medians may not.
        ranks = np.argsort(np.argsort(flat))
        at = np.divmod(
            ((ranks - ranks.mean()) ** 2).sum(axis=0).argmin(), fit.posterior.sizes["draw"]
        )
        middle = draws = fit.posterior.isel(chain=[at[0]], draw=[at[1]])
        if self.by is not None:  # a single draw of each group would add noise of its own
            medians = (
                fit.posterior[["shape", "scale"]]
                .median(DRAWS)
                .expand_dims(chain=[at[0]], draw=[at[1]])
            )
            draws = pooling.for_units(middle.assign(medians), own, self.by)
        life = self._life(replace(fit, posterior=middle), draws, own, slice(None))
        values = Draws(*(np.broadcast_to(x, len(table)) for x in life.draws))
        names, learnt = label_keys(table["unit"]), "carry_over" in self.priors()
        found = model_checks.examine(Runs.of(table), names, values, self.repair, learnt=learnt)
        return [x for x in found if x.check != "assets" or self.by != "unit"]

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


def _for_each_asset(table: pd.DataFrame, name: str) -> pd.Series:
    """Give a column's one value by the key of each asset."""
    if name not in table:
        return pd.Series(dtype=object)
    keys, given = label_keys(table["unit"]), table[name].astype(object)
    known = given.groupby(keys).first()
    differs = given.notna().to_numpy() & (given.to_numpy() != known.reindex(keys).to_numpy())
    refuse(table, differs, name, "the value changes within an asset", "Give each asset one.")
    return known


def _observe_runs(graph: Graph, shape: Tensor, scale: Tensor) -> None:
    """Write the likelihood of each run, given the repairs before it."""
    data = graph.data
    virtual_age = data["start"]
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
