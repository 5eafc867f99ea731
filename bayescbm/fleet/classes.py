"""Fitting and deciding for many classes of asset in one call."""

import hashlib
import json
import re
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from multiprocessing import get_context
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Protocol, runtime_checkable

import pandas as pd

from bayescbm.assess.loading import load
from bayescbm.caveats import gathered
from bayescbm.data.readings import label_keys
from bayescbm.data.source import copy_of, refuse, require
from bayescbm.decide.age import age_replacement
from bayescbm.decide.costs import Costs
from bayescbm.decide.decision import Decision
from bayescbm.decide.overhauls import overhaul
from bayescbm.decide.units import is_repaired
from bayescbm.errors import DataError, silenced, warn
from bayescbm.inference.description import encode
from bayescbm.inference.fit import Fit
from bayescbm.inference.model import Model
from bayescbm.inference.storage import notes_of
from bayescbm.models.lifetime.weibull import Weibull
from bayescbm.numerics.caches import source_key
from bayescbm.support import checks
from bayescbm.support.files import PathLike
from bayescbm.support.progress import part, reached, shown
from bayescbm.support.text import counted, listed

type Decide = Callable[[Fit, Costs], Decision]
type Result = tuple[dict[str, Any], Fit | None]  # a row of the table, and a fit to be saved

_FIGURES = ["expected", "lower", "upper", "run_to_failure", "saving", "chance_of_saving"]
_DIED: Result = (
    {"error": "The worker died on this class, perhaps for want of memory. Run it by itself."},
    None,
)
_SOURCE = source_key(__name__)


@runtime_checkable
class Cluster(Protocol):
    """What lends an executor, as a Dask client does."""

    def get_executor(self, *, pure: bool) -> Executor: ...


@dataclass(frozen=True, eq=False)
class _Job:
    """All that a worker needs for one class."""

    key: str
    model: Model
    tables: tuple[pd.DataFrame | None, pd.DataFrame | None]
    costs: Costs | None
    decide: Decide | None
    sampling: dict[str, Any]
    keeps_fit: bool
    saved: Fit | None = None
    row: dict[str, Any] | None = None  # from an earlier run, if nothing has changed since
    decides: bool = True

    @property
    def file(self) -> str:
        """A safe name, which the hash keeps apart from every other class's."""
        return (
            f"{re.sub(r'[^A-Za-z0-9]+', '-', self.key).strip('-')[:40]}_{_hash(self.key)[:12]}.nc"
        )

    @cached_property
    def fingerprint(self) -> str:
        """Identify the fit that this job would make."""
        tables = [None if x is None else x.to_csv(index=False) for x in self.tables]
        units = [None if x is None else x.attrs.get("time_unit") for x in self.tables]
        return _hash(encode(self.model), tables, units, self.sampling)

    @property
    def question(self) -> str | None:
        """Identify the row that this job would make. A user's own function may have changed."""
        return None if self.decide else _hash(self.fingerprint, repr(self.costs), _SOURCE)


