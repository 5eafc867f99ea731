"""One progress bar for a whole piece of work, however deeply its parts are nested.

Work says what `part` of its caller's it is, and how far it has `reached`. Only the outermost
`shown` draws anything.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from bayescbm.support.cores import in_background

_LONG, _BETWEEN_LINES, _REDRAW = 3.0, 20.0, 0.25  # seconds


class _Bar:
    """A bar on a terminal or in a notebook, and elsewhere a line now and then."""

    def __init__(self, title: str, asked: bool, logged: bool) -> None:
        self.title, self.done, self.lock = title, 0.0, threading.Lock()
        self._began, self._asked, self._ended = time.monotonic(), asked, threading.Event()
        self._logged = logged
        self._painter = in_background(self._paint)

    def close(self) -> None:
        self._ended.set()
        may_show = self._asked or time.monotonic() - self._began >= _LONG
        if not self._painter.cancel() and may_show:
            wait([self._painter])

    def _state(self) -> str:
        spent, done = time.monotonic() - self._began, min(self.done, 1.0)
        if not 0.03 < done < 0.999:
            return f"{done:.0%} done"
        left = spent * (1 - done) / done
        amount = f"{left / 60:.0f} min" if left > 100 else f"{max(left, 1):.0f} s"
        return f"{done:.0%} done, about {amount} left"

    def _paint(self) -> None:
        if not self._asked and self._ended.wait(_LONG):
            return
        from rich.console import Console
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        if "ipykernel" in sys.modules:  # whose cells take a return, but no other control code
            self._repeat(lambda: f"\r{self.title} {self._blocks()} {self._state():32}", _REDRAW, "")
            print(f"\r{'':{len(self.title) + 56}}\r", end="", file=sys.stderr, flush=True)
        elif (console := Console(stderr=True)).is_terminal:
            from rich.live import Live

            def row() -> Table:
                grid = Table.grid(padding=(0, 1))
                grid.add_row(self.title, ProgressBar(1.0, self.done, width=24), self._state())
                return grid

            options: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
            with Live(console=console, get_renderable=row, transient=True, **options):
                self._ended.wait()
        elif self._logged and (self._asked or not self._ended.wait(_BETWEEN_LINES - _LONG)):
            self._repeat(lambda: f"{self.title}: {self._state()}.", _BETWEEN_LINES, "\n")

    def _blocks(self) -> str:
        return f"[{'#' * round(20 * min(self.done, 1.0)):.<20}]"

    def _repeat(self, text: Callable[[], str], every: float, end: str) -> None:
        while True:
            print(text(), end=end, file=sys.stderr, flush=True)
            if self._ended.wait(every):
                return


@dataclass
class _Part:
    bar: _Bar
    whole: "_Part | None"
    share: float  # of that whole
    done: float = 0.0

    def add(self, amount: float) -> None:
        amount = min(max(amount, 0.0), 1 - self.done)
        self.done += amount
        if self.whole:
            self.whole.add(amount * self.share)
        else:
            self.bar.done = self.done


_PART: ContextVar[_Part | None] = ContextVar("part", default=None)


@contextmanager
def _within(own: _Part) -> Iterator[None]:
    token = _PART.set(own)
    try:
        yield
        reached(1.0)
    finally:
        _PART.reset(token)


@contextmanager
def shown(title: str, *, asked: bool = False, logged: bool = True) -> Iterator[None]:
    """Show the block's progress, at once if `asked` and otherwise if it takes long.

    Unless it is `logged`, nothing is written to a file or a pipe.
    """
    if _PART.get():
        yield
        return
    bar = _Bar(title, asked, logged)
    try:
        with _within(_Part(bar, None, 1.0)):
            yield
    finally:
        bar.close()


@contextmanager
def part(share: float, title: str | None = None) -> Iterator[None]:
    """Count the block as this share of the work around it, and perhaps retitle the bar."""
    if not (whole := _PART.get()):
        yield
        return
    whole.bar.title = title or whole.bar.title
    with _within(_Part(whole.bar, whole, share)):
        yield


def reached(share: float) -> None:
    """Say that this share of the present part is done. The bar never goes back."""
    if own := _PART.get():
        with own.bar.lock:
            own.add(share - own.done)


def left() -> float:
    """Give the share of the present part that is still to do."""
    return 1 - own.done if (own := _PART.get()) else 1.0


def finish() -> None:
    """Take the bar away, before results are printed."""
    if own := _PART.get():
        own.bar.close()
