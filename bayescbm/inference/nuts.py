"""Sampling with nutpie, and again where that could mend a failed check."""

import itertools
import time
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from bayescbm.errors import Impossible, Stalled
from bayescbm.inference.compiled import Problem
from bayescbm.inference.diagnostics import LEAST_ESS, STATISTICS, Diagnostics, diagnose
from bayescbm.inference.native import copy_point
from bayescbm.inference.tuning import Tuning
from bayescbm.support import progress
from bayescbm.support.cores import heed_interrupt
from bayescbm.support.libraries import private_interface, put_off


def _arviz() -> ModuleType:
    import arviz

    return arviz


with put_off("arviz", _arviz):  # it loads Matplotlib, and raw traces do not need it
    import nutpie

_LOOK_EVERY = 0.5  # seconds
_ROOM, _VECTORS = (
    1_250_000_000,
    13,
)  # bytes that nutpie may reserve; and what it reserves for a draw
# A run is given up if its draws take this many steps, and it would take this much processor time.
_CRAWL, _TOO_LONG = 200, 240.0
_TOO_LONG_TO_REPEAT = 100.0  # seconds of processor time


def sample_posterior(
    problem: Problem, tuning: Tuning, size: tuple[int, int], seed: int, near: np.ndarray | None
) -> tuple[xr.Dataset, xr.Dataset, Diagnostics]:
    """Run NUTS, and again with smaller steps or for longer if that could mend a failed check.

    Given draws that are `near` the posterior, the first run starts among them, and warms up less.
    """
    chains, draws = size
    may_lengthen = chains * draws >= 4 * LEAST_ESS
    for attempt in itertools.count(1):
        began = time.process_time()
        try:
            with progress.part(0.9 * progress.left()):
                starts = near if attempt == 1 else None
                posterior, statistics = sample(problem, tuning, draws, chains, seed, starts)
        except Stalled:
            if attempt == 1:
                raise
            break  # the earlier run stands, with its failed checks
        diagnostics = diagnose(posterior, statistics, attempt)
        if time.process_time() - began > _TOO_LONG_TO_REPEAT:
            break
        if diagnostics.divergences and tuning.retries:
            tuning = tuning.with_smaller_steps()
        elif not diagnostics.ok and not diagnostics.divergences and may_lengthen:
            tuning, may_lengthen = tuning.longer(), False
        else:
            break
    return posterior, statistics, diagnostics


def sample(
    problem: Problem,
    tuning: Tuning,
    draws: int,
    chains: int,
    seed: int,
    near: np.ndarray | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """Run NUTS, and give the posterior and the sampler's statistics."""
    density, buffer = problem.density()
    start, iterations = problem.start, draws * tuning.thin
    if near is not None:
        near = near[:: 1 + len(near) // 50]
        near = near[np.isfinite(density.at_each(near, buffer)[0])]
    near = near if near is not None and len(near) >= chains else None
    warm_up = tuning.steps if near is None else max(2 * tuning.steps // 3, 200)

    def jittered(chain_seed: int) -> np.ndarray:
        rng = np.random.default_rng(chain_seed)
        return start + rng.uniform(-0.7, 0.7, start.size) if near is None else rng.choice(near)

    # nutpie's public ways in either compile in each process, or call Python at every step.
    with private_interface("nutpie"):
        from nutpie.compile_pymc import CompiledPyMCModel

        compiled = CompiledPyMCModel(
            compiled_logp_func=density.cfunc,
            compiled_expand_func=copy_point(),
            initial_point_func=jittered,
            user_data=buffer,
            shared_data={},
            _n_dim=start.size,
            n_expanded=start.size,
            shape_info=(["point"], [slice(0, start.size)], [(start.size,)]),
            _shapes={"point": (start.size,)},
            _coords={},
            dims={},
            **dict.fromkeys(("logp_func", "expand_func", "shared_var_keys")),
        )
    settings = {"draws": iterations, "tune": warm_up, "target_accept": tuning.target_accept}

    def kept(batches: list[pa.RecordBatch], name: str) -> np.ndarray:
        columns = [pa.array(chain.column(name))[-iterations:] for chain in batches]
        flat = [column.flatten() if name == "point" else column for column in columns]
        values = np.array([column.to_numpy(zero_copy_only=False) for column in flat])
        blocks = values.reshape(len(batches), draws, tuning.thin, -1)
        last = blocks.any(axis=2) if name == "diverging" else blocks[:, :, -1]
        return np.ascontiguousarray(last if name == "point" else last[..., 0])

    def lot(first: int, count: int) -> list[np.ndarray]:
        with progress.part(count / chains):
            trace = _run(compiled, count, seed + first, adaptation=tuning.adaptation, **settings)
        with private_interface("nutpie"):
            points, statistics = trace.get_arrow_trace()
        return [kept(points, "point"), *(kept(statistics, name) for name in STATISTICS)]

    # nutpie reserves room for many vectors of each draw, and aborts the process if it cannot.
    at_once = max(_ROOM // (_VECTORS * 8 * start.size * (warm_up + iterations)), 1)
    lots = [lot(first, min(at_once, chains - first)) for first in range(0, chains, at_once)]
    points, *statistics = map(np.concatenate, zip(*lots, strict=True))
    del lots
    posterior = problem.posterior(points)
    columns = {x: (("chain", "draw"), y) for x, y in zip(STATISTICS, statistics, strict=True)}
    return posterior, xr.Dataset(columns, {dim: posterior[dim] for dim in ("chain", "draw")})


def _run(compiled: Any, chains: int, seed: int, **settings: Any) -> Any:
    """Run some chains to their end, and give the raw trace."""
    seen: list[Any] = []  # how far each chain has come

    def note(latest: list[Any]) -> None:
        seen[:] = latest

    try:
        sampler = nutpie.sample(
            compiled,
            chains=chains,
            seed=seed,
            progress_bar=False,
            progress_callback=note,
            progress_rate=20,
            return_raw_trace=True,
            blocking=False,  # when it blocks, nutpie swallows Ctrl-C
            **settings,
        )
        try:
            return _watched(sampler, seen)
        except BaseException:
            with suppress(Exception):  # it may have ended already
                sampler.cancel()  # which waits for the chains: they read the packed data
            raise
    except RuntimeError as error:
        raise Impossible(
            "The sampler found no parameter values under which this data is possible. Check "
            "that fixed values and priors are in the same units as the data."
        ) from error


def _watched(sampler: Any, seen: list[Any]) -> Any:
    """Wait for a run, say how far it has come, and stop it if it only crawls."""
    began, past = time.process_time(), [(0, 0)]
    while True:
        with suppress(TimeoutError):
            return sampler.wait(timeout=_LOOK_EVERY)
        heed_interrupt()
        chains, spent = list(seen), time.process_time() - began
        if not (done := sum(x.finished_draws for x in chains)):
            continue
        share, steps = (
            done / sum(x.total_draws for x in chains),
            sum(x.total_num_steps for x in chains),
        )
        progress.reached(share)
        then, before = max(x for x in past if x[0] <= done / 2)
        lately, past = (steps - before) / (done - then), [*past, (done, steps)]
        # The first draws of any warm-up are slow, so it gets some time to settle.
        if spent > _TOO_LONG / 6 and lately > _CRAWL and spent * (1 / share - 1) > _TOO_LONG:
            raise Stalled(
                f"The fit was stopped at {share:.0%}: each draw takes about {lately:,.0f} "
                "steps, where a sound model takes under 100. That is a sign that the model does "
                "not suit the data, as when a signal stays flat and then rises, which is for "
                "Onset. Plot the data, and try another trend or family, or firmer priors."
            )
