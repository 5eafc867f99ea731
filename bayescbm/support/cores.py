"""Sharing compiled work, which does not hold Python's lock, among the processor's cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context

_MOST = 8
_SHARING = ContextVar("sharing", default=False)
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def cores() -> int:
    """Count the cores that this process may use, up to as many as pay."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(own or 1, _MOST)


def on_all_cores[T, R](
    work: Callable[[T], R], pieces: Sequence[T], *, uneven: bool = False
) -> list[R]:
    """Do the work on each piece, and keep their order. No piece may depend on another.

    Pieces that are `uneven` may share out their own work too, so that the longest ends sooner.
    """
    if len(pieces) < 2 or cores() < 2 or _SHARING.get():
        return [work(piece) for piece in pieces]
    context, pool = copy_context(), ThreadPoolExecutor(cores())
    abandoned = _ABANDONED.get() or threading.Event()
    context.run(_SHARING.set, not uneven)
    context.run(_ABANDONED.set, abandoned)
    try:
        return list(pool.map(lambda piece: context.copy().run(work, piece), pieces))
    except KeyboardInterrupt:
        abandoned.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits only for what has begun


def heed_interrupt() -> None:
    """Stop long work after Ctrl-C, which reaches only the thread that shared it out."""
    if (abandoned := _ABANDONED.get()) and abandoned.is_set():
        raise KeyboardInterrupt
