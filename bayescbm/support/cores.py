"""Sharing compiled work, which does not hold Python's lock, among the processor's cores."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache

_MOST = 8
_SHARING = ContextVar("sharing", default=False)
_ABANDONED: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def cores() -> int:
    """Count the cores that this process may use, up to as many as pay."""
    own = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(own or 1, _MOST)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Keep the threads, which cost more to start than a small job takes. A fork has none."""
    return ThreadPoolExecutor(4 * _MOST, "bayescbm")


def in_background(work: Callable[[], None]) -> Future:
    """Do some work in another thread, if one is free in time."""
    return _pool(os.getpid()).submit(work)


def on_all_cores[T, R](
    work: Callable[[T], R], pieces: Sequence[T], *, uneven: bool = False
) -> list[R]:
    """Do the work on each piece, and keep their order. No piece may depend on another.

    Pieces that are `uneven` may share out their own work too, so that the longest ends sooner.
    """
    if len(pieces) < 2 or cores() < 2 or _SHARING.get():
        return [work(piece) for piece in pieces]
    context, abandoned = copy_context(), _ABANDONED.get() or threading.Event()
    context.run(_SHARING.set, not uneven)
    context.run(_ABANDONED.set, abandoned)
    waiting, results = deque(range(len(pieces))), dict[int, R]()
    errors: dict[int, BaseException] = {}

    def take_turns() -> None:
        with suppress(IndexError):
            while not errors:
                at = waiting.popleft()
                try:
                    results[at] = context.copy().run(work, pieces[at])
                except Exception as error:
                    errors[at] = error

    helpers = [in_background(take_turns) for _ in range(min(cores(), len(pieces)) - 1)]
    try:
        take_turns()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException:  # Ctrl-C waits only for what has begun, and long work heeds it
        waiting.clear()
        abandoned.set()
        wait([x for x in helpers if not x.cancel()])
        raise
    if errors:
        raise errors[min(errors)]
    return [results[at] for at in range(len(pieces))]


def heed_interrupt() -> None:
    """Stop long work after Ctrl-C, which reaches only the thread that shared it out."""
    if (abandoned := _ABANDONED.get()) and abandoned.is_set():
        raise KeyboardInterrupt