def advise_classes(
    lives: pd.DataFrame | None,
    costs: Costs | Mapping[Any, Costs],
    *,
    by: str,
    readings: pd.DataFrame | None = None,
    model: Model | None = None,
    decide: Decide | None = None,
    executor: Executor | Cluster | None = None,
    folder: PathLike | None = None,
    seed: int | None = None,
    draws: int = 1000,
    chains: int = 4,
    progress: bool = False,
) -> pd.DataFrame:
    """Fit each class of asset by itself, decide for it, and rank the classes by their saving.

    Parameters
    ----------
    lives, readings : DataFrame
        As for `Model.fit`, each with the column `by`.
    costs : Costs, or dict of them by class
    by : str
        The column that names the class.
    model : Model, optional
        The default is ``Weibull()``. Default priors follow each class's own data.
    decide : callable, optional
        ``decide(fit, costs)`` gives a Decision. The default is age replacement, or the
        overhaul of assets that are repaired.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the classes. The results do not depend on it. If a class kills its worker,
        it gets an `error`, and the others are run again.
    folder : str or path, optional
        Each fit is saved here as it arrives. A later call uses those whose data, model and
        sampling are unchanged, and fits only the rest. It keeps their advice too, unless the
        costs differ or `decide` is given.
    seed : int, optional
        Each class's seed follows from this and its name. With a `folder`, the default is 0.
    draws, chains : int
        As for `Model.fit`.
    progress : bool
        Show a progress bar at once. Otherwise only a long run shows one.

    Returns
    -------
    DataFrame
        A row for each class, the largest `saving` first: the best options, the `expected`
        objective with its 90% interval from `lower` to `upper`, that of `run_to_failure`, the
        `chance_of_saving`, the `data`, whether the sampler's `checks_passed`, and any `caveats`.
        A class that could not be done comes last, with its `error`.

    Warns
    -----
    FitWarning
        Once, if any class has an error or a failed check.
    """
    if seed is None:
        seed = checks.seed(None) if folder is None else 0
    checks.whole("seed", seed, 0)
    labels, parts = _split(lives, readings, by)
    priced = (
        {}
        if isinstance(costs, Costs)
        else dict(zip(label_keys(list(costs)), costs.values(), strict=True))
    )
    jobs = [
        _Job(
            key,
            model or Weibull(),
            (parts[0].get(key), parts[1].get(key)),
            costs if isinstance(costs, Costs) else priced.get(key),
            decide,
            {"seed": int(_hash(int(seed), key)[:8], 16), "draws": draws, "chains": chains},
            folder is not None,
        )
        for key in labels
    ]
    if folder is not None:
        Path(folder).mkdir(parents=True, exist_ok=True)
        jobs = [_resumed(job, Path(folder)) for job in jobs]
    rows = {job.key: job.row for job in jobs if job.row}
    jobs = [job for job in jobs if not job.row]
    with closing(_results(jobs, executor)) as results, shown("Fitting", asked=progress):  # type: ignore[type-var]
        for job, (row, fit) in results:
            rows[job.key] = row
            if folder is not None and fit is not None:
                notes = {"fingerprint": job.fingerprint, "question": job.question, "row": row}
                replace(fit, notes=notes).save(Path(folder) / job.file)
    return _ranked(pd.DataFrame([rows[key] for key in labels], pd.Index(labels.values(), name=by)))


def fit_classes(
    wanted: Mapping[str, tuple[Model, pd.DataFrame, pd.DataFrame | None]],
    executor: Executor | Cluster | None,
    folder: Path | None,
    seed: int,
) -> dict[str, Fit | str]:
    """Give the fit of each model to its lives and readings, or else what went wrong.

    The executor, the folder and the seed serve as in `advise_classes`.
    """
    found: dict[str, Fit | str] = {}
    jobs = []
    for key, (model, lives, readings) in wanted.items():
        own = {"seed": int(_hash(int(seed), key)[:8], 16)}
        job = _Job(key, model, (lives, readings), None, None, own, True, decides=False)
        if folder is not None and (saved := _resumed(job, folder).saved) is not None:
            found[key] = saved
        else:
            jobs.append(job)
    with closing(_results(jobs, executor)) as results:  # type: ignore[type-var]
        for job, (row, fit) in results:
            found[job.key] = row["error"] if fit is None else fit
            if folder is not None and fit is not None:
                replace(fit, notes={"fingerprint": job.fingerprint}).save(folder / job.file)
    return found


def _split(
    lives: pd.DataFrame | None, readings: pd.DataFrame | None, by: str
) -> tuple[dict[str, Any], list[dict[str, pd.DataFrame]]]:
    """Give each class's label by its key, and each table's rows by that key."""
    labels: dict[str, Any] = {}
    parts = []
    for given, what in ((lives, "lives"), (readings, "readings")):
        table = pd.DataFrame({by: []}) if given is None else copy_of(given, what)
        require(table, by, "the class of each asset")
        refuse(table, table[by].isna(), by, "the class is missing", "Fill it in.")
        parts.append({str(key): rows for key, rows in table.groupby(label_keys(table[by]))})
        labels = {key: rows[by].iloc[0] for key, rows in parts[-1].items()} | labels
    if not labels:
        raise DataError("The tables have no rows, so there is no class to advise on.")
    return dict(sorted(labels.items())), parts


def _resumed(job: _Job, folder: Path) -> _Job:
    notes = notes_of(folder / job.file)
    if job.question and notes.get("question") == job.question and "error" not in notes["row"]:
        return replace(job, row=notes["row"])
    with suppress(DataError):  # a missing or damaged fit is made again
        if (saved := load(folder / job.file)).notes.get("fingerprint") == job.fingerprint:
            return replace(job, saved=saved)
    return job


def _results(
    jobs: Sequence[_Job], executor: Executor | Cluster | None
) -> Iterator[tuple[_Job, Result]]:
    if executor is None:
        for job in jobs:
            with part(1 / len(jobs)):
                result = _work(job)
            yield job, result
        return
    if isinstance(executor, Cluster):
        executor = executor.get_executor(pure=False)
    # A death fails other classes too, so each of the lost runs again with a worker to itself.
    lost = []
    with closing(_run(jobs, lambda _: executor, len(jobs))) as results:
        for count, (job, result) in enumerate(results, 1):
            reached(count / len(jobs))
            if result is _DIED:
                lost.append(job)
            else:
                yield job, result
    if isinstance(executor, ProcessPoolExecutor):
        yield from _in_pools_of_one(lost, executor)
    elif len(lost) > 1:
        yield from _run(lost, lambda _: executor, 1)
    else:
        yield from ((job, _DIED) for job in lost)


