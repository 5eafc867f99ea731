"""Sharing compiled work, which does not hold Python's lock, among the processor's cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context

_MOST = 8
_SHARING = ContextVar("sharing", default=False)


def cores() -> int:
    """Count the cores that this process may use, up to as many as pay."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(own or 1, _MOST)


def on_all_cores[T, R](work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Do the work on each piece, and keep their order. No piece may depend on another."""
    if len(pieces) < 2 or cores() < 2 or _SHARING.get():
        return [work(piece) for piece in pieces]
    context, pool = copy_context(), ThreadPoolExecutor(cores())
    context.run(_SHARING.set, True)
    try:
        return list(pool.map(lambda piece: context.copy().run(work, piece), pieces))
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits only for what has begun
