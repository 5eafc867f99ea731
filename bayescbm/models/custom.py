"""A model that is the user's own PyMC graph, with a function from its draws to a Life."""

import hashlib
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pymc.printing import str_for_dist
from scipy import stats

from bayescbm.caveats import Caveat
from bayescbm.data.lives import Bounds, bounds
from bayescbm.data.readings import last_rows
from bayescbm.data.records import Records
from bayescbm.errors import DataError
from bayescbm.inference import evidence, external_draws
from bayescbm.inference.compiled import INTERPRETED, using_pytensor
from bayescbm.inference.description import Description
from bayescbm.inference.diagnostics import NO_FAILURES, OWN, Diagnostics, diagnose
from bayescbm.inference.experts import Drawn
from bayescbm.inference.findings import ALARM, Finding
from bayescbm.inference.fit import Fit, Table
from bayescbm.inference.model import Model, quietly, run_forward
from bayescbm.life.base import DRAWS, Life, require_fleet_life, thinning, unit_ages
from bayescbm.life.by_unit import ByUnit
from bayescbm.models.lifetime import checks as model_checks
from bayescbm.support.text import listed, percent

_OF_A_LIFE = ("unit", "time", "failed", "entry", "count", "lower", "upper")
_MOST_REPORTED, _REPLICATES, _CHECKED_CELLS = 24, 200, 200_000
_NO_CODE = (
    "A saved fit holds no code, so this one cannot forecast or update by itself. Open it with "
    "bayescbm.load(path, model=Custom(graph, life)), or define the same Custom before you load it."
)


class Functions(NamedTuple):
    """The user's code, which is never saved."""

    graph: Callable[[pd.DataFrame, pd.DataFrame], pm.Model]
    life: Callable[..., Life]
    remaining_life: Callable[[xr.Dataset, pd.DataFrame], Life] | None


_DEFINED: dict[str, Functions] = {}  # by their digest, for the fits that are opened later


