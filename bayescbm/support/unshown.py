"""Results that are used but never shown, such as a fold's fit, can do without their trimmings."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN = ContextVar("shown", default=True)


@contextmanager
def unshown() -> Iterator[None]:
    """Let the block's fits omit their checks, and its decisions all but the best option."""
    token = _SHOWN.set(False)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def is_shown() -> bool:
    """Tell whether the user may see the result that is being made."""
    return _SHOWN.get()
