"""Any model of wear, in units that are cleaned, greased or adjusted from time to time."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbm import prior
from bayescbm.caveats import Caveat, gathered
from bayescbm.data.readings import check_readings, label_keys
from bayescbm.data.records import Records
from bayescbm.data.source import numbers, refuse
from bayescbm.errors import DataError
from bayescbm.inference.description import Belief, parameter
from bayescbm.inference.findings import Finding
from bayescbm.inference.fit import Fit
from bayescbm.inference.graph import Graph, Inputs, Tensor
from bayescbm.inference.model import Table
from bayescbm.inference.tuning import Tuning
from bayescbm.life.base import Life
from bayescbm.life.degradation.paths import DelayedPaths, Paths, Service
from bayescbm.life.degradation.servicing import LEFT_ALONE, serviced_lives, tabulated_lives
from bayescbm.models.degradation import conditions, screening
from bayescbm.models.degradation.checks import Values
from bayescbm.models.degradation.courses import removal_of, unserviced
from bayescbm.models.degradation.forecasts import Batch
from bayescbm.models.degradation.histories import Course, Histories
from bayescbm.models.degradation.kernels.convention import EXACT, LOWER, START, TIME, VALUE
from bayescbm.models.degradation.model import Degradation
from bayescbm.models.degradation.onset.model import Onset
from bayescbm.models.degradation.process import Process, middle
from bayescbm.models.degradation.wrapper import Wrapper, wrapper
from bayescbm.prior import Support
from bayescbm.support import checks

SERVICED = "serviced"
_YES, _NO = ("1", "1.0", "true", "yes", "y", "x"), ("0", "0.0", "false", "no", "n", "")
_DRAWS, _NEW_UNITS, _FUTURES = 200, 50_000, 4000  # behind a life under regular service


@dataclass(frozen=True)
@wrapper
class Serviced(Wrapper):
    """Units wear as `model` says, and each service takes a share of that wear away.

    In the readings, `serviced` is 1 on the last reading before a service. A `Paris` defect then
    grows as any of its new size does. In the other models, the pace of wear goes on by age.
    `Fit.life` and `Fit.remaining_life` take `every`, the
    interval between services to come, and `decide.servicing` chooses it.

    Parameters
    ----------
    model : Wiener, GammaProcess, GeneralPath, Paris or Onset
        The wear of a unit that is left alone. Its parameters keep their names.
    carry_over : prior or float, optional
        The share that a service keeps: 0 is as good as new, and 1 does nothing. By default it is
        uniform, and learnt from the readings.
    of : {"all", "recent"}
        Whether that is a share of all the wear, or of the wear since the last service.

    Notes
    -----
    The level before a service is taken as it was read. Lives are simulated for up to 30 lives
    without service, or 400 services. There is no latent graph for services or changing loads.
    """

    measure: str = field(init=False)  # the model's, as are the other fields of `Degradation`
    model: Degradation
    carry_over: Belief = parameter(Support.UNIT)
    of: Literal["all", "recent"] = "all"

    _age_tells = False  # how long a unit lasts depends on its services

    def __post_init__(self) -> None:
        if not isinstance(self.model, Degradation) or isinstance(self.model, Serviced):
            raise TypeError(
                f"Serviced takes a model of wear, such as Wiener('x', 10), not {self.model!r}."
            )
        checks.one_of("of", self.of, ("all", "recent"))
        if SERVICED in (self.model.measure, *self.model.covariates):
            raise ValueError(f"{SERVICED!r} marks the services, so it is no signal or covariate.")
        self.wrap(self.model)
        super().__post_init__()

    @property
    def tuning(self) -> Tuning:  # type: ignore[override]
        return self.model.tuning

    @property
    def _process(self) -> Process:
        model, wear = self.model, self.model._process
        own = ("expectation", "settings", "layout", "passage", "simulate", "feasible", "graph")
        inner: dict[str, Any] = {name: partial(_on, model, getattr(wear, name)) for name in own}
        return wear._replace(default_priors=_default_priors, closed_form=None, **inner)

    # The records.

    @property
    def columns(self) -> tuple[str, ...]:
        return (*super().columns, SERVICED)

    def tables(self, lives: Table, readings: Table) -> Records:
        records = self.model.tables(lives, readings)
        if SERVICED not in records.readings:
            return records
        return replace(
            records, readings=records.readings.assign(serviced=1 * marks(records.readings))
        )

    def check(self, records: Records) -> None:
        if len(records.readings) and SERVICED not in records.readings:
            raise DataError(
                f"The readings need a column {SERVICED!r}, with 1 on the last reading before each "
                f"service. If no unit has been serviced yet, fill it with 0."
            )
        self.model.check(self._unserviced(records, 0.0))

    def recorded(self, records: Records) -> Histories:
        return self._with_services(super().recorded(records), records.readings)

    def in_service(self, table: pd.DataFrame) -> Histories:
        table = check_readings(table)
        self.model.in_service(self._unserviced(Records(readings=table), 0.0).readings)  # it checks
        plain = table.drop(columns=SERVICED, errors="ignore")
        found = Histories.in_service(plain, self.measure, self.covariates, self.by)
        return self.prepared(self._with_services(self._checked(found), table))

    def prepared(self, histories: Histories) -> Histories:
        return self.model.prepared(histories)

    def settled(self, histories: Histories) -> Self:
        restored = unserviced(histories, self._rough_carry_over(histories))
        return replace(self, model=self.model.settled(restored))

    def _with_the_past(self, fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
        past, table = fit.records.readings, super()._with_the_past(fit, table)
        if not (keys := label_keys(past["unit"][marks(past)])).size:
            return table
        return conditions.with_the_past(table, fit.records, list(keys), (self.measure, SERVICED))

    def _with_services(self, histories: Histories, table: pd.DataFrame) -> Histories:
        """Give each unit its services. One that has no reading of its own follows the last."""
        rows = table[marks(table)]
        owners = pd.Index(label_keys(list(histories.labels))).drop_duplicates()
        owners = owners.get_indexer(pd.Index(label_keys(rows["unit"])))
        courses = (
            np.full(len(histories.units), None)
            if histories.courses is None
            else histories.courses.copy()
        )
        begins, new = self._when_new(histories)
        for unit, when in rows["time"].groupby(owners):
            ages, levels = histories.of_unit(unit).T if unit >= 0 else np.empty((2, 0))  # type: ignore[operator, arg-type]
            at = np.unique(np.searchsorted(ages, when, "right") - 1)
            at = at[(at >= 0) & (np.append(ages, 0.0)[at] > begins[unit])]
            if at.size:
                removal = _removal(levels[at] - new[unit], self.of)
                courses[unit] = replace(
                    courses[unit] or Course(), services=ages[at], removal=removal
                )
        return replace(histories, courses=courses) if courses.any() else histories

    def _when_new(self, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
        """Give the age at which each unit began to wear, and what it read before it did."""
        stated = {name: x.belief for name, x in self.parameters().items()}
        usual = middle(stated.get("start", stated.get("initial")))
        usual *= middle(stated["critical"]) if getattr(self._wear, "indirect", False) else 1.0
        begins, new = np.zeros(len(histories.units)), np.full(len(histories.units), usual)
        if isinstance(self.model, Onset) and len(histories.readings):
            return self.model.while_healthy(histories)
        if self._indicator.exact_starts(self) or stated.get("start_spread") != 0:
            new[histories.owners[histories.readings[:, TIME] == 0]] = histories.starts
        return begins, new

    def _removed_before(self, table: pd.DataFrame, carry_over: float | None) -> np.ndarray:
        """Give what services had taken away by each row of a table, at this or a rough share."""
        found = np.zeros(len(table))
        if self.measure not in table or not marks(table).any():
            return found
        signal = screening.Signal(self.measure, self.direction, self.limit)
        values = self.direction * signal.values(table)
        plain = table[["unit", "time"]].assign(**{self.measure: values})
        units = self._with_services(Histories.of(Records(readings=plain), self.measure), table)
        restored = unserviced(
            units, self._rough_carry_over(units) if carry_over is None else carry_over
        )
        read = np.flatnonzero(~np.isnan(values))
        order = np.lexsort(
            (plain["time"].to_numpy()[read], pd.factorize(plain["unit"].iloc[read])[0])
        )
        found[read[order]] = restored.readings[:, VALUE] - units.readings[:, VALUE]
        return found

    def _unserviced(self, records: Records, carry_over: float | None = None) -> Records:
        table = records.readings.drop(columns=SERVICED, errors="ignore")
        if self.measure in table:
            taken = self._removed_before(records.readings, carry_over)
            table[self.measure] = numbers(table, self.measure, blanks=True) + taken
        return replace(records, readings=table)

    def _rough_carry_over(self, histories: Histories) -> float:
        """Find the share at which the steps across services are like the others."""
        if checks.is_number(self.carry_over):
            return middle(self.carry_over)
        within = np.diff(histories.owners) == 0
        steps = np.diff(histories.readings[:, TIME])[within]

        def rises(share: float) -> np.ndarray:
            return np.diff(unserviced(histories, share).readings[:, VALUE])[within]

        if not (across := ~np.isclose(rises(0.0), read := rises(1.0), rtol=1e-9)).any():
            return middle(self.carry_over or prior.Uniform(0, 1))
        rate = np.median((read / steps)[~across]) if not across.all() else 0.0
        shares = np.linspace(0.0, self._most_carry_over(histories), 41)[:-1]
        misses = [np.median(np.abs(rises(x) - rate * steps)[across]) for x in shares]
        return float(shares[np.argmin(misses)])

    def _most_carry_over(self, histories: Histories) -> float:
        """Give the greatest share under which the readings are possible, if wear never heals."""

        def holds(share: float) -> bool:
            return bool(np.all(self._process.feasible(self, unserviced(histories, share))))

        if isinstance(self.model, Onset) or holds(1.0) or not holds(0.0):
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(30):
            low, high = (share, high) if holds(share := (low + high) / 2) else (low, share)
        return max(low, 1e-6)

    def _signal(self, table: pd.DataFrame, fit: Fit | None = None) -> screening.Signal:
        share = None if fit is None else self.medians(fit.posterior)["carry_over"]
        removed = partial(self._removed_before, carry_over=share)
        return super()._signal(table)._replace(removed=removed)

    # The graph.

    def inputs(self, records: Records) -> Inputs:
        found = super().inputs(records)
        if (most := self._most_carry_over(self.recorded(records))) == 1:
            return found
        return replace(found, arrays={**found.arrays, "most_carry_over": np.float64(most)})

    def _tensor(self, graph: Graph, name: str) -> Tensor:
        return graph.parameter(name, below=graph.data.get("most_carry_over"))

    def latent_model(self, records: Records, opening: object = None) -> Any:
        raise ValueError("Serviced has no graph with latent=True. Leave latent out.")

    def seen_lives(self, records: Records, **options: Any) -> None:
        return None  # they ran under services of their own

    # The checks and the caveats.

    def _undeclared_falls(self, table: pd.DataFrame, histories: Histories) -> np.ndarray:
        units = self._with_services(histories, table)
        added = unserviced(units, 0.0).readings[:, VALUE] - units.readings[:, VALUE]
        return np.isclose(added, np.append(added[1:], 0.0), rtol=1e-9)

    def _form(
        self, recorded: Histories, histories: Histories, values: Values, fit: Fit
    ) -> list[Finding]:
        return self.model._form(recorded, histories, values, fit)

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        return self.model.warnings(self._unserviced(records), posterior)

    def _assumptions(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        found = self.model._assumptions(self._unserviced(records), posterior)
        units = self.recorded(records)
        seen = (unserviced(units, 0.0).readings != units.readings).any()
        if self.carry_over is None and not seen and not records.empty:
            finding = "No unit has been read after a service, so the prior says what one achieves."
            found.append(Caveat("prior", finding, "State carry_over, or read units after service."))
        if unread := int(units.count[(units.sizes == 0) & (units.units[:, LOWER] > 0)].sum()):
            finding = f"Lives with no readings ({unread:,}) are taken to have had no service."
            found.append(Caveat("records", finding, "If they were serviced, leave them out."))
        return found

    # The forecasts.

    def life(  # type: ignore[override]
        self, fit: Fit, /, group: object = None, every: float | None = None, **stated: float
    ) -> Life:
        """Give the life of a new unit that is serviced `every` so often, or else never."""
        life = super().life(fit, group, **stated)
        if every is None:
            life.caveats = (*life.caveats, LEFT_ALONE)
            return life
        if np.ndim(group):  # type: ignore[arg-type]
            raise ValueError("With every=, give one group at a time.")
        fit = fit if group is None else self.in_group(fit, group)
        draws = min(_DRAWS, fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
        rng = np.random.default_rng(0)
        paths = self.paths(fit, draws, _NEW_UNITS // draws, rng, stated=stated)
        lives, horizon = serviced_lives(paths, _interval(every))
        found = tabulated_lives(lives.reshape(draws, -1), horizon)
        found.caveats = life.caveats
        return found

    def remaining_life(
        self, fit: Fit, table: pd.DataFrame, *, every: float | None = None, **options: Any
    ) -> Life:
        """Give the remaining lives, if units are serviced `every` so often, or else no more."""
        life = super().remaining_life(fit, table, **options)
        if every is None:
            return life
        table = self.with_conditions(fit, table)
        table = self.with_ahead(fit, table, options["ahead"]) if options.get("ahead") else table
        draws = min(_DRAWS // 5, fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"])
        rng, by_unit = np.random.default_rng(0), table.groupby("unit", sort=False)
        futures = (self.paths(fit, draws, _FUTURES // draws, rng, rows) for _, rows in by_unit)
        lives, horizons = zip(*(serviced_lives(x, _interval(every)) for x in futures), strict=True)
        shaped = np.stack([x.reshape(draws, -1) for x in lives], axis=1)
        found = tabulated_lives(shaped, np.array(horizons), unit=table["unit"].unique())
        found.caveats = gathered(life.caveats)
        return found

    def last_service(self, fit: Fit, table: pd.DataFrame) -> pd.Series:
        """Give the age of each unit in service at its last service, or 0."""
        table = self.with_conditions(fit, table)
        return (table["time"] * marks(table)).groupby(table["unit"].to_numpy(), sort=False).max()

    def usual_interval(self, fit: Fit) -> float:
        """Give the median time from one service of a fitted unit to its next."""
        rows = fit.records.readings[marks(fit.records.readings)].sort_values("time")
        gaps = rows["time"].groupby(label_keys(rows["unit"])).diff().fillna(rows["time"])
        return float(gaps[gaps > 0].median()) if (gaps > 0).any() else np.inf

    def _levels_now(self, fit: Fit, histories: Histories) -> np.ndarray:
        kept, read = self.medians(fit.posterior)["carry_over"], histories.sizes > 0
        return unserviced(histories, kept).ends[1][:, VALUE] - _taken(histories, kept)[read]

    def _for_service(self, paths: Paths, batch: Batch, histories: Histories) -> Paths:
        every, gone = np.arange(len(paths.life)), 0.0 if batch.removed is None else batch.removed[0]
        paths = replace(paths, shown=partial(_lowered, paths.shown, gone))
        thetas = batch.thetas[paths.draw]
        kept = thetas[:, len(self._process.padded) + self._beside.index("carry_over")]
        floor = paths.shown(every, paths.level(every, np.zeros(1)), np.zeros(1))
        if isinstance(paths, DelayedPaths):
            floor = np.where(paths.wait > 0, floor, paths.healthy)
        elif histories.units[0, LOWER] > 0:
            exact, start = histories.units[0, [EXACT, START]]
            floor[:] = start if exact else self._when_new(histories)[1][0]
        if self.of == "recent" and (taken := _taken(histories, np.median(kept))[0]):
            at = np.searchsorted(histories.readings[:, TIME], histories.courses[0].services[-1])  # type: ignore[index]
            floor[:] = unserviced(histories, np.median(kept)).readings[at, VALUE] - taken
        level_of = partial(_level_of, self._wear, thetas)
        return replace(paths, service=Service(kept, floor, self.of == "recent", level_of, 0.0))

    def paths(
        self,
        fit: Fit,
        draws: int,
        each: int,
        rng: np.random.Generator,
        table: Table = None,
        **options: Any,
    ) -> Paths:
        found = super().paths(fit, draws, each, rng, table, **options)
        if table is None or found.service is None:
            return found
        since = float(table["time"].max() - self.last_service(fit, table).iloc[0])
        return replace(found, service=found.service._replace(since=since))


def marks(table: pd.DataFrame) -> np.ndarray:
    """Tell which rows come last before a service."""
    if SERVICED not in table:
        return np.zeros(len(table), dtype=bool)
    words = table[SERVICED].astype("str").fillna("").str.strip().str.casefold()
    refuse(
        table,
        ~words.isin([*_YES, *_NO]),
        SERVICED,
        "this is neither 1 nor 0",
        "Put 1 on the last reading before a service.",
    )
    return words.isin(_YES).to_numpy()


def _removal(worn: np.ndarray, of: str) -> np.ndarray:
    """Give all that has been removed after each service, by powers of the share not kept."""
    if of == "all":
        return np.cumsum(worn)[:, None]
    # That share of all the wear is then gone, and all the wear includes what went before.
    back = np.arange(len(worn))[:, None] - np.arange(len(worn))
    return np.where(back >= 0, worn[back], 0.0)


def _default_priors(model: Serviced, records: Records) -> dict[str, Belief]:
    found, as_read = (model.model.default_priors(x) for x in (model._unserviced(records), records))
    limits = {name: x for name, x in as_read.items() if name == model.limit_name}
    return found | limits | {"carry_over": prior.Uniform(0.0, 1.0)}


def _interval(every: float) -> float:
    return every if every == np.inf else checks.positive("every", every)


def _on(model: Degradation, function: Any, _wrapper: Degradation, *given: Any) -> Any:
    return function(model, *given)


def _lowered(shown: Any, by: float, *given: np.ndarray) -> np.ndarray:
    return shown(*given) - by


def _level_of(
    model: Degradation, thetas: np.ndarray, units: np.ndarray, reading: np.ndarray
) -> np.ndarray:
    theta = {name: thetas[units, at] for at, name in enumerate(model._process.parameters)}
    return model._indicator.level(model, theta, reading)


def _taken(histories: Histories, carry_over: float) -> np.ndarray:
    """Give all that services have taken from each unit."""
    removal = removal_of(histories).get("removal", np.zeros((len(histories.units), 1)))
    return conditions.removed(removal, np.float64(carry_over), np)