@dataclass(frozen=True, init=False)
class Custom(Model):
    """Your own PyMC graph. It fits, updates, is checked, and feeds every decision on a Life.

    Parameters
    ----------
    graph : callable
        ``graph(lives, readings)`` returns a `pm.Model` of those two tables. Either may be empty.
        An update calls it again, with all the records.
    life : callable
        ``life(posterior, **conditions)`` returns the `Life` of a new unit, such as one from
        `Life.from_distribution`. A condition takes its value from ``fit.life(site=1)``, or from
        the column of its name in a table of lives or of units in service.
    remaining_life : callable, optional
        ``remaining_life(posterior, table)`` returns a `Life` with a `unit` dimension, from the
        rows of units in service. Left out, a unit's remaining life goes by its age alone.

    Notes
    -----
    The checks set the lives against `life`, and any other observed variable against its replicates.
    A caveat says if the graph ignores suspensions, `entry`, `count` or intervals. Each fit and
    update compiles the graph. There is no `mle`, `loglik` or `sensitivity`, and LOO refuses a
    `pm.Potential`. The work list takes its risks from `remaining_life`, and still plans by age.
    """

    digest: str  # of the functions
    covariates: Sequence[str]  # the conditions
    described: Mapping[str, str] = field(hash=False)  # each free variable's prior, in words

    _symptoms = model_checks.SYMPTOMS

    def __init__(
        self,
        graph: Callable[[pd.DataFrame, pd.DataFrame], pm.Model] | None = None,
        life: Callable[..., Life] | None = None,
        remaining_life: Callable[[xr.Dataset, pd.DataFrame], Life] | None = None,
        **saved: Any,
    ) -> None:
        if saved.keys() == {"digest", "covariates", "described"}:
            vars(self).update(saved, _functions=_DEFINED.get(saved["digest"]))
            return
        if saved or not (callable(graph) and callable(life) and callable(remaining_life or life)):
            raise TypeError(
                "Custom takes a function graph(lives, readings) that returns a pm.Model, and a "
                "function life(posterior) that returns a Life. A study file cannot state one."
            )
        functions = Functions(graph, life, remaining_life)
        digest = hashlib.sha256(" ".join(map(_fingerprint, functions)).encode()).hexdigest()
        _DEFINED[digest] = functions
        vars(self).update(digest=digest, covariates=(), described={}, _functions=functions)

    @property
    def functions(self) -> Functions:
        """The user's functions, if they are at hand."""
        if (found := vars(self)["_functions"] or _DEFINED.get(self.digest)) is None:
            raise ValueError(_NO_CODE)
        return found

    def with_code(self, other: Description) -> Self:
        if not isinstance(other, Custom):
            raise TypeError(f"This fit is of a Custom, and model is a {type(other).__name__}.")
        return self._changed(digest=other.digest, _functions=other.functions)

    def build(
        self, lives: Table = None, readings: Table = None, *, latent: bool = False
    ) -> pm.Model:
        return self.latent_model(self.tables(lives, readings))

    def latent_model(self, records: Records) -> pm.Model:
        with using_pytensor():
            model = self.functions.graph(records.lives.copy(), records.readings.copy())
        if not isinstance(model, pm.Model):
            raise TypeError(
                f"graph must return its pm.Model, and it gave a {type(model).__name__}."
            )
        if not model.free_RVs:
            raise ValueError("The graph has no free variable, so there is nothing to fit.")
        return model

    def ready_for(self, records: Records) -> Self:
        _, *arguments = inspect.signature(self.functions.life).parameters.values()
        names = [x.name for x in arguments if x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL)]
        if any(x.kind is x.VAR_KEYWORD for x in arguments):
            names += [str(x) for x in records.lives if x not in (*_OF_A_LIFE, *names)]
        described = {
            x.name: str_for_dist(x).partition(" ~ ")[2] for x in self.latent_model(records).free_RVs
        }
        return self._changed(covariates=tuple(names), described=described)

    def from_posterior(
        self, draws: external_draws.Draws, lives: Table = None, readings: Table = None
    ) -> Fit:
        records = self.tables(lives, readings)
        model, (given, statistics) = self.ready_for(records), external_draws.groups_of(draws)
        if missing := [name for name in model.described if name not in given]:
            raise DataError(f"The draws lack {listed(missing)}, which the graph has.")
        drawn = given, statistics, diagnose(given, statistics, 1, OWN)
        return self.assembled(model, records, drawn, np.random.default_rng(0), 0)

    def life(self, fit: Fit, **conditions: Any) -> Life:
        try:
            inspect.signature(self.functions.life).bind(fit.posterior, **conditions)
        except TypeError as error:
            hint = (
                f" State each, as in fit.life({self.covariates[0]}=...)." if self.covariates else ""
            )
            takes = listed(self.covariates) or "no condition"
            raise TypeError(f"This model's life takes {takes}: {error}.{hint}") from None
        return _checked(self.functions.life(fit.posterior, **conditions), "life", fit)

    def stress_of(self, records: Records, stated: Mapping[str, float]) -> dict[str, float]:
        """Give the conditions of a new unit. Only `life` knows their defaults."""
        return dict(stated)

    def when_new(self, fit: Fit, units: pd.DataFrame) -> Life:
        if not (columns := [x for x in self.covariates if x in units]):
            return self.life(fit)
        for name in (x for x in columns if units[x].isna().any() and self._is_named(x)):
            raise DataError(f"Some units have no {name!r}, which the model's life needs.")
        kinds = units.groupby(columns, sort=False, dropna=False).ngroup().to_numpy()
        firsts = units[columns].iloc[np.unique(kinds, return_index=True)[1]]
        lives = [self.life(fit, **own) for own in firsts.to_dict("records")]  # type: ignore[misc]
        for life in lives:
            require_fleet_life(life)
        return ByUnit(lives, kinds, units["unit"].to_numpy())

    def remaining_life(self, fit: Fit, table: pd.DataFrame) -> Life:
        units = last_rows(table)
        if (own := self.functions.remaining_life) is None:
            return self.when_new(fit, units).after(unit_ages(units))
        life = _checked(own(fit.posterior, table.copy()), "remaining_life", fit)
        if "unit" not in life.coords or set(life.coords["unit"].values) != set(units["unit"]):
            raise ValueError(
                "remaining_life must give a Life with a dimension `unit`, labelled with the names "
                "of the table's units."
            )
        return life.sel(unit=units["unit"].to_numpy())

    def examine(self, fit: Fit) -> list[Finding]:
        return [*self._of_lives(fit), *self._of_readings(fit)]

    def warnings(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        unlearnt = len(records.lives) and not len(records.readings) and not records.counts.failures
        return [NO_FAILURES] * bool(unlearnt) + self._unread(records, posterior)

    def reported(self, posterior: xr.Dataset) -> list[str]:
        draws = posterior.sizes["chain"] * posterior.sizes["draw"]
        sizes = {str(name): x.size / draws for name, x in posterior.items()}
        sizes = {x: size for x, size in sizes.items() if "unit" not in posterior[x].dims} or sizes
        return [
            x for x, size in sizes.items() if 0 < size <= max(_MOST_REPORTED, min(sizes.values()))
        ]

    def seen_lives(self, records: Records, **options: Any) -> Bounds | None:
        alike = np.ones(len(records.lives), dtype=bool)
        for name in options.keys() & set(records.lives):
            alike &= (records.lives[name] == options[name]).to_numpy()
        return bounds(records.lives).take(alike)

    def evidence(self, records: Records) -> str:
        readings = (
            pd.util.hash_pandas_object(records.readings).sum() if len(records.readings) else ""
        )
        return f"{super().evidence(records)}{readings}"

    def log_evidence(self, records: Records, posterior: xr.Dataset, seed: int) -> float | None:
        model = self.latent_model(records)
        if model.discrete_value_vars or model.potentials:  # which need not keep its constants
            return None
        values = evidence.unconstrained(model, posterior)
        density = evidence.plain_density(model, values, None)
        return evidence.bridged(density, evidence.side_by_side(values), np.random.default_rng(seed))

    def record_counts(self, records: Records) -> pd.Series:
        return pd.Series(np.ones(len(_observations(self.latent_model(records)))))

    def pointwise(self, records: Records, posterior: xr.Dataset) -> xr.DataArray:
        if (model := self.latent_model(records)).potentials:
            raise ValueError(
                "LOO cannot tell which records a pm.Potential belongs to. Write the likelihood as "
                "observed variables: pm.Censored takes the units that have not failed."
            )
        with using_pytensor():
            tree = xr.DataTree.from_dict({"posterior": posterior})
            found = pm.compute_log_likelihood(tree, model=model, progressbar=False)[
                "log_likelihood"
            ]
        size = posterior.sizes["chain"], posterior.sizes["draw"]
        terms = np.dstack([found[x.name].to_numpy().reshape(*size, -1) for x in model.observed_RVs])
        seen, ages = _observations(model), records.lives["time"].to_numpy(dtype=float)
        if np.array_equal(np.sort(seen), np.sort(ages)):  # so that fits compare life by life
            terms[..., np.argsort(ages, kind="stable")] = terms[
                ..., np.argsort(seen, kind="stable")
            ]
        coords = {dim: posterior[dim] for dim in DRAWS} | {"record": np.arange(terms.shape[-1])}
        return xr.DataArray(terms, coords, tuple(coords), "log_likelihood")

    def replicates(
        self, records: Records, posterior: xr.Dataset, seed: int
    ) -> dict[str, xr.Dataset]:
        return run_forward(self.latent_model(records), posterior, seed)

    def prior_table(self, stated: Description | None = None) -> pd.DataFrame:
        table = pd.DataFrame({"prior": pd.Series(dict(self.described), dtype=str)})
        return table.assign(**{"90% interval": "", "origin": "stated"})

    def _is_in_the_graph(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "A Custom keeps its priors and its likelihood in your graph, so this is not available. "
            "Use PyMC on model.build(lives, readings), or fit another Custom with other priors."
        )

    default_priors = inputs = graph = widened = loglik = mle = _is_in_the_graph

    def __str__(self) -> str:
        return super().__str__() if self.described else "Custom model"

    def _changed(self, **values: object) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self) | values)
        return changed

    def _is_named(self, condition: str) -> bool:
        return condition in inspect.signature(self.functions.life).parameters

    def _draw(
        self,
        records: Records,
        size: tuple[int, int],
        seed: int,
        rng: np.random.Generator,
        progress: bool,
    ) -> Drawn:
        model, (chains, draws) = self.latent_model(records), size
        if records.empty:
            names = [x.name for x in (*model.free_RVs, *model.deterministics)]
            with quietly():
                tree = pm.sample_prior_predictive(
                    chains * draws, model=model, var_names=names, random_seed=seed
                )
            prior = external_draws.groups_of(tree["prior"].to_dataset())[0]
            return prior, xr.Dataset(), Diagnostics("prior", 0, 1.0, chains * draws, chains * draws)
        if not model.observed_RVs and not model.potentials:
            raise DataError("The graph observes nothing, so the records would play no part.")
        for attempt, accept in enumerate((0.9, 0.99), 1):
            with quietly():
                tree = pm.sample(
                    draws,
                    chains=chains,
                    random_seed=seed,
                    target_accept=accept,
                    progressbar=progress,
                    quiet=not progress,
                    compute_convergence_checks=False,
                    model=model,
                )
            posterior, statistics = external_draws.groups_of(tree)
            free = [x.name for x in model.free_RVs]
            posterior = posterior[[*free, *(x.name for x in model.deterministics)]]
            if not (diagnostics := diagnose(posterior[free], statistics, attempt)).divergences:
                break
        kept = [x for x in ("diverging", "energy", "lp", "logp", "n_steps") if x in statistics]
        return posterior, statistics[kept], diagnostics

    def _of_lives(self, fit: Fit) -> list[Finding]:
        """Set each life against what the model gives a new unit under its conditions."""
        lives = fit.records.lives
        if not bounds(lives).failed.any():
            return []
        needed = inspect.signature(self.functions.life).parameters.values()
        if any(
            x.default is x.empty and x.name not in lives
            for x in needed
            if x.name in self.covariates
        ):
            return []
        # Averaged over the draws, since a graph's medians need not make a likely draw.
        few = fit.thin(min(max(_CHECKED_CELLS // len(lives), 4), _REPLICATES))
        life = self.when_new(few, lives.assign(unit=np.arange(len(lives)))).predictive()
        if life.sizes not in ({}, {"unit": len(lives)}):
            return []
        seen = model_checks.life_residuals(life, bounds(lives), np.random.default_rng(0))
        other = "another family in the graph, and see that `life` says what the graph does"
        found = [model_checks.curve(seen, fit.time_unit, (other, other))]
        for check in model_checks.alike(seen, lives, self.covariates, "Weibull"):
            if check.check == "groups" and isinstance(check.finding, Caveat):
                remedy = (
                    "Give that column an effect in the graph, and make it a condition of `life`."
                )
                check = check._replace(finding=Caveat("misfit", check.finding.finding, remedy))
            found.append(check)
        return found

    def _of_readings(self, fit: Fit) -> list[Finding]:
        """Set what the graph observes, apart from the lives, against replicates of it."""
        if not len(fit.records.readings):
            return []
        model, lives = self.latent_model(fit.records), len(fit.records.lives)
        observed = {x.name: _observed(model, x) for x in model.observed_RVs}
        observed = {name: x for name, x in observed.items() if x.size not in (0, lives)}
        few = fit.posterior.isel(thinning(fit.posterior.sizes, _REPLICATES))
        try:
            with quietly():
                free = [x.name for x in model.free_RVs]
                replicates = pm.sample_posterior_predictive(
                    few[free],
                    model,
                    var_names=list(observed),
                    freeze_vars=free,
                    random_seed=0,
                    progressbar=False,
                )["posterior_predictive"]
        except NotImplementedError:  # a likelihood that cannot be simulated
            return []
        return [
            _against(name, x, replicates[name].to_numpy(), len(observed))
            for name, x in observed.items()
        ]

    def _unread(self, records: Records, posterior: xr.Dataset) -> list[Caveat]:
        """Name what the records say that makes no difference to the graph's density."""
        lives, rows = records.lives, bounds(records.lives)
        inexact = rows.failed & (rows.lower < rows.upper)
        plain: dict[str, tuple[Any, dict[str, Any]]] = {
            "that some units have not failed (`failed`)": (
                ~rows.failed,
                {"failed": 1, "upper": rows.time},
            ),
            "that some were first seen part-way (`entry`)": (rows.entry > 0, {"entry": 0.0}),
            "that a row may stand for several (`count`)": (rows.weight != 1, {"count": 1}),
            "that some failed within an interval (`lower`, `upper`)": (
                inexact,
                {"lower": rows.time},
            ),
        }
        one = posterior.isel(chain=[0], draw=[0])

        def density(table: pd.DataFrame) -> float:
            model = self.latent_model(Records(table, records.readings))
            values = evidence.unconstrained(model, one)
            return evidence.plain_density(model, values, INTERPRETED)(
                evidence.side_by_side(values)[0]
            )

        unread = []
        for words, (rows_differ, columns) in plain.items():
            with suppress(Exception):  # a graph that fails without a column does read it
                other = lives.assign(**{name: x for name, x in columns.items() if name in lives})
                if np.any(rows_differ) and density(other) == density(lives):
                    unread.append(words)
        finding = f"The graph leaves out {', and '.join(unread)}, so its estimates may be biased."
        remedy = "Use that in the likelihood, as with pm.Censored or pm.Truncated."
        return [Caveat("assumption", finding, remedy)] if unread else []


def _checked(life: object, function: str, fit: Fit) -> Life:
    """Require a Life of the draws that it was given."""
    if not isinstance(life, Life):
        raise TypeError(
            f"{function} must return a Life, as Life.from_distribution and Life.from_samples do, "
            f"and it gave a {type(life).__name__}."
        )
    if any(life.sizes[dim] != fit.posterior.sizes[dim] for dim in DRAWS if dim in life.dims):
        raise ValueError(f"{function} must keep the chains and draws of the posterior it is given.")
    if "draw" not in life.dims:
        finding = (
            f"The model's {function} is the same for every draw, so no doubt about it is shown."
        )
        remedy = "Make it from the posterior's arrays as they are, and not from their means."
        life.caveats = (*life.caveats, Caveat("assumption", finding, remedy))
    return life


def _against(name: str, seen: np.ndarray, replicates: np.ndarray, checks: int) -> Finding:
    """Test whether observations lie off the middle of their replicates more than they should."""
    replicates, rng = replicates.reshape(-1, seen.size), np.random.default_rng(0)
    below, tied = ((test(replicates, seen)).sum(axis=0) for test in (np.less, np.equal))
    shares = (below + rng.random(seen.size) * (tied + 1)) / (len(replicates) + 1)
    far = int((np.abs(shares - 0.5) > 0.495).sum())
    # Where a graph has a variable for each reading, the shares crowd the middle, and rightly so.
    spread = stats.kstest(np.abs(2 * shares - 1), "uniform", alternative="less").pvalue
    skew = stats.binomtest(int((shares > 0.5).sum()), seen.size).pvalue
    if min(stats.binom.sf(far - 1, seen.size, 0.01), spread, skew) > ALARM / 3 / checks:
        return Finding(name, True, f"The observed {name} agree with replicates of them.")
    finding = (
        f"The observed {name} are unlike replicates of them: {percent(far / seen.size)} lie "
        f"outside the 99% intervals, and {percent(float((shares > 0.5).mean()))} above the medians."
    )
    remedy = "Try noise with heavier tails, such as Student's t, or another trend."
    return Finding(name, False, Caveat("misfit", finding, remedy))


def _observed(model: pm.Model, variable: Any) -> np.ndarray:
    return np.ravel(model.rvs_to_values[variable].eval(mode=INTERPRETED))


def _observations(model: pm.Model) -> np.ndarray:
    """Give what the graph observes, with one value for each term of its likelihood."""
    found = [np.empty(0)]
    for x in model.observed_RVs:
        values = np.asarray(model.rvs_to_values[x].eval(mode=INTERPRETED))
        terms = values.shape[: values.ndim - getattr(x.owner.op, "ndim_supp", 0)]
        found.append(values.ravel()[:: max(math.prod(values.shape[len(terms) :]), 1)])
    return np.concatenate(found)


def _fingerprint(code: Any) -> str:
    """Describe a function by what it does, and by the values that it was made with."""
    if isinstance(code, CodeType):
        return repr([code.co_code, code.co_names, *map(_fingerprint, code.co_consts)])
    if isinstance(code, frozenset):
        return repr(sorted(map(repr, code)))
    if not inspect.isfunction(code):
        return type(code).__name__ if " at 0x" in repr(code) else repr(code)
    held = [x.cell_contents for x in code.__closure__ or ()] + list(code.__defaults__ or ())
    held = [x.__code__ if inspect.isfunction(x) else x for x in held]
    return repr([code.__qualname__, *map(_fingerprint, [code.__code__, *held])])