def _run(
    jobs: Sequence[_Job], executor_of: Callable[[int], Executor], lanes: int
) -> Generator[tuple[_Job, Result], None, None]:
    """Give the results as they come, with one job at a time in each of so many lanes."""
    waiting, free = list(reversed(jobs)), list(range(lanes))
    pending: dict[Future[Result], tuple[_Job, int]] = {}
    done: SimpleQueue[Future[Result]] = SimpleQueue()
    try:
        while waiting or pending:
            while waiting and free:
                job, lane = waiting.pop(), free.pop()
                try:
                    future = executor_of(lane).submit(_work, job)
                except BrokenExecutor as error:
                    (future := Future()).set_exception(error)
                pending[future] = job, lane
                future.add_done_callback(done.put)
            job, lane = pending.pop(future := done.get())
            free.append(lane)
            yield job, _result_of(future)
    finally:
        for future in pending:
            future.cancel()


def _result_of(future: Future[Result]) -> Result:
    if future.cancelled():
        return _DIED
    if (error := future.exception()) is None:
        return future.result()
    died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"  # Dask's
    return _DIED if died else ({"error": repr(error)}, None)


def _in_pools_of_one(
    jobs: Sequence[_Job], broken: ProcessPoolExecutor
) -> Iterator[tuple[_Job, Result]]:
    """Run jobs in processes like those of a pool that broke, and replace each that dies."""
    like = vars(broken)  # a pool has no public account of how it was made
    context = like.get("_mp_context") or get_context("spawn")
    pools: dict[int, Executor] = {}

    def pool_of(lane: int) -> Executor:
        try:
            pools[lane].submit(int).result()
        except (KeyError, BrokenExecutor):
            start = like.get("_initializer"), like.get("_initargs", ())
            pools[lane] = stack.enter_context(ProcessPoolExecutor(1, context, *start))
        return pools[lane]

    with ExitStack() as stack:
        yield from _run(jobs, pool_of, like.get("_max_workers", 1))


def _work(job: _Job) -> Result:
    row: dict[str, Any] = {}
    fit = None
    try:
        if not job.decides:
            with silenced():
                return row, job.model.fit(*job.tables, **job.sampling)
        if job.costs is None:
            raise DataError("The costs have no entry for this class.")
        with silenced():
            fit = job.saved or job.model.fit(*job.tables, **job.sampling)
            plan = (job.decide or _by_age)(fit, job.costs)
            lower, upper = plan.interval()
            row = plan.best | {"expected": plan.expected, "lower": lower, "upper": upper}
            row |= {name: getattr(plan, name) for name in _FIGURES[3:] if hasattr(plan, name)}
            if "run_to_failure" in row:
                row["saving"] = plan.gain(row["expected"], row["run_to_failure"])
            caveats = " ".join(gathered(fit.caveats, plan.caveats))
            row |= {
                "data": str(fit.records),
                "checks_passed": fit.diagnostics.ok,
                "caveats": caveats,
            }
    except Exception as error:  # one bad class must not lose the others
        row = {"error": str(error) if isinstance(error, ValueError) else repr(error)}
    return row, fit if job.keeps_fit and job.saved is None else None


def _by_age(fit: Fit, costs: Costs) -> Decision:
    return overhaul(fit, costs) if is_repaired(fit) else age_replacement(fit.life(), costs)


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    last = [*_FIGURES, "data", "checks_passed", "caveats", "error"]
    table = table.reindex(columns=[*table.columns.difference(last, sort=False), *last])
    table = table.astype(dict.fromkeys(("data", "caveats", "error"), "str"))
    table["checks_passed"] = table["checks_passed"].eq(True)
    failed = table["error"].notna()
    troubles = {"could not be done": failed, "failed a check": ~failed & ~table["checks_passed"]}
    said = [
        f"{counted(rows.sum(), 'class', 'classes')} {what}: {listed(table.index[rows], 5)}."
        for what, rows in troubles.items()
        if rows.any()
    ]
    if said:
        warn(f"{' '.join(said)} See `error` and `caveats`.")
    return table.sort_values(["saving", "expected"], ascending=False, kind="stable")


def _hash(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()
