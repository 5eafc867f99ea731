"""The errors and warnings that users are meant to catch."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_SILENCED = ContextVar("silenced", default=False)


class DataError(ValueError):
    """Input that cannot be used. The message names the place, the cause and the remedy."""


class NoRecords(DataError):
    """A file that holds no record, or none that passed a filter."""

    file, finding, filtered = "", "", False

    @classmethod
    def of(
        cls, file: str, finding: str, remedy: str = "", *, filtered: bool = False
    ) -> "NoRecords":
        """Word the error, and keep its parts."""
        error = cls(f"{file}: {finding[0].lower()}{finding[1:]} {remedy}".strip())
        error.file, error.finding, error.filtered = file, finding, filtered
        return error


class Impossible(ValueError):
    """No values that the priors allow make the data possible."""


class Stalled(DataError):
    """A fit that was stopped, because it would have taken very long and not been sound."""


class FitWarning(UserWarning):
    """A result that should not be trusted without a closer look."""


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the user's own call."""
    if not _SILENCED.get():
        package = str(Path(__file__).parent)
        warnings.warn(message, FitWarning, stacklevel=2, skip_file_prefixes=(package,))


@contextmanager
def silenced() -> Iterator[None]:
    """Hold back each `FitWarning`, where its caveat is reported instead. Safe among threads."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)
